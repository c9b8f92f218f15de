//! Rosenbrock steps, for stiff models. Stage i solves
//!
//! (1 / γh - J) kᵢ = f(x + Σ aᵢⱼ kⱼ) + Σ cᵢⱼ kⱼ / h + dᵢ h ∂f/∂t.
//!
//! There is no iteration, so a step is a plain expression and its gradient is exact. Both methods
//! are L-stable and stiffly accurate: the last stage's point is the embedded solution, and its k
//! the error.

use super::explicit::combined;
use super::field::{Jacobian, Linearised, Site};
use super::sparse_lu::{Elimination, Factors, places_of};
use super::{Span, Step};
use crate::graph::data::Data;
use crate::graph::derive::Care;
use crate::graph::jacobian::SparseRow;
use crate::graph::sparse::Sparse;
use crate::graph::{Graph, Id, Op};

pub(super) struct Tableau {
    gamma: f64,
    /// For each stage after the first.
    stages: &'static [Stage],
}

struct Stage {
    node: f64,
    d: f64,
    a: &'static [f64],
    c: &'static [f64],
}

/// Third order (Sandu and others, 1997).
pub(super) const RODAS3: Tableau = Tableau {
    gamma: 0.5,
    stages: &[
        Stage { node: 0.0, d: 1.5, a: &[], c: &[4.0] },
        Stage { node: 1.0, d: 0.0, a: &[2.0], c: &[1.0, -1.0] },
        Stage { node: 1.0, d: 0.0, a: &[2.0, 0.0, 1.0], c: &[1.0, -1.0, -8.0 / 3.0] },
    ],
};

/// Fourth order (Hairer and Wanner, 1996).
#[rustfmt::skip]
pub(super) const RODAS4: Tableau = Tableau {
    gamma: 0.25,
    stages: &[
        Stage { node: 0.386, d: -0.1043, a: &[1.544], c: &[-5.6688] },
        Stage {
            node: 0.21,
            d: 0.1035,
            a: &[0.9466785280815826, 0.2557011698983284],
            c: &[-2.430093356833875, -0.2063599157091915],
        },
        Stage {
            node: 0.63,
            d: -0.0362,
            a: &[3.314825187068521, 2.896124015972201, 0.9986419139977817],
            c: &[-0.1073529058151375, -9.594562251023355, -20.47028614809616],
        },
        Stage {
            node: 1.0,
            d: 0.0,
            a: &[1.221224509226641, 6.019134481288629, 12.53708332932087, -0.687886036105895],
            c: &[7.496443313967647, -10.24680431464352, -33.99990352819905, 11.7089089320616],
        },
        Stage {
            node: 1.0,
            d: 0.0,
            a: &[1.221224509226641, 6.019134481288629, 12.53708332932087, -0.687886036105895, 1.0],
            c: &[8.083246795921522, -7.981132988064893, -31.52159432874371, 16.31930543123136, -6.058818238834054],
        },
    ],
};

/// A pivot below this share of 1 / γh is small. Moving it away from zero changes J, and so the
/// step, by about this share; the rounding error of the gradient grows by its inverse square.
const SMALL_PIVOT: f64 = 1e-5;

pub(super) struct Rosenbrock {
    tableau: &'static Tableau,
    linearised: Linearised,
    elimination: Elimination,
}

/// The matrix 1 / γh - J, ready to solve with.
enum System<'a> {
    Written(Factors<'a>),
    Whole { entries: Id, factors: Id },
}

impl System<'_> {
    fn solve(&self, graph: &mut Graph, right: Vec<Id>) -> Vec<Id> {
        match self {
            Self::Written(factors) => factors.solve(graph, right),
            &Self::Whole { entries, factors } => {
                vec![graph.apply(Op::Solve, &[entries, right[0], factors])]
            }
        }
    }
}

/// Added to a step's size, it changes none but zero, which two rows at the same time are apart.
const INSTANT: f64 = 1e-100;

impl Rosenbrock {
    /// `None` if the factorisation takes more than `limit` multiply-adds.
    pub fn new(tableau: &'static Tableau, linearised: Linearised, limit: usize) -> Option<Self> {
        let elimination = match &linearised.pattern {
            Jacobian::Rows(rows) => Elimination::new(rows.len(), places_of(rows), limit),
            Jacobian::Whole(sparse) => Elimination::new(sparse.height(), sparse.places(), limit),
        };
        Some(Self { tableau, linearised, elimination: elimination? })
    }

