//! Copies: from the streams, into them, and of views that no loop can follow.

use super::memory::{Memory, Place, Space};
use super::routines::MAX_ARRAY_LANES;
use super::view::View;
use crate::graph::data::Numbers;
use crate::tape::plan::READ_STREAMS;
use std::sync::Arc;

/// A stretch of at most so many numbers is copied number by number, from a list.
const LISTED: usize = 4;

/// One side of a copy.
#[derive(Clone, Copy)]
pub(super) struct Side {
    pub place: Place,
    /// The numbers from one element to the next, and those in an element.
    pub pitch: usize,
    pub width: usize,
}

impl Side {
    pub fn dense(place: Place, width: usize) -> Self {
        Self { place, pitch: width, width }
    }
}

pub(super) struct Transfer {
    pub from: Side,
    pub to: Side,
    pub len: usize,
}

impl Transfer {
    fn is_dense(&self) -> bool {
        let Self { from, to, len } = self;
        from.width == to.width && (*len == 1 || (from.pitch, to.pitch) == (to.width, to.width))
    }

    #[inline(always)]
    pub fn run(&self, heap: &mut [f64], constants: &[Arc<Numbers>], streams: &mut Streams) {
        let (from, to) = (self.from.place, self.to.place);
        let shift = |stream: usize| streams.turn * streams.strides[stream];
        let outside = match from.space {
            Space::Heap => None,
            Space::Constant(index) => Some(&constants[index].values()[from.at..]),
            Space::Stream(stream) => Some(&streams.reads[stream][shift(stream) + from.at..]),
        };
        let (source, target) = match (outside, to.space) {
            (_, Space::Stream(stream)) => {
                let (at, output) = (shift(stream) + to.at, stream - READ_STREAMS);
                (outside.unwrap_or_else(|| &heap[from.at..]), &mut streams.writes[output][at..])
            }
            (Some(source), _) => (source, &mut heap[to.at..]),
            (None, _) if from.at < to.at => {
                let (before, target) = heap.split_at_mut(to.at);
                (&before[from.at..], target)
            }
            (None, _) => {
                let (before, source) = heap.split_at_mut(from.at);
                (&*source, &mut before[to.at..])
            }
        };
        self.apply(source, target);
    }

    /// One number goes to all lanes, and of several lanes one number takes the first.
    #[inline(always)]
    fn apply(&self, source: &[f64], target: &mut [f64]) {
        let Self { from, to, len } = *self;
        if self.is_dense() {
            return target[..len * to.width].copy_from_slice(&source[..len * to.width]);
        }
        if from.pitch == 0 && from.width == 1 && to.pitch == to.width {
            return target[..len * to.width].fill(source[0]);
        }
        // With a width that is known here, an element is moved without a call.
        match to.width {
            1 => self.by_element::<1>(source, target),
            2 => self.by_element::<2>(source, target),
            4 => self.by_element::<4>(source, target),
            8 => self.by_element::<8>(source, target),
            _ => self.by_element::<MAX_ARRAY_LANES>(source, target),
        }
    }

    fn by_element<const L: usize>(&self, source: &[f64], target: &mut [f64]) {
        let Self { from, to, len } = *self;
        assert!(to.width == L, "the lanes are a power of two, up to {MAX_ARRAY_LANES}");
        for element in 0..len {
            let (source, target) =
                (&source[element * from.pitch..], &mut target[element * to.pitch..][..L]);
            match from.width == L {
                true => target.copy_from_slice(&source[..L]),
                false => target.fill(source[0]),
            }
        }
    }
}

/// No target is also a source.
#[derive(Default)]
pub(super) struct Copies {
    transfers: Vec<Transfer>,
    /// Within the heap.
    listed: Vec<[u32; 2]>,
    pub numbers: usize,
}

/// The streams of one turn.
#[derive(Default)]
pub(super) struct Streams<'a, 'b> {
    pub reads: &'a [&'a [f64]],
    pub writes: &'a mut [&'b mut [f64]],
    pub strides: &'a [usize],
    pub turn: usize,
    /// The direction of the last large product.
    pub from_end: bool,
}

impl Copies {
    pub fn is_empty(&self) -> bool {
        self.numbers == 0
    }

    /// Whether it may run as part of the `earlier` copies. The listed ones go first.
    pub fn follows(&self, earlier: &Copies) -> bool {
        earlier.transfers.is_empty() || self.listed.is_empty()
    }

    pub fn append(&mut self, later: Copies) {
        self.transfers.extend(later.transfers);
        self.listed.extend(later.listed);
        self.numbers += later.numbers;
    }

    pub fn add(&mut self, from: Side, to: Side, len: usize) {
        let mut transfer = Transfer { from, to, len };
        self.numbers += len * to.width;
        if [from.place.space, to.place.space] == [Space::Heap; 2] && len * to.width <= LISTED {
            for (element, lane) in (0..len).flat_map(|e| (0..to.width).map(move |lane| (e, lane))) {
                let at = |side: Side| side.place.at + element * side.pitch + lane % side.width;
                self.listed.push([at(from) as u32, at(to) as u32]);
            }
            return;
        }
        if transfer.is_dense() {
            let [from, to] = [from, to].map(|side| Side::dense(side.place, 1));
            transfer = Transfer { from, to, len: len * transfer.to.width };
            if let Some(last) = self.transfers.last_mut().filter(|last| last.is_dense())
                && [last.from, last.to].map(|side| side.place.after(last.len))
                    == [from.place, to.place]
            {
                return last.len += transfer.len;
            }
        }
        self.transfers.push(transfer);
    }

    pub fn add_view(&mut self, memory: &mut Memory, view: &View, mut to: Side) {
        for &(key, run) in &view.0 {
            let width = if run.start.is_some() { memory.width(key) } else { to.width };
            let pitch = if run.repeats { 0 } else { width };
            self.add(Side { place: memory.start((key, run), width), pitch, width }, to, run.len);
            to.place = to.place.after(run.len * to.pitch);
        }
    }

    #[inline(always)]
    pub fn run(&self, heap: &mut [f64], constants: &[Arc<Numbers>], streams: &mut Streams) {
        for &[from, to] in &self.listed {
            heap[to as usize] = heap[from as usize];
        }
        self.transfers.iter().for_each(|transfer| transfer.run(heap, constants, streams));
    }
}
