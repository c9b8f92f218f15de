//! The gradient of a matrix is a sum of outer products, one for each step. Added one by one, each
//! would read and write the whole matrix. So their factors queue up, and go in as one product.

use super::copies::{Side, Streams, Transfer};
use super::memory::{Memory, Place};
use super::routines::{Operand, Routine};
use crate::graph::data::{Data, Form, Numbers, Product};
use std::sync::Arc;

/// The terms that wait at most. They are added in order, so their number changes no result.
const QUEUED: usize = 64;

pub(super) struct OuterProducts {
    /// On the queues.
    routine: Routine,
    shape: Product,
    /// Where in the heap the length of the queues is, which a new frame sets to zero.
    count_at: usize,
}

impl OuterProducts {
    pub fn shape_of(routine: &Routine) -> Option<Product> {
        let Some(Data::Product(shape)) = routine.data else {
            return None;
        };
        let is_outer = shape.form == Form::LeftTransposed && shape.inner == 1;
        (is_outer && routine.out.width == 1).then_some(shape)
    }

    pub fn new(memory: &mut Memory, first: &Routine, shape: Product, count_at: usize) -> Self {
        let args = first.args.map(|Operand { len, .. }| Operand {
            place: Place::heap(memory.reserve_array(QUEUED * len, 1)),
            len: QUEUED * len,
            width: 1,
        });
        Self { routine: Routine { args, data: None, ..*first }, shape, count_at }
    }

    /// Whether it can take this term too.
    pub fn serves(&self, term: &Routine) -> bool {
        self.routine.out.place == term.out.place && Self::shape_of(term) == Some(self.shape)
    }

    pub fn push(&self, factors: &[Operand; 2], heap: &mut [f64], constants: &[Arc<Numbers>]) {
        let count = heap[self.count_at] as usize;
        for (factor, queue) in factors.iter().zip(&self.routine.args) {
            let to = queue.place.after(count * factor.len);
            let [from, to] = [factor.place, to].map(|place| Side::dense(place, 1));
            Transfer { from, to, len: factor.len }.run(heap, constants, &mut Streams::default());
        }
        heap[self.count_at] += 1.0;
        if count + 1 == QUEUED {
            self.flush(heap);
        }
    }

    pub fn flush(&self, heap: &mut [f64]) {
        let inner = std::mem::take(&mut heap[self.count_at]) as usize;
        if inner > 0 {
            let data = Some(Data::Product(Product { inner, ..self.shape }));
            Routine { data, ..self.routine }.run(heap, &[], false);
        }
    }
}
