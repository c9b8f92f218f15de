//! The forward recursion, in memory that does not grow with the record.
//!
//! No Jacobian is formed: each column of Λ is pushed through the step as a tangent, which is
//! Λ[k+1] = J_x Λ[k] + J_θ with the zeros of both left out. For one member the lanes hold the
//! columns, so the recursion runs in the shadow of the simulation's latency.

use super::Engine;
use super::record::{Outcome, Piece, Run};
use super::stage::{Draft, Lanes, Ports};
use crate::error::Result;
use crate::graph::derive::{self, Care};
use crate::graph::{Id, Op};
use crate::kernel::{Aligned, Frame, Kernel};
use crate::matrix::{ROW_ALIGN, Strided, add_product};
use crate::tape::plan::{READ_STREAMS, Shape, Source};
use std::sync::Arc;

/// More vectors of directions than this only spill registers; the rest take further passes.
const MAX_VECTORS: usize = 4;
/// Numbers of the residual Jacobian that are held at once.
const JACOBIAN_CHUNK: usize = 1 << 12;

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(super) enum Output {
    Gradient,
    /// The residuals' derivatives too.
    Jacobian,
}

/// One column of Λ and its entry of half the gradient; or, across the lanes, several.
struct Column {
    sensitivities: Vec<Id>,
    gradient: Id,
}

pub(super) struct Tangent {
    kernel: Kernel,
    ports: Ports,
    /// The lanes' unit vectors over the parameters, if the lanes hold directions.
    seeds: Option<Vec<Id>>,
    columns: Vec<Column>,
    /// Passes over the record that cover all directions.
    pub passes: usize,
}

/// The Gauss-Newton model of a cost: value, gradient, and JᵀJ in rows.
pub struct Normal {
    pub cost: f64,
    pub gradient: Vec<f64>,
    pub gram: Vec<f64>,
}

impl Engine {
    pub(super) fn tangent(&self, lanes: Lanes, output: Output, care: Care) -> Result<Arc<Tangent>> {
        self.tangents.get((lanes, output, care), || {
            let (signature, width) = (self.signature(), self.backend.width());
            let mut draft = self.stage.draft(lanes);
            let end = draft.plan.graph.len();
            let (mut shape, mut passes, mut seeds) = (self.shape(lanes), 1, None);
            let mut columns = Vec::new();
            let mut push = |draft: &mut Draft, seeds: &[Id]| {
                let (column, slopes) = push_column(draft, end, seeds, signature.n_squared, care);
                columns.push(column);
                slopes
            };
            if lanes == Lanes::One {
                let needed = signature.directions().div_ceil(width).max(1);
                passes = needed.div_ceil(MAX_VECTORS);
                shape = Shape { width, vectors: needed.div_ceil(passes) };
                let seeds = seeds.insert(draft.plan.ports(signature.n_params, Source::Fixed, true));
                let slopes = push(&mut draft, seeds);
                if output == Output::Jacobian {
                    let row = (passes * shape.lanes()).next_multiple_of(ROW_ALIGN);
                    draft.plan.write(0, &slopes, row);
                }
            } else {
                for direction in 0..signature.directions() {
                    let unit = |i| draft.plan.graph.constant(f64::from(i == direction));
                    let seeds: Vec<Id> = (0..signature.n_params).map(unit).collect();
                    push(&mut draft, &seeds);
                }
            }
            draft.count_rows();
            let kernel = Kernel::compile(&draft.plan, shape, self.backend)?;
            Ok(Tangent { kernel, ports: draft.ports, seeds, columns, passes })
        })
    }
}

/// Adds the recursion for one column to the plan. Also returns the residuals' tangents.
fn push_column(
    draft: &mut Draft,
    end: Id,
    seeds: &[Id],
    n_squared: usize,
    care: Care,
) -> (Column, Vec<Id>) {
    let Draft { plan, ports, .. } = draft;
    let sensitivities = plan.ports(ports.states.len(), Source::Carried, true);
    let gradient = plan.port(Source::Carried, true);
    let graph = &mut plan.graph;
    let (zero, half) = (graph.constant(0.0), graph.constant(0.5));
    let inputs = ports.states.iter().chain(&ports.params).copied();
    let seeded = inputs.zip(sensitivities.iter().chain(seeds).copied());
    let seeded: Vec<_> = seeded.filter(|&(_, seed)| seed != zero).collect();
    let tangents = derive::forward(graph, end, &seeded, care);

    // Summed apart from the running gradient if that would be the longest chain in the loop.
    let terms = draft.residuals[..n_squared].iter().map(|&r| (r, r)).chain([(half, draft.extra)]);
    let terms: Vec<_> = terms.filter_map(|(factor, id)| Some((factor, tangents[id]?))).collect();
    let apart = terms.len() > 2;
    let start = if apart { zero } else { gradient };
    let sum =
        terms.iter().fold(start, |sum, &(a, b)| derive::accumulate(graph, a, b, Some(sum), care));
    let next_gradient = if apart { graph.apply(Op::Add, &[gradient, sum]) } else { sum };

    let tangent = |&id: &Id| tangents[id].unwrap_or(zero);
    plan.updates.extend(sensitivities.iter().copied().zip(draft.next.iter().map(tangent)));
    plan.updates.push((gradient, next_gradient));
    (Column { sensitivities, gradient }, draft.residuals.iter().map(tangent).collect())
}

