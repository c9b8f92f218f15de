//! The forward recursion in wide numbers, for gradients that overflow a double, and the measures of
//! their growth: Definition 1, the sum of Theorem 2, and the product of the Jacobians.
//!
//! It is several times slower than the compiled recursions, so calm runs never come here.

use crate::wide::Wide;

/// Numbers per row in `Options::curves`.
pub const CURVES: usize = 3;

#[derive(Default)]
pub struct Options<'a> {
    /// Forget Λ after this many steps, again and again: the truncated, inexact gradient.
    pub truncate: Option<usize>,
    /// Takes for each row log10 of: the gradient's norm so far, the sum of its increments' norms,
    /// and the largest factor by which a perturbation of an earlier state has grown. The gradient
    /// is that for the parameters, or for the initial state if there are none. May be empty.
    pub curves: &'a mut [f64],
    /// The size of each state, which makes that factor independent of units.
    pub state_sizes: &'a [f64],
}

pub struct Report {
    /// For the parameters, then for the whole initial state.
    pub gradient: Vec<Wide>,
    /// dx/dx₀ at the last row reached, in rows.
    pub transition: Vec<Wide>,
    /// How many rows had finite derivatives.
    pub rows: usize,
}

pub(crate) struct Recursion<'a> {
    nx: usize,
    np: usize,
    options: Options<'a>,
    /// Λ = [dx/dθ, dx/dx₀], in rows.
    lambda: Vec<Wide>,
    spare: Vec<Wide>,
    gradient: Vec<Wide>,
    bibo_sum: Wide,
    /// A product of scaled Jacobians with unit norm, and log10 of its growth since its lowest.
    probe: Vec<f64>,
    growth: f64,
    rows: usize,
}

impl<'a> Recursion<'a> {
    pub fn new(nx: usize, np: usize, options: Options<'a>) -> Self {
        let n = np + nx;
        let mut lambda = vec![Wide::default(); nx * n];
        (0..nx).for_each(|i| lambda[i * n + np + i] = 1.0.into());
        Self {
            nx,
            np,
            options,
            spare: lambda.clone(),
            lambda,
            gradient: vec![Wide::default(); n],
            bibo_sum: Wide::default(),
            probe: unit_probe(nx),
            growth: 0.0,
            rows: 0,
        }
    }

    /// Sets an entry of Λ before the first row.
    pub fn seed(&mut self, state: usize, param: usize, slope: f64) {
        self.lambda[state * (self.np + self.nx) + param] = slope.into();
    }

    /// Takes in one row, and returns false instead if one of its derivatives is not finite.
    ///
    /// `slope(i, j)` is the derivative of the next state i, or for i = nx of the row's cost, with
    /// respect to the state j, or for j ≥ nx to the parameter j - nx. The last row has no step.
    pub fn row(&mut self, slope: impl Fn(usize, usize) -> f64, is_last: bool) -> bool {
        let (nx, n) = (self.nx, self.np + self.nx);
        let is_finite = |i: usize| (0..n).all(|j| slope(i, j).is_finite());
        if !is_finite(nx) {
            return false;
        }
        self.chain(|j| slope(nx, j), 0);
        for (total, &increment) in self.gradient.iter_mut().zip(&self.spare) {
            *total = *total + increment;
        }
        if let Some(curves) =
            self.options.curves.get_mut(self.rows * CURVES..(self.rows + 1) * CURVES)
        {
            let measured = if self.np > 0 { self.np } else { n };
            self.bibo_sum = self.bibo_sum + Wide::norm(&self.spare[..measured]);
            let norm = Wide::norm(&self.gradient[..measured]);
            curves.copy_from_slice(&[norm.log10(), self.bibo_sum.log10(), self.growth]);
        }
        if !is_last {
            if !(0..nx).all(is_finite) {
                return false;
            }
            if self
                .options
                .truncate
                .is_some_and(|steps| self.rows > 0 && self.rows.is_multiple_of(steps))
            {
                self.lambda.fill(Wide::default());
            }
            (0..nx).for_each(|i| self.chain(|j| slope(i, j), i));
            std::mem::swap(&mut self.lambda, &mut self.spare);
            if !self.options.curves.is_empty() {
                self.grow(&slope);
            }
        }
        self.rows += 1;
        true
    }

    /// Puts the total derivative of a quantity with the partial derivatives `slope` in a spare row.
    fn chain(&mut self, slope: impl Fn(usize) -> f64, row: usize) {
        let (nx, np) = (self.nx, self.np);
        let totals = &mut self.spare[row * (np + nx)..][..np + nx];
        for (j, total) in totals.iter_mut().enumerate() {
            *total = if j < np { slope(nx + j).into() } else { Wide::default() };
        }
        for (j, sensitivities) in self.lambda.chunks_exact(np + nx).enumerate() {
            let factor = Wide::from(slope(j));
            if !factor.is_zero() {
                for (total, &sensitivity) in totals.iter_mut().zip(sensitivities) {
                    *total = *total + factor * sensitivity;
                }
            }
        }
    }

    fn grow(&mut self, slope: impl Fn(usize, usize) -> f64) {
        let nx = self.nx;
        let size = |i: usize| self.options.state_sizes.get(i).copied().unwrap_or(1.0);
        let mut next = vec![0.0; nx * nx];
        for (i, j) in (0..nx).flat_map(|i| (0..nx).map(move |j| (i, j))) {
            let factor = slope(i, j) * size(j) / size(i);
            let pairs = next[i * nx..][..nx].iter_mut().zip(&self.probe[j * nx..]);
            pairs.for_each(|(total, entry)| *total += factor * entry);
        }
        let norm = next.iter().fold(0.0, |norm: f64, &entry| norm.hypot(entry));
        self.growth = (self.growth + norm.log10()).max(0.0);
        next.iter_mut().for_each(|entry| *entry /= norm);
        self.probe = if norm.is_normal() { next } else { unit_probe(nx) };
    }

    pub fn finish(self) -> Report {
        let rows = self.lambda.chunks_exact(self.np + self.nx);
        let transition = rows.flat_map(|row| &row[self.np..]).copied().collect();
        Report { gradient: self.gradient, transition, rows: self.rows }
    }
}

fn unit_probe(nx: usize) -> Vec<f64> {
    (0..nx * nx).map(|i| f64::from(i % (nx + 1) == 0) / (nx as f64).sqrt()).collect()
}
