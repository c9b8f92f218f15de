//! The function of each part.
//!
//! Its inputs are those of a row (the state and the context), then the *memory*, which is carried
//! like a state but has no derivative, and then the *controls*, which the driver sets. Its
//! *reports* tell the driver what it found.

mod controlled;
mod fixed;
mod instant;

use super::field::{Regime, Site};
use super::{Dynamics, Method, Steps};
use crate::error::Result;
use crate::graph::map::Map;
use crate::graph::simplify::{Pace, simplify};
use crate::graph::{Function, Graph, Id};

#[derive(Clone, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub(crate) enum Part {
    /// A row's cost and outputs. In discrete time it includes the step.
    Row,
    /// A row and all its fixed steps, written out.
    Unrolled,
    /// One fixed step. Its memory is the mark at which it starts.
    Substep,
    /// A row, and so many equal steps over its whole interval. It ends the loop if one will not do.
    WholeRow(Method, usize),
    /// One step under error control.
    Step(Method, Regime),
    /// The passage of a jump, from one regime to another.
    Crossing(Regime, Regime),
    /// The guards, where the state is.
    Probe(Regime),
    /// How fast the model's modes are, and how noisy its rates.
    Review(Regime),
}

/// The places of the controls.
pub(crate) struct Control;

impl Control {
    /// Whether the lane takes part.
    pub const ACTIVE: usize = 0;
    /// Of the step, in fractions of the interval. A fixed step's width counts in substeps.
    pub const START: usize = 1;
    pub const WIDTH: usize = 2;
    /// The switch that a crossing passes, and its g there.
    pub const SWITCH: usize = 3;
    pub const LEVEL: usize = 4;
    /// Whether a step locks its kinks. Their sides are those so far ahead of its start.
    pub const LOCKS: usize = 5;
    pub const AHEAD: usize = 6;
    /// The longest interval that a `WholeRow` is stable on.
    pub const LONGEST: usize = 7;
    /// Each `Bank` follows, then each switch's cell, and then its cell after a crossing.
    const BANKS: usize = 8;
}

/// Controls of which each state has one.
#[derive(Clone, Copy)]
pub(crate) enum Bank {
    /// The size below which its error counts as absolute.
    Floors,
    /// The part of that which falls only at a renewal. The rest allows for rounding.
    LastingFloors,
    /// What is left of that of its values before the last renewal.
    Ranges,
    /// For `WholeRow`: the least and the most that its size counts for.
    SquaredFloors,
    SquaredCeilings,
}

impl Bank {
    const COUNT: usize = Bank::SquaredCeilings as usize + 1;
}

/// The places of the reports.
pub(crate) struct Report;

impl Report {
    /// Of `Row`, `WholeRow` and `Review`: the interval's length.
    pub const INTERVAL: usize = 0;
    /// Of `WholeRow`: whether a step will not do.
    pub const REFUSED: usize = 1;
    /// Of `Review`: the rate of the fastest mode. The rates follow, then their rounding errors in
    /// machine epsilons, and then the sizes of the Jacobian's diagonal.
    pub const FASTEST: usize = 1;
    /// Of `Step`: its error over the tolerance, or NaN if it is not finite. Each guard and its
    /// slope at the start follow, and then at the end. All but jumps start `AHEAD`. A `Probe`
    /// reports one such set alone.
    pub const RATIO: usize = 0;
}

/// The outputs of `function` are the next state, what a row has besides, the next memory, and the
/// reports. On request a step has, in second place, the points at which it evaluates the rates.
pub(crate) struct PartFunction {
    pub function: Function,
    /// The sizes of the blocks.
    pub memory: Vec<usize>,
    pub controls: Vec<usize>,
    /// In blocks.
    pub n_reports: usize,
}

/// A state's range counts for at least this share of its size.
pub(crate) const LEAST_RANGE: f64 = 1e-6;
/// Near a steep switch, no step needs to be shorter than this fraction of its interval.
pub(crate) const FINEST_GRADE: f64 = 1e-12;

struct Builder<'a> {
    dynamics: &'a Dynamics,
    graph: Graph,
    /// The state and the context.
    row: Vec<Id>,
    memory: Vec<Id>,
    controls: Vec<Id>,
    with_points: bool,
}

impl Dynamics {
    pub fn n_controls(&self) -> usize {
        match self.scheme.steps {
            Steps::Fixed { .. } => Control::WIDTH + 1,
            Steps::Controlled(_) => self.cells_at() + 2 * self.switches.list.len(),
        }
    }

    /// The place of the first switch's cell among the controls.
    pub fn cells_at(&self) -> usize {
        Control::BANKS + Bank::COUNT * self.n_states
    }

    /// The place of the first state's control.
    pub fn place_of(&self, bank: Bank) -> usize {
        Control::BANKS + bank as usize * self.n_states
    }

    /// `row` is the function of a row without its step, which starts from the state that it gives.
    pub fn part(&self, part: &Part, row: &Function, with_points: bool) -> Result<PartFunction> {
        let state = &self.sizes[..self.n_blocks];
        let (memory, controls) = match self.scheme.steps {
            _ if *part == Part::Unrolled => (Vec::new(), Vec::new()),
            Steps::Fixed { .. } => (vec![1], vec![1; self.n_controls()]),
            // The lowest and the highest value of each state so far.
            Steps::Controlled(_) => {
                let (banks, cells) = (state.repeat(Bank::COUNT), self.switches.sizes().repeat(2));
                (state.repeat(2), [vec![1; Control::BANKS], banks, cells].concat())
            }
        };
        let mut builder = Builder::new(self, &memory, &controls, with_points);
        let (outputs, reports) = match part {
            Part::Row => builder.row(row),
            Part::Unrolled => builder.unrolled(row)?,
            Part::Substep => builder.substep()?,
            Part::WholeRow(method, steps) => builder.whole_row(*method, *steps, row)?,
            Part::Step(method, regime) => builder.step(*method, regime)?,
            Part::Crossing(before, after) => builder.crossing(before, after),
            Part::Probe(regime) => builder.probe(regime),
            Part::Review(regime) => builder.review(regime),
        };
        let n_reports = reports.len();
        let function = builder.graph.finish(&[outputs, reports].concat());
        Ok(PartFunction { function, memory, controls, n_reports })
    }
}

