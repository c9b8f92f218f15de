//! The adjoint recursion through the steps that a driver took, in the order of its journal.
//!
//! Each part keeps its own sums for the parameters, and only λ is handed on.

use super::Engine;
use super::adjoint::{Adjoint, Window};
use super::lanes::Lanes;
use super::record::{Outcome, Run};
use super::stage::Signature;
use super::stepping::{Entry, HOME, Simulator, first_lanes, lanes_of};
use crate::backend::with_subnormals_as_zero;
use crate::error::Result;
use crate::graph::Id;
use crate::graph::derive::Care;
use crate::integrate::Part;
use crate::kernel::Frame;
use crate::pool::PacedWatch;
use std::ops::Range;
use std::sync::Arc;

struct Backward {
    part: Part,
    adjoint: Arc<Adjoint>,
    frame: Frame,
    /// The lanes that have been through it.
    lanes: u64,
}

pub(super) struct WalkBack<'a> {
    engine: &'a Engine,
    lanes: Lanes,
    care: Care,
    /// By the journal's slots, from when each is first met.
    parts: Vec<Option<Backward>>,
    /// The slot that holds λ.
    current: Option<usize>,
    /// The ports as they were, for the lanes that an entry leaves out.
    saved: Vec<f64>,
}

impl<'a> WalkBack<'a> {
    pub fn new(engine: &'a Engine, lanes: Lanes, care: Care) -> Self {
        Self { engine, lanes, care, parts: Vec::new(), current: None, saved: Vec::new() }
    }

    /// `None` if every member diverges.
    pub fn both_ways(
        mut self,
        run: &mut Run,
        simulator: &mut Simulator,
    ) -> Result<Option<Outcome>> {
        let (mut windows, mut row) = (Vec::new(), 0);
        while row < run.record.rows() {
            windows.push(Window::at(row, simulator));
            row = fill_journal(run, simulator, row)?;
            if !run.is_alive() {
                return Ok(None);
            }
        }
        let costs = run.costs(simulator);
        for (age, window) in windows.iter().rev().enumerate() {
            if age > 0 {
                window.restore(simulator);
                fill_journal(run, simulator, window.row)?;
            }
            let alive = first_lanes(run.members.count()) & !run.diverged;
            self.through_journal(
                run,
                simulator,
                [alive; 2],
                |adjoint, frame, turns, rows, stored| {
                    for piece in run.record.pieces(&run.signature.widths, rows, usize::MAX) {
                        adjoint.run_backward(frame, turns, piece, stored);
                    }
                },
            )?;
        }
        Ok(Some(Outcome { costs, gradients: self.gradients(run.signature, run.members.count()) }))
    }

    /// Walks back through the journal, and empties it. Of the lanes that are `alive`, it serves
    /// only those that are `present`. `run_backward` takes so many turns on some rows.
    pub fn through_journal(
        &mut self,
        run: &Run,
        simulator: &mut Simulator,
        [alive, present]: [u64; 2],
        run_backward: impl Fn(&Adjoint, &mut Frame, usize, Range<usize>, &[f64]),
    ) -> Result<()> {
        let Some((journal, parts)) = simulator.journal() else {
            return Ok(());
        };
        self.parts.resize_with(parts.len().max(self.parts.len()), || None);
        let mut watch = PacedWatch::new(run.watch);
        let mut walk = |Entry { slot, row, turns, lanes, at }| {
            let lanes = lanes & present;
            self.enter(slot, &parts[slot], run)?;
            let Some(Backward { part, adjoint, frame, lanes: used }) = &mut self.parts[slot] else {
                return Ok(());
            };
            let left_out = alive & !lanes;
            let carried = || adjoint.lambda.iter().chain(&adjoint.sums);
            if left_out != 0 {
                self.saved.clear();
                carried().for_each(|&port| self.saved.extend_from_slice(frame.port(port)));
            }
            let rows = row..row + if part.is_row() { turns } else { 1 };
            run_backward(adjoint, frame, turns, rows, &journal.numbers[at..]);
            if left_out != 0 {
                for (&port, old) in carried().zip(self.saved.chunks(frame.kernel.shape.lanes())) {
                    let values = frame.port_mut(port);
                    lanes_of(left_out).for_each(|lane| values[lane] = old[lane]);
                }
            }
            *used |= lanes;
            watch.after(turns * frame.kernel.work)
        };
        with_subnormals_as_zero(|| journal.entries.drain(..).rev().try_for_each(&mut walk))?;
        journal.clear();
        Ok(())
    }

    /// Where λ is.
    pub fn lambda(&mut self, run: &Run) -> Result<(&mut Frame, &[Id])> {
        self.parts.resize_with(self.parts.len().max(1), || None);
        self.enter(HOME, &Part::Row, run)?;
        let home = self.parts[HOME].as_mut().expect("it has just been entered");
        Ok((&mut home.frame, &home.adjoint.lambda))
    }

    /// Moves λ to a slot.
    fn enter(&mut self, slot: usize, part: &Part, run: &Run) -> Result<()> {
        if self.parts[slot].is_none() {
            let adjoint = self.engine.adjoint(part, self.lanes, self.care)?;
            let frame = adjoint.backward_frame(run);
            self.parts[slot] = Some(Backward { part: part.clone(), adjoint, frame, lanes: 0 });
        }
        let source = self.current.replace(slot).unwrap_or(slot);
        if let Ok([Some(to), Some(from)]) = self.parts.get_disjoint_mut([slot, source]) {
            to.frame.copy_ports(
                to.adjoint.lambda[0],
                &from.frame,
                from.adjoint.lambda[0],
                to.adjoint.lambda.len(),
            );
        }
        Ok(())
    }

    /// Each lane adds up its own parts in a fixed order, whatever the other lanes went through.
    pub fn gradients(mut self, signature: &Signature, count: usize) -> Vec<f64> {
        let (np, directions) = (signature.n_params, signature.adjoint_results());
        let members = first_lanes(count);
        let mut gradients = vec![0.0; count * directions];
        let mut order = Vec::from_iter(self.parts.iter_mut().enumerate());
        order.sort_by_key(|(_, backward)| backward.as_ref().map(|backward| backward.part.clone()));
        for (slot, backward) in order {
            let Some(Backward { frame, lanes, .. }) = backward else {
                continue;
            };
            let (width, halves) = (frame.kernel.shape.lanes(), frame.results());
            let states = (Some(slot) == self.current).then_some((members, np..directions));
            for (lanes, directions_here) in [(*lanes & members, 0..np)].into_iter().chain(states) {
                for (lane, d) in
                    lanes_of(lanes).flat_map(|l| directions_here.clone().map(move |d| (l, d)))
                {
                    gradients[lane * directions + d] += 2.0 * halves[d * width + lane];
                }
            }
        }
        gradients
    }
}

/// Simulates from `row` until the journal is full, and returns the row reached.
fn fill_journal(run: &mut Run, simulator: &mut Simulator, mut row: usize) -> Result<usize> {
    if let Some((journal, _)) = simulator.journal() {
        journal.clear();
    }
    for piece in run.pieces(simulator, row..run.record.rows()) {
        row += run.advance(simulator, &piece, &mut [])?;
        if row < piece.first + piece.rows || !run.is_alive() {
            break;
        }
    }
    Ok(row)
}
