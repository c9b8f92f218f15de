//! Matrix products, in tiles that stay in registers.

use super::routines::by_lane;
use crate::backend::{vectorised, with_subnormals_as_zero};
use crate::graph::data::{Form, Product};
use crate::pool::Partner;

/// So many terms take microseconds, and as a matrix they crowd the second-level cache.
const LARGE: usize = 1 << 15;

/// Twelve vectors of sums, which leaves registers for the factors.
const TILE_ROWS: usize = 6;
const TILE_COLUMNS: usize = 8;

pub(super) fn is_large(shape: Product) -> bool {
    shape.rows * shape.columns * shape.inner >= LARGE
}

/// `out += product`. A large one is done in halves, which two cores can each keep in their cache.
/// One core with `from_end` starts on the part of `b` that the last product ended on. Neither
/// changes any sum.
pub(super) fn add<const A: usize, const B: usize, const L: usize>(
    shape: Product,
    a: &[[f64; A]],
    b: &[[f64; B]],
    out: &mut [[f64; L]],
    from_end: bool,
) {
    let Product { form, rows, columns, inner } = shape;
    let steps = if form == Form::LeftTransposed { [1, rows] } else { [inner, 1] };
    let whole = Operands { a, b, steps, shape, from_end };
    if !is_large(shape) {
        return whole.add(out);
    }
    let (mut head, mut tail, mut apart) = (whole, whole, Vec::new());
    let (first, second) = if rows > 1 {
        (head.shape.rows, tail.shape.rows) = (rows / 2, rows - rows / 2);
        tail.a = &a[rows / 2 * steps[0]..];
        out.split_at_mut(rows / 2 * columns)
    } else if form == Form::RightTransposed && columns > 1 {
        (head.shape.columns, tail.shape.columns) = (columns / 2, columns - columns / 2);
        tail.b = &b[columns / 2 * inner..];
        out.split_at_mut(columns / 2)
    } else {
        (head.shape.inner, tail.shape.inner) = (inner / 2, inner - inner / 2);
        (tail.a, tail.b) = (&a[inner / 2..], &b[inner / 2 * columns..]);
        apart.resize(columns, [0.0; L]);
        (&mut *out, &mut apart[..])
    };
    let mut first = || head.add(first);
    let mut second = || with_subnormals_as_zero(|| tail.add(second));
    let ((), ()) = match Partner::find() {
        Some(partner) => partner.join(first, second),
        None if from_end => (second(), first()),
        None => (first(), second()),
    };
    for (sum, &term) in out.iter_mut().zip(&apart) {
        by_lane(term, term, sum, |term, _, sum| sum + term);
    }
}

/// The products of `a` with `R` rows of `b` at a time, each in four partial sums. Returns how many
/// rows that covers.
#[inline(always)]
fn dots<const A: usize, const B: usize, const L: usize, const R: usize>(
    a: &[[f64; A]],
    b: &[[f64; B]],
    out: &mut [[f64; L]],
    from_end: bool,
) -> usize {
    let ((fours, rest), (groups, _)) = (a.as_chunks::<4>(), out.as_chunks_mut::<R>());
    for turn in 0..groups.len() {
        let group = if from_end { groups.len() - 1 - turn } else { turn };
        let (out, b) = (&mut groups[group], &b[group * R * a.len()..][..R * a.len()]);
        let rows: [_; R] =
            std::array::from_fn(|r| &b[r * a.len()..].as_chunks::<4>().0[..fours.len()]);
        let mut sums = [[[0.0; L]; 4]; R];
        for (k, a) in fours.iter().enumerate() {
            for r in 0..R {
                let b = &rows[r][k];
                for i in 0..4 {
                    by_lane(a[i], b[i], &mut sums[r][i], f64::mul_add);
                }
            }
        }
        // Hidden from the optimiser, which would else put the rows in its vectors.
        for (r, [mut first, second, mut third, fourth]) in
            std::hint::black_box(sums).into_iter().enumerate()
        {
            for (&a, &b) in rest.iter().zip(&b[(r + 1) * a.len() - rest.len()..]) {
                by_lane(a, b, &mut first, f64::mul_add);
            }
            by_lane(second, second, &mut first, |term, _, sum| sum + term);
            by_lane(fourth, fourth, &mut third, |term, _, sum| sum + term);
            by_lane(first, third, &mut out[r], |a, b, sum| sum + (a + b));
        }
    }
    groups.len() * R
}

#[derive(Clone, Copy)]
struct Operands<'a, const A: usize, const B: usize> {
    a: &'a [[f64; A]],
    b: &'a [[f64; B]],
    /// In `a`, from one row of the result to the next, and from one term to the next.
    steps: [usize; 2],
    shape: Product,
    from_end: bool,
}

