//! A plan that has arrays. Each turn is a list of steps: fused loops, copies and routines.
//!
//! The loops are plans on numbers, which the back ends compile like any other. So the code, and the
//! time to make it, do not grow with the arrays. An array that is the same in all of the kernel's
//! lanes has its elements in the processor's lanes. Any other goes one element at a time.

mod build;
mod copies;
mod fused;
mod loops;
mod memory;
mod outer;
mod products;
mod routines;
mod schedule;
mod steps;
mod systems;
mod values;
mod view;
mod written_out;

pub(crate) use routines::MAX_ARRAY_LANES;

use crate::backend::Backend;
use crate::error::Result;
use crate::graph::Id;
use crate::graph::data::{Data, Numbers};
use crate::tape::plan::{Plan, STREAMS, Shape};
use copies::{Copies, Streams};
use fused::Fused;
use outer::OuterProducts;
use routines::{Operand, Routine};
use rustc_hash::FxHashMap;
use std::ops::Range;
use std::sync::Arc;

enum Step {
    Fused(Box<Fused>),
    Copies(Copies),
    Routine(Routine),
    /// The number of a queue, and the factors of an outer product for it.
    Queue(usize, [Operand; 2]),
}

impl Step {
    /// Roughly in primitives, for vectors of `width` numbers.
    fn work(&self, width: usize) -> usize {
        match self {
            Self::Fused(fused) => fused.work(),
            Self::Copies(copies) => copies.numbers / width,
            Self::Queue(_, [a, b]) => a.len * b.len / width,
            Self::Routine(Routine { data: Some(Data::Product(shape)), out, .. }) => {
                out.len * out.width * shape.inner / width
            }
            Self::Routine(Routine { args, .. }) => args[0].len,
        }
    }
}

/// Its frame is a heap of values, followed by the loops' own frames.
pub(crate) struct Staged {
    /// Where each port's first element is, and where the results start.
    pub ports: FxHashMap<Id, Range<usize>>,
    pub results: usize,
    pub work: usize,
    heap_len: usize,
    frames_len: usize,
    constants: Vec<Arc<Numbers>>,
    numbers: Vec<(usize, f64)>,
    setup: Vec<Step>,
    turn: Vec<Step>,
    finish: Vec<Step>,
    queues: Vec<OuterProducts>,
    exit: Range<usize>,
    strides: [usize; STREAMS],
    backward: bool,
}

impl Staged {
    pub fn compile(plan: &Plan, shape: Shape, backend: Backend) -> Result<Self> {
        build::build(plan, shape, backend)
    }

    pub fn frame_len(&self) -> usize {
        self.heap_len + self.frames_len
    }

    pub fn has_large_products(&self) -> bool {
        self.turn.iter().any(|step| matches!(step, Step::Routine(routine) if routine.is_large()))
    }

    fn loops(&self) -> impl Iterator<Item = &Fused> {
        let steps = self.setup.iter().chain(&self.turn).chain(&self.finish);
        steps.filter_map(|step| if let Step::Fused(fused) = step { Some(&**fused) } else { None })
    }

    pub fn place_constants(&self, frame: &mut [f64]) {
        self.numbers.iter().for_each(|&(at, value)| frame[at] = value);
        for Fused { looped, frame_at, .. } in self.loops() {
            let frame = &mut frame[self.heap_len + frame_at..];
            looped.place_constants(frame);
            crate::backend::with_subnormals_as_zero(|| {
                looped.interpret(&looped.layout.setup, frame)
            });
        }
    }

    fn take(&self, steps: &[Step], frame: &mut [f64], streams: &mut Streams) {
        assert!(frame.len() == self.frame_len() && frame.as_ptr().addr().is_multiple_of(64));
        let (heap, frames) = frame.split_at_mut(self.heap_len);
        for step in steps {
            match step {
                // SAFETY: every loop was checked against this heap and these constants when it was
                // built. The heap is whole lines, so the frames behind it are aligned too.
                Step::Fused(fused) => unsafe { fused.run(heap, frames, &self.constants) },
                Step::Copies(copies) => copies.run(heap, &self.constants, streams),
                Step::Routine(routine) => {
                    streams.from_end ^= routine.is_large();
                    routine.run(heap, &self.constants, streams.from_end);
                }
                Step::Queue(queue, factors) => {
                    self.queues[*queue].push(factors, heap, &self.constants)
                }
            }
        }
    }

    pub fn prepare(&self, frame: &mut [f64]) {
        self.take(&self.setup, frame, &mut Streams::default());
    }

    pub fn finish(&self, frame: &mut [f64]) {
        self.queues.iter().for_each(|queue| queue.flush(frame));
        self.take(&self.finish, frame, &mut Streams::default());
    }

    /// Returns how many turns it made.
    pub fn run(
        &self,
        frame: &mut [f64],
        turns: usize,
        reads: &[&[f64]],
        writes: &mut [&mut [f64]],
    ) -> usize {
        let mut streams = Streams { reads, writes, strides: &self.strides, ..Streams::default() };
        for done in 1..=turns {
            streams.turn = if self.backward { turns - done } else { done - 1 };
            self.take(&self.turn, frame, &mut streams);
            if frame[self.exit.clone()].iter().any(|&exit| exit != 0.0) {
                return done;
            }
        }
        turns
    }
}
