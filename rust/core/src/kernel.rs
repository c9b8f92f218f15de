//! A compiled loop behind a safe interface.

use crate::backend::{Backend, Loop, interpreter, with_subnormals_as_zero};
use crate::counters;
use crate::error::{Result, ensure};
use crate::graph::Id;
use crate::tape::Value;
use crate::tape::plan::{Plan, READ_STREAMS, STREAMS, Shape};
use crate::tape::program::{Layout, assemble};
use std::ops::Range;
use std::sync::{Arc, Mutex};

/// Offsets into frames and streams must fit the 32-bit displacements of machine code.
const MAX_OFFSET: usize = 1 << 27;
const LINE: usize = 64 / size_of::<f64>();

pub(crate) struct Kernel {
    pub shape: Shape,
    pub strides: [usize; STREAMS],
    /// Primitives executed per turn.
    pub work: usize,
    layout: Layout,
    /// The frame range of each port, by node.
    ports: Vec<Range<usize>>,
    body: Box<dyn Loop>,
    /// The streams in use, and how far into each one turn reaches.
    reach: Vec<(usize, usize)>,
    backward: bool,
    /// The memory of the last frame, with its constants in place.
    spare: Mutex<Aligned>,
}

impl Kernel {
    pub fn compile(plan: &Plan, shape: Shape, backend: Backend) -> Result<Arc<Self>> {
        let (layout, body) = assemble(plan, shape);
        let mut reach = [0; STREAMS];
        let loads = body.values.iter().filter_map(|value| match *value {
            Value::Load { stream, offset, splat } => Some((stream, offset, splat)),
            _ => None,
        });
        let writes = body.writes.iter().map(|w| (w.stream, w.offset, w.scalar));
        for (stream, offset, scalar) in loads.chain(writes) {
            reach[stream] = reach[stream].max(offset + if scalar { 1 } else { shape.width });
        }
        let largest = body.scratch + body.values.len() * shape.width;
        ensure!(
            reach.iter().chain(&plan.strides).chain([&largest]).all(|&len| len < MAX_OFFSET),
            "the model is too large to compile: {} operations per step",
            body.values.len()
        );
        let mut ports = vec![0..0; layout.ports.keys().max().map_or(0, |id| id + 1)];
        layout.ports.iter().for_each(|(&id, range)| ports[id] = range.clone());
        counters::COMPILED.add(1);
        Ok(Arc::new(Self {
            shape,
            strides: plan.strides,
            work: body.values.iter().filter(|value| !value.args().is_empty()).count(),
            body: backend.compile(&body)?,
            layout,
            ports,
            reach: reach.into_iter().enumerate().filter(|&(_, reach)| reach > 0).collect(),
            backward: plan.backward,
            spare: Mutex::default(),
        }))
    }

    pub fn frame_len(&self) -> usize {
        self.body.frame_len()
    }

    /// Few enough turns to notice divergence or an interrupt soon, and enough to hide a call.
    pub fn piece_rows(&self) -> usize {
        ((1 << 17) / self.work.max(1)).clamp(8, 4096)
    }

    /// Numbers that each turn writes to output `index`.
    pub fn written(&self, index: usize) -> usize {
        self.strides[READ_STREAMS + index]
    }

    /// Working memory for one run, with every port at zero.
    pub fn frame(self: &Arc<Self>) -> Frame {
        let mut memory =
            self.spare.try_lock().map(|mut spare| std::mem::take(&mut *spare)).unwrap_or_default();
        if !memory.is_empty() {
            // The ports are all that precedes the results.
            memory[..self.layout.results].fill(0.0);
            return Frame { kernel: self.clone(), memory, turns: 0 };
        }
        // The extra line lets scalar code read 16 bytes at the last slot.
        let mut memory = Aligned::zeros(self.body.frame_len() + LINE);
        for &(slot, value) in &self.layout.constants {
            memory[slot..slot + self.shape.width].fill(value);
        }
        Frame { kernel: self.clone(), memory, turns: 0 }
    }
}

/// Numbers that start on a cache line.
#[derive(Default)]
pub(crate) struct Aligned {
    numbers: Vec<f64>,
    range: Range<usize>,
}

