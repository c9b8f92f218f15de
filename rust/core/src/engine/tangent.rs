//! The forward recursion, in memory that does not grow with the record.
//!
//! No Jacobian is formed: each column of Λ is pushed through the step as a tangent, which is
//! Λ[k+1] = J_x Λ[k] + J_θ with the zeros of both left out. For one member the lanes hold the
//! columns, so the recursion runs in the shadow of the simulation's latency.

use super::Engine;
use super::lanes::Lanes;
use super::program::{Family, Program, Recipe};
use super::record::{Outcome, Run};
use super::stage::{Column, Draft, placed};
use super::stepping::Simulator;
use crate::backend::Backend;
use crate::error::{Result, ensure_fits};
use crate::graph::derive::{self, Care};
use crate::graph::{Id, Op};
use crate::integrate::Part;
use crate::kernel::Kernel;
use crate::matrix::ROW_ALIGN;
use crate::pool::Watch;
use crate::tape::plan::{Plan, Shape, Source, blocks_of};
use std::sync::Arc;

/// More vectors of directions than this only spill registers; the rest take further passes.
const MAX_VECTORS: usize = 4;

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(super) enum Output {
    Gradient,
    /// The residuals' derivatives too: written out for one member, and as JᵀJ for segments.
    Jacobian,
}

pub(super) struct Tangent<'a> {
    pub family: Family<'a>,
    pub program: Arc<Program>,
    /// Passes over the record that cover all directions.
    pub passes: usize,
    /// Numbers from one residual's derivatives to the next's; zero if they are not written.
    pub row_len: usize,
}

/// How the forward recursion spreads over vectors and passes.
struct Spread {
    backend: Backend,
    shape: Shape,
    passes: usize,
    row_len: usize,
}

impl Engine {
    fn spread(&self, lanes: Lanes, output: Output) -> Spread {
        if lanes != Lanes::One {
            return Spread {
                backend: self.backend,
                shape: self.shape(lanes),
                passes: 1,
                row_len: 0,
            };
        }
        let backend = self.backend.for_lanes(self.signature.n_params + self.signature.n_states);
        let needed = self.signature.directions().div_ceil(backend.width()).max(1);
        let passes = needed.div_ceil(self.most_vectors(backend).min(MAX_VECTORS));
        let vectors = needed.div_ceil(passes);
        let vectors = if self.has_arrays { vectors.next_power_of_two() } else { vectors };
        let shape = Shape { width: backend.width(), vectors };
        let row_len = (passes * shape.lanes()).next_multiple_of(ROW_ALIGN);
        Spread {
            backend,
            shape,
            passes,
            row_len: if output == Output::Jacobian { row_len } else { 0 },
        }
    }

    pub(super) fn tangent(&self, lanes: Lanes, output: Output, care: Care) -> Result<Tangent<'_>> {
        let family = Family { engine: self, lanes, recipe: Recipe::Tangent(output, care) };
        let Spread { passes, row_len, .. } = self.spread(lanes, output);
        Ok(Tangent { family, program: family.program(&self.row_part())?, passes, row_len })
    }

    pub(super) fn plan_tangent(
        &self,
        part: &Part,
        lanes: Lanes,
        output: Output,
        care: Care,
    ) -> Result<Program> {
        let (signature, mut draft) = (self.signature(), self.draft(part, lanes, false)?);
        let Spread { backend, shape, passes, row_len } = self.spread(lanes, output);
        let (end, plan) = (draft.plan.graph.len(), &mut draft.plan);
        let count = match lanes {
            Lanes::One => 1,
            Lanes::Segments { .. } => signature.n_params + signature.n_states,
            _ => signature.directions(),
        };
        // All of Λ lies in one block, which a driver copies at once.
        let lambda = plan.ports(&self.blocks.states.repeat(count), Source::Carried, true);
        let lambda = plan.elements(&lambda);
        let column = |sensitivities: &[Id]| Column {
            sensitivities: sensitivities.to_vec(),
            gradient: plan.port(1, Source::Carried, true),
            products: Vec::new(),
        };
        draft.ports.columns = lambda.chunks(signature.n_states).map(column).collect();
        if lanes == Lanes::One {
            let seeds = draft.plan.ports(&self.blocks.params, Source::Fixed, true);
            let slopes = push_column(&mut draft, end, 0, &seeds, care);
            draft.ports.seeds = draft.plan.elements(&seeds);
            if output == Output::Jacobian {
                draft.plan.write(0, &slopes, row_len);
            }
        } else {
            let mut slopes = Vec::new();
            for direction in 0..count {
                let unit =
                    |(first, size)| draft.plan.graph.unit(direction.checked_sub(first), size);
                let seeds: Vec<Id> = placed(&self.blocks.params).map(unit).collect();
                slopes.push(push_column(&mut draft, end, direction, &seeds, care));
            }
            if output == Output::Jacobian {
                for (i, column) in draft.ports.columns.iter_mut().enumerate() {
                    let product =
                        |other: &Vec<Id>| sum_products(&mut draft.plan, &slopes[i], other);
                    column.products = slopes[..=i].iter().map(product).collect();
                }
            }
        }
        let widths = (self.width(lanes), shape.lanes());
        let program = Program::new(draft, widths, |plan| Kernel::compile(plan, shape, backend))?;
        ensure_fits(&[passes, program.kernel.frame_len()], "the forward recursion")?;
        ensure_fits(&[4, row_len, row_len.max(8 * signature.n_residuals)], "JᵀJ")?;
        Ok(program)
    }
}

