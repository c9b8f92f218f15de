//! The state at the start of each stretch: by a warm-up from a guess, or by a serial simulation.

use super::memory::{DISPLACEMENT, uneven};
use crate::engine::adjoint::Window;
use crate::engine::bundle::{Bundle, Leg, Start};
use crate::engine::lanes::Lanes;
use crate::engine::program::Family;
use crate::engine::record::Run;
use crate::engine::span::Span;
use crate::engine::stepping::{HABITS, Tally};
use crate::error::Result;
use crate::pool;
use std::ops::Range;
use std::sync::{Mutex, PoisonError};

/// A record, cut into stretches of one length. The last may be shorter.
#[derive(Clone, Copy)]
pub(super) struct Cuts<'a> {
    pub run: Run<'a>,
    pub length: usize,
}

/// What error control remembers counts only through the steps that it leads to, so it may differ
/// more than the states.
const LEEWAY: f64 = (1 << 16) as f64;

/// The tables have a row for each stretch, of what a simulator has `carried`.
pub(super) struct Starts {
    pub width: usize,
    pub states: Vec<f64>,
    /// Those of which a state's rounding errors are a share.
    pub sizes: Vec<f64>,
}

impl<'a> Cuts<'a> {
    pub fn count(&self) -> usize {
        self.run.record.rows().div_ceil(self.length)
    }

    fn rows(&self, index: usize) -> Range<usize> {
        index * self.length..self.run.record.rows().min((index + 1) * self.length)
    }

    pub fn leg(&self, index: usize, start: &'a [f64]) -> Leg<'a> {
        Leg {
            run: self.run,
            rows: self.rows(index),
            start: if index > 0 { Start::Onward(start) } else { Start::Initial },
        }
    }

    /// The stretches that run side by side in a job.
    fn of_job(&self, job: usize, lanes: usize) -> Range<usize> {
        job * lanes..self.count().min((job + 1) * lanes)
    }

    /// Each lane runs up to its stretch from the initial state, put `memory` rows earlier.
    /// `None` if they hold each other up.
    pub fn warmed(
        &self,
        family: Family<'a>,
        memory: usize,
        cycles: usize,
    ) -> Result<Option<Starts>> {
        let (lanes, nx) = (family.engine.width(family.lanes), self.run.signature.n_states);
        let width = family.engine.carried();
        // Rounding errors are remembered for about so many rows.
        let recent = memory - (memory / 32).max(4);
        let parts = pool::map(self.count().div_ceil(lanes), cycles, self.run.watch, |job| {
            let leg = |index: usize| {
                let end = index * self.length;
                Leg { run: self.run, rows: end.saturating_sub(memory)..end, start: Start::Initial }
            };
            let legs = Vec::from_iter(self.of_job(job, lanes).map(leg));
            let (mut states, mut twins) =
                (vec![0.0; legs.len() * width], vec![0.0; legs.len() * width]);
            let mut bundle = Bundle::new(family.simulator(self.run.watch)?, legs, 0);
            // The steps of the stretches will be like those of the warm-up's later half.
            let settled = recent / 2;
            bundle.advance_to_ends(0..settled, &mut states)?;
            bundle.start_counting(settled);
            bundle.advance_to_ends(settled..recent, &mut states)?;
            // Twins show what the rounding of each state does to all.
            let before = Window::at(recent, &bundle.simulator);
            let (frame, ports) = bundle.simulator.home_mut();
            for (state, &port) in ports.states.iter().enumerate() {
                let values = frame.port_mut(port).iter_mut().enumerate();
                values.for_each(|(lane, x)| *x *= 1.0 + DISPLACEMENT * uneven(state, lane));
            }
            twins.copy_from_slice(&states);
            bundle.advance_to_ends(recent..memory, &mut twins)?;
            before.restore(&mut bundle.simulator);
            bundle.advance_to_ends(recent..memory, &mut states)?;
            Ok(((states, twins), bundle.steps(memory)))
        })?;
        let (parts, steps): (Vec<_>, Vec<_>) = parts.into_iter().unzip();
        if !Tally::keep_in_step(steps.into_iter().flatten()) {
            return Ok(None);
        }
        let size = |(x, twin): (&f64, &f64)| {
            let induced = (twin - x).abs() / DISPLACEMENT;
            x.abs().max(if induced.is_finite() { induced } else { 0.0 })
        };
        let (states, twins): (Vec<_>, Vec<_>) = parts.into_iter().unzip();
        let (states, twins) = (states.concat(), twins.concat());
        let mut sizes = Vec::from_iter(states.iter().zip(&twins).map(size));
        for row in sizes.chunks_mut(width).filter(|row| row.len() > nx) {
            let row = &mut row[..width - HABITS];
            for state in 0..nx {
                let largest = row[state..].iter().step_by(nx).fold(0.0, |a, b| b.max(a));
                row[nx + state..].iter_mut().step_by(nx).for_each(|size| *size = LEEWAY * largest);
            }
        }
        Ok(Some(Starts { width, states, sizes }))
    }

    /// Runs the stretches from the states of a serial simulation, which goes ahead on whichever
    /// core needs them next. `None` if anything diverges.
    pub fn after_simulation(&self, family: Family<'a>, cycles: usize) -> Result<Option<Vec<Span>>> {
        let (engine, run) = (family.engine, self.run);
        let (lanes, width) = (engine.width(family.lanes), engine.carried());
        let mut simulator = engine.states_alone(Lanes::One).simulator(run.watch)?;
        run.start(&mut simulator);
        let ahead = Mutex::new((simulator, vec![0.0; width]));
        let parts = pool::map(self.count().div_ceil(lanes), cycles, run.watch, |job| {
            let (own, mut run) = (self.of_job(job, lanes), self.run);
            let mut guard = pool::lock_soon(&ahead);
            let (simulator, states) = &mut *guard;
            for before in states.len() / width - 1..own.end - 1 {
                for piece in run.pieces(simulator, self.rows(before)) {
                    run.advance(simulator, &piece, &mut [])?;
                }
                states.extend(simulator.carried(0));
                if !run.is_alive() {
                    return Ok(None);
                }
            }
            let starts = states[own.start * width..own.end * width].to_vec();
            drop(guard);
            let legs = own.zip(starts.chunks(width)).map(|(index, start)| self.leg(index, start));
            Bundle::new(family.simulator(run.watch)?, legs.collect(), 0)
                .keeping_data(true)
                .spans()
                .map(Some)
        })?;
        let spans = Vec::from_iter(parts.into_iter().flatten().flatten());
        let (_, starts) = ahead.into_inner().unwrap_or_else(PoisonError::into_inner);
        let mut seams = spans.iter().zip(starts.chunks(width).skip(1));
        let is_whole =
            spans.len() == self.count() && spans.iter().all(|span| span.normal.cost.is_finite());
        Ok((is_whole && seams.all(|(before, start)| before.end.states == start)).then_some(spans))
    }
}
