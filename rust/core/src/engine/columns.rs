//! The forward recursion for one member, with the columns of Λ in the lanes.

use super::program::Program;
use super::record::{Piece, Run};
use super::rollout::{Checkpoint, Rollout};
use super::span::{Normal, Span, Walk, in_spans, is_worth_splitting};
use super::stepping::Simulator;
use super::tangent::Tangent;
use crate::error::Result;
use crate::graph::Id;
use crate::kernel::Aligned;
use crate::matrix::{Strided, add_product};
use std::ops::Range;

/// Numbers of the residual Jacobian that are held at once.
const JACOBIAN_CHUNK: usize = 1 << 12;

/// Passes over the same rows that together cover all directions.
pub(super) struct ColumnsWalk<'a> {
    tangent: &'a Tangent<'a>,
    passes: Vec<Simulator<'a>>,
    chunk: Aligned,
}

impl Tangent<'_> {
    pub fn walk<'a>(&'a self, run: &Run<'a>) -> ColumnsWalk<'a> {
        self.walk_in(self.passes, run)
    }

    /// A walk that writes no Jacobian may have more passes than the signature's directions need.
    pub fn walk_in<'a>(&'a self, passes: usize, run: &Run<'a>) -> ColumnsWalk<'a> {
        let kernel = &self.program.kernel;
        let lanes = kernel.shape.lanes();
        let pass = |pass: usize| {
            let mut simulator = self.simulator(run.watch);
            let (frame, ports) = simulator.home_mut();
            for (lane, &seed) in ports.seeds.iter().skip(pass * lanes).take(lanes).enumerate() {
                frame.port_mut(seed)[lane] = 1.0;
            }
            for (state, param, slope) in run.x0_slopes(0).filter(|found| found.1 / lanes == pass) {
                frame.port_mut(ports.columns[0].sensitivities[state])[param % lanes] = slope;
            }
            run.start(&mut simulator);
            simulator
        };
        let chunk = Aligned::zeros(self.chunk_rows().min(run.record.rows()) * kernel.written(0));
        ColumnsWalk { tangent: self, passes: (0..passes).map(pass).collect(), chunk }
    }

    fn chunk_rows(&self) -> usize {
        match self.program.kernel.written(0) {
            0 => self.program.kernel.piece_rows(),
            stride => (JACOBIAN_CHUNK / stride).max(32),
        }
    }

    /// The whole record, in the signature's directions. `rollout` is asked for only if it is used.
    pub fn normal<'a>(
        &'a self,
        mut run: Run<'a>,
        rollout: impl Fn() -> Result<Rollout<'a>> + Sync,
    ) -> Result<Normal> {
        let (signature, rows) = (run.signature, run.record.rows());
        let (engine, kernel) = (self.family.engine, &self.program.kernel);
        let work = rows * (kernel.work + 3 * engine.least_step_work()) * self.passes;
        let has_room =
            signature.n_params + signature.n_states <= self.passes * kernel.shape.lanes();
        if has_room && is_worth_splitting(rows, work) {
            return in_spans(run, work, |run| self.walk(run), rollout);
        }
        let mut walk = self.walk(&run);
        walk.free(run.free_states());
        walk.normal(&mut run, 0..rows, signature.directions())
    }

    /// Fills `out` with a row of derivatives for each residual of each row. Returns the cost.
    pub fn jacobian<'a>(&'a self, mut run: Run<'a>, out: &mut [f64]) -> Result<f64> {
        let (n, n_residuals) = (run.signature.directions(), run.signature.n_residuals);
        let (mut walk, rows) = (self.walk(&run), run.record.rows());
        walk.free(run.free_states());
        walk.advance(&mut run, 0..rows, |piece, chunk, _| {
            let targets = out[piece.first * n_residuals * n..].chunks_mut(n.max(1));
            for (target, row) in targets.zip(chunk.chunks(self.row_len.max(1))) {
                target.copy_from_slice(&row[..n]);
            }
            true
        })?;
        Ok(run.cost(&walk.passes[0], 0))
    }
}

