//! The work on whole arrays that is not generated: sums, products, and linear systems.
//!
//! An element is `[f64; L]`, with one number or one for each lane. Every sum has one order for any
//! `L`, so a member of a batch rounds as it would alone.

use super::memory::{Place, Space};
use super::{products, systems};
use crate::graph::data::{Data, Numbers};
use crate::graph::map::Map;
use crate::graph::{Op, element_at};
use std::sync::Arc;

/// The most lanes of a kernel that has arrays. Their number is a power of two.
pub(crate) const MAX_ARRAY_LANES: usize = 16;

/// Each term of a sum joins one of so many partial sums in turn, which vectors take side by side.
pub(super) const PARTIAL_SUMS: usize = 8;

/// Elements that follow each other.
#[derive(Clone, Copy)]
pub(super) struct Operand {
    pub place: Place,
    pub len: usize,
    pub width: usize,
}

pub(super) struct Routine {
    pub op: Op,
    pub data: Option<Data>,
    /// The second repeats the first if there is only one.
    pub args: [Operand; 2],
    /// In the heap.
    pub out: Operand,
    /// Whether the result is added to what is there.
    pub adds: bool,
}

/// `f` of each lane of two elements, of which either may be one number for all lanes.
#[inline(always)]
pub(super) fn by_lane<const A: usize, const B: usize, const L: usize>(
    a: [f64; A],
    b: [f64; B],
    out: &mut [f64; L],
    f: impl Fn(f64, f64, f64) -> f64,
) {
    for lane in 0..L {
        out[lane] = f(a[lane % A], b[lane % B], out[lane]);
    }
}

impl Routine {
    pub fn is_large(&self) -> bool {
        matches!(self.data, Some(Data::Product(shape)) if products::is_large(shape))
    }

    /// For `from_end`, see `products::add`.
    pub fn run(&self, heap: &mut [f64], constants: &[Arc<Numbers>], from_end: bool) {
        let (start, len) = (self.out.place.at, self.out.len * self.out.width);
        let (before, rest) = heap.split_at_mut(start);
        let (out, after) = rest.split_at_mut(len);
        let read = |Operand { place, len: count, width }| {
            let numbers = match place.space {
                Space::Constant(index) => &constants[index].values()[place.at..],
                _ if place.at < start => &before[place.at..],
                _ => &after[place.at - start - len..],
            };
            &numbers[..count * width]
        };
        let (a, b) = (read(self.args[0]), read(self.args[1]));
        if !self.adds {
            out.fill(0.0);
        }
        macro_rules! dispatch {
            ($($lanes:literal)*) => {
                match (self.args[0].width, self.args[1].width, self.out.width) {
                    (1, 1, 1) => self.compute::<1, 1, 1>(a, b, out, from_end),
                    $((1, 1, $lanes) => self.compute::<1, 1, $lanes>(a, b, out, from_end),
                    (1, _, $lanes) => self.compute::<1, $lanes, $lanes>(a, b, out, from_end),
                    (_, 1, $lanes) => self.compute::<$lanes, 1, $lanes>(a, b, out, from_end),
                    (_, _, $lanes) => self.compute::<$lanes, $lanes, $lanes>(a, b, out, from_end),)*
                    _ => unreachable!("the lanes are a power of two, up to {MAX_ARRAY_LANES}"),
                }
            };
        }
        dispatch!(2 4 8 16)
    }

    fn compute<const A: usize, const B: usize, const L: usize>(
        &self,
        a: &[f64],
        b: &[f64],
        out: &mut [f64],
        from_end: bool,
    ) {
        let (a, b, out) = (a.as_chunks::<A>().0, b.as_chunks::<B>().0, out.as_chunks_mut::<L>().0);
        macro_rules! vectorised {
            ($work:expr) => {
                crate::backend::vectorised(
                    #[inline(always)]
                    || $work,
                )
            };
        }
        match (self.op, &self.data) {
            (_, Some(Data::Map(map))) => vectorised!(collect(map, a, out)),
            (_, Some(Data::Product(shape))) => products::add(*shape, a, b, out, from_end),
            (Op::Factor, Some(Data::Factorisation(f))) => {
                vectorised!(systems::factor(f, a, b[0], out))
            }
            (Op::Solve, Some(Data::Factorisation(f))) => vectorised!(systems::solve(f, a, b, out)),
            (_, Some(Data::Factorisation(f))) => {
                vectorised!(systems::solve_transposed(f, a, b, out))
            }
            _ => put(a, b, out),
        }
    }
}

#[inline(always)]
fn add<const A: usize, const L: usize>(sums: &mut [[f64; L]], terms: &[[f64; A]]) {
    for (sum, &term) in sums.iter_mut().zip(terms) {
        by_lane(term, term, sum, |term, _, sum| sum + term);
    }
}

/// The last stage of a sum.
#[inline(always)]
pub(super) fn combined<T: Copy>(partial: [T; PARTIAL_SUMS], mut add: impl FnMut(T, T) -> T) -> T {
    let [a, b, c, d, e, f, g, h] = partial;
    let (a, b, c, d) = (add(a, e), add(b, f), add(c, g), add(d, h));
    let (first, second) = (add(a, c), add(b, d));
    add(first, second)
}

#[inline(always)]
fn total<const A: usize>(terms: &[[f64; A]]) -> [f64; A] {
    let ((whole, rest), mut partial) =
        (terms.as_chunks::<PARTIAL_SUMS>(), [[0.0; A]; PARTIAL_SUMS]);
    for terms in whole {
        add(&mut partial, terms);
    }
    let mut last = [[0.0; A]; PARTIAL_SUMS];
    for (place, sum) in last.iter_mut().enumerate() {
        *sum = *rest.get(place).unwrap_or(&[0.0; A]);
    }
    add(&mut partial, &last);
    combined(partial, |a, b| std::array::from_fn(|lane| a[lane] + b[lane]))
}

#[inline(always)]
fn collect<const A: usize, const L: usize>(
    map: &Map,
    mut terms: &[[f64; A]],
    out: &mut [[f64; L]],
) {
    for run in &map.runs {
        let own;
        (own, terms) = terms.split_at(run.len);
        match run.start {
            Some(start) if run.repeats => add(&mut out[start..], &[total(own)]),
            Some(start) => add(&mut out[start..], own),
            None => {}
        }
    }
}

fn put<const A: usize, const B: usize, const L: usize>(
    terms: &[[f64; A]],
    indices: &[[f64; B]],
    out: &mut [[f64; L]],
) {
    for (term, index) in terms.iter().zip(indices) {
        for lane in 0..L {
            out[element_at(index[lane % B], out.len())][lane] += term[lane % A];
        }
    }
}
