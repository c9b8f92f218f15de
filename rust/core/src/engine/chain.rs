//! Proposition 1 on Jacobians that a kernel has written out: Λ ← J_x Λ + J_θ at each step, with the
//! sums of the gradient and of JᵀJ on the way.
//!
//! A turn's *slopes* have a row for each direction and then one for each state. The columns are the
//! turn's outputs: the next states, and for a row of the record its cost and its residuals.

use crate::counters;
use crate::gram::Gram;
use crate::kernel::Aligned;
use crate::matrix::{Strided, add_product_uncounted};

pub(super) struct Chain {
    n_states: usize,
    n_residuals: usize,
    /// Numbers in a row of the slopes.
    pitch: usize,
    /// Λᵀ, as the first columns of the last turn's slopes.
    pub lambda: Aligned,
    pub gradient: Vec<f64>,
    pub gram: Gram,
}

impl Chain {
    /// Without `n_residuals`, JᵀJ stays empty.
    pub fn new(
        directions: usize,
        n_states: usize,
        n_residuals: Option<usize>,
        pitch: usize,
    ) -> Self {
        Self {
            n_states,
            n_residuals: n_residuals.unwrap_or(0),
            pitch,
            lambda: Aligned::zeros(directions * pitch),
            gradient: vec![0.0; directions],
            gram: Gram::new(n_residuals.map_or(0, |_| directions)),
        }
    }

    /// Goes through the slopes of some turns, and turns their partial derivatives into total ones.
    pub fn follow(&mut self, turns: &mut [f64], are_rows: bool) {
        let (directions, nx, pitch) = (self.gradient.len(), self.n_states, self.pitch);
        counters::OPERATIONS.add(turns.len() * nx);
        let mut last: Option<&[f64]> = None;
        for slopes in turns.chunks_exact_mut((directions + nx) * pitch) {
            let (totals, of_states) = slopes.split_at_mut(directions * pitch);
            let before = Strided::row_major(last.unwrap_or(&self.lambda), directions, pitch);
            add_product_uncounted(totals, Strided { columns: nx, ..before }, of_states, pitch, &[]);
            if are_rows {
                let of_cost = totals[nx..].chunks(pitch);
                self.gradient.iter_mut().zip(of_cost).for_each(|(sum, slope)| *sum += slope[0]);
                (1..=self.n_residuals).for_each(|i| self.gram.push(&totals[nx + i..], pitch));
            }
            last = Some(totals);
        }
        if let Some(last) = last {
            self.lambda.copy_from_slice(last);
        }
    }
}
