//! The parts in which no time passes: a look at the switches or the modes, and a jump's passage.

use super::{Builder, Control, Outputs};
use crate::graph::{Graph, Id, Op};
use crate::integrate::Kind;
use crate::integrate::field::{Field, Regime};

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
        for (j, switch) in self.dynamics.switches.list.iter().enumerate() {
            if switch.kind == Kind::Jump && switch.is_movable {
                let index = graph.constant(j as f64);
                let is_it = graph.eq(self.controls[Control::SWITCH], index);
                guard = [0, 1].map(|i| graph.select(is_it, guards[2 * j + i], guard[i]));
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
        let guards = Field::new(self.dynamics, regime).guards();
        let (x, start) = (self.x(), self.controls[Control::START]);
        let reports = self.site(&guards, false).rates(&x, start);
        self.reporting(reports)
    }

    /// The fastest mode is about max |Jᵢᵢ| + √Σⱼ |Jᵢⱼ Jⱼᵢ|. These are the terms of the traces of J and
    /// J², so no fast mode of a stable system escapes them, and units change none of them.
    pub(super) fn review(&mut self, regime: &Regime) -> Outputs {
        let mut field = Field::new(self.dynamics, regime);
        let (rates, noise) = (field.rates(), field.noise());
        let linearised = field.linearised(REVIEWED_TERMS + 4 * rates.nodes().len());
        let (x, start, interval) = (self.x(), self.controls[Control::START], self.interval());
        let mut site = self.site(&rates, false);
        let jacobian = linearised.map_or(Vec::new(), |known| site.linearise(&known, &x, start).2);
        let (rates, noise) = (site.rates(&x, start), site.call(&noise, &x, start));
        let graph = &mut self.graph;
        let zero = graph.constant(0.0);
        let (mut diagonal, mut modes) = (vec![zero; x.len()], Vec::new());
        for (i, row) in jacobian.iter().enumerate() {
            let mut squares = zero;
            for &(j, entry) in row {
                if j == i {
                    diagonal[i] = graph.abs(entry);
                } else if let Ok(place) = jacobian[j].binary_search_by_key(&i, |entry| entry.0) {
                    let product = graph.mul(entry, jacobian[j][place].1);
                    let ringing = graph.times(-OSCILLATION_WEIGHT.powi(2), product);
                    let square = graph.larger(product, ringing);
                    squares = graph.add(squares, square);
                }
            }
            let coupling = graph.apply(Op::Sqrt, &[squares]);
            modes.push(graph.add(diagonal[i], coupling));
        }
        let fastest = graph.reduce(modes, Graph::larger).unwrap_or(zero);
        self.reporting([vec![interval, fastest], rates, noise, diagonal].concat())
    }
}
