//! One compiled loop over numbers, with the code before and after it.

use crate::backend::{Backend, Loop, interpreter};
use crate::error::{Result, ensure};
use crate::tape::plan::{Plan, STREAMS, Shape};
use crate::tape::program::{Layout, SlotOp, assemble};
use crate::tape::table::Table;

/// Offsets into frames and streams must fit the 32-bit displacements of machine code.
const MAX_OFFSET: usize = 1 << 27;
/// The numbers in a cache line.
pub(crate) const LINE: usize = 64 / size_of::<f64>();

pub(crate) struct Looped {
    pub layout: Layout,
    pub body: Box<dyn Loop>,
    /// How far into each stream one turn reaches.
    pub reach: [usize; STREAMS],
    /// Primitives executed per turn.
    pub work: usize,
    width: usize,
    /// The code holds the addresses of the constant ones.
    tables: Vec<Table>,
}

impl Looped {
    pub fn compile(plan: &Plan, shape: Shape, backend: Backend) -> Result<Self> {
        let (layout, body) = assemble(plan, shape);
        let (reach, largest) = (body.reach(), body.scratch + body.values.len() * shape.width);
        ensure!(
            reach.iter().chain(&plan.strides).chain([&largest]).all(|&len| len < MAX_OFFSET),
            "the model is too large to compile: {} operations per step",
            plan.turn_work()
        );
        Ok(Self {
            layout,
            body: backend.compile(&body)?,
            reach,
            work: body.values.iter().filter(|value| !value.args().is_empty()).count(),
            width: shape.width,
            tables: body.tables,
        })
    }

    /// In whole lines. The last lets scalar code read 16 bytes at the last slot.
    pub fn frame_len(&self) -> usize {
        self.body.frame_len().next_multiple_of(LINE) + LINE
    }

    pub fn place_constants(&self, frame: &mut [f64]) {
        for &(slot, value) in &self.layout.constants {
            frame[slot..slot + self.width].fill(value);
        }
    }

    /// Runs the layout's `setup` or `finish`.
    pub fn interpret(&self, ops: &[SlotOp], frame: &mut [f64]) {
        interpreter::run_ops(ops, frame, self.width, &self.tables);
    }
}
