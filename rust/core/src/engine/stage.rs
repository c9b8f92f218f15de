//! The function of one turn of a loop, and the part of a plan that all its kernels share.

use super::lanes::Lanes;
use crate::error::{Result, ensure};
use crate::graph::derive::{Care, accumulate_all};
use crate::graph::simplify::Pace;
use crate::graph::{Function, Graph, Id, Node, Op};
use crate::integrate::{Control, Part, PartFunction, Report};
use crate::tape::plan::{Plan, READ_STREAMS, Source, blocks_of};

/// The read streams after the data: the driver's controls, and the adjoint's stored trajectory.
pub(super) const DATA_STREAMS: usize = READ_STREAMS - 2;
pub(super) const CONTROL_STREAM: usize = DATA_STREAMS;
pub(super) const STORED_STREAM: usize = DATA_STREAMS + 1;
/// The output that each turn overwrites for the driver.
const NOTES: usize = 2;

/// What the inputs and outputs of a row's function mean.
///
/// Inputs: the state, the parameters, the record's constants, the row's number, the `columns`.
/// Outputs: the next state, the residuals, one extra cost, the model's outputs. In continuous time
/// the next state is that from which the integrator starts.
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
    /// Whether the parameters differ from record to record.
    pub has_own_params: bool,
    /// See `Record::x0_slopes`.
    pub has_x0_slopes: bool,
}

impl Signature {
    /// How many derivatives a record has: the parameters, then the free states.
    pub fn directions(&self) -> usize {
        self.n_params + self.free_states.len()
    }

    /// The states whose λ the adjoint needs at the start.
    pub(super) fn adjoint_states(&self) -> Vec<usize> {
        if self.has_x0_slopes { (0..self.n_states).collect() } else { self.free_states.clone() }
    }

    /// How many results the adjoint has: the parameters, then those states.
    pub(super) fn adjoint_results(&self) -> usize {
        if self.has_x0_slopes { self.n_params + self.n_states } else { self.directions() }
    }

    /// How often each input of a row changes.
    pub(super) fn paces(&self) -> Vec<Pace> {
        let counts = [
            (Pace::State, self.n_states),
            (Pace::Run, self.n_params + self.n_constants),
            (Pace::Data, 1 + self.columns.len()),
        ];
        counts.into_iter().flat_map(|(pace, n)| std::iter::repeat_n(pace, n)).collect()
    }

    /// The blocks of a row's inputs. The states, the parameters, the constants, and columns that
    /// follow each other in a stream are each one block if a function reads some of them as an
    /// array.
    pub(super) fn blocks(&self, functions: &[&Function]) -> Blocks {
        let arrays = Vec::from_iter(functions.iter().flat_map(|function| function.input_arrays()));
        let mut end = 0;
        let mut group = |len: usize| {
            end += len;
            let is_array = arrays.iter().any(|array| array.start < end && end - len < array.end);
            if is_array && len > 1 { vec![len] } else { vec![1; len] }
        };
        let [states, params, constants, _row] =
            [self.n_states, self.n_params, self.n_constants, 1].map(&mut group);
        let runs = self.columns.chunk_by(|a, b| (a.0, a.1 + 1) == *b);
        Blocks {
            states,
            params,
            constants,
            columns: runs.flat_map(|run| group(run.len())).collect(),
        }
    }

    pub(super) fn validate(&self, row: &Function) -> Result<()> {
        ensure!(
            row.n_inputs() == self.paces().len()
                && row.n_outputs() == self.n_states + self.n_residuals + 1 + self.n_outputs
                && self.n_states > 0
                && self.n_squared <= self.n_residuals
                && self.widths.len() <= DATA_STREAMS
                && self.columns.iter().all(|&(stream, _)| stream < self.widths.len())
                && self.free_states.is_sorted()
                && self.free_states.iter().all(|&state| state < self.n_states),
            "the stage function does not match its signature"
        );
        Ok(())
    }
}