impl<const A: usize, const B: usize> Operands<'_, A, B> {
    fn add<const L: usize>(&self, out: &mut [[f64; L]]) {
        vectorised(
            #[inline(always)]
            || self.add_inline(out),
        )
    }

    #[inline(always)]
    fn add_inline<const L: usize>(&self, out: &mut [[f64; L]]) {
        let Self { a, b, shape: Product { form, rows, columns, inner }, from_end, .. } = *self;
        if form == Form::RightTransposed {
            for (a, out) in a.chunks_exact(inner).zip(out.chunks_exact_mut(columns)) {
                let done = if L == 1 { dots::<A, B, L, 8>(a, b, out, from_end) } else { 0 };
                dots::<A, B, L, 1>(a, &b[done * inner..], &mut out[done..], from_end);
            }
            return;
        }
        let row = if L == 1 && rows >= TILE_ROWS { self.tiles(out) } else { 0 };
        for (row, out) in out.chunks_exact_mut(columns).enumerate().skip(row) {
            let done = self.stream::<L, 4>(row, 0, out);
            self.stream::<L, 1>(row, done, out);
        }
    }

    /// One row, to which `K` rows of `b` at a time are added from the row `first` on. So `b` is read
    /// in the order in which it lies. Returns the first row that is left.
    #[inline(always)]
    fn stream<const L: usize, const K: usize>(
        &self,
        row: usize,
        mut first: usize,
        out: &mut [[f64; L]],
    ) -> usize {
        while first + K <= self.shape.inner {
            let (mut a, mut b) = ([[0.0; A]; K], [&self.b[..0]; K]);
            for k in 0..K {
                a[k] = self.a[row * self.steps[0] + (first + k) * self.steps[1]];
                b[k] = &self.b[(first + k) * self.shape.columns..][..out.len()];
            }
            for column in 0..out.len() {
                let mut sum = out[column];
                for k in 0..K {
                    by_lane(a[k], b[k][column], &mut sum, f64::mul_add);
                }
                out[column] = sum;
            }
            first += K;
        }
        first
    }

    /// Whole tiles of rows, in which each sum takes its terms in order. Returns how many rows that
    /// covers. The factors are first laid out as they are read: a stride of a power of two would
    /// crowd them into a few sets of the cache.
    #[inline(always)]
    fn tiles<const L: usize>(&self, out: &mut [[f64; L]]) -> usize {
        let Product { rows, columns, inner, .. } = self.shape;
        let mut panels = vec![[[0.0; B]; TILE_COLUMNS]; columns.div_ceil(TILE_COLUMNS) * inner];
        for (k, b) in self.b.chunks_exact(columns).take(inner).enumerate() {
            let (whole, rest) = b.as_chunks();
            whole.iter().enumerate().for_each(|(panel, &b)| panels[panel * inner + k] = b);
            if !rest.is_empty() {
                panels[whole.len() * inner + k][..rest.len()].copy_from_slice(rest);
            }
        }
        let mut strip = vec![[[0.0; A]; TILE_ROWS]; inner];
        for (index, out) in out.chunks_exact_mut(TILE_ROWS * columns).enumerate() {
            for (k, a) in strip.iter_mut().enumerate() {
                let first = index * TILE_ROWS * self.steps[0] + k * self.steps[1];
                *a = std::array::from_fn(|r| self.a[first + r * self.steps[0]]);
            }
            for (panel, b) in panels.chunks_exact(inner).enumerate() {
                let out = &mut out[panel * TILE_COLUMNS..];
                match columns - panel * TILE_COLUMNS {
                    TILE_COLUMNS.. => tile(&strip, b, out, columns, TILE_COLUMNS),
                    width => tile(&strip, b, out, columns, width),
                }
            }
        }
        rows - rows % TILE_ROWS
    }
}

/// Adds to the first `width` of each row's `columns`.
#[inline(always)]
fn tile<const A: usize, const B: usize, const L: usize>(
    a: &[[[f64; A]; TILE_ROWS]],
    b: &[[[f64; B]; TILE_COLUMNS]],
    out: &mut [[f64; L]],
    columns: usize,
    width: usize,
) {
    let mut start = [[[0.0; L]; TILE_COLUMNS]; TILE_ROWS];
    for r in 0..TILE_ROWS {
        start[r][..width].copy_from_slice(&out[r * columns..][..width]);
    }
    // A copy that is only indexed by constants can stay in registers.
    let mut sums = start;
    for (a, b) in a.iter().zip(b) {
        for r in 0..TILE_ROWS {
            for c in 0..TILE_COLUMNS {
                by_lane(a[r], b[c], &mut sums[r][c], f64::mul_add);
            }
        }
    }
    start = sums;
    for r in 0..TILE_ROWS {
        out[r * columns..][..width].copy_from_slice(&start[r][..width]);
    }
}
