//! JᵀJ for many parameters and few states, as a network has them.
//!
//! Pushing each column of Λ through a step repeats the step for every 32 columns. Here one reverse
//! sweep, whose lanes are the step's few outputs, writes its Jacobians out, and `chain.rs` does the
//! rest in time that does not depend on the size of the step.

use super::Engine;
use super::chain::Chain;
use super::lanes::Lanes;
use super::program::{Family, Program, Recipe};
use super::record::Run;
use super::rollout::Checkpoint;
use super::span::{Normal, Span, Walk};
use super::stage::Draft;
use super::stepping::{Journal, Simulator};
use crate::arrays::MAX_ARRAY_LANES;
use crate::backend::with_subnormals_as_zero;
use crate::error::{Result, ensure_fits};
use crate::graph::Id;
use crate::graph::derive::{self, Care};
use crate::integrate::Part;
use crate::kernel::{Aligned, Kernel};
use crate::matrix::ROW_ALIGN;
use crate::tape::plan::{Shape, Source, blocks_of};
use std::ops::Range;
use std::sync::Arc;

/// Up to so many directions, the forward recursion takes one pass.
const FEW_DIRECTIONS: usize = 32;
/// Numbers of the slopes that are held at once.
const CHUNK: usize = 1 << 13;

/// Adds one reverse sweep to a draft. Returns the elements of its seeds, one for each element of
/// `outputs`, and the slopes of the `inputs`.
pub(super) fn sweep_back(
    draft: &mut Draft,
    outputs: &[Id],
    inputs: &[Id],
    care: Care,
) -> (Vec<Id>, Vec<Id>) {
    let (end, plan) = (draft.plan.graph.len(), &mut draft.plan);
    let active = plan.graph.dependents(inputs.iter().copied());
    let seeds = plan.ports(&plan.graph.sizes(outputs), Source::Fixed, true);
    let graph = &mut plan.graph;
    let (zero, one) = (graph.constant(0.0), graph.constant(1.0));
    let mut adjoints = vec![None; end];
    for (&id, &seed) in outputs.iter().zip(&seeds) {
        adjoints[id] = Some(derive::accumulate(graph, one, seed, adjoints[id], care));
    }
    derive::reverse(graph, (0..end).rev(), &active, &mut adjoints, care);
    let slope = |&id: &Id| graph.spread(adjoints[id].unwrap_or(zero), graph.size(id));
    let slopes = inputs.iter().map(slope).collect();
    (plan.elements(&seeds), slopes)
}

impl Engine {
    /// The next states, the cost and the residuals.
    fn row_outputs(&self) -> usize {
        self.signature.n_states + 1 + self.signature.n_residuals
    }

    pub(super) fn suits_slopes(&self) -> bool {
        let most = if self.has_arrays { MAX_ARRAY_LANES } else { FEW_DIRECTIONS };
        let directions = self.signature.directions();
        self.row_outputs() <= most && directions > FEW_DIRECTIONS.max(3 * self.row_outputs())
    }

    fn slopes_shape(&self) -> Shape {
        let width = self.backend.width();
        let vectors = self.row_outputs().next_multiple_of(ROW_ALIGN) / width;
        Shape {
            width,
            vectors: if self.has_arrays { vectors.next_power_of_two() } else { vectors },
        }
    }

    pub(super) fn plan_slopes(&self, part: &Part, care: Care) -> Result<Program> {
        let (mut draft, shape) = (self.draft(part, Lanes::One, false)?, self.slopes_shape());
        let mut outputs = draft.next.clone();
        if part.is_row() {
            outputs.push(draft.loss);
            outputs.extend(&draft.residuals);
        }
        let inputs = blocks_of(&[&draft.ports.params[..], &draft.ports.states].concat());
        let (seeds, slopes) = sweep_back(&mut draft, &outputs, &inputs, care);
        let (of_params, of_states) = slopes.split_at(self.blocks.params.len());
        // The directions of the starting state act only through the state.
        let of_start = vec![draft.plan.graph.constant(0.0); self.signature.n_states];
        draft.plan.write(0, &[of_params, &of_start, of_states].concat(), shape.lanes());
        draft.ports.seeds = seeds;
        let compile = |plan: &_| Kernel::compile(plan, shape, self.backend);
        Program::new(draft, (1, shape.lanes()), compile)
    }