impl Tangent {
    fn start(&self, run: &Run, pass: usize) -> Frame<'_> {
        let (signature, lanes) = (run.signature, self.kernel.shape.lanes());
        let mut frame = self.kernel.frame();
        // A state that this record fixes keeps a zero column, which cannot overflow.
        let free_state = |direction: usize| {
            let state = signature.free_states[direction - signature.n_params];
            run.record.x0_places[state].map(|_| state)
        };
        if let Some(seeds) = &self.seeds {
            for (lane, direction) in (pass * lanes..signature.directions()).take(lanes).enumerate()
            {
                let state =
                    || free_state(direction).map(|state| self.columns[0].sensitivities[state]);
                if let Some(port) = seeds.get(direction).copied().or_else(state) {
                    frame.port_mut(port)[lane] = 1.0;
                }
            }
        } else {
            for (direction, column) in self.columns.iter().enumerate().skip(signature.n_params) {
                if let Some(state) = free_state(direction) {
                    frame.port_mut(column.sensitivities[state]).fill(1.0);
                }
            }
        }
        run.start(&mut frame, &self.ports);
        frame
    }

    /// The directions of one pass; with members in the lanes, that is all of them.
    pub fn gradient(&self, mut run: Run, pass: usize) -> Result<Outcome> {
        let mut frame = self.start(&run, pass);
        run.advance_all(&mut frame, &self.ports)?;
        let gradients = if self.seeds.is_some() {
            self.lane_gradients(&frame).collect()
        } else {
            let frame = &frame;
            let member =
                |lane| self.columns.iter().map(move |c| 2.0 * frame.port(c.gradient)[lane]);
            (0..run.members.count).flat_map(member).collect()
        };
        Ok(Outcome { costs: run.costs(&frame, &self.ports), gradients })
    }

    fn lane_gradients(&self, frame: &Frame) -> impl Iterator<Item = f64> {
        frame.port(self.columns[0].gradient).iter().map(|half| 2.0 * half)
    }

    /// Numbers from one residual's derivatives to the next's.
    fn row_len(&self, run: &Run) -> usize {
        self.kernel.strides[READ_STREAMS] / run.signature.n_residuals.max(1)
    }

    /// Shows `visit` the residual Jacobian piece by piece, until it returns false. Its last
    /// argument says whether the cost is still finite.
    fn walk_jacobian(
        &self,
        run: &mut Run,
        mut visit: impl FnMut(&Piece, &[f64], bool) -> bool,
    ) -> Result<Outcome> {
        let (lanes, stride) = (self.kernel.shape.lanes(), self.kernel.written(0));
        let mut frames: Vec<Frame> = (0..self.passes).map(|pass| self.start(run, pass)).collect();
        let limit = (JACOBIAN_CHUNK / stride.max(1)).max(32);
        let mut chunk = Aligned::zeros(limit.min(run.record.rows()) * stride);
        for piece in run.record.pieces(&run.signature.widths, 0..run.record.rows(), limit) {
            let mut finite = true;
            for (pass, frame) in frames.iter_mut().enumerate() {
                let part = chunk.get_mut(pass * lanes..).unwrap_or_default();
                finite = run.advance(frame, &self.ports, &piece, &mut [part])?;
            }
            if !visit(&piece, &chunk[..piece.rows * stride], finite) {
                break;
            }
        }
        let gradients = frames.iter().flat_map(|frame| self.lane_gradients(frame));
        Ok(Outcome {
            costs: run.costs(&frames[0], &self.ports),
            gradients: gradients.take(run.signature.directions()).collect(),
        })
    }

    /// Fills `out` with a row of `directions` derivatives for each residual of each row.
    pub fn jacobian(&self, mut run: Run, out: &mut [f64]) -> Result<Outcome> {
        let (n, n_residuals) = (run.signature.directions(), run.signature.n_residuals);
        let row_len = self.row_len(&run).max(1);
        self.walk_jacobian(&mut run, |piece, chunk, _| {
            let targets = out[piece.first * n_residuals * n..].chunks_mut(n.max(1));
            for (target, row) in targets.zip(chunk.chunks(row_len)) {
                target.copy_from_slice(&row[..n]);
            }
            true
        })
    }

    pub fn normal(&self, mut run: Run) -> Result<Normal> {
        let (n, n_residuals) = (run.signature.directions(), run.signature.n_residuals);
        let row_len = self.row_len(&run);
        let mut gram = Aligned::zeros(n * row_len);
        let outcome = self.walk_jacobian(&mut run, |piece, chunk, finite| {
            let jacobian = Strided {
                columns: n,
                ..Strided::row_major(chunk, piece.rows * n_residuals, row_len)
            };
            add_product(&mut gram, jacobian.transposed(), chunk, row_len);
            finite
        })?;
        let mut dense = vec![0.0; n * n];
        for (target, row) in dense.chunks_mut(n.max(1)).zip(gram.chunks(row_len.max(1))) {
            target.copy_from_slice(&row[..n]);
        }
        Ok(Normal { cost: outcome.costs[0], gradient: outcome.gradients, gram: dense })
    }
}