impl Aligned {
    pub fn zeros(len: usize) -> Self {
        if len == 0 {
            return Self::default();
        }
        let numbers = vec![0.0; len + LINE];
        let start = (numbers.as_ptr() as usize).wrapping_neg() % 64 / size_of::<f64>();
        Self { numbers, range: start..start + len }
    }
}

impl std::ops::Deref for Aligned {
    type Target = [f64];
    fn deref(&self) -> &[f64] {
        &self.numbers[self.range.clone()]
    }
}

impl std::ops::DerefMut for Aligned {
    fn deref_mut(&mut self) -> &mut [f64] {
        &mut self.numbers[self.range.clone()]
    }
}

pub(crate) struct Frame {
    pub kernel: Arc<Kernel>,
    memory: Aligned,
    /// Turns run so far. They are counted at the end, since the counter is shared.
    turns: usize,
}

impl Drop for Frame {
    fn drop(&mut self) {
        counters::OPERATIONS.add(self.turns * self.kernel.work * self.kernel.shape.width);
        if let Ok(mut spare) = self.kernel.spare.try_lock() {
            std::mem::swap(&mut *spare, &mut self.memory);
        }
    }
}

impl Frame {
    /// The lanes of a fixed or carried port. Those of a uniform port must stay equal.
    pub fn port(&self, id: Id) -> &[f64] {
        &self.memory[self.kernel.ports[id].clone()]
    }

    pub fn port_mut(&mut self, id: Id) -> &mut [f64] {
        &mut self.memory[self.kernel.ports[id].clone()]
    }

    /// Copies `count` ports of one width that follow each other in both frames. A port that is the
    /// same in all lanes is as wide as its kernel, so the two widths may differ.
    #[inline]
    pub fn copy_ports(&mut self, first: Id, source: &Frame, its_first: Id, count: usize) {
        let (to, from) = (&self.kernel.ports[first], &source.kernel.ports[its_first]);
        let target = &mut self.memory[to.start..][..count * to.len()];
        let values = &source.memory[from.start..][..count * from.len()];
        if to.len() == from.len() {
            return target.copy_from_slice(values);
        }
        for (port, value) in target.chunks_mut(to.len()).zip(values.chunks(from.len())) {
            port.fill(value[0]);
        }
    }

    /// Computes what depends on the fixed ports alone. Call it after setting them.
    pub fn prepare(&mut self) {
        let Kernel { layout, shape, .. } = &*self.kernel;
        with_subnormals_as_zero(|| {
            interpreter::run_ops(&layout.setup, &mut self.memory, shape.width);
        });
    }

    /// Computes the plan's results, and returns them one after another with all their lanes.
    pub fn results(&mut self) -> &[f64] {
        let Kernel { layout, shape, .. } = &*self.kernel;
        interpreter::run_ops(&layout.finish, &mut self.memory, shape.width);
        &self.memory[layout.results..]
    }

    /// Runs the loop over the first `turns` strides of each stream. Returns how many turns it made,
    /// which are fewer if the plan's exit came true.
    pub fn run(&mut self, turns: usize, reads: &[&[f64]], writes: &mut [&mut [f64]]) -> usize {
        let Self { kernel, memory, .. } = self;
        let Some(last) = turns.checked_sub(1) else {
            return 0;
        };
        let mut pointers = [std::ptr::null_mut::<f64>(); STREAMS];
        for &(stream, reach) in &kernel.reach {
            let (pointer, len) = match stream.checked_sub(READ_STREAMS) {
                None => (reads[stream].as_ptr().cast_mut(), reads[stream].len()),
                Some(index) => (writes[index].as_mut_ptr(), writes[index].len()),
            };
            let last_turn = last.saturating_mul(kernel.strides[stream]);
            assert!(last_turn.saturating_add(reach) <= len, "stream {stream} is short");
            pointers[stream] = pointer.wrapping_add(if kernel.backward { last_turn } else { 0 });
        }
        let undone = with_subnormals_as_zero(|| {
            // SAFETY: the frame is aligned and was sized for this body, each stream was just
            // checked against the body's reach, and only the `writes` are stored to.
            unsafe { kernel.body.run(memory, &pointers, turns) }
        });
        self.turns += turns - undone;
        turns - undone
    }
}