    pub(super) fn slopes(&self, care: Care, with_gram: bool) -> Result<Slopes<'_>> {
        let n = self.signature.n_params + self.signature.n_states;
        ensure_fits(&[4, n, n, with_gram.into()], "JᵀJ")?;
        let family = Family { engine: self, lanes: Lanes::One, recipe: Recipe::Slopes(care) };
        Ok(Slopes { family, program: family.program(&self.row_part())?, with_gram })
    }
}

pub(super) struct Slopes<'a> {
    family: Family<'a>,
    program: Arc<Program>,
    with_gram: bool,
}

/// Its directions are the parameters and all the states.
pub(super) struct SlopesWalk<'a> {
    simulator: Simulator<'a>,
    /// Holds the chain, unless a driver's journal does.
    own: Option<(Chain, Aligned)>,
    n_params: usize,
    pitch: usize,
    chunk_rows: usize,
}

impl<'a> Slopes<'a> {
    /// Roughly the primitives of a row.
    pub fn row_work(&self) -> usize {
        let (signature, kernel) = (self.family.engine.signature(), &self.program.kernel);
        let gram = signature.n_residuals * signature.n_params.pow(2) / 16;
        kernel.work + 3 * self.family.engine.least_step_work() + gram
    }

    pub fn walk(&self, run: &Run<'a>) -> SlopesWalk<'a> {
        let (signature, kernel) = (run.signature, &self.program.kernel);
        let (n_params, nx, pitch) = (signature.n_params, signature.n_states, kernel.shape.lanes());
        let mut simulator = Simulator::new(self.family, self.program.clone(), run.watch);
        let (frame, ports) = simulator.home_mut();
        ports.seeds.iter().enumerate().for_each(|(lane, &seed)| frame.port_mut(seed)[lane] = 1.0);
        run.start(&mut simulator);
        let n_residuals = self.with_gram.then_some(signature.n_residuals);
        let mut chain = Chain::new(n_params + nx, nx, n_residuals, pitch);
        for (state, param, slope) in run.x0_slopes(0) {
            chain.lambda[param * pitch + state] = slope;
        }
        let (chunk_rows, mut own) = (CHUNK.div_ceil(kernel.written(0)), None);
        if self.family.engine.is_stepped {
            simulator.keep_journal(Journal::feeding(chain));
        } else {
            own = Some((chain, Aligned::zeros(chunk_rows * kernel.written(0))));
        }
        SlopesWalk { simulator, own, n_params, pitch, chunk_rows }
    }
}

impl SlopesWalk<'_> {
    /// Up to date with the steps taken.
    fn chain(&mut self) -> &mut Chain {
        let of_driver = self.simulator.journal().and_then(|(journal, parts)| journal.feed(parts));
        let own = self.own.as_mut().map(|(chain, _)| chain);
        own.or(of_driver).expect("the walk or its journal has the chain")
    }
}

impl Walk for SlopesWalk<'_> {
    fn forget(&mut self) {
        let chain = self.chain();
        chain.lambda.fill(0.0);
        chain.gradient.fill(0.0);
    }

    fn restart(&mut self, start: &Checkpoint) {
        start.restore(&mut self.simulator);
        self.forget();
    }

    fn share_budget(&mut self, segments: usize) {
        self.simulator.share_budget(segments);
    }

    fn span(&mut self, run: &mut Run, rows: Range<usize>) -> Result<Span> {
        let (nx, np, pitch) = (run.signature.n_states, self.n_params, self.pitch);
        let lambda = &mut self.chain().lambda;
        (0..nx).for_each(|state| lambda[(np + state) * pitch + state] = 1.0);
        for piece in run.record.pieces(&run.signature.widths, rows, self.chunk_rows) {
            if let Some((chain, chunk)) = &mut self.own {
                let written = piece.rows * chunk.len() / self.chunk_rows;
                run.advance(&mut self.simulator, &piece, &mut [chunk])?;
                with_subnormals_as_zero(|| chain.follow(&mut chunk[..written], true));
            } else {
                run.advance(&mut self.simulator, &piece, &mut [])?;
            }
            if !run.is_alive() {
                break;
            }
        }
        let cost = run.cost(&self.simulator, 0);
        let is_eventful = self.simulator.account(0).is_some_and(|(tally, _)| tally.is_eventful);
        let (end, chain) = (Checkpoint::of(&self.simulator, cost), self.chain());
        let row = |state: usize| chain.lambda.iter().skip(state).step_by(pitch).copied();
        let (lambda, gradient) = ((0..nx).flat_map(row).collect(), chain.gradient.clone());
        let gram = with_subnormals_as_zero(|| chain.gram.take());
        Ok(Span { normal: Normal { cost, gradient, gram, is_eventful }, end, lambda })
    }
}
