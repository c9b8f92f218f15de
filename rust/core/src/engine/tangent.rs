//! The forward recursion, in memory that does not grow with the record.
//!
//! No Jacobian is formed: each column of Λ is pushed through the step as a tangent, which is
//! Λ[k+1] = J_x Λ[k] + J_θ with the zeros of both left out. For one member the lanes hold the
//! columns, so the recursion runs in the shadow of the simulation's latency.

use super::Engine;
use super::record::{Outcome, Run};
use super::stage::{Draft, Lanes, Ports};
use crate::error::{Result, ensure_fits};
use crate::graph::derive::{self, Care};
use crate::graph::{Id, Op};
use crate::kernel::Kernel;
use crate::matrix::ROW_ALIGN;
use crate::tape::plan::{Plan, Shape, Source};
use std::sync::Arc;

/// More vectors of directions than this only spill registers; the rest take further passes.
const MAX_VECTORS: usize = 4;

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(super) enum Output {
    Gradient,
    /// The residuals' derivatives too: written out for one member, and as JᵀJ for segments.
    Jacobian,
}

/// One column of Λ and its entry of half the gradient; or, across the lanes, several.
pub(super) struct Column {
    pub sensitivities: Vec<Id>,
    pub gradient: Id,
    /// Its entries of JᵀJ with the columns up to itself, if the kernel sums those.
    pub products: Vec<Id>,
}

pub(super) struct Tangent {
    pub kernel: Kernel,
    pub ports: Ports,
    /// The lanes' unit vectors over the parameters, if the lanes hold directions.
    pub seeds: Vec<Id>,
    pub columns: Vec<Column>,
    /// Passes over the record that cover all directions.
    pub passes: usize,
    /// Numbers from one residual's derivatives to the next's; zero if they are not written.
    pub row_len: usize,
}

impl Engine {
    pub(super) fn tangent(&self, lanes: Lanes, output: Output, care: Care) -> Result<Arc<Tangent>> {
        self.tangents.get((lanes, output, care), || {
            let signature = self.signature();
            let filled = if lanes == Lanes::One {
                signature.n_params + signature.n_states
            } else {
                usize::MAX
            };
            let backend = self.backend.for_lanes(filled);
            let width = backend.width();
            let mut draft = self.draft(lanes);
            let end = draft.plan.graph.len();
            let (mut shape, mut passes, mut seeds, mut row_len) =
                (self.shape(lanes), 1, Vec::new(), 0);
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
                seeds = draft.plan.ports(signature.n_params, Source::Fixed, true);
                let slopes = push(&mut draft, &seeds);
                if output == Output::Jacobian {
                    row_len = (passes * shape.lanes()).next_multiple_of(ROW_ALIGN);
                    draft.plan.write(0, &slopes, row_len);
                }
            } else {
                let mut slopes = Vec::new();
                for direction in 0..signature.directions() {
                    let unit = |i| draft.plan.graph.constant(f64::from(i == direction));
                    let seeds: Vec<Id> = (0..signature.n_params).map(unit).collect();
                    slopes.push(push(&mut draft, &seeds));
                }
                if output == Output::Jacobian {
                    for (i, column) in columns.iter_mut().enumerate() {
                        let product =
                            |other: &Vec<Id>| sum_products(&mut draft.plan, &slopes[i], other);
                        column.products = slopes[..=i].iter().map(product).collect();
                    }
                }
            }
            draft.count_rows();
            let kernel = Kernel::compile(&draft.plan, shape, backend)?;
            ensure_fits(&[passes, kernel.frame_len()], "the forward recursion")?;
            ensure_fits(&[4, row_len, row_len.max(8 * signature.n_residuals)], "JᵀJ")?;
            Ok(Tangent { kernel, ports: draft.ports, seeds, columns, passes, row_len })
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
    let tangents = derive::forward(graph, end, &seeded, &ports.states, care);

    let terms = draft.residuals[..n_squared].iter().map(|&r| (r, r)).chain([(half, draft.extra)]);
    let terms: Vec<_> = terms.filter_map(|(factor, id)| Some((factor, tangents[id]?))).collect();
    let apart = draft.sums_apart;
    let start = if apart { zero } else { gradient };
    let sum =
        terms.iter().fold(start, |sum, &(a, b)| derive::accumulate(graph, a, b, Some(sum), care));
    let next_gradient = if apart { graph.apply(Op::Add, &[gradient, sum]) } else { sum };

    let tangent = |&id: &Id| tangents[id].unwrap_or(zero);
    plan.updates.extend(sensitivities.iter().copied().zip(draft.next.iter().map(tangent)));
    plan.updates.push((gradient, next_gradient));
    (
        Column { sensitivities, gradient, products: Vec::new() },
        draft.residuals.iter().map(tangent).collect(),
    )
}

/// A port that sums the dot product of `a` and `b` over the rows.
fn sum_products(plan: &mut Plan, a: &[Id], b: &[Id]) -> Id {
    let port = plan.port(Source::Carried, true);
    let sum = a.iter().zip(b).fold(port, |sum, (&a, &b)| plan.graph.apply(Op::Fma, &[a, b, sum]));
    plan.updates.push((port, sum));
    port
}

impl Tangent {
    /// The gradients of the members in the lanes.
    pub fn gradients(&self, mut run: Run) -> Result<Outcome> {
        let mut frame = self.kernel.frame();
        for (column, state) in self.columns[run.signature.n_params..].iter().zip(run.free_states())
        {
            state.inspect(|&state| frame.port_mut(column.sensitivities[state]).fill(1.0));
        }
        run.start(&mut frame, &self.ports);
        run.advance_all(&mut frame, &self.ports, run.record.rows())?;
        let frame = &frame;
        let member =
            |lane| self.columns.iter().map(move |column| 2.0 * frame.port(column.gradient)[lane]);
        let gradients = (0..run.members.count).flat_map(member).collect();
        Ok(Outcome { costs: run.costs(frame, &self.ports), gradients })
    }
}
