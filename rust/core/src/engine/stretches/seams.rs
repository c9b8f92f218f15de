//! Runs the stretches of a record, checks each seam, and runs those again that do not fit.

use super::backward::Backward;
use super::starts::{Cuts, Starts};
use crate::engine::bundle::Bundle;
use crate::engine::program::{Family, Recipe};
use crate::engine::span::Span;
use crate::error::Result;
use crate::pool;

/// Two values fit within this share of their size. Rounding alone keeps two runs a few ε apart.
const ROUNDING: f64 = 256.0 * f64::EPSILON;
/// A seam that is further apart has not just had too short a warm-up. If many are, the system has
/// more than one attractor, or a memory that its twins did not show.
const ASTRAY: f64 = 1e-6;
/// λ passes through zero, with the rounding errors of its usual size. But it is huge where a state
/// has dwindled, so its peak counts only up to so many times its own size.
const NEAR_ZERO: f64 = 256.0;
const MAX_REPAIRS: usize = 4;

pub(super) struct Stretches<'a> {
    pub cuts: Cuts<'a>,
    /// A simulation, the forward recursion, or with `Recipe::Store` the adjoint.
    pub family: Family<'a>,
    /// Of one turn of that.
    pub turn_cycles: usize,
    pub starts: Starts,
    /// For the adjoint, λ after each stretch.
    pub lambdas: Vec<f64>,
}

/// The largest difference, in units of the sizes.
fn misfit(ours: &[f64], theirs: &[f64], sizes: &[f64]) -> f64 {
    let each = ours.iter().zip(theirs).zip(sizes);
    let shares = each.map(|((a, b), size)| if a == b { 0.0 } else { (a - b).abs() / size });
    shares.fold(0.0, |worst, share| if share.is_nan() { f64::INFINITY } else { share.max(worst) })
}

impl Stretches<'_> {
    fn is_adjoint(&self) -> bool {
        matches!(self.family.recipe, Recipe::Store(_))
    }

    /// Of at most `most` rows of each of some stretches.
    fn spans(&self, indices: &[usize], most: usize) -> Result<Vec<Span>> {
        let Self { cuts: Cuts { run, length }, family, .. } = *self;
        let (lanes, nx) = (family.engine.width(family.lanes), run.signature.n_states);
        let width = self.starts.width;
        let is_usual = indices.len() == self.cuts.count();
        let jobs = indices.len().div_ceil(lanes);
        let parts =
            pool::map(jobs, jobs * most.min(length) * self.turn_cycles, run.watch, |job| {
                let own = &indices[job * lanes..indices.len().min((job + 1) * lanes)];
                let leg = |&index: &usize| {
                    let mut leg =
                        self.cuts.leg(index, &self.starts.states[index * width..][..width]);
                    leg.rows.end = leg.rows.start + most.min(leg.rows.len());
                    leg
                };
                let legs = own.iter().map(leg).collect();
                if let Recipe::Store(care) = family.recipe {
                    let lambdas =
                        Vec::from_iter(own.iter().map(|index| &self.lambdas[index * nx..][..nx]));
                    return Backward::new(family, care, legs, is_usual)?.spans(&lambdas);
                }
                Bundle::new(family.simulator(run.watch)?, legs, 0).keeping_data(is_usual).spans()
            })?;
        Ok(parts.into_iter().flatten().collect())
    }

    /// λ forgets as the state does. So a walk back over the first `memory` rows of a stretch finds
    /// the λ with which the one before it ends. That takes several rounds if stretches are shorter.
    fn warm_lambdas(&mut self, memory: usize) -> Result<()> {
        let (later, nx) = (Vec::from_iter(1..self.cuts.count()), self.cuts.run.signature.n_states);
        self.lambdas = vec![0.0; self.cuts.count() * nx];
        let length = self.cuts.length;
        for after in (0..memory.div_ceil(length)).rev() {
            let spans = self.spans(&later, memory - after * length)?;
            self.lambdas
                .chunks_mut(nx)
                .zip(spans)
                .for_each(|(to, span)| to.copy_from_slice(&span.lambda));
        }
        Ok(())
    }

    /// Hands on what does not fit at its seam. Returns the stretches that this changes, and at how
    /// many seams the two sides were astray.
    fn mend_seams(&mut self, spans: &[Span], tolerance: f64) -> (Vec<usize>, usize) {
        let (mut changed, mut astray, nx) = (Vec::new(), 0, self.cuts.run.signature.n_states);
        let mut mend = |index: usize, ours: &mut [f64], theirs: &[f64], sizes: &[f64]| {
            let misfit = misfit(ours, theirs, sizes);
            if misfit > tolerance {
                ours.copy_from_slice(theirs);
                changed.push(index);
                astray += usize::from(misfit > ASTRAY);
            }
            misfit
        };
        let Starts { width, states, sizes } = &mut self.starts;
        let starts = states.chunks_mut(*width).zip(sizes.chunks_mut(*width));
        for ((index, (states, sizes)), before) in starts.enumerate().skip(1).zip(spans) {
            if mend(index, states, &before.end.states, sizes) > ASTRAY {
                // The sizes came from the same warm-up, and may be just as wrong.
                sizes.iter_mut().zip(states).for_each(|(size, x)| *size = x.abs());
            }
        }
        if !self.lambdas.is_empty() {
            let peak =
                |i: usize| spans[1..].iter().fold(0.0, |peak, span| span.lambda[i].abs().max(peak));
            let (peaks, mut sizes) = (Vec::from_iter((0..nx).map(peak)), Vec::new());
            for ((index, lambda), next) in self.lambdas.chunks_mut(nx).enumerate().zip(&spans[1..])
            {
                let each = next.lambda.iter().zip(&peaks);
                sizes.splice(.., each.map(|(own, peak)| peak.min(NEAR_ZERO * own.abs())));
                mend(index, lambda, &next.lambda, &sizes);
            }
        }
        changed.sort_unstable();
        changed.dedup();
        (changed, astray)
    }

    /// What each stretch contributes, once all seams fit. `None` if they do not come to, or if
    /// anything diverges.
    pub fn settle(mut self, memory: usize) -> Result<Option<Vec<Span>>> {
        if self.is_adjoint() {
            self.warm_lambdas(memory)?;
        }
        // Rounding errors pile up for as long as they are remembered.
        let tolerance = ROUNDING.max(memory as f64 / 8.0 * f64::EPSILON);
        let mut spans = self.spans(&Vec::from_iter(0..self.cuts.count()), usize::MAX)?;
        let mut most_astray = spans.len() / 4;
        for repairs in 0..=MAX_REPAIRS {
            if spans.iter().any(|span| !span.normal.cost.is_finite()) {
                break;
            }
            let (changed, astray) = self.mend_seams(&spans, tolerance);
            if changed.is_empty() {
                return Ok(Some(spans));
            }
            if repairs == MAX_REPAIRS || astray > most_astray {
                break;
            }
            most_astray = astray.saturating_sub(1);
            for (&index, span) in changed.iter().zip(self.spans(&changed, usize::MAX)?) {
                spans[index] = span;
            }
        }
        Ok(None)
    }
}
