//! The adjoint recursion: simulate and store, then walk back with λ[k] = J_xᵀ λ[k+1] + ρ[k].
//!
//! Each row stores its state and its costly intermediate values; the cheap ones are computed
//! again. Derivatives stop at the values hoisted out of the loop, and go on to the parameters once,
//! at the end.

use super::Engine;
use super::record::{Outcome, Run};
use super::stage::{DATA_STREAMS, Draft, Lanes, Ports};
use crate::error::Result;
use crate::graph::derive::{self, Care};
use crate::graph::{Id, Node};
use crate::kernel::{Aligned, Frame, Kernel};
use crate::tape::plan::{Port, Source};
use std::cell::Cell;
use std::ops::Range;
use std::sync::Arc;

/// A trajectory of more numbers than this is not stored whole, but simulated again in windows.
const BUDGET: usize = (16 << 20) / size_of::<f64>();
/// A trajectory that the caches hold.
const CACHED: usize = (3 << 20) / size_of::<f64>();
/// A window that stays in the second-level cache.
const WINDOW: usize = (512 << 10) / size_of::<f64>();

thread_local! {
    /// Kept between calls, because fresh pages cost more than a simple model's step.
    static TRAJECTORY: Cell<Aligned> = Cell::default();
}

pub(super) struct Adjoint {
    forward: Kernel,
    backward: Kernel,
    ports: Ports,
    /// The most numbers to store at once.
    budget: usize,
}

impl Engine {
    pub(super) fn adjoint(&self, lanes: Lanes, care: Care) -> Result<Arc<Adjoint>> {
        self.adjoints.get((lanes, care), || {
            let (shape, varying) = (self.shape(lanes), lanes != Lanes::One);
            let mut forward = self.draft(lanes);
            let mut backward = forward.clone();
            let stored = self.plan_backward(&mut backward, varying, care);
            let len = if varying { shape.lanes() } else { 1 };
            forward.plan.write(0, &stored, len);
            for (index, &id) in stored.iter().enumerate() {
                let source = Source::Load { stream: DATA_STREAMS, offset: index * len };
                backward.plan.ports.insert(id, Port { source, varying });
            }
            backward.plan.strides[DATA_STREAMS] = stored.len() * len;
            forward.count_rows();
            backward.count_rows();
            Ok(Adjoint {
                forward: self.compile(&forward, lanes)?,
                backward: self.compile(&backward, lanes)?,
                ports: forward.ports,
                // Beyond the caches, a cheap step is computed again sooner than it is fetched.
                budget: if self.stage.size < 8 * stored.len() { CACHED } else { BUDGET },
            })
        })
    }

    /// Turns a draft into the backward walk, whose results are half the gradient.
    /// Returns the nodes of the draft that the forward walk must store.
    fn plan_backward(&self, draft: &mut Draft, varying: bool, care: Care) -> Vec<Id> {
        let Draft { plan, ports, .. } = draft;
        let signature = self.signature();
        let end = plan.graph.len();
        let moving = plan.moving();
        let on_state = plan.graph.dependents(ports.states.iter().copied());
        let active = plan.graph.dependents(ports.states.iter().chain(&ports.params).copied());
        let lambda = plan.ports(ports.states.len(), Source::Carried, varying);

        let mut seeds: Vec<(Id, Id)> =
            draft.next.iter().copied().zip(lambda.iter().copied()).collect();
        seeds.extend(draft.residuals[..signature.n_squared].iter().map(|&r| (r, r)));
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
                let sum = plan.port(Source::Carried, varying);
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
        let updated =
            lambda.iter().zip(&ports.states).chain(sums.iter().map(|(id, sum)| (sum, id)));
        plan.updates = updated.map(|(&port, &id)| (port, adjoints[id].unwrap_or(zero))).collect();

        sums.iter().for_each(|&(id, sum)| adjoints[id] = Some(sum));
        derive::reverse(
            graph,
            (0..end).rev().filter(|&id| !moving[id]),
            &active,
            &mut adjoints,
            care,
        );
        plan.results = ports.params.iter().map(|&id| adjoints[id].unwrap_or(zero)).collect();
        plan.results.extend(signature.free_states.iter().map(|&state| lambda[state]));
        plan.backward = true;

        let is_stored = |id: Id| {
            id < end
                && on_state[id]
                && !matches!(plan.graph.node(id), Node::Apply(op, _) if !op.is_costly())
        };
        let needed = plan.graph.needed(plan.turn_outputs(), is_stored);
        (0..end).filter(|&id| needed[id] && is_stored(id)).collect()
    }
}

