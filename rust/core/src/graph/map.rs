//! Which element of a source each element of a result is. Slices, shifts, broadcasts and
//! transpositions are all such maps.

use rustc_hash::FxBuildHasher;
use std::hash::BuildHasher;

/// Neighbouring elements of the result.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) struct Run {
    /// Where in the source they start. `None` is a hole, which reads as zeros.
    pub start: Option<usize>,
    pub len: usize,
    /// Whether they are all one element, and not neighbours in the source too.
    pub repeats: bool,
}

impl Run {
    pub fn along(start: usize, len: usize) -> Self {
        Self { start: Some(start), len, repeats: false }
    }

    pub fn repeating(start: usize, len: usize) -> Self {
        Self { start: Some(start), len, repeats: len > 1 }
    }

    pub fn hole(len: usize) -> Self {
        Self { start: None, len, repeats: false }
    }

    pub fn at(self, place: usize) -> Option<usize> {
        self.start.map(|start| if self.repeats { start } else { start + place })
    }

    pub fn part(self, first: usize, len: usize) -> Self {
        Self { start: self.at(first), len, repeats: self.repeats && len > 1 }
    }

    /// Takes in the run that follows it, if the two make one.
    pub fn absorb(&mut self, next: Run) -> bool {
        let may_repeat = |run: Run| run.repeats || run.len == 1;
        let repeats = match (self.start, next.start) {
            (None, None) => false,
            (Some(a), Some(b)) if a == b && may_repeat(*self) && may_repeat(next) => true,
            (Some(a), Some(b)) if a + self.len == b && !self.repeats && !next.repeats => false,
            _ => return false,
        };
        (self.len, self.repeats) = (self.len + next.len, repeats);
        true
    }
}

#[derive(Debug, PartialEq, Eq)]
pub(crate) struct Map {
    pub digest: u64,
    pub len: usize,
    pub source_len: usize,
    /// All that it reads lies from the first of these up to the second.
    pub reach: [usize; 2],
    pub runs: Vec<Run>,
}

impl Map {
    pub fn new(given: impl IntoIterator<Item = Run>, source_len: usize) -> Self {
        let mut runs: Vec<Run> = Vec::new();
        for run in given.into_iter().filter(|run| run.len > 0) {
            if !runs.last_mut().is_some_and(|last| last.absorb(run)) {
                runs.push(run);
            }
        }
        let first = runs.iter().filter_map(|run| run.start).min().unwrap_or(0);
        let last = runs.iter().filter_map(|run| run.at(run.len - 1)).max();
        let reach = [first, last.map_or(0, |last| last + 1)];
        assert!(reach[1] <= source_len, "a map reads past its source");
        let (digest, len) = (FxBuildHasher.hash_one(&runs), runs.iter().map(|run| run.len).sum());
        Self { digest, len, source_len, reach, runs }
    }

    pub fn of<I: Into<Option<usize>>>(
        indices: impl IntoIterator<Item = I>,
        source_len: usize,
    ) -> Self {
        let single = |index: I| Run { start: index.into(), len: 1, repeats: false };
        Self::new(indices.into_iter().map(single), source_len)
    }

    pub fn indices(&self) -> impl Iterator<Item = Option<usize>> {
        self.runs.iter().flat_map(|&run| (0..run.len).map(move |place| run.at(place)))
    }

    pub fn is_identity(&self) -> bool {
        self.runs == [Run::along(0, self.source_len)]
    }

    /// The same, with `change` made to each run that is no hole.
    pub fn moved(&self, source_len: usize, change: impl Fn(usize, Run) -> Run) -> Self {
        let moved = |&run: &Run| run.start.map_or(run, |start| change(start, run));
        Self::new(self.runs.iter().map(moved), source_len)
    }

    /// The map back, unless an element is read twice.
    pub fn inverse(&self) -> Option<Map> {
        let (mut read, mut place) = (Vec::new(), 0);
        for run in &self.runs {
            if run.repeats {
                return None;
            }
            read.extend(run.start.map(|start| (start, Run::along(place, run.len))));
            place += run.len;
        }
        read.sort_unstable_by_key(|&(start, _)| start);
        let (mut runs, mut end) = (Vec::new(), 0);
        for (start, run) in read {
            runs.extend([Run::hole(start.checked_sub(end)?), run]);
            end = start + run.len;
        }
        runs.push(Run::hole(self.source_len - end));
        Some(Self::new(runs, self.len))
    }
}
