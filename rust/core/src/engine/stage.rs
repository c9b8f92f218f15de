//! The function that describes one row, and the part of a plan that all kernels share.

use crate::error::{Result, ensure};
use crate::graph::simplify::{Pace, simplify};
use crate::graph::{Function, Graph, Id, Op};
use crate::tape::plan::{Plan, READ_STREAMS, Source};

/// The last read stream is kept for the adjoint's stored trajectory.
pub(super) const DATA_STREAMS: usize = READ_STREAMS - 1;

/// What the inputs and outputs of a stage function mean.
///
/// Inputs: the state, the parameters, the record's constants, the row's number, the `columns`.
/// Outputs: the next state, the residuals, one extra cost, the model's outputs.
/// The row costs the sum of squares of the first `n_squared` residuals, plus the extra cost;
/// the other residuals only lend their curvature to JᵀJ.
#[derive(Clone, Debug, Default)]
pub struct Signature {
    pub n_states: usize,
    pub n_params: usize,
    pub n_constants: usize,
    /// Numbers per row in each data stream.
    pub widths: Vec<usize>,
    /// (stream, offset). An offset past the stream's width reaches into the following rows.
    pub columns: Vec<(usize, usize)>,
    pub n_residuals: usize,
    pub n_squared: usize,
    pub n_outputs: usize,
    /// The states whose initial value some record estimates.
    pub free_states: Vec<usize>,
}

impl Signature {
    /// How many derivatives a record has: the parameters, then the free states.
    pub fn directions(&self) -> usize {
        self.n_params + self.free_states.len()
    }
}

/// What the lanes of a kernel hold, unless they hold the directions of a derivative.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(super) enum Lanes {
    One,
    /// Parameter vectors, all on one record.
    Members {
        vectors: usize,
    },
    /// Stretches of records, all with one parameter vector. Their columns come in one stream,
    /// gathered lane by lane.
    Segments,
}

pub(super) struct Stage {
    pub signature: Signature,
    function: Function,
    /// Operations per row, and the cycles that the slowest state takes to reach the next row.
    pub size: usize,
    pub latency: usize,
}

/// The ports that every kernel has.
#[derive(Clone)]
pub(super) struct Ports {
    pub states: Vec<Id>,
    pub params: Vec<Id>,
    pub constants: Vec<Id>,
    pub row: Id,
    pub cost: Id,
}

/// A plan that simulates and sums the cost, for a kernel to add its own work to.
#[derive(Clone)]
pub(super) struct Draft {
    pub plan: Plan,
    pub ports: Ports,
    pub next: Vec<Id>,
    pub residuals: Vec<Id>,
    pub extra: Id,
    /// The whole cost of the row.
    pub loss: Id,
    /// Whether a row's terms are summed before they join a running total, which would otherwise be
    /// the longest chain in the loop.
    pub sums_apart: bool,
    pub outputs: Vec<Id>,
}

impl Stage {
    pub fn new(function: &Function, signature: Signature) -> Result<Self> {
        let s = &signature;
        let counts = [
            (Pace::State, s.n_states),
            (Pace::Run, s.n_params + s.n_constants),
            (Pace::Data, 1 + s.columns.len()),
        ];
        ensure!(
            function.n_inputs() == counts.iter().map(|&(_, count)| count).sum()
                && function.outputs().len() == s.n_states + s.n_residuals + 1 + s.n_outputs
                && s.n_states > 0
                && s.n_squared <= s.n_residuals
                && s.widths.len() <= DATA_STREAMS
                && s.columns.iter().all(|&(stream, _)| stream < s.widths.len())
                && s.free_states.iter().all(|&state| state < s.n_states),
            "the stage function does not match its signature"
        );
        let paces: Vec<Pace> =
            counts.into_iter().flat_map(|(pace, n)| std::iter::repeat_n(pace, n)).collect();
        let function = simplify(function, &paces);

        let mut graph = Graph::default();
        let inputs = graph.inputs(function.n_inputs());
        let outputs = graph.inline(&function, &inputs);
        let arrival = graph.arrival(graph.len(), &inputs[..s.n_states]);
        let on_state = (0..graph.len()).filter(|&id| arrival[id] > 0);
        let size = 1 + on_state.filter_map(|id| graph.node(id).op()).map(Op::work).sum::<usize>();
        let latency = outputs[..s.n_states]
            .iter()
            .map(|&id| arrival[id].saturating_sub(1))
            .max()
            .unwrap_or(0);
        Ok(Self { signature, function, size, latency })
    }

    pub fn draft(&self, lanes: Lanes, width: usize) -> Draft {
        let s = &self.signature;
        let (varying, own_data) = (lanes != Lanes::One, lanes == Lanes::Segments);
        let mut plan = Plan::default();
        if own_data {
            plan.strides[0] = s.columns.len() * width;
        } else {
            plan.strides[..s.widths.len()].copy_from_slice(&s.widths);
        }
        let ports = Ports {
            states: plan.ports(s.n_states, Source::Carried, varying),
            params: plan.ports(s.n_params, Source::Fixed, varying && !own_data),
            constants: plan.ports(s.n_constants, Source::Fixed, own_data),
            row: plan.port(Source::Carried, own_data),
            cost: plan.port(Source::Carried, varying),
        };
        let mut inputs =
            [&ports.states[..], &ports.params, &ports.constants, &[ports.row]].concat();
        for (index, &column) in s.columns.iter().enumerate() {
            let (stream, offset) = if own_data { (0, index * width) } else { column };
            inputs.push(plan.port(Source::Load { stream, offset }, own_data));
        }
        let mut next = plan.graph.inline(&self.function, &inputs);
        let mut residuals = next.split_off(s.n_states);
        let mut outputs = residuals.split_off(s.n_residuals);
        let extra = outputs.remove(0);

        let graph = &mut plan.graph;
        let zero = graph.constant(0.0);
        let mut sum_from = |start: Id| {
            let start = graph.apply(Op::Add, &[start, extra]);
            residuals[..s.n_squared]
                .iter()
                .fold(start, |sum, &r| graph.apply(Op::Fma, &[r, r, sum]))
        };
        let sums_apart = 4 * s.n_squared > self.latency.max(4);
        let (loss, running) = (sum_from(zero), sum_from(ports.cost));
        let cost = if sums_apart { graph.apply(Op::Add, &[ports.cost, loss]) } else { running };
        plan.updates.extend(ports.states.iter().copied().zip(next.iter().copied()));
        plan.updates.push((ports.cost, cost));
        Draft { plan, ports, next, residuals, extra, loss, sums_apart, outputs }
    }
}

impl Draft {
    /// Finishes the plan: if it uses the row's number, it now counts rows.
    pub fn count_rows(&mut self) {
        let (plan, row) = (&mut self.plan, self.ports.row);
        if plan.graph.needed(plan.turn_outputs(), |id| plan.ports.contains_key(&id))[row] {
            let step = plan.graph.constant(if plan.backward { -1.0 } else { 1.0 });
            let next = plan.graph.apply(Op::Add, &[row, step]);
            plan.updates.push((row, next));
        }
    }
}
