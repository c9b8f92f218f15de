//! The right-hand side as a step sees it: with its jumps locked, or sliding along some of them.
//!
//! Where both sides of a jump push the trajectory onto it, as dry friction does, the rate is the mix
//! of the two that stays there (Filippov): F = f + Σ α (f with that switch one cell up - f).

use super::sparse_lu::Elimination;
use super::{Dynamics, MAX_OPERATIONS};
use crate::graph::derive::{self, Care};
use crate::graph::jacobian::{SparseRow, rounding_errors, sparse_jacobian};
use crate::graph::{Function, Graph, Id};

/// How the jumps of a right-hand side are treated.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub(crate) struct Regime {
    /// The switches along which the trajectory slides, in rising order.
    pub sliding: Vec<usize>,
    /// Whether the others, and the kinks, are left as the user wrote them, and not locked.
    pub as_written: bool,
}

/// Functions of [state, context, fraction of the interval, each switch's cell, each one's side].
pub(super) struct Field {
    graph: Graph,
    x: Vec<Id>,
    fraction: Id,
    interval: Id,
    rates: Vec<Id>,
    /// Each switch's g, and then α for each that slides.
    guards: Vec<Id>,
}

/// A function that gives the rates, their derivatives for the fraction, and the Jacobian's entries.
pub(super) struct Linearised {
    function: Function,
    pub pattern: Vec<SparseRow>,
}

impl Field {
    pub fn new(dynamics: &Dynamics, regime: &Regime) -> Self {
        let Dynamics { field, switches, n_states, .. } = dynamics;
        let mut graph = Graph::default();
        let mut arguments = graph.inputs(field.n_inputs() - 1);
        let (x, fraction) = (arguments[..*n_states].to_vec(), arguments[arguments.len() - 1]);
        arguments.push(fraction);
        let [cells, mut sides] = [(); 2].map(|()| graph.inputs(switches.list.len()));
        let [zero, one] = [0.0, 1.0].map(|value| graph.constant(value));
        for (j, side) in sides.iter_mut().enumerate() {
            if regime.as_written || regime.sliding.contains(&j) {
                *side = zero;
            }
        }
        let evaluate = |graph: &mut Graph, raised: Option<usize>| {
            let raised = raised.map(|j| (j, graph.add(cells[j], one)));
            let copies = switches.copy_locked(graph, field, &arguments, &sides, |j| match raised {
                Some((k, cell)) if k == j => Some(cell),
                _ => (!regime.as_written || regime.sliding.contains(&j)).then_some(cells[j]),
            });
            (Vec::from_iter(field.outputs().iter().map(|&id| copies[id])), copies)
        };
        let (mut rates, copies) = evaluate(&mut graph, None);
        let interval = rates.remove(*n_states);
        let guards = switches.list.iter().map(|switch| switch.value(&mut graph, &copies)).collect();
        let leap = |&j: &usize| {
            let (above, _) = evaluate(&mut graph, Some(j));
            above.iter().zip(&rates).map(|(&above, &below)| graph.sub(above, below)).collect()
        };
        let leaps: Vec<Vec<Id>> = regime.sliding.iter().map(leap).collect();
        let mut this = Self { graph, x, fraction, interval, rates, guards };
        if !leaps.is_empty() {
            this.slide(&regime.sliding, &leaps);
        }
        this
    }

    /// The derivatives of `values` for the fraction, if the state moves at `rates` and the fraction
    /// itself at `pace`.
    fn along(&mut self, values: &[Id], rates: &[Id], pace: f64) -> Vec<Id> {
        let Self { graph, x, fraction, interval, .. } = self;
        let (zero, end) = (graph.constant(0.0), graph.len());
        let mut seeds = vec![(*fraction, graph.constant(pace))];
        seeds.extend(x.iter().zip(rates).map(|(&x, &rate)| (x, graph.mul(*interval, rate))));
        seeds.retain(|&(_, seed)| seed != zero);
        let tangents = derive::forward(graph, end, &seeds, &[], Care::Plain);
        values.iter().map(|&id| tangents[id].unwrap_or(zero)).collect()
    }

