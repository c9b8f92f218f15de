//! Simulation without derivatives.

use super::Engine;
use super::record::{Outcome, Run};
use super::stage::{Lanes, Ports};
use crate::error::{Result, ensure};
use crate::kernel::{Frame, Kernel};
use std::sync::Arc;

/// Rows that are moved out of the lanes at once.
const SCATTERED_ROWS: usize = 64;

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(super) enum Output {
    Cost,
    /// Each row's state, and its outputs.
    Trajectory,
    Residuals,
}

pub(super) struct Rollout {
    kernel: Kernel,
    ports: Ports,
}

/// The state of one member at some row, and its cost up to there.
#[derive(Clone, Default)]
pub(super) struct Checkpoint {
    pub states: Vec<f64>,
    pub cost: f64,
}

impl Checkpoint {
    pub fn of(frame: &Frame, ports: &Ports, cost: f64) -> Self {
        Self { states: ports.states.iter().map(|&port| frame.port(port)[0]).collect(), cost }
    }

    pub fn restore(&self, frame: &mut Frame, ports: &Ports) {
        for (&port, &value) in ports.states.iter().zip(&self.states) {
            frame.port_mut(port).fill(value);
        }
        frame.port_mut(ports.cost).fill(self.cost);
    }
}

impl Engine {
    /// Whether the step of one member fills the lanes by itself.
    pub(super) fn packs_well(&self) -> bool {
        let rollout = self.rollout(Lanes::One, Output::Cost);
        rollout.is_ok_and(|rollout| rollout.kernel.shape != self.shape(Lanes::One))
    }

    pub(super) fn rollout(&self, lanes: Lanes, output: Output) -> Result<Arc<Rollout>> {
        self.rollouts.get((lanes, output), || {
            let mut draft = self.draft(lanes);
            let len = if lanes == Lanes::One { 1 } else { self.shape(lanes).lanes() };
            match output {
                Output::Cost => {}
                Output::Trajectory => {
                    draft.plan.write(0, &draft.ports.states, len);
                    draft.plan.write(1, &draft.outputs, len);
                }
                Output::Residuals => draft.plan.write(0, &draft.residuals, 1),
            }
            draft.count_rows();
            let kernel = self.compile(&draft, lanes)?;
            Ok(Rollout { kernel, ports: draft.ports })
        })
    }
}

impl Rollout {
    pub fn cost(&self, mut run: Run) -> Result<Outcome> {
        let mut frame = self.kernel.frame();
        run.start(&mut frame, &self.ports);
        run.advance_all(&mut frame, &self.ports, run.record.rows())?;
        Ok(Outcome { costs: run.costs(&frame, &self.ports), gradients: Vec::new() })
    }

    pub fn checkpoint(&self, mut run: Run, row: usize) -> Result<Checkpoint> {
        let mut frame = self.kernel.frame();
        run.start(&mut frame, &self.ports);
        run.advance_all(&mut frame, &self.ports, row)?;
        Ok(Checkpoint::of(&frame, &self.ports, run.cost(&frame, &self.ports, 0)))
    }

    /// As `write`, for members in the lanes: each array takes them one after another.
    pub fn scatter(&self, mut run: Run, mut arrays: [&mut [f64]; 2]) -> Result<()> {
        let (rows, lanes) = (run.record.rows(), self.kernel.shape.lanes());
        let strides = [0, 1].map(|index| self.kernel.written(index));
        let mut chunks = strides.map(|stride| vec![0.0; SCATTERED_ROWS * stride]);
        let mut frame = self.kernel.frame();
        run.start(&mut frame, &self.ports);
        for piece in run.record.pieces(&run.signature.widths, 0..rows, SCATTERED_ROWS) {
            run.advance(
                &mut frame,
                &self.ports,
                &piece,
                &mut chunks.each_mut().map(|chunk| &mut chunk[..]),
            )?;
            for ((array, chunk), width) in
                arrays.iter_mut().zip(&chunks).zip(strides.map(|stride| stride / lanes))
            {
                for lane in 0..run.members.count {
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

    /// Fills `outputs` as `write` does, but from the next of `starts` every `horizon` rows.
    pub fn stitch(
        &self,
        mut run: Run,
        horizon: usize,
        starts: &[f64],
        outputs: &mut [f64],
    ) -> Result<()> {
        let (rows, nx, ny) = (run.record.rows(), self.kernel.written(0), self.kernel.written(1));
        let count = starts.len() / nx;
        ensure!(
            count > 0 && (count - 1).saturating_mul(horizon) < rows && outputs.len() == rows * ny,
            "the segments do not fit the record"
        );
        let (mut frame, mut states) =
            (self.kernel.frame(), vec![0.0; self.kernel.piece_rows() * nx]);
        run.set_fixed(&mut frame, &self.ports);
        for (index, start) in starts.chunks_exact(nx).enumerate() {
            Checkpoint { states: start.to_vec(), cost: 0.0 }.restore(&mut frame, &self.ports);
            let end = if index + 1 == count { rows } else { (index + 1) * horizon };
            for piece in run.pieces(&frame, index * horizon..end) {
                run.advance(
                    &mut frame,
                    &self.ports,
                    &piece,
                    &mut [&mut states, &mut outputs[piece.first * ny..]],
                )?;
            }
        }
        Ok(())
    }

    /// Fills `first` and `second` with the kernel's two outputs, to the end of the record.
    pub fn write(&self, mut run: Run, first: &mut [f64], second: &mut [f64]) -> Result<()> {
        let (rows, widths) = (run.record.rows(), [0, 1].map(|index| self.kernel.written(index)));
        ensure!(
            first.len() == rows * widths[0] && second.len() == rows * widths[1],
            "an output array has the wrong size"
        );
        let mut frame = self.kernel.frame();
        run.start(&mut frame, &self.ports);
        for piece in run.pieces(&frame, 0..rows) {
            let mut writes =
                [&mut first[piece.first * widths[0]..], &mut second[piece.first * widths[1]..]];
            run.advance(&mut frame, &self.ports, &piece, &mut writes)?;
        }
        Ok(())
    }
}
