//! The adjoint recursion: simulate and store, then walk back with λ[k] = J_xᵀ λ[k+1] + ρ[k].
//!
//! Each row stores its state and its costly intermediate values; the cheap ones are computed
//! again. Derivatives stop at the values hoisted out of the loop, and go on to the parameters once,
//! at the end. Where a driver takes the steps, each step stores in the same way, and the walk back
//! follows the driver's journal.

use super::Engine;
use super::lanes::Lanes;
use super::program::{Family, Program, Recipe};
use super::record::{Outcome, Piece, Run};
use super::stage::{Draft, STORED_STREAM, Signature, placed};
use super::stepping::{Course, Journal, Simulator};
use super::walk_back::WalkBack;
use crate::error::Result;
use crate::graph::blocks::Vector;
use crate::graph::derive::{self, Care};
use crate::graph::{Graph, Id, Node};
use crate::integrate::Part;
use crate::kernel::{Aligned, Frame, Kernel};
use crate::pool::Partner;
use crate::tape::plan::{Port, Source, blocks_of};
use std::cell::Cell;
use std::mem::take;
use std::ops::Range;
use std::sync::Arc;

/// A trajectory of more numbers than this is not stored whole, but simulated again in windows.
pub(super) const BUDGET: usize = (16 << 20) / size_of::<f64>();
/// A trajectory that the caches hold.
const CACHED: usize = (3 << 20) / size_of::<f64>();
/// A window that stays in the second-level cache.
const WINDOW: usize = (512 << 10) / size_of::<f64>();

thread_local! {
    /// Kept between calls, because fresh pages cost more than a simple model's step.
    static TRAJECTORY: Cell<Aligned> = Cell::default();
}

/// Lends room for so many numbers.
pub(super) fn with_trajectory<T>(len: usize, work: impl FnOnce(&mut [f64]) -> T) -> T {
    let mut trajectory = TRAJECTORY.take();
    if trajectory.len() < len {
        trajectory = Aligned::zeros(len);
    }
    let found = work(&mut trajectory[..len]);
    keep(trajectory);
    found
}

fn keep(trajectory: Aligned) {
    if trajectory.len() <= 2 * BUDGET {
        TRAJECTORY.set(trajectory);
    }
}

/// Both directions of one part.
pub(super) struct Adjoint {
    pub forward: Arc<Program>,
    backward: Arc<Kernel>,
    /// The backward kernel's own ports: λ, and in a batch the sums for the parameters.
    pub lambda: Vec<Id>,
    pub sums: Vec<Id>,
}

impl Engine {
    pub(super) fn adjoint(&self, part: &Part, lanes: Lanes, care: Care) -> Result<Arc<Adjoint>> {
        self.adjoints.get((lanes, care, part.clone()), || {
            let (width, varying) = (self.width(lanes), lanes != Lanes::One);
            let mut forward = self.draft(part, lanes, false)?;
            let mut backward = forward.clone();
            let stored = self.plan_backward(&mut backward, varying, care);
            let mut lambda = Vec::from_iter(backward.plan.updates.iter().map(|&(port, _)| port));
            let sums = lambda.split_off(forward.next.len());
            forward.plan.write(0, &stored, width);
            let sizes = backward.plan.graph.sizes(&stored);
            for ((index, _), &id) in placed(&sizes).zip(&stored) {
                let source = Source::Load { stream: STORED_STREAM, offset: index * width };
                backward.plan.ports.insert(id, Port { source, varying });
            }
            backward.plan.strides[STORED_STREAM] = sizes.iter().sum::<usize>() * width;
            backward.count_rows();
            // Between the parts of a driver, λ is handed on.
            let last_port =
                if self.is_stepped { lambda[lambda.len() - 1] } else { forward.ports.cost };
            Ok(Adjoint {
                forward: Arc::new(self.finish(forward, lanes)?),
                backward: self.compile(&backward.plan, lanes, last_port)?,
                lambda: backward.plan.elements(&lambda),
                sums: backward.plan.elements(if varying { &sums } else { &[] }),
            })
        })
    }

    /// Whether so many turns, which store `stride` numbers each, are stored all at once. Beyond the
    /// caches, a cheap step is computed again sooner than it is fetched.
    pub(super) fn stores_whole(&self, lanes: Lanes, turns: usize, stride: usize) -> bool {
        let is_cheap = self.effort.operations * self.width(lanes) < 8 * stride;
        turns * stride <= if is_cheap { CACHED } else { BUDGET }
    }