    /// Solves dg/dt = 0 for each α.
    fn slide(&mut self, sliding: &[usize], leaps: &[Vec<Id>]) {
        let surfaces = Vec::from_iter(sliding.iter().map(|&j| self.guards[j]));
        let drift = self.along(&surfaces, &self.rates.clone(), 1.0);
        let (zero, one) = (self.graph.constant(0.0), self.graph.constant(1.0));
        let mut matrix = vec![SparseRow::new(); sliding.len()];
        for (column, leap) in leaps.iter().enumerate() {
            for (row, entry) in matrix.iter_mut().zip(self.along(&surfaces, leap, 0.0)) {
                row.extend((entry != zero).then_some((column, entry)));
            }
        }
        let graph = &mut self.graph;
        let elimination = Elimination::new(&matrix, usize::MAX).expect("there is no limit");
        // A jump that has shrunk to nothing holds nothing: α then leaves its range or has no effect.
        let factors = elimination.factor(graph, &matrix, |g, pivot| g.select(pivot, pivot, one));
        let wanted = drift.iter().map(|&drift| graph.neg(drift)).collect();
        for (share, leap) in factors.solve(graph, wanted).into_iter().zip(leaps) {
            self.rates = graph.moved(&self.rates, share, leap);
            self.guards.push(share);
        }
    }

    pub fn rates(&self) -> Function {
        self.graph.finish(&self.rates)
    }

    /// Each guard, followed by its derivative for the fraction.
    pub fn guards(&mut self) -> Function {
        let guards = self.guards.clone();
        let slopes = self.along(&guards, &self.rates.clone(), 1.0);
        self.graph.finish(&Vec::from_iter(guards.into_iter().zip(slopes).flat_map(|(g, s)| [g, s])))
    }

    /// The rounding error of each rate, in units of the machine epsilon.
    pub fn noise(&mut self) -> Function {
        self.noise_of(&self.rates.clone())
    }

    pub fn guard_noise(&mut self) -> Function {
        self.noise_of(&self.guards.clone())
    }

    fn noise_of(&mut self, values: &[Id]) -> Function {
        let moving = [&self.x[..], &[self.fraction]].concat();
        let errors = rounding_errors(&mut self.graph, values, &moving);
        self.graph.finish(&errors)
    }

    /// `None` if that takes more than `limit` terms. A derivative that is not finite counts as zero:
    /// it only steers a step, whose error is checked.
    pub fn linearised(&mut self, limit: usize) -> Option<Linearised> {
        let (graph, n) = (&mut self.graph, self.x.len());
        let wrt = [&self.x[..], &[self.fraction]].concat();
        let mut pattern = sparse_jacobian(graph, &self.rates, &wrt, limit.min(MAX_OPERATIONS))?;
        let zero = graph.constant(0.0);
        let is_slow = |id: Id| graph.node(id).op().is_some_and(|op| op.is_costly());
        let may_overflow = graph.dependents((0..graph.len()).filter(|&id| is_slow(id)));
        let on_state = graph.dependents(self.x.iter().copied());
        for (_, entry) in pattern.iter_mut().flatten() {
            if may_overflow[*entry] && on_state[*entry] {
                let is_finite = graph.is_finite(*entry);
                *entry = graph.select(is_finite, *entry, zero);
            }
        }
        let mut outputs = self.rates.clone();
        let drift =
            |row: &mut SparseRow| row.pop_if(|last| last.0 == n).map_or(zero, |last| last.1);
        outputs.extend(pattern.iter_mut().map(drift));
        outputs.extend(pattern.iter().flatten().map(|&(_, entry)| entry));
        Some(Linearised { function: graph.finish(&outputs), pattern })
    }
}

/// A field being evaluated on the graph of a step.
pub(super) struct Site<'a> {
    pub graph: &'a mut Graph,
    pub context: &'a [Id],
    pub cells: &'a [Id],
    /// For each switch, a number with the sign of the side to which its kinks are locked, or zero.
    pub sides: Vec<Id>,
    pub rates: &'a Function,
    /// Each state at which the rates were asked for, followed by its fraction.
    pub points: Vec<Id>,
}

impl Site<'_> {
    pub fn call(&mut self, function: &Function, x: &[Id], fraction: Id) -> Vec<Id> {
        let arguments = [x, self.context, &[fraction], self.cells, &self.sides].concat();
        self.graph.inline(function, &arguments)
    }

    pub fn rates(&mut self, x: &[Id], fraction: Id) -> Vec<Id> {
        self.points.extend(x.iter().chain([&fraction]));
        self.call(self.rates, x, fraction)
    }

    /// The rates, their derivatives for the fraction, and their Jacobian for the state.
    pub fn linearise(
        &mut self,
        linearised: &Linearised,
        x: &[Id],
        fraction: Id,
    ) -> (Vec<Id>, Vec<Id>, Vec<SparseRow>) {
        self.points.extend(x.iter().chain([&fraction]));
        let mut rates = self.call(&linearised.function, x, fraction);
        let mut drift = rates.split_off(x.len());
        let mut jacobian = linearised.pattern.clone();
        let entries = jacobian.iter_mut().flatten().zip(drift.split_off(x.len()));
        entries.for_each(|(entry, id)| entry.1 = id);
        (rates, drift, jacobian)
    }
}
