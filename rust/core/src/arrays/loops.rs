//! One fused loop: a plan on numbers, whose turns go along the elements of arrays.
//!
//! Where an argument is made of several stretches, the same code runs once for each piece. If the
//! elements are in the lanes, a piece writes whole vectors. The next piece overwrites what went too
//! far, and the last has spare room behind it.

use super::memory::{Memory, Place, Space};
use super::schedule::fusable;
use super::values::{Value, Work};
use super::view::{Key, View};
use crate::backend::Backend;
use crate::error::Result;
use crate::graph::Id;
use crate::graph::data::{Data, Numbers};
use crate::looped::Looped;
use crate::tape::plan::{Plan, STREAMS, Shape, Source, Store};
use rustc_hash::FxHashMap;
use std::sync::Arc;

pub(super) struct FusedLoop {
    pub looped: Looped,
    /// Where its own frame starts, among those of the loops.
    pub frame_at: usize,
    strides: [usize; STREAMS],
    n_streams: usize,
    /// For each piece: its turns, and where each stream starts.
    turns: Vec<usize>,
    starts: Vec<Place>,
}

/// Arguments that keep their distance from each other in all pieces.
struct Stream {
    stride: usize,
    /// In each piece: the space, and the distance from where it was in the first.
    course: Vec<(Space, isize)>,
    /// Where the lowest of them is in the first piece.
    lowest: usize,
}

struct Builder<'a, 'b> {
    memory: &'a mut Memory<'b>,
    plan: Plan,
    /// The elements with which the pieces start.
    cuts: Vec<usize>,
    /// How many elements a turn takes. If more than one, they are what the lanes hold.
    step: usize,
    len: usize,
    streams: Vec<Stream>,
    loaded: FxHashMap<(&'b View, bool), Id>,
}

impl<'b> Builder<'_, 'b> {
    /// The stream and the place in the first piece, and whether it is read as a vector.
    fn locate(&mut self, view: &View, is_table: bool) -> (usize, usize, bool) {
        let width = view.keys().next().map_or(1, |key| self.memory.width(key));
        let (is_single, ends) = (is_table || view.len() < self.len, view.ends());
        let moves = !is_single && !view.repeats();
        let start = |&cut: &usize| {
            self.memory.start(view.from(&ends, if is_single { 0 } else { cut }), width)
        };
        let starts = Vec::from_iter(self.cuts.iter().map(start));
        let (first, stride) = (starts[0].at, if moves { width * self.step } else { 0 });
        let course = starts.iter().map(|start| (start.space, start.at as isize - first as isize));
        let course = Vec::from_iter(course);
        let known = self.streams.iter().position(|s| (s.stride, &s.course) == (stride, &course));
        let stream = known.unwrap_or_else(|| {
            self.streams.push(Stream { stride, course, lowest: first });
            self.streams.len() - 1
        });
        self.streams[stream].lowest = self.streams[stream].lowest.min(first);
        (stream, first, width > 1 || moves && self.step > 1)
    }

    fn load(&mut self, view: &'b View, is_table: bool) -> Id {
        let only = view.keys().next().filter(|_| view.0.len() == 1);
        match only.map(|key| &self.memory.values[key].work) {
            Some(&Work::Number(value)) => return self.plan.graph.constant(value),
            Some(Work::Numbers(numbers)) if is_table && view.len() == numbers.values().len() => {
                return self.plan.graph.data(Data::Numbers(numbers.clone()));
            }
            _ => {}
        }
        if let Some(&port) = self.loaded.get(&(view, is_table)) {
            return port;
        }
        let (stream, offset, varying) = self.locate(view, is_table);
        let size = if is_table { view.len() } else { 1 };
        let port = self.plan.port(size, Source::Load { stream, offset }, varying);
        *self.loaded.entry((view, is_table)).or_insert(port)
    }

    /// Counts the offsets from each stream's lowest argument.
    fn rebase(&mut self) {
        for port in self.plan.ports.values_mut() {
            if let Source::Load { stream, offset } = &mut port.source {
                *offset -= self.streams[*stream].lowest;
            }
        }
        self.plan.stores.iter_mut().for_each(|s| s.offset -= self.streams[s.stream].lowest);
        self.streams.iter().enumerate().for_each(|(i, s)| self.plan.strides[i] = s.stride);
    }
}

