//! The right-hand side as a step sees it: with its jumps locked, or sliding along some of them.
//!
//! Where both sides of a jump push the trajectory onto it, as dry friction does, the rate is the mix
//! of the two that stays there (Filippov): F = f + Σ α (f with that switch one cell up - f).

use super::Dynamics;
use super::sparse_lu::{Elimination, places_of};
use super::switches::Lock;
use crate::graph::derive::{self, Care};
use crate::graph::jacobian::{SparseRow, sparse_jacobian};
use crate::graph::rounding::rounding_errors;
use crate::graph::sparse::Sparse;
use crate::graph::{Function, Graph, Id, Op};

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
    /// The g of each family of switches, and then α for each switch that slides.
    guards: Vec<Id>,
    /// The same, such that each g tells its cell however far that is from the locked one.
    located: Vec<Id>,
}

/// The derivatives of the rates for the state: with a node for each entry, or one for all if the
/// state is an array.
#[derive(Clone)]
pub(super) enum Jacobian {
    Rows(Vec<SparseRow>),
    Whole(Sparse),
}

impl Jacobian {
    pub fn entries(&self) -> usize {
        match self {
            Self::Rows(rows) => rows.iter().map(Vec::len).sum(),
            Self::Whole(sparse) => sparse.columns.len(),
        }
    }

    fn nodes(&mut self) -> Vec<&mut Id> {
        match self {
            Self::Rows(rows) => rows.iter_mut().flatten().map(|(_, entry)| entry).collect(),
            Self::Whole(sparse) => sparse.values.iter_mut().collect(),
        }
    }
}

/// A function that gives the rates, their derivatives for the fraction, and the Jacobian's entries.
pub(super) struct Linearised {
    function: Function,
    pub pattern: Jacobian,
}

impl Field {
    pub fn new(dynamics: &Dynamics, regime: &Regime) -> Self {
        let Dynamics { field, switches, sizes, n_blocks, .. } = dynamics;
        let mut graph = Graph::default();
        let mut arguments = graph.inputs(&[&sizes[..], &[1]].concat());
        let (x, fraction) = (arguments[..*n_blocks].to_vec(), arguments[arguments.len() - 1]);
        arguments.push(fraction);
        let [cells, mut sides] = [(); 2].map(|()| graph.inputs(&switches.sizes()));
        let [zero, one] = [0.0, 1.0].map(|value| graph.constant(value));
        let mut locks = Vec::new();
        for ((family, side), cell) in switches.families.iter().zip(&mut sides).zip(cells) {
            let slides = family.among(&mut graph, &regime.sliding);
            *side = if regime.as_written { zero } else { graph.select(slides, zero, *side) };
            locks.push(Lock {
                cell,
                side: *side,
                holds: if regime.as_written { slides } else { one },
            });
        }
        let evaluate = |graph: &mut Graph, raised: &[usize]| {
            let mut locks = locks.clone();
            for (family, lock) in switches.families.iter().zip(&mut locks) {
                let rise = family.among(graph, raised);
                lock.cell = graph.add(lock.cell, rise);
            }
            let copies = switches.copy_locked(graph, field, &arguments, &locks);
            (Vec::from_iter(field.outputs().iter().map(|&id| copies[id])), copies)
        };
        let (mut rates, copies) = evaluate(&mut graph, &[]);
        let interval = rates.remove(*n_blocks);
        let values = switches.families.iter().map(|family| family.values(&mut graph, &copies));
        let (guards, located): (Vec<_>, _) = values.unzip();
        let leap = |&j: &usize| {
            let (above, _) = evaluate(&mut graph, &[j]);
            above.iter().zip(&rates).map(|(&above, &below)| graph.sub(above, below)).collect()
        };
        let leaps: Vec<Vec<Id>> = regime.sliding.iter().map(leap).collect();
        let surface = |&j: &usize| graph.regrouped(&guards, j, &[1])[0];
        let surfaces = Vec::from_iter(regime.sliding.iter().map(surface));
        let mut this = Self { graph, x, fraction, interval, rates, guards, located };
        if !leaps.is_empty() {
            this.slide(&surfaces, &leaps);
        }
        this
    }

    pub fn has_array_state(&self) -> bool {
        self.graph.size(self.x[0]) > 1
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
        values
            .iter()
            .map(|&id| graph.spread(tangents[id].unwrap_or(zero), graph.size(id)))
            .collect()
    }

