//! A sparse LU factorisation, and solutions with it, in the order that a `Factorisation` lists.

use super::routines::by_lane;
use crate::graph::data::Factorisation;
use std::ops::Range;

/// Among the factors: the place of a pivot's inverse, and those of its entries of L and of U.
struct Pivot {
    place: usize,
    lower: Range<usize>,
    upper: Range<usize>,
}

impl Pivot {
    #[inline(always)]
    fn at(place: usize, [lower, upper]: [u32; 2]) -> Self {
        let middle = place + 1 + lower as usize;
        Self { place, lower: place + 1..middle, upper: middle..middle + upper as usize }
    }
}

#[inline(always)]
fn forwards(listed: &Factorisation) -> impl Iterator<Item = Pivot> {
    listed.counts.iter().scan(0, |place, &counts| {
        let pivot = Pivot::at(*place, counts);
        *place = pivot.upper.end;
        Some(pivot)
    })
}

#[inline(always)]
fn backwards(listed: &Factorisation) -> impl Iterator<Item = Pivot> {
    listed.counts.iter().rev().scan(listed.indices.len(), |place, &counts| {
        *place -= (1 + counts[0] + counts[1]) as usize;
        Some(Pivot::at(*place, counts))
    })
}

#[inline(always)]
fn less_product(a: f64, b: f64, sum: f64) -> f64 {
    (-a).mul_add(b, sum)
}

/// A pivot below `small` is moved by twice that. The last of the factors says whether one was, or
/// the determinant is negative. They start as zeros.
#[inline(always)]
pub(super) fn factor<const A: usize, const B: usize, const L: usize>(
    listed: &Factorisation,
    entries: &[[f64; A]],
    small: [f64; B],
    factors: &mut [[f64; L]],
) {
    for (&place, &entry) in listed.places.iter().zip(entries) {
        by_lane(entry, entry, &mut factors[place as usize], |entry, _, _| entry);
    }
    let (mut any_small, mut is_negative) = ([false; L], [false; L]);
    let mut targets = listed.targets.iter();
    for Pivot { place, lower, upper } in forwards(listed) {
        let mut inverse = factors[place];
        for (lane, pivot) in inverse.iter_mut().enumerate() {
            let is_small = pivot.abs() < small[lane % B];
            any_small[lane] |= is_small;
            is_negative[lane] ^= *pivot < 0.0;
            *pivot = 1.0 / if is_small { *pivot + 2.0 * small[lane % B] } else { *pivot };
        }
        factors[place] = inverse;
        for i in lower {
            by_lane(inverse, inverse, &mut factors[i], |inverse, _, entry| entry * inverse);
            let multiplier = factors[i];
            for (j, &target) in upper.clone().zip(&mut targets) {
                by_lane(multiplier, factors[j], &mut factors[target as usize], less_product);
            }
        }
    }
    factors[listed.indices.len()] =
        std::array::from_fn(|i| f64::from(any_small[i] || is_negative[i]));
}

/// One triangle's part of a solution.
struct Sweep<'a, const A: usize, const L: usize> {
    indices: &'a [u32],
    factors: &'a [[f64; A]],
    x: &'a mut [[f64; L]],
}

impl<'a, const A: usize, const L: usize> Sweep<'a, A, L> {
    #[inline(always)]
    fn new<const B: usize>(
        listed: &'a Factorisation,
        factors: &'a [[f64; A]],
        right: &[[f64; B]],
        x: &'a mut [[f64; L]],
    ) -> Self {
        x.iter_mut().zip(right).for_each(|(x, &b)| by_lane(b, b, x, |b, _, _| b));
        Self { indices: &listed.indices, factors, x }
    }

    /// Takes the pivot's unknown out of those that its `entries` name.
    #[inline(always)]
    fn push(&mut self, pivot: usize, entries: Range<usize>) {
        let own = self.x[self.indices[pivot] as usize];
        for (&index, &entry) in self.indices[entries.clone()].iter().zip(&self.factors[entries]) {
            by_lane(entry, own, &mut self.x[index as usize], less_product);
        }
    }

    /// Takes those out of the pivot's unknown.
    #[inline(always)]
    fn pull(&mut self, pivot: usize, entries: Range<usize>) {
        let mut own = self.x[self.indices[pivot] as usize];
        for (&index, &entry) in self.indices[entries.clone()].iter().zip(&self.factors[entries]) {
            by_lane(entry, self.x[index as usize], &mut own, less_product);
        }
        self.x[self.indices[pivot] as usize] = own;
    }

    #[inline(always)]
    fn divide(&mut self, pivot: usize) {
        let (inverse, own) = (self.factors[pivot], &mut self.x[self.indices[pivot] as usize]);
        by_lane(inverse, inverse, own, |inverse, _, own| own * inverse);
    }
}

#[inline(always)]
pub(super) fn solve<const A: usize, const B: usize, const L: usize>(
    listed: &Factorisation,
    factors: &[[f64; A]],
    right: &[[f64; B]],
    x: &mut [[f64; L]],
) {
    let mut sweep = Sweep::new(listed, factors, right, x);
    for pivot in forwards(listed) {
        sweep.push(pivot.place, pivot.lower);
    }
    for pivot in backwards(listed) {
        sweep.pull(pivot.place, pivot.upper);
        sweep.divide(pivot.place);
    }
}

#[inline(always)]
pub(super) fn solve_transposed<const A: usize, const B: usize, const L: usize>(
    listed: &Factorisation,
    factors: &[[f64; A]],
    right: &[[f64; B]],
    x: &mut [[f64; L]],
) {
    let mut sweep = Sweep::new(listed, factors, right, x);
    for pivot in forwards(listed) {
        sweep.divide(pivot.place);
        sweep.push(pivot.place, pivot.upper);
    }
    for pivot in backwards(listed) {
        sweep.pull(pivot.place, pivot.lower);
    }
}
