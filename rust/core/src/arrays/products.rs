//! Matrix products, in tiles that stay in registers.

use super::routines::by_lane;
use crate::graph::data::{Form, Product};

/// Rows of so many columns are still streamed well in two halves.
const HALVED_COLUMNS: usize = 128;

/// `out += product`. With `from_end` it starts on the part of `b` that the last product ended on,
/// which the cache still holds. That changes no sum.
#[inline(always)]
pub(super) fn add<const A: usize, const B: usize, const L: usize>(
    shape: Product,
    a: &[[f64; A]],
    b: &[[f64; B]],
    out: &mut [[f64; L]],
    from_end: bool,
) {
    let Product { form, rows, columns, inner } = shape;
    let steps = match form {
        Form::Plain => [inner, 1],
        Form::LeftTransposed => [1, rows],
        Form::RightTransposed => {
            for (a, out) in a.chunks_exact(inner).zip(out.chunks_exact_mut(columns)) {
                let done = if L == 1 { dots::<A, B, L, 8>(a, b, out, from_end) } else { 0 };
                dots::<A, B, L, 1>(a, &b[done * inner..], &mut out[done..], from_end);
            }
            return;
        }
    };
    let (operands, mut row) = (Operands { a, b, steps, shape }, 0);
    while L == 1 && row + 6 <= rows {
        let done = operands.tiles::<L, 6, 8>(row, 0, out);
        operands.tiles::<L, 6, 1>(row, done, out);
        row += 6;
    }
    let middle = if columns < HALVED_COLUMNS { 0 } else { columns / 16 * 8 };
    for (row, out) in out.chunks_exact_mut(columns).enumerate().skip(row) {
        let (head, tail) = out.split_at_mut(middle);
        let mut halves = [(0, head), (middle, tail)];
        halves.swap(0, usize::from(from_end));
        for (column, out) in halves.into_iter().filter(|(_, out)| !out.is_empty()) {
            let done = operands.stream::<L, 4>([row, column], 0, out);
            operands.stream::<L, 1>([row, column], done, out);
        }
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

struct Operands<'a, const A: usize, const B: usize> {
    a: &'a [[f64; A]],
    b: &'a [[f64; B]],
    /// In `a`, from one row of the result to the next, and from one term to the next.
    steps: [usize; 2],
    shape: Product,
}

impl<const A: usize, const B: usize> Operands<'_, A, B> {
    /// One row from a column on, to which `K` rows of `b` at a time are added from the row `first` on. So `b` is read
    /// in the order in which it lies. Returns the first row that is left.
    #[inline(always)]
    fn stream<const L: usize, const K: usize>(
        &self,
        [row, start]: [usize; 2],
        mut first: usize,
        out: &mut [[f64; L]],
    ) -> usize {
        while first + K <= self.shape.inner {
            let (mut a, mut b) = ([[0.0; A]; K], [&self.b[..0]; K]);
            for k in 0..K {
                a[k] = self.a[row * self.steps[0] + (first + k) * self.steps[1]];
                b[k] = &self.b[(first + k) * self.shape.columns + start..][..out.len()];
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

    /// `R` rows from `row`, by `C` columns at a time from `column`. Each sum takes its terms in
    /// order. Returns the first column that is left.
    #[inline(always)]
    fn tiles<const L: usize, const R: usize, const C: usize>(
        &self,
        row: usize,
        mut column: usize,
        out: &mut [[f64; L]],
    ) -> usize {
        let Product { columns, inner, .. } = self.shape;
        while column + C <= columns {
            let mut tile = [[[0.0; L]; C]; R];
            for r in 0..R {
                tile[r].copy_from_slice(&out[(row + r) * columns + column..][..C]);
            }
            for k in 0..inner {
                let b = &self.b[k * columns + column..][..C];
                for (r, sums) in tile.iter_mut().enumerate() {
                    let a = self.a[(row + r) * self.steps[0] + k * self.steps[1]];
                    for c in 0..C {
                        by_lane(a, b[c], &mut sums[c], f64::mul_add);
                    }
                }
            }
            for r in 0..R {
                out[(row + r) * columns + column..][..C].copy_from_slice(&tile[r]);
            }
            column += C;
        }
        column
    }
}
