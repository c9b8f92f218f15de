//! A piece of generated code within a turn: a plan on numbers, which reads and writes the heap.

use super::memory::{Place, Space};
use super::routines::{PARTIAL_SUMS, combined};
use crate::backend::Backend;
use crate::error::Result;
use crate::graph::Id;
use crate::graph::data::Numbers;
use crate::looped::Looped;
use crate::tape::plan::{Plan, STREAMS, Shape, Source};
use std::sync::Arc;

pub(super) struct Fused {
    pub looped: Looped,
    /// Where its own frame starts, among those of all such steps.
    pub frame_at: usize,
    strides: [usize; STREAMS],
    n_streams: usize,
    /// It runs once for each piece: so many turns, with each stream from its start.
    turns: Vec<usize>,
    starts: Vec<Place>,
    /// For each sum along the loop: where its partial sums are in the frame, and its place in the heap.
    sums: Vec<[usize; 2]>,
}

/// Arguments that keep their distance from each other in all pieces.
struct Stream {
    stride: usize,
    /// In each piece: the space, and the distance from where it was in the first.
    course: Vec<(Space, isize)>,
    /// Where the lowest of them is in the first piece.
    lowest: usize,
}

#[derive(Default)]
pub(super) struct Draft {
    /// Until it is compiled, its offsets count from the start of their space.
    pub plan: Plan,
    streams: Vec<Stream>,
    /// Each port of partial sums, and the place of their total.
    pub sums: Vec<(Id, usize)>,
}

impl Draft {
    /// The stream and the offset for something that has these `starts` in the pieces.
    pub fn locate(&mut self, starts: &[Place], stride: usize) -> (usize, usize) {
        let first = starts[0].at;
        let course = starts.iter().map(|start| (start.space, start.at as isize - first as isize));
        let course = Vec::from_iter(course);
        let known = self.streams.iter().position(|s| (s.stride, &s.course) == (stride, &course));
        let stream = known.unwrap_or_else(|| {
            self.streams.push(Stream { stride, course, lowest: first });
            self.streams.len() - 1
        });
        self.streams[stream].lowest = self.streams[stream].lowest.min(first);
        (stream, first)
    }

    pub fn load(&mut self, starts: &[Place], stride: usize, size: usize, is_vector: bool) -> Id {
        let (stream, offset) = self.locate(starts, stride);
        self.plan.port(size, Source::Load { stream, offset }, is_vector)
    }

    pub fn compile(
        self,
        turns: Vec<usize>,
        (shape, backend): (Shape, Backend),
        frame_at: usize,
    ) -> Result<Fused> {
        let Self { mut plan, streams, sums } = self;
        for port in plan.ports.values_mut() {
            if let Source::Load { stream, offset } = &mut port.source {
                *offset -= streams[*stream].lowest;
            }
        }
        plan.stores.iter_mut().for_each(|store| store.offset -= streams[store.stream].lowest);
        streams.iter().enumerate().for_each(|(index, stream)| plan.strides[index] = stream.stride);
        let start = |piece: usize, stream: &Stream| {
            let (space, distance) = stream.course[piece];
            Place { space, at: stream.lowest.strict_add_signed(distance) }
        };
        let starts =
            (0..turns.len()).flat_map(|piece| streams.iter().map(move |s| start(piece, s)));
        let (starts, looped) = (starts.collect(), Looped::compile(&plan, shape, backend)?);
        let sums = sums.iter().map(|(port, at)| [looped.layout.ports[port].start, *at]).collect();
        let (strides, n_streams) = (plan.strides, streams.len());
        Ok(Fused { looped, frame_at, strides, n_streams, turns, starts, sums })
    }
}

impl Fused {
    pub fn work(&self) -> usize {
        self.turns.iter().sum::<usize>() * self.looped.work
    }

    /// Whether every turn of every piece stays within a heap of that length, or within its constant.
    pub fn stays_within(&self, heap_len: usize, constants: &[Arc<Numbers>]) -> bool {
        self.starts.iter().enumerate().all(|(index, start)| {
            let (turns, stream) = (self.turns[index / self.n_streams], index % self.n_streams);
            let end = start.at + (turns - 1) * self.strides[stream] + self.looped.reach[stream];
            match start.space {
                Space::Heap => end <= heap_len,
                Space::Constant(index) => end <= constants[index].padded().len(),
                Space::Stream(_) => false,
            }
        })
    }

    /// # Safety
    /// It `stays_within` the heap and the constants. `frames` is aligned to 64 bytes.
    #[inline(always)]
    pub unsafe fn run(&self, heap: &mut [f64], frames: &mut [f64], constants: &[Arc<Numbers>]) {
        let (frame, mut starts) = (&mut frames[self.frame_at..], self.starts.iter());
        let (base, mut pointers) = (heap.as_mut_ptr(), [std::ptr::null_mut(); STREAMS]);
        for &turns in &self.turns {
            for (pointer, start) in pointers[..self.n_streams].iter_mut().zip(&mut starts) {
                let base = match start.space {
                    Space::Constant(index) => constants[index].padded().as_ptr().cast_mut(),
                    _ => base,
                };
                *pointer = base.wrapping_add(start.at);
            }
            // SAFETY: its frame starts on a line, and lies within `frames`. The caller vouches for
            // the streams, and only values in the heap are stored to.
            unsafe { self.looped.body.run(frame, &pointers, turns) };
        }
        for &[slot, at] in &self.sums {
            let partial = &mut frame[slot..slot + PARTIAL_SUMS];
            heap[at] = combined(std::array::from_fn(|i| partial[i]), |a, b| a + b);
            partial.fill(0.0);
        }
    }
}