    /// Roughly the operations that a step takes beyond those of an explicit one.
    pub fn extra_work(&self) -> usize {
        let Elimination { factor_work, solve_work, .. } = self.elimination;
        2 * self.linearised.pattern.entries() + factor_work + 6 * solve_work
    }

    /// Also returns whether the system cannot be trusted: if a pivot is small, or the determinant
    /// negative. That means a mode that grows faster than 1 / γh, and the step would damp it or
    /// leap across a pole.
    fn written(
        &self,
        graph: &mut Graph,
        mut matrix: Vec<SparseRow>,
        shift: Id,
    ) -> (System<'_>, Id) {
        for (i, row) in matrix.iter_mut().enumerate() {
            row.iter_mut().for_each(|(_, entry)| *entry = graph.neg(*entry));
            match row.iter_mut().find(|(j, _)| *j == i) {
                Some((_, entry)) => *entry = graph.add(*entry, shift),
                None => row.push((i, shift)),
            }
        }
        let [small, nudge] = [1.0, 2.0].map(|n| graph.times(n * SMALL_PIVOT, shift));
        let zero = graph.constant(0.0);
        let (mut any_small, mut is_negative) = (zero, zero);
        let factors = self.elimination.factor(graph, &matrix, |graph, pivot| {
            let (size, below) = (graph.abs(pivot), graph.lt(pivot, zero));
            let is_small = graph.lt(size, small);
            any_small = graph.or(any_small, is_small);
            is_negative = graph.apply(Op::Ne, &[is_negative, below]);
            let nudged = graph.add(pivot, nudge);
            graph.select(is_small, nudged, pivot)
        });
        (System::Written(factors), graph.or(any_small, is_negative))
    }

    /// The same in one operation.
    fn whole(&self, graph: &mut Graph, jacobian: Sparse, shift: Id) -> (System<'_>, Id) {
        let diagonal = Sparse::identity(graph, 0, jacobian.height());
        let negated = Sparse { values: jacobian.values.map(|id| graph.neg(id)), ..jacobian };
        let matrix = diagonal.scaled(graph, shift, Care::Plain).added(graph, &negated);
        let entries = matrix.values.expect("the diagonal has entries");
        let listed = graph.data(Data::Factorisation(self.elimination.listed(&matrix).into()));
        let small = graph.times(SMALL_PIVOT, shift);
        let factors = graph.apply(Op::Factor, &[entries, small, listed]);
        (System::Whole { entries, factors }, graph.slice(factors, graph.size(factors) - 1, 1))
    }

    pub fn step(&self, site: &mut Site, x: &[Id], span: Span) -> Step {
        let Tableau { gamma, stages } = self.tableau;
        let (first, drift, jacobian) = site.linearise(&self.linearised, x, span.start);
        let graph = &mut *site.graph;
        let one = graph.constant(1.0);
        let instant = graph.constant(INSTANT);
        let lengthened = graph.add(span.h, instant);
        let inverse = graph.div(one, lengthened);
        let shift = graph.over(inverse, *gamma);
        let (factors, is_singular) = match jacobian {
            Jacobian::Rows(rows) => self.written(graph, rows, shift),
            Jacobian::Whole(sparse) => self.whole(graph, sparse, shift),
        };

        let factor = graph.times(*gamma, span.width);
        let rhs = graph.moved(&first, factor, &drift);
        let (mut k, mut point) = (vec![factors.solve(graph, rhs)], Vec::new());
        for Stage { node, d, a, c } in *stages {
            point = combined(site.graph, x, one, a, &k);
            let fraction = span.at(site.graph, *node);
            let rates = site.rates(&point, fraction);
            let graph = &mut *site.graph;
            let (rhs, factor) =
                (combined(graph, &rates, inverse, c, &k), graph.times(*d, span.width));
            let rhs = graph.moved(&rhs, factor, &drift);
            k.push(factors.solve(graph, rhs));
        }
        let error = k.pop().unwrap_or_default();
        let next = site.graph.moved(&point, one, &error);
        Step { next, error, error_factor: one, is_singular: Some(is_singular) }
    }
}