    /// Solves dg/dt = 0 for each α.
    fn slide(&mut self, surfaces: &[Id], leaps: &[Vec<Id>]) {
        let drift = self.along(surfaces, &self.rates.clone(), 1.0);
        let (zero, one) = (self.graph.constant(0.0), self.graph.constant(1.0));
        let mut matrix = vec![SparseRow::new(); surfaces.len()];
        for (column, leap) in leaps.iter().enumerate() {
            for (row, entry) in matrix.iter_mut().zip(self.along(surfaces, leap, 0.0)) {
                row.extend((entry != zero).then_some((column, entry)));
            }
        }
        let graph = &mut self.graph;
        let elimination = Elimination::new(matrix.len(), places_of(&matrix), usize::MAX);
        let elimination = elimination.expect("there is no limit");
        // A jump that has shrunk to nothing holds nothing: α then leaves its range or has no effect.
        let factors = elimination.factor(graph, &matrix, |g, pivot| g.select(pivot, pivot, one));
        let wanted = drift.iter().map(|&drift| graph.neg(drift)).collect();
        for (share, leap) in factors.solve(graph, wanted).into_iter().zip(leaps) {
            self.rates = graph.moved(&self.rates, share, leap);
            self.guards.push(share);
            self.located.push(share);
        }
    }

    pub fn rates(&self) -> Function {
        self.graph.finish(&self.rates)
    }

    /// Each block of guards, followed by its derivative for the fraction.
    pub fn guards(&mut self) -> Function {
        self.with_slopes(self.guards.clone())
    }

    pub fn located_guards(&mut self) -> Function {
        self.with_slopes(self.located.clone())
    }

    fn with_slopes(&mut self, guards: Vec<Id>) -> Function {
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
        let (is_whole, graph) = (self.has_array_state(), &mut self.graph);
        let (wrt, n) = ([&self.x[..], &[self.fraction]].concat(), graph.count(&self.x));
        let found = sparse_jacobian(graph, &self.rates, &wrt, limit, Care::Plain)?;
        let mut pattern = match is_whole {
            true => Jacobian::Whole(found[0].sparse(graph)),
            false => Jacobian::Rows(found.into_iter().map(|rows| rows.row(graph)).collect()),
        };
        let zero = graph.constant(0.0);
        let is_slow = |op: Op| op.is_elementwise() && op.is_costly();
        let slow = (0..graph.len()).filter(|&id| graph.node(id).op().is_some_and(is_slow));
        let may_overflow = graph.dependents(slow);
        let on_state = graph.dependents(self.x.iter().copied());
        for entry in pattern.nodes() {
            if may_overflow[*entry] && on_state[*entry] {
                let is_finite = graph.is_finite(*entry);
                *entry = graph.select(is_finite, *entry, zero);
            }
        }
        let mut outputs = self.rates.clone();
        match &mut pattern {
            Jacobian::Rows(rows) => {
                let last = rows.iter_mut().map(|row| row.pop_if(|last| last.0 == n));
                outputs.extend(last.map(|last| last.map_or(zero, |last| last.1)));
            }
            Jacobian::Whole(sparse) => {
                outputs.push(sparse.values_at(graph, (0..n).map(|i| sparse.find(i, n)).collect()));
                *sparse = sparse.left_of(graph, n);
            }
        }
        outputs.extend(pattern.nodes().into_iter().map(|entry| *entry));
        Some(Linearised { function: graph.finish(&outputs), pattern })
    }
}

/// A field being evaluated on the graph of a step.
pub(super) struct Site<'a> {
    pub graph: &'a mut Graph,
    pub context: &'a [Id],
    pub cells: Vec<Id>,
    /// For each switch, a number with the sign of the side to which its kinks are locked, or zero.
    pub sides: Vec<Id>,
    pub rates: &'a Function,
    /// Each state at which the rates were asked for, followed by its fraction.
    pub points: Vec<Id>,
}

impl Site<'_> {
    pub fn call(&mut self, function: &Function, x: &[Id], fraction: Id) -> Vec<Id> {
        let arguments = [x, self.context, &[fraction], &self.cells, &self.sides].concat();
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
    ) -> (Vec<Id>, Vec<Id>, Jacobian) {
        self.points.extend(x.iter().chain([&fraction]));
        let mut rates = self.call(&linearised.function, x, fraction);
        let mut drift = rates.split_off(x.len());
        let mut jacobian = linearised.pattern.clone();
        let entries = jacobian.nodes().into_iter().zip(drift.split_off(x.len()));
        entries.for_each(|(entry, id)| *entry = id);
        (rates, drift, jacobian)
    }
}
