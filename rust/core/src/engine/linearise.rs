//! Each row's Jacobians as numbers, for the recursion in wide numbers.
//!
//! They come from one reverse sweep whose lanes are the outputs: the next states, then the cost.
//! Where a driver takes the steps, they come from a walk that starts afresh at each row.

use super::lanes::Lanes;
use super::program::Program;
use super::record::Run;
use super::slopes::sweep_back;
use super::span::Walk;
use super::stepping::Simulator;
use super::{Engine, tangent};
use crate::error::{Result, ensure_fits};
use crate::graph::Id;
use crate::graph::derive::Care;
use crate::kernel::{Aligned, Kernel};
use crate::stability::{Options, Recursion, Report};
use crate::tape::plan::{Shape, blocks_of};
use std::sync::Arc;

/// Numbers of the Jacobians that are held at once.
const CHUNK: usize = 1 << 14;

pub(super) struct Linearisation {
    program: Arc<Program>,
    seeds: Vec<Id>,
}

impl Engine {
    pub(super) fn stability(&self, run: Run, options: Options) -> Result<Report> {
        let mut recursion = Recursion::new(run.signature.n_states, run.signature.n_params, options);
        run.x0_slopes(0).for_each(|(state, param, slope)| recursion.seed(state, param, slope));
        if !self.is_stepped {
            return self.linearisation()?.stability(run, recursion);
        }
        if self.suits_slopes() {
            return Self::stability_by_rows(
                self.slopes(Care::Guarded, false)?.walk(&run),
                run,
                recursion,
            );
        }
        let tangent = self.tangent(Lanes::One, tangent::Output::Gradient, Care::Guarded)?;
        let directions = run.signature.n_params + run.signature.n_states;
        let passes = directions.div_ceil(tangent.program.kernel.shape.lanes());
        ensure_fits(&[passes, 64, self.effort.operations], "the recursion in wide numbers")?;
        Self::stability_by_rows(tangent.walk_in(passes, &run), run, recursion)
    }

    fn stability_by_rows(
        mut walk: impl Walk,
        mut run: Run,
        mut recursion: Recursion,
    ) -> Result<Report> {
        let (nx, np, rows) = (run.signature.n_states, run.signature.n_params, run.record.rows());
        for row in 0..rows {
            walk.forget();
            let span = walk.span(&mut run, row..row + 1)?;
            let is_lost = span.end.states.iter().any(|state| !state.is_finite());
            let slope = |i: usize, j: usize| {
                let direction = if j < nx { np + j } else { j - nx };
                match span.lambda.get(i * (np + nx) + direction) {
                    None => span.normal.gradient[direction],
                    Some(_) if is_lost => f64::NAN,
                    Some(&slope) => slope,
                }
            };
            if !recursion.row(slope, row + 1 == rows) {
                break;
            }
        }
        Ok(recursion.finish())
    }

    fn linearisation(&self) -> Result<Arc<Linearisation>> {
        self.linearisations.get((), || {
            let mut draft = self.draft(&self.row_part(), Lanes::One, false)?;
            let inputs = blocks_of(&[&draft.ports.states[..], &draft.ports.params].concat());
            let outputs = [&draft.next[..], &[draft.loss]].concat();
            let (seeds, slopes) = sweep_back(&mut draft, &outputs, &inputs, Care::Guarded);
            let (n_inputs, width) = (draft.plan.graph.count(&inputs), self.backend.width());
            draft.plan.write(0, &slopes, seeds.len().next_multiple_of(width));
            let compile =
                |plan: &_| Kernel::compile(plan, Shape { width, vectors: 1 }, self.backend);
            let program = Arc::new(Program::new(draft, (1, 1), compile)?);
            let sizes =
                [seeds.len().div_ceil(width), program.kernel.frame_len() + 8 * width * n_inputs];
            ensure_fits(&sizes, "the recursion in wide numbers")?;
            Ok(Linearisation { program, seeds })
        })
    }
}

impl Linearisation {
    fn stability(&self, mut run: Run, mut recursion: Recursion) -> Result<Report> {
        let (width, stride) = (self.program.kernel.shape.width, self.program.kernel.written(0));
        let (rows, outputs) = (run.record.rows(), self.seeds.len().next_multiple_of(width));
        let mut passes = Vec::new();
        for seeds in self.seeds.chunks(width) {
            let mut simulator = Simulator::of_rows(self.program.clone());
            let (frame, _) = simulator.home_mut();
            seeds.iter().enumerate().for_each(|(lane, &seed)| frame.port_mut(seed)[lane] = 1.0);
            run.start(&mut simulator);
            passes.push(simulator);
        }
        let limit = CHUNK.div_ceil(stride.max(1));
        let mut chunk = Aligned::zeros(limit * stride);
        for piece in run.record.pieces(&run.signature.widths, 0..rows, limit) {
            for (pass, simulator) in passes.iter_mut().enumerate() {
                run.advance(simulator, &piece, &mut [&mut chunk[pass * width..]])?;
            }
            for (row, slopes) in (piece.first..).zip(chunk.chunks(stride).take(piece.rows)) {
                if !recursion.row(|i, j| slopes[j * outputs + i], row + 1 == rows) {
                    return Ok(recursion.finish());
                }
            }
        }
        Ok(recursion.finish())
    }
}