/// Adds the recursion for one column to the plan, and returns the residuals' tangents.
fn push_column(draft: &mut Draft, end: Id, column: usize, seeds: &[Id], care: Care) -> Vec<Id> {
    let Draft { plan, ports, .. } = draft;
    let Column { ref sensitivities, gradient, .. } = ports.columns[column];
    let [sensitivities, states, params] =
        [sensitivities, &ports.states, &ports.params].map(|elements| blocks_of(elements));
    let graph = &mut plan.graph;
    let (zero, half) = (graph.constant(0.0), graph.constant(0.5));
    let inputs = states.iter().chain(&params).copied();
    let seeded = inputs.zip(sensitivities.iter().chain(seeds).copied());
    let seeded: Vec<_> = seeded.filter(|&(_, seed)| !graph.is_zero(seed)).collect();
    let tangents = derive::forward(graph, end, &seeded, &states, care);

    let terms =
        draft.residuals[..draft.n_squared].iter().map(|&r| (r, r)).chain([(half, draft.extra)]);
    let terms: Vec<_> = terms.filter_map(|(factor, id)| Some((factor, tangents[id]?))).collect();
    let apart = draft.sums_apart;
    let start = if apart { zero } else { gradient };
    let sum = terms
        .iter()
        .fold(start, |sum, &(a, b)| derive::accumulate_all(graph, a, b, Some(sum), care));
    let next_gradient = if apart { graph.apply(Op::Add, &[gradient, sum]) } else { sum };

    let mut tangent = |&id: &Id| graph.spread(tangents[id].unwrap_or(zero), graph.size(id));
    plan.updates.extend(sensitivities.into_iter().zip(draft.next.iter().map(&mut tangent)));
    plan.updates.push((gradient, next_gradient));
    draft.residuals.iter().map(tangent).collect()
}

/// A port that sums the dot product of `a` and `b` over the rows.
fn sum_products(plan: &mut Plan, a: &[Id], b: &[Id]) -> Id {
    let port = plan.port(1, Source::Carried, true);
    let add = |sum, (&a, &b)| derive::accumulate_all(&mut plan.graph, a, b, Some(sum), Care::Plain);
    let sum = a.iter().zip(b).fold(port, add);
    plan.updates.push((port, sum));
    port
}

impl<'a> Tangent<'a> {
    pub fn simulator(&self, watch: &'a Watch) -> Simulator<'a> {
        Simulator::new(self.family, self.program.clone(), watch)
    }

    /// The gradients of the members in the lanes.
    pub fn gradients(&self, mut run: Run<'a>) -> Result<Outcome> {
        let mut simulator = self.simulator(run.watch);
        let (frame, ports) = simulator.home_mut();
        for (column, state) in ports.columns[run.signature.n_params..].iter().zip(run.free_states())
        {
            state.inspect(|&state| frame.port_mut(column.sensitivities[state]).fill(1.0));
        }
        for lane in 0..run.members.count() {
            for (state, param, slope) in run.x0_slopes(lane) {
                frame.port_mut(ports.columns[param].sensitivities[state])[lane] = slope;
            }
        }
        run.start(&mut simulator);
        run.advance_all(&mut simulator, run.record.rows())?;
        let (frame, ports) = simulator.home();
        let member =
            |lane| ports.columns.iter().map(move |column| 2.0 * frame.port(column.gradient)[lane]);
        let gradients = (0..run.members.count()).flat_map(member).collect();
        Ok(Outcome { costs: run.costs(&simulator), gradients })
    }
}
