//! An array as stretches of others. Slices, shifts, joins and broadcasts are views, and move nothing.

use crate::graph::map::{Map, Run};

/// The place of a value among a plan's `Values`.
pub(super) type Key = usize;

/// A call of a loop costs about as much as copying this many elements.
const SHORT_STRETCH: usize = 16;
/// So many stretches are worth a call each, however short.
const FEW_STRETCHES: usize = 6;

/// Each run is in the value before it, unless it is a hole.
#[derive(Clone, Default, PartialEq, Eq, Hash)]
pub(super) struct View(pub Vec<(Key, Run)>);

impl View {
    pub fn whole(key: Key, len: usize) -> Self {
        Self(vec![(key, Run::along(0, len))])
    }

    pub fn len(&self) -> usize {
        self.0.iter().map(|(_, run)| run.len).sum()
    }

    /// The values that it reads.
    pub fn keys(&self) -> impl Iterator<Item = Key> {
        self.0.iter().filter(|(_, run)| run.start.is_some()).map(|&(key, _)| key)
    }

    pub fn push(&mut self, key: Key, run: Run) {
        let key = if run.start.is_some() { key } else { 0 };
        if !self.0.last_mut().is_some_and(|(last, own)| *last == key && own.absorb(run)) {
            self.0.push((key, run));
        }
    }

    pub fn joined(&self, tail: &View) -> View {
        let mut whole = self.clone();
        tail.0.iter().for_each(|&(key, run)| whole.push(key, run));
        whole
    }

    /// Where each stretch ends.
    pub fn ends(&self) -> Vec<usize> {
        let end = |end: &mut usize, (_, run): &(Key, Run)| {
            *end += run.len;
            Some(*end)
        };
        self.0.iter().scan(0, end).collect()
    }

    /// From an element to the end of its stretch.
    pub fn from(&self, ends: &[usize], element: usize) -> (Key, Run) {
        let place = ends.partition_point(|&end| end <= element);
        let ((key, run), left) = (self.0[place], ends[place] - element);
        (key, run.part(run.len - left, left))
    }

    pub fn picked(&self, map: &Map) -> View {
        let (mut picked, ends) = (View::default(), self.ends());
        for wanted in &map.runs {
            let mut done = 0;
            while done < wanted.len {
                let left = wanted.len - done;
                let (key, run) = match wanted.at(done).map(|element| self.from(&ends, element)) {
                    None => (0, Run::hole(left)),
                    Some((key, run)) if wanted.repeats => {
                        (key, Run { len: left, repeats: run.start.is_some(), ..run })
                    }
                    Some((key, run)) => (key, run.part(0, left.min(run.len))),
                };
                picked.push(key, run);
                done += run.len;
            }
        }
        picked
    }

    /// Whether a loop stays on one element for each stretch, and does not move along it.
    pub fn repeats(&self) -> bool {
        self.0.iter().all(|(_, run)| run.repeats || run.len == 1 || run.start.is_none())
    }

    /// The same view such that a loop can go through it stretch by stretch, if that is worth it.
    pub fn for_loop(&self) -> Option<View> {
        let is_fine = |count: usize| count <= FEW_STRETCHES.max(self.len() / SHORT_STRETCH);
        if self.repeats() {
            return is_fine(self.0.len()).then(|| self.clone());
        }
        // A loop that moves along takes the elements that repeat one at a time.
        let calls = |run: Run| if run.repeats { run.len } else { 1 };
        let split = |&(key, run): &(Key, Run)| {
            std::iter::repeat_n((key, run.part(0, run.len / calls(run))), calls(run))
        };
        let count = self.0.iter().map(|&(_, run)| calls(run)).sum();
        is_fine(count).then(|| View(self.0.iter().flat_map(split).collect()))
    }

    /// The value and the first element, if all follow each other there.
    pub fn contiguous(&self) -> Option<(Key, usize)> {
        match self.0[..] {
            [(key, Run { start: Some(start), repeats: false, .. })] => Some((key, start)),
            _ => None,
        }
    }
}
