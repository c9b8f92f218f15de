//! The parts that take fixed steps.

use super::{Builder, Control, Outputs};
use crate::error::Result;
use crate::graph::{Function, Id};
use crate::integrate::field::{Field, Regime};
use crate::integrate::{Formula, Span, Steps, stretches};

impl Builder<'_> {
    /// Takes fixed steps from `x`, each given by its mark and its width. Also returns their points.
    fn fixed_steps(&mut self, mut x: Vec<Id>, steps: &[[Id; 2]]) -> Result<[Vec<Id>; 2]> {
        let Steps::Fixed { method, count } = self.dynamics.scheme.steps else {
            unreachable!("only a fixed scheme has substeps");
        };
        let mut field = Field::new(self.dynamics, &Regime::default());
        let (formula, rates) = (Formula::new(method, &mut field)?, field.rates());
        let (interval, count) = (self.interval(), self.graph.constant(count as f64));
        let mut site = self.site(&rates, false);
        for &[mark, width] in steps {
            let graph = &mut *site.graph;
            let (end, parts) = (graph.add(mark, width), graph.div(count, width));
            let [start, end, width] = [mark, end, width].map(|id| graph.div(id, count));
            let span = Span { start, end, width, h: graph.div(interval, parts) };
            x = formula.step(&mut site, &x, span).next;
        }
        Ok([x, site.points])
    }

    pub(super) fn unrolled(&mut self, row: &Function) -> Result<Outputs> {
        let Steps::Fixed { method, count } = self.dynamics.scheme.steps else {
            unreachable!("only a fixed scheme is unrolled");
        };
        let mut x = self.graph.inline(row, &self.row);
        let rest = x.split_off(self.dynamics.n_blocks);
        let steps = stretches(method, count)
            .flat_map(|s| (0..s.steps).map(move |step| [s.mark + step as f64, s.width]));
        let steps = Vec::from_iter(steps.map(|step| step.map(|value| self.graph.constant(value))));
        let [mut next, _] = self.fixed_steps(x.clone(), &steps)?;
        if self.dynamics.scheme.is_forgiving {
            for (new, old) in next.iter_mut().zip(x) {
                let is_finite = self.graph.is_finite(*new);
                *new = self.graph.select(is_finite, *new, old);
            }
        }
        Ok((self.simplify([next, rest]).concat(), Vec::new()))
    }

    pub(super) fn substep(&mut self) -> Result<Outputs> {
        let is_graded =
            matches!(self.dynamics.scheme.steps, Steps::Fixed { method, .. } if method.is_stiff());
        let width =
            if is_graded { self.controls[Control::WIDTH] } else { self.graph.constant(1.0) };
        let [next, points] = self.fixed_steps(self.x(), &[[self.memory[0], width]])?;
        let mark = vec![self.graph.add(self.memory[0], width)];
        Ok((self.simplify_step([next, mark], points).concat(), Vec::new()))
    }
}
