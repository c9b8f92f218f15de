//! Simulation without derivatives.

use super::Engine;
use super::lanes::Lanes;
use super::program::{Family, Program, Recipe};
use super::record::{Outcome, Run};
use super::stepping::{Course, Failure, Journal, Simulator, Tally};
use crate::error::{Result, ensure};
use crate::integrate::Part;
use crate::kernel::Aligned;
use crate::tape::plan::blocks_of;
use std::ops::Range;
use std::sync::Arc;

/// Rows that are moved out of the lanes at once.
const SCATTERED_ROWS: usize = 64;
/// Of the points of one interval, at most this many numbers are handed out.
const MAX_POINT_NUMBERS: usize = 1 << 22;

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(super) enum Output {
    /// Not even the cost.
    States,
    Cost,
    /// Each row's state, and its outputs.
    Trajectory,
    Residuals,
    /// Where each step evaluates the right-hand side.
    Points,
}

pub(super) struct Rollout<'a> {
    family: Family<'a>,
    program: Arc<Program>,
}

/// The state of one member at some row, and its cost up to there.
#[derive(Clone, Default)]
pub(super) struct Checkpoint {
    pub states: Vec<f64>,
    pub cost: f64,
    pub course: Course,
}

impl Checkpoint {
    /// The start of a run.
    pub fn at(states: &[f64]) -> Self {
        Self { states: states.to_vec(), ..Self::default() }
    }

    pub fn of(simulator: &Simulator, cost: f64) -> Self {
        let (frame, ports) = simulator.home();
        let states = ports.states.iter().map(|&port| frame.port(port)[0]).collect();
        Self { states, cost, course: simulator.course() }
    }

    pub fn restore(&self, simulator: &mut Simulator) {
        simulator.resume(&self.course);
        let (frame, ports) = simulator.home_mut();
        for (&port, &value) in ports.states.iter().zip(&self.states) {
            frame.port_mut(port).fill(value);
        }
        frame.port_mut(ports.cost).fill(self.cost);
    }
}

impl Engine {
    /// Whether the step of one member fills the lanes by itself.
    pub(super) fn packs_well(&self) -> bool {
        let family =
            Family { engine: self, lanes: Lanes::One, recipe: Recipe::Rollout(Output::Cost) };
        let step = self.dynamics.as_ref().filter(|_| self.is_stepped).map(|d| d.typical_step());
        let program = family.program(&step.unwrap_or(self.row_part()));
        program.is_ok_and(|program| program.kernel.is_packed)
    }

    pub(super) fn rollout(&self, lanes: Lanes, output: Output) -> Result<Rollout<'_>> {
        let family = Family { engine: self, lanes, recipe: Recipe::Rollout(output) };
        Ok(Rollout { family, program: family.program(&self.row_part())? })
    }

    pub(super) fn plan_rollout(
        &self,
        part: &Part,
        lanes: Lanes,
        output: Output,
    ) -> Result<Program> {
        let (mut draft, width) =
            (self.draft(part, lanes, output == Output::Points)?, self.width(lanes));
        match output {
            Output::Trajectory => {
                draft.plan.write(0, &blocks_of(&draft.ports.states), width);
                draft.plan.write(1, &draft.outputs, width);
            }
            Output::Residuals => draft.plan.write(0, &draft.residuals, 1),
            Output::Points if !part.is_row() => draft.plan.write(0, &draft.outputs, 1),
            Output::States => draft.plan.updates.retain(|&(port, _)| port != draft.ports.cost),
            Output::Points | Output::Cost => {}
        }
        self.finish(draft, lanes)
    }

    /// The states and fractions at which the right-hand side is evaluated from `state` at `row` to
    /// the next row, one after another.
    pub(super) fn points(&self, mut run: Run, row: usize, state: &[f64]) -> Result<Vec<f64>> {
        if self.dynamics.is_none() {
            return Ok(Vec::new());
        }
        let family =
            Family { engine: self, lanes: Lanes::One, recipe: Recipe::Rollout(Output::Points) };
        let mut simulator = Simulator::stepped(family, family.program(&Part::Row)?, run.watch);
        run.start(&mut simulator);
        Checkpoint::at(state).restore(&mut simulator);
        simulator.keep_journal(Journal::new(Aligned::default(), usize::MAX, true));
        simulator.share_budget(usize::MAX);
        for piece in run.pieces(&simulator, row..row + 1) {
            run.advance(&mut simulator, &piece, &mut [])?;
        }
        let points = simulator.journal().map_or(&[][..], |(journal, _)| journal.written());
        let kept = MAX_POINT_NUMBERS / (state.len() + 1) * (state.len() + 1);
        Ok(points[points.len().saturating_sub(kept)..].to_vec())
    }
}