    /// The gradients of a run's members.
    pub(super) fn adjoint_gradient(
        &self,
        mut run: Run,
        lanes: Lanes,
        care: Care,
    ) -> Result<Outcome> {
        let adjoint = self.adjoint(&self.row_part(), lanes, care)?;
        let family = Family { engine: self, lanes, recipe: Recipe::Store(care) };
        let mut simulator = Simulator::new(family, adjoint.forward.clone(), run.watch);
        run.start(&mut simulator);
        let outcome = if self.is_stepped {
            simulator.keep_journal(Journal::new(TRAJECTORY.take(), BUDGET / 2, false));
            let outcome = WalkBack::new(self, lanes, care).both_ways(&mut run, &mut simulator);
            let journal = simulator.journal();
            keep(journal.map(|(journal, _)| take(&mut journal.numbers)).unwrap_or_default());
            outcome
        } else {
            let (rows, stride) = (run.record.rows(), adjoint.forward.kernel.written(0));
            let whole = self.stores_whole(lanes, rows, stride);
            let window = if whole { rows } else { (WINDOW / stride).max(rows.isqrt()) };
            let len = if whole { rows * stride } else { 2 * window * stride };
            with_trajectory(len, |room| adjoint.both_ways(&mut run, &mut simulator, window, room))
        };
        let (count, directions) = (run.members.count(), run.signature.directions());
        let diverged = || Outcome {
            costs: vec![f64::INFINITY; count],
            gradients: vec![f64::NAN; count * directions],
        };
        Ok(outcome?.map_or_else(diverged, |outcome| through_x0(&run, outcome)))
    }

    /// Turns a draft into the backward walk, whose results are half the gradient.
    /// Returns the nodes of the draft that the forward walk must store.
    fn plan_backward(&self, draft: &mut Draft, varying: bool, care: Care) -> Vec<Id> {
        let Draft { plan, ports, .. } = draft;
        let signature = self.signature();
        let end = plan.graph.len();
        let moving = plan.moving();
        let [states, params, memory] =
            [&ports.states, &ports.params, &ports.memory].map(|elements| blocks_of(elements));
        let on_state = plan.graph.dependents(states.iter().copied());
        let active = plan.graph.dependents(states.iter().chain(&params).copied());
        let lambda = plan.ports(&self.blocks.states, Source::Carried, varying);

        let mut seeds: Vec<(Id, Id)> =
            draft.next.iter().copied().zip(lambda.iter().copied()).collect();
        seeds.extend(draft.residuals[..draft.n_squared].iter().map(|&r| (r, r)));
        seeds.push((draft.extra, plan.graph.constant(0.5)));
        let used = plan.graph.needed(seeds.iter().map(|&(id, _)| id), |_| false);
        let mut in_loop: Vec<Id> = seeds.iter().map(|&(id, _)| id).collect();
        for id in (0..end).filter(|&id| used[id] && moving[id]) {
            in_loop.extend(plan.graph.node(id).args());
        }
        let mut adjoints = vec![None; end];
        let mut sums = Vec::new();
        for id in in_loop {
            if active[id] && !moving[id] && adjoints[id].is_none() {
                let sum = plan.port(plan.graph.size(id), Source::Carried, varying);
                adjoints[id] = Some(sum);
                sums.push((id, sum));
            }
        }

        let graph = &mut plan.graph;
        let (zero, one) = (graph.constant(0.0), graph.constant(1.0));
        for (id, seed) in seeds.into_iter().filter(|&(id, _)| active[id]) {
            adjoints[id] = Some(derive::accumulate(graph, one, seed, adjoints[id], care));
        }
        derive::reverse(
            graph,
            (0..end).rev().filter(|&id| moving[id]),
            &active,
            &mut adjoints,
            care,
        );
        let or_zero = |graph: &mut Graph, adjoints: &[Option<Id>], id: Id| {
            graph.spread(adjoints[id].unwrap_or(zero), graph.size(id))
        };
        let updated = lambda.iter().zip(&states).chain(sums.iter().map(|(id, sum)| (sum, id)));
        plan.updates = updated.map(|(&port, &id)| (port, or_zero(graph, &adjoints, id))).collect();

        sums.iter().for_each(|&(id, sum)| adjoints[id] = Some(sum));
        derive::reverse(
            graph,
            (0..end).rev().filter(|&id| !moving[id]),
            &active,
            &mut adjoints,
            care,
        );
        plan.results = params.iter().map(|&id| or_zero(graph, &adjoints, id)).collect();
        let vector = Vector::new(graph, &lambda);
        for states in signature.adjoint_states().chunk_by(|a, b| a + 1 == *b) {
            plan.results.extend(vector.parts(graph, states[0], states.len()));
        }
        plan.backward = true;

        let mut is_given = on_state;
        memory.iter().chain(&draft.controls).for_each(|&id| is_given[id] = true);
        let is_stored = |id: Id| {
            id < end
                && is_given[id]
                && !matches!(plan.graph.node(id), Node::Apply(op, _) if !op.is_costly())
        };
        let needed = plan.graph.needed(plan.turn_outputs(), is_stored);
        (0..end).filter(|&id| needed[id] && is_stored(id)).collect()
    }
}

/// From the adjoint's results to the directions. The parameters gain Λᵀ λ at the start.
pub(super) fn through_x0(run: &Run, mut outcome: Outcome) -> Outcome {
    let signature = run.signature;
    if !signature.has_x0_slopes {
        return outcome;
    }
    let mut gradients = Vec::new();
    for (lane, results) in outcome.gradients.chunks_mut(signature.adjoint_results()).enumerate() {
        let (params, lambda) = results.split_at_mut(signature.n_params);
        for (state, param, slope) in run.x0_slopes(lane) {
            params[param] += if slope == 0.0 { 0.0 } else { slope * lambda[state] };
        }
        gradients.extend(params.iter().chain(signature.free_states.iter().map(|&i| &lambda[i])));
    }
    Outcome { gradients, ..outcome }
}