/// The sizes of the blocks in which a row takes its inputs.
pub(super) struct Blocks {
    pub states: Vec<usize>,
    pub params: Vec<usize>,
    constants: Vec<usize>,
    columns: Vec<usize>,
}

impl Blocks {
    pub fn sizes(&self) -> Vec<usize> {
        [&self.states[..], &self.params, &self.constants, &[1], &self.columns].concat()
    }

    /// The function of a row, on these blocks and with the next state in the state's. Also returns
    /// whether that is the state as it was.
    pub fn fit(&self, row: Function) -> (Function, bool) {
        let mut graph = Graph::default();
        let inputs = graph.inputs(&self.sizes());
        let mut rest = graph.inline(&row, &inputs);
        let next = graph.split_front(&mut rest, self.states.iter().sum());
        let next = graph.regrouped(&next, 0, &self.states);
        let is_kept = inputs.starts_with(&next);
        (graph.finish(&[next, rest].concat()), is_kept)
    }
}

/// What it takes to compute the next state from the state.
#[derive(Clone, Copy, Default)]
pub(super) struct Effort {
    pub operations: usize,
    /// The cycles that the slowest state takes.
    pub latency: usize,
    /// The operations that need the divider.
    pub divisions: usize,
    /// Those that read a table, which each lane does by itself.
    pub lookups: usize,
    /// The operations if each counts as one, as it does in a derivative.
    pub nodes: usize,
}

impl Effort {
    /// The function's first inputs and outputs are the states, in blocks of these sizes.
    pub fn of(function: &Function, states: &[usize]) -> Self {
        let (graph, outputs) = function.rebuilt(|graph, _, op, args| graph.apply(op, args));
        let n_states: usize = states.iter().sum();
        let is_state = |&id: &Id| matches!(graph.node(id), Node::Input(first) if first < n_states);
        let arrival =
            graph.arrival(graph.len(), &Vec::from_iter((0..graph.len()).filter(is_state)));
        let work = (0..graph.len()).filter(|&id| arrival[id] > 0).map(|id| graph.work(id));
        let latency = outputs[..states.len()].iter().map(|&id| arrival[id].saturating_sub(1)).max();
        let count = |ops: [Op; 2]| {
            let is_one = |&id: &Id| graph.node(id).op().is_some_and(|op| ops.contains(&op));
            let found = (0..graph.len()).filter(|&id| arrival[id] > 0).filter(is_one);
            found.map(|id| graph.size(id)).sum()
        };
        let nodes = (0..graph.len()).filter(|&id| arrival[id] > 0);
        let nodes =
            nodes.map(|id| graph.work(id) / graph.node(id).op().map_or(1, Op::work).max(1)).sum();
        Self {
            operations: 1 + work.sum::<usize>(),
            latency: latency.unwrap_or(0),
            divisions: count([Op::Div, Op::Sqrt]),
            lookups: count([Op::Search, Op::Take]),
            nodes,
        }
    }
}

/// One column of Λ and its entry of half the gradient; or, across the lanes, several.
#[derive(Clone)]
pub(super) struct Column {
    pub sensitivities: Vec<Id>,
    pub gradient: Id,
    /// Its entries of JᵀJ with the columns up to itself, if the kernel sums those.
    pub products: Vec<Id>,
}

/// The ports that the caller reads and writes, element by element.
#[derive(Clone)]
pub(super) struct Ports {
    pub states: Vec<Id>,
    pub memory: Vec<Id>,
    pub params: Vec<Id>,
    pub constants: Vec<Id>,
    pub row: Id,
    pub cost: Id,
    /// Of the forward recursion. The seeds are the lanes' unit vectors over the parameters, if the
    /// lanes hold directions.
    pub seeds: Vec<Id>,
    pub columns: Vec<Column>,
}

impl Ports {
    pub fn fixed(&self) -> [&[Id]; 3] {
        [&self.params, &self.constants, &self.seeds]
    }