impl<'a> Rollout<'a> {
    fn started(&self, run: &Run<'a>) -> Simulator<'a> {
        let mut simulator = Simulator::new(self.family, self.program.clone(), run.watch);
        run.start(&mut simulator);
        simulator
    }

    pub fn cost(&self, mut run: Run<'a>) -> Result<Outcome> {
        let mut simulator = self.started(&run);
        run.advance_all(&mut simulator, run.record.rows())?;
        Ok(Outcome { costs: run.costs(&simulator), gradients: Vec::new() })
    }

    pub fn account(&self, mut run: Run<'a>) -> Result<Option<(Tally, Option<Failure>)>> {
        let mut simulator = self.started(&run);
        for piece in run.pieces(&simulator, 0..run.record.rows()) {
            run.advance(&mut simulator, &piece, &mut [])?;
        }
        Ok(simulator.account(0))
    }

    pub fn checkpoint(&self, mut run: Run<'a>, row: usize) -> Result<Checkpoint> {
        let mut simulator = self.started(&run);
        run.advance_all(&mut simulator, row)?;
        Ok(Checkpoint::of(&simulator, run.cost(&simulator, 0)))
    }

    /// As `write`, for members in the lanes: each array takes them one after another.
    pub fn scatter(&self, mut run: Run<'a>, mut arrays: [&mut [f64]; 2]) -> Result<()> {
        let kernel = &self.program.kernel;
        let (rows, lanes) = (run.record.rows(), kernel.shape.lanes());
        let strides = [0, 1].map(|index| kernel.written(index));
        let mut chunks = strides.map(|stride| vec![0.0; SCATTERED_ROWS * stride]);
        let mut simulator = self.started(&run);
        for piece in run.record.pieces(&run.signature.widths, 0..rows, SCATTERED_ROWS) {
            run.advance(
                &mut simulator,
                &piece,
                &mut chunks.each_mut().map(|chunk| &mut chunk[..]),
            )?;
            for ((array, chunk), width) in
                arrays.iter_mut().zip(&chunks).zip(strides.map(|stride| stride / lanes))
            {
                for lane in 0..run.members.count() {
                    let target =
                        &mut array[(lane * rows + piece.first) * width..][..piece.rows * width];
                    target
                        .iter_mut()
                        .zip(chunk.chunks(lanes))
                        .for_each(|(to, from)| *to = from[lane]);
                }
            }
        }
        Ok(())
    }

    /// Fills `outputs` as `write` does, but each of the `segments` from the next of `starts`.
    pub fn stitch(
        &self,
        mut run: Run<'a>,
        segments: &[Range<usize>],
        starts: &[f64],
        outputs: &mut [f64],
    ) -> Result<()> {
        let kernel = &self.program.kernel;
        let (nx, ny) = (kernel.written(0), kernel.written(1));
        ensure!(outputs.len() == run.record.rows() * ny, "an output array has the wrong size");
        let (mut simulator, mut states) = (self.started(&run), vec![0.0; kernel.piece_rows() * nx]);
        simulator.share_budget(segments.len());
        for (rows, start) in segments.iter().zip(starts.chunks_exact(nx)) {
            Checkpoint::at(start).restore(&mut simulator);
            for piece in run.pieces(&simulator, rows.clone()) {
                let mut writes = [&mut states, &mut outputs[piece.first * ny..]];
                run.advance(&mut simulator, &piece, &mut writes)?;
            }
        }
        Ok(())
    }

    /// Fills `first` and `second` with the kernel's two outputs, to the end of the record.
    pub fn write(&self, mut run: Run<'a>, first: &mut [f64], second: &mut [f64]) -> Result<()> {
        let (rows, widths) = (run.record.rows(), [0, 1].map(|i| self.program.kernel.written(i)));
        ensure!(
            first.len() == rows * widths[0] && second.len() == rows * widths[1],
            "an output array has the wrong size"
        );
        let mut simulator = self.started(&run);
        for piece in run.pieces(&simulator, 0..rows) {
            let mut writes =
                [&mut first[piece.first * widths[0]..], &mut second[piece.first * widths[1]..]];
            run.advance(&mut simulator, &piece, &mut writes)?;
        }
        Ok(())
    }
}