impl Adjoint {
    /// For a part that holds all the steps of its row. `None` if every member diverges.
    fn both_ways(
        &self,
        run: &mut Run,
        simulator: &mut Simulator,
        window: usize,
        trajectory: &mut [f64],
    ) -> Result<Option<Outcome>> {
        let (rows, stride) = (run.record.rows(), self.forward.kernel.written(0));
        let windows = (0..rows).step_by(window).map(|first| first..rows.min(first + window));
        let mut checkpoints = Vec::new();
        for span in windows.clone() {
            if span.end < rows {
                checkpoints.push(Window::at(span.start, simulator));
            }
            self.store(run, simulator, span, trajectory)?;
            if !run.is_alive() {
                return Ok(None);
            }
        }
        let costs = run.costs(simulator);

        let mut backward = self.backward_frame(run);
        let (mut stored, mut spare) = trajectory.split_at_mut(window * stride);
        let (record, signature, watch) = (run.record, run.signature, run.watch);
        let (limit, may_share) = (self.backward.piece_rows(), !self.backward.has_large_products());
        for span in windows.rev() {
            let (earlier, start) = (checkpoints.pop(), span.start);
            let pieces = Vec::from_iter(record.pieces(&signature.widths, span, limit));
            let walk_back = |stored: &[f64]| -> Result<()> {
                for piece in pieces.into_iter().rev() {
                    let is_long = piece.first > 1 && piece.rows > 1;
                    let stored = &stored[(piece.first - start) * stride..];
                    self.run_backward(&mut backward, piece.rows, piece, stored);
                    if is_long {
                        watch.check()?;
                    }
                }
                Ok(())
            };
            let Some(earlier) = earlier else {
                walk_back(stored)?;
                break;
            };
            let mut refill = |target: &mut [f64]| {
                earlier.restore(simulator);
                self.store(run, simulator, earlier.row..start, target)
            };
            // Another core simulates the earlier window meanwhile, unless the products keep it
            // busy.
            match may_share.then(Partner::find).flatten() {
                Some(partner) => {
                    let (walked, refilled) = partner.join(|| walk_back(stored), || refill(spare));
                    walked.and(refilled)?;
                    std::mem::swap(&mut stored, &mut spare);
                }
                None => walk_back(stored).and_then(|()| refill(stored))?,
            }
        }
        let gradients = Self::gradients(&mut backward, run.members.count(), run.signature);
        Ok(Some(Outcome { costs, gradients }))
    }

    /// The results of a frame that has walked back, for each of its first lanes.
    pub fn gradients(frame: &mut Frame, count: usize, signature: &Signature) -> Vec<f64> {
        let (lanes, halves) = (frame.kernel.shape.lanes(), frame.results());
        let results = signature.adjoint_results();
        let member = |lane| (0..results).map(move |d| 2.0 * halves[d * lanes + lane]);
        (0..count).flat_map(member).collect()
    }

    /// Simulates and stores a window, unless every member diverges first.
    fn store(
        &self,
        run: &mut Run,
        simulator: &mut Simulator,
        span: Range<usize>,
        trajectory: &mut [f64],
    ) -> Result<()> {
        for piece in run.pieces(simulator, span.clone()) {
            let first = (piece.first - span.start) * self.forward.kernel.written(0);
            run.advance(simulator, &piece, &mut [&mut trajectory[first..]])?;
            if !run.is_alive() {
                break;
            }
        }
        Ok(())
    }

    pub fn backward_frame(&self, run: &Run) -> Frame {
        let mut frame = self.backward.frame();
        run.set_fixed(&mut frame, &self.forward.ports);
        frame
    }

    /// Walks back through `turns` turns that were made on the rows of `piece`.
    pub fn run_backward<'a>(
        &self,
        frame: &mut Frame,
        turns: usize,
        mut piece: Piece<'a>,
        stored: &'a [f64],
    ) {
        piece.reads[STORED_STREAM] = stored;
        frame.port_mut(self.forward.ports.row).fill((piece.first + piece.rows - 1) as f64);
        frame.run(turns, &piece.reads, &mut []);
    }
}

/// The start of rows that are simulated again on the way back.
pub(super) struct Window {
    pub row: usize,
    states: Vec<f64>,
    course: Course,
}

impl Window {
    pub fn at(row: usize, simulator: &Simulator) -> Self {
        let (frame, ports) = simulator.home();
        let states = ports.states.iter().flat_map(|&port| frame.port(port)).copied().collect();
        Self { row, states, course: simulator.course() }
    }

    pub fn restore(&self, simulator: &mut Simulator) {
        simulator.resume(&self.course);
        let (frame, ports) = simulator.home_mut();
        let width = self.states.len() / ports.states.len();
        for (&port, values) in ports.states.iter().zip(self.states.chunks(width)) {
            frame.port_mut(port).copy_from_slice(values);
        }
        frame.port_mut(ports.cost).fill(0.0);
    }
}