    /// What a step changes, and a refused step must get back.
    pub fn stepped(&self) -> impl Iterator<Item = Id> {
        self.columns.iter().flat_map(|column| &column.sensitivities).chain(&self.states).copied()
    }

    /// The sums over the rows, as the first port and the count of each run of neighbours.
    pub fn totals(&self) -> impl Iterator<Item = (Id, usize)> {
        let (first, n) = (self.columns.first(), self.columns.len());
        let products = first.and_then(|column| column.products.first());
        let products = products.map(|&port| (port, n * (n + 1) / 2));
        [Some((self.cost, 1)), first.map(|column| (column.gradient, n)), products]
            .into_iter()
            .flatten()
    }
}

/// A plan that simulates and sums the cost, for a kernel to add its own work to.
#[derive(Clone)]
pub(super) struct Draft {
    pub plan: Plan,
    pub ports: Ports,
    pub controls: Vec<Id>,
    pub next: Vec<Id>,
    pub residuals: Vec<Id>,
    /// How many of their blocks are squared into the cost.
    pub n_squared: usize,
    pub extra: Id,
    /// The whole cost of the row.
    pub loss: Id,
    /// Whether a row's terms are summed before they join a running total, which would otherwise be
    /// the longest chain in the loop.
    pub sums_apart: bool,
    /// The model's outputs, or a step's points.
    pub outputs: Vec<Id>,
    reports: Vec<Id>,
    part: Part,
}

/// Where a turn leaves what the driver reads: the stepped ports as they were, and then the reports.
#[derive(Clone, Copy, Default)]
pub(super) struct Notes {
    pub reports_at: usize,
    pub len: usize,
}

impl Part {
    /// Whether each turn takes a row, and not a part of one.
    pub(super) fn is_row(&self) -> bool {
        matches!(self, Part::Row | Part::Unrolled | Part::WholeRow(..))
    }
}

/// Each of some sizes, after the sum of those before it.
pub(super) fn placed(sizes: &[usize]) -> impl Iterator<Item = (usize, usize)> {
    sizes.iter().scan(0, |end, &size| Some((std::mem::replace(end, *end + size), size)))
}

