//! What the kernels of a run wrote, in the order in which they ran, for a walk through it.

use crate::engine::chain::Chain;
use crate::error::{Result, ensure_fits};
use crate::integrate::Part;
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
    /// Takes the entries as they come, if they are slopes.
    chain: Option<Chain>,
}

impl Journal {
    pub fn new(numbers: Aligned, budget: usize, keeps_refused: bool) -> Self {
        Self { entries: Vec::new(), numbers, len: 0, budget, keeps_refused, chain: None }
    }

    pub fn feeding(chain: Chain) -> Self {
        Self { chain: Some(chain), ..Self::new(Aligned::default(), usize::MAX, false) }
    }

    /// Empties the journal into its chain, if it has one. `parts` go by the entries' slots.
    pub fn feed(&mut self, parts: &[Part]) -> Option<&mut Chain> {
        let chain = self.chain.as_mut()?;
        let ends = self.entries.iter().skip(1).map(|next| next.at).chain([self.len]);
        for (entry, end) in self.entries.iter().zip(ends) {
            chain.follow(&mut self.numbers[entry.at..end], parts[entry.slot].is_row());
        }
        self.entries.clear();
        self.len = 0;
        Some(chain)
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
