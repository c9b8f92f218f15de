//! Reckons in cycles what each way through a record would take, on one core.
//!
//! The factors are rough, and come from `benches/long_records.py`. They decide only which way is
//! taken, and so they change no result by more than rounding.

use crate::engine::lanes::Lanes;
use crate::engine::program::Recipe;
use crate::engine::stage::Effort;
use crate::engine::{Engine, rollout, tangent};

/// Of a packed step, the scalar operations that one vector operation does on average.
const PACKED: usize = 3;
/// The divider and a look-up take about so many cycles for each lane, however wide the vectors are.
const DIVISION_CYCLES: usize = 3;
const LOOKUP_CYCLES: usize = 4;

impl Engine {
    fn columns(&self) -> usize {
        self.signature.n_params + self.signature.n_states
    }

    fn steps_per_turn(&self) -> usize {
        (self.least_step_work() / self.effort.operations).max(1)
    }

    /// The operations of a row's cost for each column, with its share of JᵀJ.
    fn per_column(&self, output: tangent::Output) -> usize {
        let products = usize::from(output == tangent::Output::Jacobian) * self.columns() / 2;
        self.signature.n_residuals * (1 + products)
    }

    /// Of one turn of lanes with their own data.
    pub(super) fn turn_cycles(&self, lanes: Lanes, recipe: Recipe) -> usize {
        let Effort { operations, latency, divisions, lookups, nodes } = self.effort;
        let (steps, residuals) = (self.steps_per_turn(), 2 * self.signature.n_residuals);
        let data: usize = self.signature.widths.iter().sum();
        // Each is the operations, the passes through the step's latency, and the numbers gathered.
        let (operations, passes, data) = match recipe {
            Recipe::Rollout(rollout::Output::States) => {
                (steps * operations, 1, data - self.signature.widths.first().unwrap_or(&0))
            }
            Recipe::Tangent(output, _) => {
                let column = steps * nodes * 3 / 2 + self.per_column(output);
                // A Λ that is much larger than the registers goes through memory.
                let spills = 1 + usize::from(self.columns() * self.signature.n_states > 64);
                (steps * operations * 5 / 4 + residuals + spills * self.columns() * column, 1, data)
            }
            Recipe::Store(_) => (
                steps * (9 * operations / 4 + 2 * nodes + 4 * self.signature.n_states)
                    + 2 * residuals,
                2,
                data,
            ),
            _ => (steps * operations + residuals, 1, data),
        };
        let (width, vectors) = (self.width(lanes), self.shape(lanes).vectors);
        let of_units = (operations * (width / vectors).max(4) * vectors).div_ceil(8);
        let of_divider = DIVISION_CYCLES * divisions * width;
        let waiting = latency.max(of_divider) + LOOKUP_CYCLES * lookups * width;
        let cycles = of_units.max(passes * steps * waiting);
        // A driver's journal takes about as long as the steps in it.
        let journals = if self.is_controlled() { passes } else { 1 };
        // Its renewals come to a few cycles for each row and lane.
        journals * cycles + (data + 3 * usize::from(self.is_controlled())) * width
    }

    /// To set up a stretch, read it out and join it.
    pub(super) fn seam_cycles(&self, recipe: Recipe) -> usize {
        let of_driver = if self.is_controlled() { 8000 } else { 0 };
        let passes = if let Recipe::Store(_) = recipe { 3 } else { 1 };
        1000 * passes
            + of_driver
            + if let Recipe::Tangent(..) = recipe { 80 * self.columns().pow(2) } else { 0 }
    }

    /// Of one row in one piece.
    pub(super) fn serial_cycles(&self, recipe: Recipe) -> usize {
        let Effort { operations, latency, nodes, .. } = self.effort;
        let (steps, width) = (self.steps_per_turn(), self.backend.width());
        let packed = || match self.has_arrays {
            true => width,
            false if self.columns() > width && self.packs_well() => PACKED,
            false => 1,
        };
        match recipe {
            Recipe::Tangent(output, _) => {
                let column = steps * nodes * 3 / 2 + 2 * self.per_column(output);
                let operations =
                    steps * operations * 5 / 4 + self.columns().div_ceil(width) * column;
                (operations * width.max(4) / 8).max(steps * latency * 5 / 4)
            }
            Recipe::Store(_) => {
                steps * ((2 * operations + 3 * nodes) / 2 / packed()).max(2 * latency)
            }
            _ => steps * (operations / 2 / packed()).max(latency).max(1),
        }
    }
}
