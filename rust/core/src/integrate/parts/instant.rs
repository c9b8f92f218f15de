//! The parts in which no time passes: a look at the switches or the modes, and a jump's passage.

use super::{Builder, Control, Outputs};
use crate::graph::jacobian::SparseRow;
use crate::graph::sparse::Sparse;
use crate::graph::{Graph, Id, Op};
use crate::integrate::field::{Field, Jacobian, Regime};
use crate::integrate::{Kind, MAX_OPERATIONS};

/// The explicit methods follow an oscillation up to 1 radian a step, and a decay 2.5 times as far.
const OSCILLATION_WEIGHT: f64 = 2.5;
/// Beyond this many terms, and a few evaluations' worth, a review does without the Jacobian.
const REVIEWED_TERMS: usize = 200_000;

impl Builder<'_> {
    /// The surface lies a short time τ = (level - g) / g' ahead or behind, so x gains τ (F⁻ - F⁺).
    /// That is next to nothing, but its derivative is the jump of the sensitivities.
    pub(super) fn crossing(&mut self, before: &Regime, after: &Regime) -> Outputs {
        let mut field = Field::new(self.dynamics, before);
        let (old, guards, new) =
            (field.rates(), field.guards(), Field::new(self.dynamics, after).rates());
        let (x, start, interval) = (self.x(), self.controls[Control::START], self.interval());
        let mut site = self.site(&old, false);
        let (old, guards) = (site.rates(&x, start), site.call(&guards, &x, start));
        let new = self.site(&new, true).rates(&x, start);
        let graph = &mut self.graph;
        let mut guard = [graph.constant(0.0), graph.constant(1.0)];
        let number = self.controls[Control::SWITCH];
        for (j, family) in self.dynamics.switches.families.iter().enumerate() {
            if family.kind == Kind::Jump && family.is_movable {
                let first = graph.constant(family.first as f64);
                let (is_it, place) = (graph.le(first, number), graph.sub(number, first));
                guard = [0, 1].map(|i| {
                    let value = graph.apply(Op::Take, &[guards[2 * j + i], place]);
                    graph.select(is_it, value, guard[i])
                });
            }
        }
        let gap = graph.sub(self.controls[Control::LEVEL], guard[0]);
        let fraction = graph.div(gap, guard[1]);
        let time = graph.mul(fraction, interval);
        let leap = Vec::from_iter(old.iter().zip(new).map(|(&old, new)| graph.sub(old, new)));
        let next = graph.moved(&x, time, &leap);
        let [next] = self.simplify([next]);
        ([next, self.memory.clone()].concat(), Vec::new())
    }

    /// A part that only reports.
    fn reporting(&mut self, reports: Vec<Id>) -> Outputs {
        let [reports] = self.simplify([reports]);
        ([self.x(), self.memory.clone()].concat(), reports)
    }

    pub(super) fn probe(&mut self, regime: &Regime) -> Outputs {
        let guards = Field::new(self.dynamics, regime).located_guards();
        let (x, start) = (self.x(), self.controls[Control::START]);
        let guards = self.site(&guards, false).rates(&x, start);
        let reports = self.paired(&guards);
        self.reporting(reports)
    }

    /// The fastest mode is about max |Jᵢᵢ| + √Σⱼ |Jᵢⱼ Jⱼᵢ|. These are the terms of the traces of J and
    /// J², so no fast mode of a stable system escapes them, and units change none of them.
    pub(super) fn review(&mut self, regime: &Regime) -> Outputs {
        let mut field = Field::new(self.dynamics, regime);
        let (rates, noise) = (field.rates(), field.noise());
        let linearised =
            field.linearised((REVIEWED_TERMS + 4 * rates.extent()).min(MAX_OPERATIONS));
        let (x, start, interval) = (self.x(), self.controls[Control::START], self.interval());
        let mut site = self.site(&rates, false);
        let jacobian = linearised.map(|known| site.linearise(&known, &x, start).2);
        let (rates, noise) = (site.rates(&x, start), site.call(&noise, &x, start));
        let graph = &mut self.graph;
        let (diagonal, squares): (Vec<Id>, Vec<Id>) = match jacobian {
            None => x.iter().map(|&x| graph.filled(0.0, graph.size(x))).map(|z| (z, z)).unzip(),
            Some(Jacobian::Rows(rows)) => (0..rows.len()).map(|i| of_row(graph, &rows, i)).unzip(),
            Some(Jacobian::Whole(sparse)) => [of_all_rows(graph, &sparse)].into_iter().unzip(),
        };
        let diagonal = Vec::from_iter(diagonal.into_iter().map(|entry| graph.abs(entry)));
        let mode = |(&decay, squares): (&Id, Id)| {
            let coupling = graph.apply(Op::Sqrt, &[squares]);
            graph.add(decay, coupling)
        };
        let modes = diagonal.iter().zip(squares).map(mode).collect();
        let fastest = graph.reduce_all(modes, Graph::larger).unwrap_or(interval);
        self.reporting([vec![interval, fastest], rates, noise, diagonal].concat())
    }
}

/// |Jᵢⱼ Jⱼᵢ|, which counts for more if the pair oscillates.
fn coupling(graph: &mut Graph, entry: Id, mirrored: Id) -> Id {
    let product = graph.mul(entry, mirrored);
    let ringing = graph.times(-OSCILLATION_WEIGHT.powi(2), product);
    graph.larger(product, ringing)
}

/// Jᵢᵢ, and the sum of that row's couplings.
fn of_row(graph: &mut Graph, jacobian: &[SparseRow], i: usize) -> (Id, Id) {
    let [mut diagonal, mut squares] = [graph.constant(0.0); 2];
    for &(j, entry) in &jacobian[i] {
        if j == i {
            diagonal = entry;
        } else if let Ok(place) = jacobian[j].binary_search_by_key(&i, |entry| entry.0) {
            let square = coupling(graph, entry, jacobian[j][place].1);
            squares = graph.add(squares, square);
        }
    }
    (diagonal, squares)
}

fn of_all_rows(graph: &mut Graph, jacobian: &Sparse) -> (Id, Id) {
    let n = jacobian.height();
    let diagonal = jacobian.values_at(graph, (0..n).map(|i| jacobian.find(i, i)).collect());
    let Some(entries) = jacobian.values else {
        return (diagonal, diagonal);
    };
    let mirrored = jacobian.places().map(|(i, j)| jacobian.find(j, i).filter(|_| i != j));
    let mirrored = jacobian.values_at(graph, mirrored.collect());
    let squares = coupling(graph, entries, mirrored);
    (diagonal, graph.collect(squares, jacobian.row_map()))
}