impl FusedLoop {
    /// Computes a group of values. Those that are `stored` have their room.
    pub fn compile(
        memory: &mut Memory,
        (group, stored): (&[Key], &[Key]),
        (shape, backend): (Shape, Backend),
        frame_at: usize,
    ) -> Result<Self> {
        let values = memory.values;
        let (len, is_varying) =
            (values[group[0]].len, group.iter().any(|&key| values[key].varying));
        let (shape, step) = match (is_varying, len) {
            (true, _) => (shape, 1),
            (false, 1) => (Shape { width: backend.scalar_width(), vectors: 1 }, 1),
            (false, _) => (Shape { width: backend.width(), vectors: 1 }, backend.width()),
        };
        let is_table = |value: &Value, position: usize| matches!(value.work, Work::Element(op) if op.looks_up() && position == 0);
        let mut cuts = vec![0];
        for value in group.iter().map(|&key| &values[key]) {
            let along = value.args.iter().enumerate().filter(|&(i, _)| !is_table(value, i));
            cuts.extend(
                along.filter(|(_, view)| view.len() == len).flat_map(|(_, view)| view.ends()),
            );
        }
        cuts.retain(|&cut| cut < len);
        cuts.sort_unstable();
        cuts.dedup();

        let (plan, streams, loaded) = Default::default();
        let mut builder = Builder { memory, plan, cuts, step, len, streams, loaded };
        let mut nodes: FxHashMap<Key, Id> = FxHashMap::default();
        for &key in group {
            let Work::Element(op) = values[key].work else { unreachable!("only those are fused") };
            let arg = |(position, view)| {
                let made = fusable(values, key, position).and_then(|arg| nodes.get(&arg).copied());
                made.unwrap_or_else(|| builder.load(view, is_table(&values[key], position)))
            };
            let mut args = Vec::from_iter(values[key].args.iter().enumerate().map(arg));
            args.resize(op.arity(), args[args.len() - 1]);
            nodes.insert(key, builder.plan.graph.apply_verbatim(op, &args));
        }
        for &key in stored {
            let (stream, offset, is_vector) = builder.locate(&View::whole(key, len), false);
            let pitch = if is_vector { shape.lanes() } else { 1 };
            builder.plan.stores.push(Store { value: nodes[&key], stream, offset, pitch });
        }
        builder.rebase();

        let Builder { plan, cuts, streams, .. } = builder;
        let ends = cuts[1..].iter().chain([&len]);
        let turns =
            Vec::from_iter(cuts.iter().zip(ends).map(|(cut, end)| (end - cut).div_ceil(step)));
        let start = |piece: usize, stream: &Stream| {
            let (space, distance) = stream.course[piece];
            Place { space, at: stream.lowest.strict_add_signed(distance) }
        };
        let starts = (0..cuts.len()).flat_map(|piece| streams.iter().map(move |s| start(piece, s)));
        Ok(Self {
            looped: Looped::compile(&plan, shape, backend)?,
            frame_at,
            strides: plan.strides,
            n_streams: streams.len(),
            turns,
            starts: starts.collect(),
        })
    }

    fn pieces(&self) -> impl Iterator<Item = (&usize, &[Place])> {
        self.turns.iter().zip(self.starts.chunks_exact(self.n_streams))
    }

    pub fn work(&self) -> usize {
        self.turns.iter().sum::<usize>() * self.looped.work
    }

    /// Whether every turn of every piece stays within a heap of that length, or within its constant.
    pub fn stays_within(&self, heap_len: usize, constants: &[Arc<Numbers>]) -> bool {
        self.pieces().all(|(turns, starts)| {
            starts.iter().enumerate().all(|(stream, start)| {
                let end = start.at + (turns - 1) * self.strides[stream] + self.looped.reach[stream];
                match start.space {
                    Space::Heap => end <= heap_len,
                    Space::Constant(index) => end <= constants[index].padded().len(),
                    Space::Stream(_) => false,
                }
            })
        })
    }

    /// # Safety
    /// The loop `stays_within` the heap and the constants. `frames` is aligned to 64 bytes.
    #[inline(always)]
    pub unsafe fn run(&self, heap: &mut [f64], frames: &mut [f64], constants: &[Arc<Numbers>]) {
        let frame = &mut frames[self.frame_at..];
        let (heap, mut pointers) = (heap.as_mut_ptr(), [std::ptr::null_mut(); STREAMS]);
        for (&turns, starts) in self.pieces() {
            for (pointer, start) in pointers.iter_mut().zip(starts) {
                let base = match start.space {
                    Space::Constant(index) => constants[index].padded().as_ptr().cast_mut(),
                    _ => heap,
                };
                *pointer = base.wrapping_add(start.at);
            }
            // SAFETY: the loop's frame starts on a line, and lies within `frames`. The caller vouches
            // for the streams, and only values in the heap are stored to.
            unsafe { self.looped.body.run(frame, &pointers, turns) };
        }
    }
}
