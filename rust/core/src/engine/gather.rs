//! Brings the rows of several records, or of several places in one, side by side into the lanes.
//!
//! A few turns are gathered at a time, so they stay in the cache and a large record is never
//! copied. Only a small one that is run again and again keeps its stretches gathered.

use super::record::{Piece, Record};
use super::stage::Signature;
use crate::interleave::interleave;
use crate::kernel::Aligned;
use std::ops::Range;
use std::sync::{Arc, Mutex, PoisonError};

/// The numbers gathered at once, if that makes a sensible count of turns.
const CHUNK: usize = 4096;
const TURNS: Range<usize> = 32..256;
/// The most lanes of any kernel that has its own data.
const MAX_LANES: usize = 32;
/// A problem keeps what it has gathered if its data have at most so many numbers.
pub(super) const MOST_KEPT: usize = (16 << 20) / size_of::<f64>();
/// Fresh memory costs about as much as gathering so many times.
const USES_BEFORE_KEPT: usize = 8;
/// Of all its rows, a record keeps one copy for each of so many ways of cutting it.
const COPIES: usize = 2;

/// The lanes of a kernel, and the rows of its stretches.
type Key = (usize, Vec<Range<usize>>);

/// The gathered stretches of one record, and how often each has been asked for. `None` keeps
/// nothing.
#[derive(Default)]
pub struct Kept(Mutex<Option<Vec<Entry>>>);

struct Entry {
    key: Key,
    uses: usize,
    streams: Option<Arc<[Stream]>>,
}

/// A record's copy gets other blocks.
impl Clone for Kept {
    fn clone(&self) -> Self {
        Self::default()
    }
}

impl Kept {
    pub(super) fn allow(&self) {
        *self.0.lock().unwrap_or_else(PoisonError::into_inner) = Some(Vec::new());
    }

    fn get(
        &self,
        key: Key,
        rows: usize,
        gather: impl FnOnce() -> Arc<[Stream]>,
    ) -> Option<Arc<[Stream]>> {
        let mut guard = self.0.lock().unwrap_or_else(PoisonError::into_inner);
        let entries = guard.as_mut()?;
        if let Some(entry) = entries.iter_mut().find(|entry| entry.key == key) {
            entry.uses += 1;
            return (entry.uses > USES_BEFORE_KEPT)
                .then(|| entry.streams.get_or_insert_with(gather).clone());
        }
        entries.push(Entry { key, uses: 1, streams: None });
        while entries.iter().flat_map(|entry| &entry.key.1).map(Range::len).sum::<usize>()
            > COPIES * rows
        {
            entries.remove(0);
        }
        None
    }
}

struct Stream {
    index: usize,
    width: usize,
    /// How far a row reads, which may be into the following ones.
    reach: usize,
    /// As a record has them, but with all lanes for each number.
    numbers: Aligned,
}

pub(super) struct Gathered<'a> {
    lanes: usize,
    /// The rows that each lane reads.
    feeds: Vec<(&'a Record, Range<usize>)>,
    streams: Vec<Stream>,
    /// The most turns that it can hold, and those that it does.
    pub capacity: usize,
    held: Range<usize>,
    /// All turns of all streams, in place of those.
    kept: Option<Arc<[Stream]>>,
}

impl<'a> Gathered<'a> {
    /// It will hold at least `least` turns at once.
    pub fn new(
        signature: &Signature,
        lanes: usize,
        feeds: Vec<(&'a Record, Range<usize>)>,
        least: usize,
        is_read: impl Fn(usize) -> bool,
    ) -> Self {
        let read = || signature.widths.iter().enumerate().filter(|&(index, _)| is_read(index));
        let per_turn = lanes * read().map(|(_, width)| width).sum::<usize>();
        let capacity = (CHUNK / per_turn.max(1)).clamp(TURNS.start, TURNS.end).max(least);
        let stream = |(index, &width): (usize, &usize)| {
            let offsets = signature.columns.iter().filter(|column| column.0 == index);
            let reach = offsets.map(|column| column.1 + 1).max()?;
            Some(Stream { index, width, reach, numbers: Aligned::default() })
        };
        let streams = read().filter_map(stream).collect();
        Self { lanes, feeds, streams, capacity, held: 0..0, kept: None }
    }

    /// For stretches of one record, which are likely to be run again.
    pub fn keep(&mut self, signature: &Signature) {
        let (record, rows) = (self.feeds[0].0, self.feeds.iter().map(|(_, rows)| rows.clone()));
        self.kept = record.kept.get((self.lanes, rows.clone().collect()), record.rows(), || {
            let turns = rows.map(|rows| rows.len()).max().unwrap_or(0);
            let mut whole = Self::new(signature, self.lanes, self.feeds.clone(), turns, |_| true);
            whole.piece(0..turns);
            whole.streams.into()
        });
    }

    /// A lane that has no rows left repeats those of another.
    pub fn piece(&mut self, turns: Range<usize>) -> Piece<'_> {
        let mut piece = Piece { first: turns.start, rows: turns.len(), ..Piece::default() };
        if self.kept.is_some() {
            for Stream { index, width, numbers, .. } in self.kept.iter().flat_map(|all| &**all) {
                piece.reads[*index] = &numbers[turns.start * width * self.lanes..];
            }
            return piece;
        }
        let mut turn = if self.held == turns { turns.end } else { turns.start };
        while turn < turns.end {
            turn += self.fill(turn - turns.start, turn..turns.end);
        }
        self.held = turns;
        self.streams.iter().for_each(|stream| piece.reads[stream.index] = &stream.numbers);
        piece
    }

    /// Gathers `turns` up to the end of a block in any lane, and returns how many that were.
    fn fill(&mut self, place: usize, turns: Range<usize>) -> usize {
        let (mut found, mut count) = ([None; MAX_LANES], turns.len());
        for (found, (record, rows)) in found.iter_mut().zip(&self.feeds) {
            if turns.start < rows.len() {
                let (block, row) = record.block_of(rows.start + turns.start);
                (*found, count) = (Some((block, row)), count.min(block.rows - row));
            }
        }
        let Some(spare) = found.iter().find_map(|&found| found) else {
            return count;
        };
        let mut sources = [&[][..]; MAX_LANES];
        for Stream { index, width, reach, numbers } in &mut self.streams {
            for (source, found) in sources[..self.lanes].iter_mut().zip(&found) {
                let (block, row) = found.unwrap_or(spare);
                let series = (*block.series[*index]).as_ref();
                *source = &series[row * *width..][..(count - 1) * *width + *reach];
            }
            let len = ((self.capacity - 1) * *width + *reach) * self.lanes;
            let needed = ((place + turns.len() - 1) * *width + *reach) * self.lanes;
            if numbers.len() < needed {
                *numbers = Aligned::zeros(len.min(4 * needed));
            }
            let target = &mut numbers[place * *width * self.lanes..];
            interleave(target, &sources[..self.lanes]);
        }
        count
    }
}