impl ColumnsWalk<'_> {
    /// Gives the directions after the parameters to these states. `None` leaves one at zero.
    fn free(&mut self, states: impl Iterator<Item = Option<usize>>) {
        let Program { kernel, ports, .. } = &*self.tangent.program;
        for (direction, state) in (ports.seeds.len()..).zip(states) {
            if let Some(state) = state {
                let (frame, _) = self.passes[direction / kernel.shape.lanes()].home_mut();
                let port = frame.port_mut(ports.columns[0].sensitivities[state]);
                port[direction % kernel.shape.lanes()] = 1.0;
            }
        }
    }

    /// Shows `visit` the residual Jacobian piece by piece, until it returns false. Its last
    /// argument says whether the cost is still finite.
    fn advance(
        &mut self,
        run: &mut Run,
        rows: Range<usize>,
        mut visit: impl FnMut(&Piece, &[f64], bool) -> bool,
    ) -> Result<()> {
        let kernel = &self.tangent.program.kernel;
        for piece in run.record.pieces(&run.signature.widths, rows, self.tangent.chunk_rows()) {
            for (pass, simulator) in self.passes.iter_mut().enumerate() {
                let part = self.chunk.get_mut(pass * kernel.shape.lanes()..).unwrap_or_default();
                run.advance(simulator, &piece, &mut [part])?;
            }
            if !visit(&piece, &self.chunk[..piece.rows * kernel.written(0)], run.is_alive()) {
                break;
            }
        }
        Ok(())
    }

    /// Appends the first `n` directions of a port.
    fn read(&self, port: Id, n: usize, values: &mut Vec<f64>) {
        let end = values.len() + n;
        for simulator in &self.passes {
            let lanes = simulator.home().0.port(port);
            values.extend_from_slice(&lanes[..lanes.len().min(end - values.len())]);
        }
    }

    /// Runs `rows` and reads out the first `n` directions.
    fn normal(&mut self, run: &mut Run, rows: Range<usize>, n: usize) -> Result<Normal> {
        let columns = &self.tangent.program.ports.columns;
        let (n_residuals, row_len) = (run.signature.n_residuals, self.tangent.row_len);
        let mut padded = Aligned::zeros(n * row_len);
        self.advance(run, rows, |piece, chunk, finite| {
            let jacobian = Strided::row_major(chunk, piece.rows * n_residuals, row_len);
            add_product(
                &mut padded,
                Strided { columns: n, ..jacobian }.transposed(),
                chunk,
                row_len,
            );
            finite
        })?;
        let (mut gradient, mut gram) = (Vec::with_capacity(n), Vec::new());
        self.read(columns[0].gradient, n, &mut gradient);
        gradient.iter_mut().for_each(|half| *half *= 2.0);
        padded.chunks(row_len.max(1)).for_each(|row| gram.extend_from_slice(&row[..n]));
        let is_eventful = self.passes[0].account(0).is_some_and(|(tally, _)| tally.is_eventful);
        Ok(Normal { cost: run.cost(&self.passes[0], 0), gradient, gram, is_eventful })
    }
}

impl Walk for ColumnsWalk<'_> {
    fn forget(&mut self) {
        for (frame, ports) in self.passes.iter_mut().map(Simulator::home_mut) {
            let column = &ports.columns[0];
            for &port in column.sensitivities.iter().chain([&column.gradient]) {
                frame.port_mut(port).fill(0.0);
            }
        }
    }

    fn restart(&mut self, start: &Checkpoint) {
        self.passes.iter_mut().for_each(|simulator| start.restore(simulator));
        self.forget();
    }

    fn share_budget(&mut self, segments: usize) {
        self.passes.iter_mut().for_each(|simulator| simulator.share_budget(segments));
    }

    fn span(&mut self, run: &mut Run, rows: Range<usize>) -> Result<Span> {
        let n = run.signature.n_params + run.signature.n_states;
        self.free((0..run.signature.n_states).map(Some));
        let (normal, mut lambda) = (self.normal(run, rows, n)?, Vec::new());
        for &port in &self.tangent.program.ports.columns[0].sensitivities {
            self.read(port, n, &mut lambda);
        }
        Ok(Span { end: Checkpoint::of(&self.passes[0], normal.cost), normal, lambda })
    }
}
