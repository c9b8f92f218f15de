//! JᵀJ for many columns, summed from the rows of J as they come.
//!
//! The rows wait in panels of a few columns, so that two panels and their block of the sum stay in
//! the first-level cache. Only the blocks on and above the diagonal are computed.

use crate::kernel::Aligned;
use crate::matrix::{ROW_ALIGN, Strided, add_product};

const PANEL_COLUMNS: usize = 3 * ROW_ALIGN;
const PANEL_ROWS: usize = 64;
const PANEL: usize = PANEL_ROWS * PANEL_COLUMNS;
const BLOCK: usize = PANEL_COLUMNS * PANEL_COLUMNS;

pub(crate) struct Gram {
    columns: usize,
    panels: Aligned,
    waiting: usize,
    blocks: Aligned,
}

/// Of a panel that starts at column `first`: its columns, and the numbers in each of its rows.
fn extent(columns: usize, first: usize) -> (usize, usize) {
    let count = PANEL_COLUMNS.min(columns - first);
    (count, count.next_multiple_of(ROW_ALIGN))
}

/// The first row and the first column of each block.
fn corners(columns: usize) -> impl Iterator<Item = (usize, usize)> {
    let firsts = move |from: usize| (from..columns).step_by(PANEL_COLUMNS);
    firsts(0).flat_map(move |top| firsts(top).map(move |left| (top, left)))
}

impl Gram {
    pub fn new(columns: usize) -> Self {
        let panels = columns.div_ceil(PANEL_COLUMNS);
        let blocks = Aligned::zeros(panels * (panels + 1) / 2 * BLOCK);
        Self { columns, panels: Aligned::zeros(panels * PANEL), waiting: 0, blocks }
    }

    /// Adds a row of J, whose entries are every `pitch`-th of `numbers`.
    #[inline]
    pub fn push(&mut self, numbers: &[f64], pitch: usize) {
        for (index, panel) in self.panels.chunks_mut(PANEL).enumerate() {
            let first = index * PANEL_COLUMNS;
            let (count, width) = extent(self.columns, first);
            let entries = numbers[first * pitch..].chunks(pitch);
            for (target, entry) in panel[self.waiting * width..][..count].iter_mut().zip(entries) {
                *target = entry[0];
            }
        }
        self.waiting += 1;
        if self.waiting == PANEL_ROWS {
            self.add_waiting();
        }
    }

    fn add_waiting(&mut self) {
        let panel = |first: usize| &self.panels[first / PANEL_COLUMNS * PANEL..][..PANEL];
        for ((top, left), block) in corners(self.columns).zip(self.blocks.chunks_mut(BLOCK)) {
            let (count, width) = extent(self.columns, top);
            let rows = Strided::row_major(panel(top), self.waiting, width);
            let transposed = Strided { columns: count, ..rows }.transposed();
            add_product(block, transposed, panel(left), extent(self.columns, left).1);
        }
        self.waiting = 0;
    }

    /// The whole matrix in rows. The sum then starts again from zero.
    pub fn take(&mut self) -> Vec<f64> {
        self.add_waiting();
        let n = self.columns;
        let mut whole = vec![0.0; n * n];
        for ((top, left), block) in corners(n).zip(self.blocks.chunks(BLOCK)) {
            let (count, width) = extent(n, left);
            for (i, row) in (top..).zip(block.chunks(width).take(extent(n, top).0)) {
                for (j, &entry) in (left..).zip(&row[..count]) {
                    (whole[i * n + j], whole[j * n + i]) = (entry, entry);
                }
            }
        }
        self.blocks.fill(0.0);
        whole
    }
}
