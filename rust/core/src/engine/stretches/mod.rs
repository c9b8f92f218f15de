//! One member on a long record, parallel in time: each lane takes a *stretch* of the record.
//!
//! If the system forgets its past (`memory.rs`), a warm-up from a guess finds the state at the
//! start of each stretch (`starts.rs`). That is checked against the end of the stretch before
//! (`seams.rs`), and the chain rule joins them. Otherwise a serial simulation finds those states,
//! if it is the derivatives that take the time.
//!
//! Every choice here follows from the problem and the unknowns, and not from the threads, the clock
//! or an earlier call. So the same call always gives the same bits.

mod backward;
mod layout;
mod memory;
mod reckon;
mod seams;
mod starts;

use super::adjoint::through_x0;
use super::lanes::Lanes;
use super::program::{Family, Recipe};
use super::record::{Outcome, Run};
use super::span::{Normal, Span, joined};
use super::stepping::{count_remembered, is_renewed};
use super::{Engine, rollout};
use crate::error::Result;
use layout::{Layout, SHARING_CYCLES};
use memory::ROUND;
use seams::Stretches;

/// No shorter record pays for a look at its memory.
const LEAST_ROWS: usize = 1024;
/// Under error control, each lane also needs some rows of the driver to find its step.
const LEAST_CONTROLLED_ROWS: usize = 1 << 15;
/// One part in so many of a serial run's time goes into finding out that nothing is forgotten. The
/// shortest look that tells anything may take more, with the cycles for setting it up.
const LOOK: usize = 48;
const SHORTEST_LOOK: usize = 11;
const LOOK_CYCLES: usize = 12_000;
const STATES: Recipe = Recipe::Rollout(rollout::Output::States);

impl Engine {
    /// The kernels that simulate without a cost, and so read no measurements.
    fn states_alone(&self, lanes: Lanes) -> Family<'_> {
        Family { engine: self, lanes, recipe: STATES }
    }

    /// How many numbers a run carries across a seam.
    fn carried(&self) -> usize {
        let nx = self.signature.n_states;
        nx + if self.is_controlled() { count_remembered(nx) } else { 0 }
    }

    /// What the first of the `recipes` gives. Any of them may be used, and the caller's own way
    /// would be the first. `None` if the record is better taken in one piece, or must be.
    pub(super) fn in_stretches(&self, run: Run, recipes: &[Recipe]) -> Result<Option<Normal>> {
        let rows = run.record.rows();
        let is_long = match self.dynamics.as_ref().filter(|_| self.is_controlled()) {
            None => rows >= LEAST_ROWS,
            Some(dynamics) => rows >= LEAST_CONTROLLED_ROWS && is_renewed(dynamics),
        };
        if !is_long {
            return Ok(None);
        }
        let serial = rows * self.serial_cycles(recipes[0]);
        let columns = self.signature.n_params + self.signature.n_states;
        let suits = |recipe: &&Recipe| match recipe {
            Recipe::Tangent(..) => self.fits_in_lanes(columns),
            _ => true,
        };
        let recipes = || recipes.iter().filter(suits).copied();
        let of_twins = self.turn_cycles(self.twin_lanes(), STATES);
        let may_look = LOOK_CYCLES + 2 * ROUND * of_twins <= serial / SHORTEST_LOOK;
        if !may_look || recipes().next().is_none() || self.is_wide() {
            return Ok(None);
        }
        let best = |memory| {
            let layouts = recipes().map(|recipe| self.layout(run, recipe, memory));
            layouts.min_by_key(Layout::time).filter(|layout| layout.time() < serial - serial / 8)
        };
        let look = ((serial / LOOK).saturating_sub(LOOK_CYCLES) / of_twins).max(ROUND);
        if best(ROUND).is_some()
            && let Some(memory) = self.memory(run, look, |memory| best(memory).is_some())?
            && let Some(layout) = best(memory)
            && let Some(normal) = self.after_warm_up(layout, memory)?
        {
            return Ok(Some(normal));
        }
        // Under error control, nothing tells in advance whether the lanes would keep in step.
        let forward = recipes().find(|recipe| matches!(recipe, Recipe::Tangent(..)));
        let Some(recipe) = forward.filter(|_| !self.is_controlled()) else {
            return Ok(None);
        };
        let layout = self.after_serial_simulation(run, recipe);
        let cycles = layout.cycles[0] + layout.cycles[1];
        if cycles + SHARING_CYCLES > serial {
            return Ok(None);
        }
        Ok(layout.cuts.after_simulation(layout.family, cycles)?.map(|spans| chained(run, spans)))
    }

    fn after_warm_up(&self, layout: Layout, memory: usize) -> Result<Option<Normal>> {
        let Layout { cuts, family, warming, cycles, .. } = layout;
        let memory = self.warm_up_rows(memory, cuts.length);
        let Some(starts) = cuts.warmed(self.states_alone(warming), memory, cycles[0])? else {
            return Ok(None);
        };
        let turn_cycles = self.turn_cycles(family.lanes, family.recipe);
        let stretches = Stretches { cuts, family, turn_cycles, starts, lambdas: Vec::new() };
        Ok(stretches.settle(memory)?.map(|spans| match family.recipe {
            Recipe::Store(_) => summed(cuts.run, spans),
            Recipe::Tangent(..) => chained(cuts.run, spans),
            _ => Normal {
                cost: spans.iter().map(|span| span.normal.cost).sum(),
                ..Normal::default()
            },
        }))
    }
}

/// Of the forward recursion.
fn chained(run: Run, mut spans: Vec<Span>) -> Normal {
    (1..spans.len()).for_each(|i| spans[i].normal.cost += spans[i - 1].normal.cost);
    joined(spans, &run)
}

/// Of the adjoint: each stretch adds to the parameters' entries, and the first has those of x0.
fn summed(run: Run, spans: Vec<Span>) -> Normal {
    let mut normals = spans.into_iter().map(|span| span.normal);
    let Normal { mut cost, gradient: mut gradients, .. } = normals.next().unwrap_or_default();
    for normal in normals {
        cost += normal.cost;
        let of_params = gradients[..run.signature.n_params].iter_mut();
        of_params.zip(normal.gradient).for_each(|(sum, term)| *sum += term);
    }
    let Outcome { gradients, .. } = through_x0(&run, Outcome { costs: vec![cost], gradients });
    Normal { cost, gradient: gradients, ..Normal::default() }
}
