//! The forward recursion for one member, with the columns of Λ in the lanes.
//!
//! A long record is cut into spans that different cores can take, since a bare simulation reaches
//! the start of a span sooner than the recursion does. Each span starts Λ afresh, and the chain
//! rule joins them. The cuts depend on the record alone, so the number of threads changes no
//! result.

use super::program::Program;
use super::record::{Piece, Run};
use super::rollout::{Checkpoint, Rollout};
use super::stepping::Simulator;
use super::tangent::Tangent;
use crate::error::Result;
use crate::graph::Id;
use crate::kernel::Aligned;
use crate::matrix::{Strided, add_product};
use crate::pool;
use std::ops::Range;
use std::sync::OnceLock;

/// Numbers of the residual Jacobian that are held at once.
const JACOBIAN_CHUNK: usize = 1 << 12;
/// A shorter run, in operations, ends before another core has woken.
const MIN_SPLIT_WORK: usize = 250_000;

/// Each span keeps a JᵀJ, so with more directions there are only two.
const MAX_FINELY_SPLIT: usize = 1000;

/// The Gauss-Newton model of a cost: value, gradient, and JᵀJ in rows.
#[derive(Default)]
pub struct Normal {
    pub cost: f64,
    pub gradient: Vec<f64>,
    /// Empty if only the gradient was asked for.
    pub gram: Vec<f64>,
    /// See `Tally`.
    pub is_eventful: bool,
}

/// What some rows contribute, in the directions of the parameters and of some starting states.
#[derive(Default)]
pub(super) struct Span {
    /// Its cost includes that of the checkpoint at which it started.
    pub normal: Normal,
    pub end: Checkpoint,
    /// Λ after the last row, in rows.
    pub lambda: Vec<f64>,
}

/// Passes over the same rows that together cover all directions.
pub(super) struct Walk<'a> {
    tangent: &'a Tangent<'a>,
    pub passes: Vec<Simulator<'a>>,
    chunk: Aligned,
}

