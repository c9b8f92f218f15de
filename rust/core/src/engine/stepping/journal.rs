//! What the kernels of a run wrote, in the order in which they ran, for a walk back through it.

use crate::error::{Result, ensure_fits};
use crate::kernel::Aligned;

/// Consecutive turns of one kernel.
pub(in crate::engine) struct Entry {
    pub slot: usize,
    /// At which the first turn was made.
    pub row: usize,
    pub turns: usize,
    /// The lanes for which they count.
    pub lanes: u64,
    /// Where their numbers start.
    pub at: usize,
}

pub(in crate::engine) struct Journal {
    pub entries: Vec<Entry>,
    pub numbers: Aligned,
    len: usize,
    /// With this many numbers, a run stops at the next row.
    budget: usize,
    /// Whether it keeps steps that count for no lane.
    keeps_refused: bool,
}

impl Journal {
    pub fn new(numbers: Aligned, budget: usize, keeps_refused: bool) -> Self {
        Self { entries: Vec::new(), numbers, len: 0, budget, keeps_refused }
    }

    pub fn clear(&mut self) {
        self.entries.clear();
        self.len = 0;
    }

    pub fn written(&self) -> &[f64] {
        &self.numbers[..self.len]
    }

    pub fn is_full(&self) -> bool {
        self.len + self.entries.len() * size_of::<Entry>() / size_of::<f64>() >= self.budget
    }

    /// Where the next kernel writes.
    pub(super) fn room(&mut self, len: usize) -> Result<&mut [f64]> {
        if self.len + len > self.numbers.len() {
            ensure_fits(&[2, self.len + len], "the steps of one interval")?;
            let mut larger = Aligned::zeros(2 * (self.len + len));
            larger[..self.len].copy_from_slice(self.written());
            self.numbers = larger;
        }
        Ok(&mut self.numbers[self.len..])
    }

    /// Each turn has written `stride` numbers.
    pub(super) fn enter(
        &mut self,
        slot: usize,
        row: usize,
        (turns, stride): (usize, usize),
        lanes: u64,
    ) {
        if turns > 0 && (lanes != 0 || self.keeps_refused) {
            self.entries.push(Entry { slot, row, turns, lanes, at: self.len });
            self.len += turns * stride;
        }
    }
}
