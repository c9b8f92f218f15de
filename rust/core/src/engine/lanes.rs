//! What the lanes of a kernel hold, how many there are, and how long a turn of theirs takes.

use super::Engine;
use super::stage::Effort;
use crate::arrays::MAX_ARRAY_LANES;
use crate::backend::Backend;
use crate::tape::plan::Shape;

/// The most operations of a kernel that spells out every column of Λ.
pub(super) const MAX_UNROLLED: usize = 20_000;
/// With more columns of Λ, they fill the lanes better than rows of data do.
const MAX_COLUMNS: usize = 16;
/// The most parameters of members that run side by side, and with arrays the most operations of
/// their step.
const MAX_SIDE_BY_SIDE: usize = 400;
const MAX_WORK_SIDE_BY_SIDE: usize = 5000;

/// What the lanes hold, unless they hold the directions of a derivative.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(super) enum Lanes {
    One,
    /// Parameter vectors, all on one record.
    Members {
        vectors: usize,
    },
    /// Parts of records, all with one vector of unknowns. Λ has a column for every state.
    Segments {
        vectors: usize,
    },
    /// Whole records. Λ has the signature's directions.
    Records {
        vectors: usize,
    },
}

impl Lanes {
    pub fn have_own_data(self) -> bool {
        matches!(self, Self::Segments { .. } | Self::Records { .. })
    }
}

impl Engine {
    pub(super) fn shape(&self, lanes: Lanes) -> Shape {
        match lanes {
            Lanes::One => Shape { width: self.backend.scalar_width(), vectors: 1 },
            Lanes::Members { vectors }
            | Lanes::Segments { vectors }
            | Lanes::Records { vectors } => Shape { width: self.backend.width(), vectors },
        }
    }

    /// How many members, segments or records a kernel takes at once.
    pub(super) fn width(&self, lanes: Lanes) -> usize {
        if lanes == Lanes::One { 1 } else { self.shape(lanes).lanes() }
    }

    /// Arrays hide latency by themselves, and only fill the caches with more lanes.
    pub(super) fn most_vectors(&self, backend: Backend) -> usize {
        match self.has_arrays {
            false => usize::MAX,
            true if self.blocks.states[0] > 1 => 1,
            true => MAX_ARRAY_LANES / backend.width(),
        }
    }

    /// Enough to keep the arithmetic units busy during the step's latency, for a kernel that makes
    /// so many `sweeps` of a derivative. In those, a costly operation is one product.
    pub(super) fn vectors_for(&self, sweeps: usize) -> usize {
        let Effort { operations, latency, nodes, .. } = self.effort;
        let wanted = (2 * latency).div_ceil(operations + sweeps * nodes);
        wanted.clamp(1, 4).next_power_of_two().min(self.most_vectors(self.backend))
    }

    /// Whether lanes with their own data should each spell out so many columns of Λ.
    pub(super) fn fits_in_lanes(&self, columns: usize) -> bool {
        columns <= MAX_COLUMNS && columns * self.effort.operations <= MAX_UNROLLED
    }

    /// Whether members should run one by one, with the rows of their matrix products or the
    /// elements of their arrays in the lanes: side by side, they would not fit the first-level
    /// cache.
    pub(super) fn is_wide(&self) -> bool {
        if self.has_arrays {
            return self.effort.operations > MAX_WORK_SIDE_BY_SIDE;
        }
        self.signature.n_params > MAX_SIDE_BY_SIDE && self.packs_well()
    }
}