impl Tangent<'_> {
    pub fn walk<'a>(&'a self, run: &Run<'a>) -> Walk<'a> {
        self.walk_in(self.passes, run)
    }

    /// A walk that writes no Jacobian may have more passes than the signature's directions need.
    pub fn walk_in<'a>(&'a self, passes: usize, run: &Run<'a>) -> Walk<'a> {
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
        Walk { tangent: self, passes: (0..passes).map(pass).collect(), chunk }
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
        let (nx, np) = (signature.n_states, signature.n_params);
        let (engine, kernel) = (self.family.engine, &self.program.kernel);
        let work = rows * (kernel.work + 3 * engine.least_step_work()) * self.passes;
        if work < MIN_SPLIT_WORK || rows < 64 || np + nx > self.passes * kernel.shape.lanes() {
            let mut walk = self.walk(&run);
            walk.free(run.free_states());
            return walk.normal(&mut run, 0..rows, signature.directions());
        }
        // With few directions the recursion takes about two simulations, and a cut at two thirds
        // gives two cores the same work. With many, the simulation hardly counts.
        let spans: Vec<Range<usize>> = if np + nx <= 16 || np + nx > MAX_FINELY_SPLIT {
            vec![0..2 * rows / 3, 2 * rows / 3..rows]
        } else {
            (0..8).map(|i| i * rows / 8..(i + 1) * rows / 8).collect()
        };
        let ends: Vec<OnceLock<Checkpoint>> = spans.iter().map(|_| OnceLock::new()).collect();
        let parts = pool::map(spans.len(), work, run.watch, |index| {
            let (mut run, mut walk, rows) = (run, self.walk(&run), spans[index].clone());
            // A core that works alone finds the span before finished, and simulates nothing twice.
            match index.checked_sub(1).map(|before| ends[before].get()) {
                None => {}
                Some(Some(end)) => walk.restart(end),
                Some(None) => walk.restart(&rollout()?.checkpoint(run, rows.start)?),
            }
            walk.free((0..nx).map(Some));
            let span = walk.span(&mut run, rows, np + nx)?;
            ends[index].get_or_init(|| span.end.clone());
            Ok(span)
        })?;
        let whole = parts.into_iter().reduce(|head, tail| head.followed_by(tail, np));
        let kept = (0..np).map(Some).chain(run.free_states().map(|state| Some(np + state?)));
        Ok(whole
            .map(|whole| whole.normal.restricted(&kept.collect::<Vec<_>>()))
            .unwrap_or_default())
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

impl Walk<'_> {
    /// Starts from `start` in place of the record's initial state, with Λ and the gradient zero.
    pub fn restart(&mut self, start: &Checkpoint) {
        self.passes.iter_mut().for_each(|simulator| start.restore(simulator));
        self.forget();
    }

    /// Sets Λ and the gradient to zero.
    pub fn forget(&mut self) {
        for (frame, ports) in self.passes.iter_mut().map(Simulator::home_mut) {
            let column = &ports.columns[0];
            for &port in column.sensitivities.iter().chain([&column.gradient]) {
                frame.port_mut(port).fill(0.0);
            }
        }
    }

    /// Gives the directions after the parameters to these states. `None` leaves one at zero.
    pub fn free(&mut self, states: impl Iterator<Item = Option<usize>>) {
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

    pub fn span(&mut self, run: &mut Run, rows: Range<usize>, n: usize) -> Result<Span> {
        let (normal, mut lambda) = (self.normal(run, rows, n)?, Vec::new());
        for &port in &self.tangent.program.ports.columns[0].sensitivities {
            self.read(port, n, &mut lambda);
        }
        Ok(Span { end: Checkpoint::of(&self.passes[0], normal.cost), normal, lambda })
    }
}

impl Span {
    /// The two spans as one. The tail's starting state has the derivative Λ of the head's end.
    fn followed_by(self, tail: Span, np: usize) -> Span {
        let n = self.normal.gradient.len();
        let chain = |row: &[f64]| {
            let mut total = [&row[..np], &vec![0.0; n - np]].concat();
            for (&factor, lambda) in row[np..].iter().zip(self.lambda.chunks(n)) {
                // Zero times infinity is zero, as in the guarded chain rule.
                let terms = total
                    .iter_mut()
                    .zip(lambda)
                    .filter(|(_, entry)| factor != 0.0 && **entry != 0.0);
                terms.for_each(|(total, entry)| *total += factor * entry);
            }
            total
        };
        let chain_rows = |matrix: &[f64]| Vec::from_iter(matrix.chunks(n).flat_map(chain));
        let half = chain_rows(&tail.normal.gram);
        let transposed: Vec<f64> = (0..half.len()).map(|i| half[i % n * n + i / n]).collect();
        let added = |a: &[f64], b: Vec<f64>| a.iter().zip(b).map(|(a, b)| a + b).collect();
        Span {
            normal: Normal {
                cost: if self.normal.cost.is_finite() { tail.normal.cost } else { f64::INFINITY },
                gradient: added(&self.normal.gradient, chain(&tail.normal.gradient)),
                gram: added(&self.normal.gram, chain_rows(&transposed)),
                is_eventful: self.normal.is_eventful || tail.normal.is_eventful,
            },
            lambda: chain_rows(&tail.lambda),
            end: tail.end,
        }
    }
}

impl Normal {
    /// The given directions only; `None` stands for one that is zero.
    fn restricted(self, kept: &[Option<usize>]) -> Normal {
        let n = self.gradient.len();
        let entry = |i: Option<usize>, j: Option<usize>| {
            i.zip(j).map_or(0.0, |(i, j)| self.gram[i * n + j])
        };
        let rows = if self.gram.is_empty() { &[] } else { kept };
        Normal {
            cost: self.cost,
            is_eventful: self.is_eventful,
            gradient: kept.iter().map(|i| i.map_or(0.0, |i| self.gradient[i])).collect(),
            gram: rows.iter().flat_map(|&i| kept.iter().map(move |&j| entry(i, j))).collect(),
        }
    }
}