impl Adjoint {
    pub fn gradient(&self, mut run: Run) -> Result<Outcome> {
        let (rows, stride) = (run.record.rows(), self.forward.written(0));
        let whole = rows * stride <= self.budget;
        let window = if whole { rows } else { (WINDOW / stride).max(rows.isqrt()) };
        let mut trajectory = TRAJECTORY.take();
        if trajectory.len() < window * stride {
            trajectory = Aligned::zeros(window * stride);
        }
        let outcome = self.both_ways(&mut run, window, &mut trajectory);
        if trajectory.len() <= BUDGET {
            TRAJECTORY.set(trajectory);
        }
        outcome
    }

    fn both_ways(&self, run: &mut Run, window: usize, trajectory: &mut [f64]) -> Result<Outcome> {
        let (rows, stride) = (run.record.rows(), self.forward.written(0));
        let (count, directions) = (run.members.count, run.signature.directions());
        let windows = (0..rows).step_by(window).map(|first| first..rows.min(first + window));
        let mut forward = self.forward.frame();
        run.start(&mut forward, &self.ports);
        let mut checkpoints = Vec::new();
        for span in windows.clone() {
            if span.end < rows {
                checkpoints.extend(self.ports.states.iter().flat_map(|&port| forward.port(port)));
            }
            if !self.store(run, &mut forward, span, trajectory)? {
                let costs = vec![f64::INFINITY; count];
                return Ok(Outcome { costs, gradients: vec![f64::NAN; count * directions] });
            }
        }
        let costs = run.costs(&forward, &self.ports);

        let mut backward = self.backward.frame();
        run.set_fixed(&mut backward, &self.ports);
        for span in windows.rev() {
            if span.end < rows {
                for &port in self.ports.states.iter().rev() {
                    let lanes = forward.port_mut(port);
                    let start = checkpoints.len() - lanes.len();
                    lanes.copy_from_slice(&checkpoints[start..]);
                    checkpoints.truncate(start);
                }
                forward.port_mut(self.ports.cost).fill(0.0);
                self.store(run, &mut forward, span.clone(), trajectory)?;
            }
            let pieces: Vec<_> = run.pieces(&backward, span.clone()).collect();
            for mut piece in pieces.into_iter().rev() {
                piece.reads[DATA_STREAMS] = &trajectory[(piece.first - span.start) * stride..];
                backward.port_mut(self.ports.row).fill((piece.first + piece.rows - 1) as f64);
                backward.run(piece.rows, &piece.reads, &mut []);
                if piece.first > 1 && piece.rows > 1 {
                    run.watch.check()?;
                }
            }
        }
        let (lanes, halves) = (self.backward.shape.lanes(), backward.results());
        let member = |lane| (0..directions).map(move |d| 2.0 * halves[d * lanes + lane]);
        Ok(Outcome { costs, gradients: (0..count).flat_map(member).collect() })
    }

    /// Simulates and stores a window. Returns whether any member is still finite.
    fn store(
        &self,
        run: &mut Run,
        frame: &mut Frame,
        span: Range<usize>,
        trajectory: &mut [f64],
    ) -> Result<bool> {
        for piece in run.pieces(frame, span.clone()) {
            let target = &mut trajectory[(piece.first - span.start) * self.forward.written(0)..];
            if !run.advance(frame, &self.ports, &piece, &mut [target])? {
                return Ok(false);
            }
        }
        Ok(true)
    }
}
