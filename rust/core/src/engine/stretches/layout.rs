//! Chooses the stretches of a record, and the lanes in which they run.

use super::STATES;
use super::starts::Cuts;
use crate::engine::Engine;
use crate::engine::lanes::Lanes;
use crate::engine::program::{Family, Recipe};
use crate::engine::record::Run;
use crate::engine::stepping::{EPOCH, LONG_RUN};

/// The cycles for handing work to another core.
pub(super) const SHARING_CYCLES: usize = 40_000;
/// There are more than two bundles, for more cores, while each stretch stays so many times as long
/// as its warm-up, and has so many rows.
const LEAST_MEMORIES: usize = 32;
const LEAST_LENGTH: usize = 4096;
const MAX_BUNDLES: usize = 64;
/// Stretches and warm-ups are a multiple of this long. A guess on a periodic orbit is then in phase
/// more often.
const ROUND_LENGTH: usize = 16;

/// How a record is to be cut and run.
pub(super) struct Layout<'a> {
    pub cuts: Cuts<'a>,
    pub family: Family<'a>,
    /// The lanes of the warm-up.
    pub warming: Lanes,
    /// Of all bundles together: in the warm-up, and after it.
    pub cycles: [usize; 2],
    bundles: usize,
    /// To be expected for repairs. They are likely as far as the memory is a share of a stretch.
    repairs: usize,
}

impl Layout<'_> {
    /// The layout may not depend on the cores, so it takes the mean of one core and two.
    pub fn time(&self) -> usize {
        let work = self.cycles[0] + self.cycles[1];
        self.repairs + if self.bundles == 1 { work } else { 3 * work / 4 + SHARING_CYCLES }
    }
}

impl Engine {
    /// The least length from `rows` on that a stretch or a warm-up can have.
    fn round_length(&self, rows: usize) -> usize {
        match self.is_controlled() {
            true => rows.next_multiple_of(EPOCH).max(LONG_RUN),
            false => rows.next_multiple_of(ROUND_LENGTH),
        }
    }

    /// Some places forget more slowly than those that were tried, so it takes what comes cheap.
    pub(super) fn warm_up_rows(&self, memory: usize, length: usize) -> usize {
        let rows = memory + (memory / 2).min(length / 64);
        // Under error control, the extremes of the last epoch must be nearly right too.
        self.round_length(if self.is_controlled() { rows.max(rows * 2 / 3 + EPOCH) } else { rows })
    }

    /// The soonest, for a system with such a memory.
    pub(super) fn layout<'a>(&'a self, run: Run<'a>, recipe: Recipe, memory: usize) -> Layout<'a> {
        let (rows, width) = (run.record.rows(), self.backend.width());
        let with = |(vectors, least): (usize, usize)| {
            let lanes = Lanes::Segments { vectors };
            let (turn, count) = (self.turn_cycles(lanes, recipe), vectors * width);
            let most = rows / count / (LEAST_MEMORIES * memory).max(LEAST_LENGTH);
            let bundles = 1 << most.clamp(least, MAX_BUNDLES).ilog2();
            let length = self.round_length(rows.div_ceil(bundles * count));
            let memory = self.warm_up_rows(memory, length);
            let warming = (vectors * bundles / least).min(self.vectors_for(0));
            let of_states = self.turn_cycles(Lanes::Segments { vectors: warming }, STATES);
            let again = if let Recipe::Store(_) = recipe { memory } else { 0 };
            Layout {
                bundles,
                repairs: memory.min(length) * turn,
                cuts: Cuts { run, length },
                family: Family { engine: self, lanes, recipe },
                warming: Lanes::Segments { vectors: warming },
                cycles: [
                    bundles * vectors / warming * memory * of_states,
                    bundles * ((length + again) * turn + count * self.seam_cycles(recipe)),
                ],
            }
        };
        let vectors = [1, 2, 4].into_iter().filter(|&vectors| vectors <= self.vectors_for(0));
        let layouts = vectors.flat_map(|vectors| [(vectors, 1), (vectors, 2)]).map(with);
        layouts.min_by_key(Layout::time).expect("one vector will do")
    }

    /// With a serial simulation in place of the warm-up. The more bundles there are, the less is
    /// left to do once that is through.
    pub(super) fn after_serial_simulation<'a>(
        &'a self,
        run: Run<'a>,
        recipe: Recipe,
    ) -> Layout<'a> {
        let (mut layout, rows) = (self.layout(run, recipe, 0), run.record.rows());
        let (before, lanes) = (layout.cuts.count(), self.width(layout.family.lanes));
        layout.cuts.length = layout.cuts.length.min(self.round_length(rows.div_ceil(4 * lanes)));
        layout.cycles[0] = rows * self.serial_cycles(STATES);
        layout.cycles[1] += (layout.cuts.count() - before) * self.seam_cycles(recipe);
        layout
    }
}