impl Draft {
    /// A value of the members or segments takes `width` numbers. `latency` is that of a step.
    pub fn new(
        (s, blocks): (&Signature, &Blocks),
        (part, stage): (&Part, &PartFunction),
        (lanes, width): (Lanes, usize),
        latency: usize,
    ) -> Self {
        let (varying, own_data) = (lanes != Lanes::One, lanes.have_own_data());
        let mut plan = Plan::default();
        let pitch = if own_data { width } else { 1 };
        if part.is_row() {
            plan.strides.iter_mut().zip(&s.widths).for_each(|(to, numbers)| *to = numbers * pitch);
        }
        let states = plan.ports(&blocks.states, Source::Carried, varying);
        let memory = plan.ports(&stage.memory, Source::Carried, varying);
        let params =
            plan.ports(&blocks.params, Source::Fixed, varying && (!own_data || s.has_own_params));
        let constants = plan.ports(&blocks.constants, Source::Fixed, own_data);
        let ports = Ports {
            states: plan.elements(&states),
            memory: plan.elements(&memory),
            params: plan.elements(&params),
            constants: plan.elements(&constants),
            row: plan.port(1, Source::Carried, own_data),
            cost: plan.port(1, Source::Carried, varying),
            seeds: Vec::new(),
            columns: Vec::new(),
        };
        let mut inputs = [&states[..], &params, &constants, &[ports.row]].concat();
        for (index, size) in placed(&blocks.columns) {
            let (stream, offset) = (s.columns[index].0, s.columns[index].1 * pitch);
            inputs.push(plan.port(size, Source::Load { stream, offset }, own_data));
        }
        let control = |(index, size)| {
            plan.port(size, Source::Load { stream: CONTROL_STREAM, offset: index * width }, varying)
        };
        let controls = Vec::from_iter(placed(&stage.controls).map(control));
        inputs.extend(memory.iter().chain(&controls));

        let graph = &mut plan.graph;
        let mut next = graph.inline(&stage.function, &inputs);
        let reports = next.split_off(next.len() - stage.n_reports);
        let remembered = next.split_off(next.len() - memory.len());
        let (mut outputs, zero) = (next.split_off(states.len()), graph.constant(0.0));
        let (mut residuals, mut extra, mut n_squared) = (Vec::new(), zero, 0);
        if part.is_row() {
            residuals = graph.split_front(&mut outputs, s.n_squared);
            n_squared = residuals.len();
            residuals.extend(graph.split_front(&mut outputs, s.n_residuals - s.n_squared));
            extra = graph.split_front(&mut outputs, 1)[0];
        }
        let mut sum_from = |start: Id| {
            let start = graph.add(start, extra);
            let add_square = |sum, &r: &Id| accumulate_all(graph, r, r, Some(sum), Care::Plain);
            residuals[..n_squared].iter().fold(start, add_square)
        };
        let sums_apart = 4 * n_squared > latency.max(4);
        let (loss, running) = (sum_from(zero), sum_from(ports.cost));
        let cost = if sums_apart { graph.add(ports.cost, loss) } else { running };
        plan.updates.extend(states.into_iter().zip(next.iter().copied()));
        plan.updates.push((ports.cost, cost));
        plan.updates.extend(memory.into_iter().zip(remembered));
        let part = part.clone();
        Self {
            plan,
            ports,
            controls,
            next,
            residuals,
            n_squared,
            extra,
            loss,
            sums_apart,
            outputs,
            reports,
            part,
        }
    }

    /// Adds what the driver needs. A value of the members takes `width` numbers, and one of Λ
    /// `lanes`.
    pub fn take_notes(&mut self, width: usize, lanes: usize) -> Notes {
        let Self { plan, ports, part, .. } = self;
        if matches!(part, Part::WholeRow(..) | Part::Step(..) | Part::Crossing(..)) {
            for column in &ports.columns {
                plan.write(NOTES, &blocks_of(&column.sensitivities), lanes);
            }
            plan.write(NOTES, &blocks_of(&ports.states), width);
        }
        let reports_at = plan.strides[READ_STREAMS + NOTES];
        plan.write(NOTES, &self.reports, width);
        match part {
            Part::WholeRow(..) => {
                let (active, refused) =
                    (self.controls[Control::ACTIVE], self.reports[Report::REFUSED]);
                plan.exit =
                    Some(if width == 1 { refused } else { plan.graph.and(active, refused) });
            }
            Part::Step(..) | Part::Crossing(..) if width > 1 => {
                let stepped = rustc_hash::FxHashSet::from_iter(ports.stepped());
                for (port, next) in plan.updates.iter_mut().filter(|(id, _)| stepped.contains(id)) {
                    *next = plan.graph.select(self.controls[Control::ACTIVE], *next, *port);
                }
            }
            _ => {}
        }
        Notes { reports_at, len: std::mem::take(&mut plan.strides[READ_STREAMS + NOTES]) }
    }

    /// Finishes the plan, and returns whether it uses the row's number. If so, a loop over rows now
    /// counts them.
    pub fn count_rows(&mut self) -> bool {
        let (plan, row) = (&mut self.plan, self.ports.row);
        plan.updates.retain(|(port, next)| port != next || plan.backward);
        let is_used =
            plan.graph.needed(plan.turn_outputs(), |id| plan.ports.contains_key(&id))[row];
        if is_used && self.part.is_row() {
            let step = plan.graph.constant(if plan.backward { -1.0 } else { 1.0 });
            let next = plan.graph.add(row, step);
            plan.updates.push((row, next));
        }
        is_used
    }
}