/// All outputs but the reports, and the reports.
type Outputs = (Vec<Id>, Vec<Id>);

impl<'a> Builder<'a> {
    fn new(
        dynamics: &'a Dynamics,
        memory: &[usize],
        controls: &[usize],
        with_points: bool,
    ) -> Self {
        let mut graph = Graph::default();
        let [row, memory, controls] =
            [&dynamics.sizes[..], memory, controls].map(|sizes| graph.inputs(sizes));
        Self { dynamics, graph, row, memory, controls, with_points }
    }

    fn x(&self) -> Vec<Id> {
        self.row[..self.dynamics.n_blocks].to_vec()
    }

    fn bank(&self, bank: Bank) -> Vec<Id> {
        let n_blocks = self.dynamics.n_blocks;
        self.controls[Control::BANKS + bank as usize * n_blocks..][..n_blocks].to_vec()
    }

    /// Of each family of switches. `crossed` takes those after a crossing.
    fn cells(&self, crossed: bool) -> Vec<Id> {
        let count = self.dynamics.switches.families.len();
        let first = Control::BANKS + Bank::COUNT * self.dynamics.n_blocks;
        let first = first + usize::from(crossed) * count;
        self.controls.get(first..first + count).unwrap_or_default().to_vec()
    }

    /// From blocks of guards and of their slopes in turn, to each guard followed by its slope.
    fn paired(&mut self, guards: &[Id]) -> Vec<Id> {
        let pair = |pair: &[Id]| match self.graph.size(pair[0]) {
            1 => pair.to_vec(),
            size => {
                let (both, places) = (self.graph.join(pair), (0..size).flat_map(|i| [i, size + i]));
                vec![self.graph.pick(both, Map::of(places, 2 * size))]
            }
        };
        guards.chunks(2).flat_map(pair).collect()
    }

    /// The same values in a fresh graph, after the rewrites that change rounding. What is added to
    /// them afterwards, such as a comparison, has no say in those.
    fn simplify<const N: usize>(&mut self, groups: [Vec<Id>; N]) -> [Vec<Id>; N] {
        let mut paces = self.dynamics.paces.clone();
        let [memory, controls] = [&self.memory, &self.controls].map(|ids| self.graph.sizes(ids));
        paces.resize(paces.len() + memory.iter().chain(&controls).sum::<usize>(), Pace::Data);
        let function = simplify(&self.graph.finish(&groups.concat()), &paces);
        *self = Self::new(self.dynamics, &memory, &controls, self.with_points);
        let inputs = [&self.row[..], &self.memory, &self.controls].concat();
        let mut values = self.graph.inline(&function, &inputs).into_iter();
        groups.map(|group| values.by_ref().take(group.len()).collect())
    }

    fn interval(&mut self) -> Id {
        let zero = self.graph.constant(0.0);
        let arguments = [&self.row[..], &[zero, zero]].concat();
        self.graph.inline(&self.dynamics.field, &arguments)[self.dynamics.n_blocks]
    }

    /// `crossed` takes the cells after a crossing.
    fn site<'s>(&'s mut self, rates: &'s Function, crossed: bool) -> Site<'s> {
        let (cells, context) = (self.cells(crossed), &self.row[self.dynamics.n_blocks..]);
        let sides = cells.iter().map(|&id| self.graph.filled(0.0, self.graph.size(id))).collect();
        Site { graph: &mut self.graph, context, cells, sides, rates, points: Vec::new() }
    }

    /// Its outputs, and the memory after it. A row is simplified alone, so that it rounds alike in
    /// every part that has it.
    fn through_row(&mut self, row: &Function) -> [Vec<Id>; 2] {
        let outputs = self.graph.inline(&simplify(row, &self.dynamics.paces), &self.row);
        // No step starts from a state that the row replaces. Yet a lane that waits for others at
        // the row counts it among its extremes, so every lane must.
        let is_replaced = !outputs.starts_with(&self.x());
        let is_controlled = matches!(self.dynamics.scheme.steps, Steps::Controlled(_));
        [outputs, if is_replaced && is_controlled { self.extremes() } else { self.memory.clone() }]
    }

    fn row(&mut self, row: &Function) -> Outputs {
        (self.through_row(row).concat(), vec![self.interval()])
    }

    /// Simplifies the groups, and puts the points behind the first. They are left as they are, so
    /// that they have no say in how the step rounds.
    fn simplify_step<const N: usize>(
        &mut self,
        groups: [Vec<Id>; N],
        points: Vec<Id>,
    ) -> [Vec<Id>; N] {
        let points = self.with_points.then(|| self.graph.finish(&points));
        let mut groups = self.simplify(groups);
        let inputs = [&self.row[..], &self.memory, &self.controls].concat();
        groups[0].extend(points.iter().flat_map(|points| self.graph.inline(points, &inputs)));
        groups
    }
}
