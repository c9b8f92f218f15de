//! A compiled plan behind a safe interface.

use crate::arrays::Staged;
use crate::backend::{Backend, with_subnormals_as_zero};
use crate::counters;
use crate::error::Result;
use crate::graph::Id;
use crate::looped::{LINE, Looped};
use crate::tape::plan::{Plan, READ_STREAMS, STREAMS, Shape, place_of};
use std::ops::Range;
use std::sync::{Arc, Mutex};

pub(crate) struct Kernel {
    pub shape: Shape,
    pub strides: [usize; STREAMS],
    /// Primitives executed per turn.
    pub work: usize,
    /// Whether its lanes hold the rows of one member's products.
    pub is_packed: bool,
    code: Code,
    /// The frame range of each port's first element, by node. The ports are all that precedes the
    /// results.
    ports: Vec<Range<usize>>,
    results: usize,
    backward: bool,
    /// The memory of the last frame, with its constants in place.
    spare: Mutex<Aligned>,
}

enum Code {
    /// With the streams in use, and how far into each one turn reaches.
    Looped(Looped, Vec<(usize, usize)>),
    Staged(Staged),
}

impl Kernel {
    pub fn compile(plan: &Plan, shape: Shape, backend: Backend) -> Result<Arc<Self>> {
        let code = if plan.has_arrays() {
            Code::Staged(Staged::compile(plan, shape, backend)?)
        } else {
            let looped = Looped::compile(plan, shape, backend)?;
            let used = looped.reach.into_iter().enumerate().filter(|&(_, reach)| reach > 0);
            Code::Looped(looped, used.collect())
        };
        let (places, results, work) = match &code {
            Code::Looped(Looped { layout, work, .. }, _) => (&layout.ports, layout.results, *work),
            Code::Staged(staged) => (&staged.ports, staged.results, staged.work),
        };
        let mut ports = vec![0..0; places.keys().max().map_or(0, |id| id + 1)];
        places.iter().for_each(|(&id, range)| ports[id] = range.clone());
        counters::COMPILED.add(1);
        let (strides, backward, spare) = (plan.strides, plan.backward, Mutex::default());
        let is_packed = plan.is_packed;
        Ok(Arc::new(Self {
            shape,
            strides,
            work,
            is_packed,
            code,
            ports,
            results,
            backward,
            spare,
        }))
    }

    pub fn frame_len(&self) -> usize {
        match &self.code {
            Code::Looped(looped, _) => looped.frame_len(),
            Code::Staged(staged) => staged.frame_len(),
        }
    }

    /// Where in the frame an `element` of a port is.
    #[inline]
    fn port(&self, element: Id) -> Range<usize> {
        let (port, index) = place_of(element);
        let Range { start, end } = self.ports[port];
        start + index * (end - start)..end + index * (end - start)
    }

    /// Few enough turns to notice divergence or an interrupt soon, and enough to hide a call.
    pub fn piece_rows(&self) -> usize {
        ((1 << 17) / self.work.max(1)).clamp(8, 4096)
    }

    /// Whether its turns share their work with another core.
    pub fn has_large_products(&self) -> bool {
        matches!(&self.code, Code::Staged(staged) if staged.has_large_products())
    }

    pub fn reads(&self, stream: usize) -> bool {
        !matches!(&self.code, Code::Looped(looped, _) if looped.reach[stream] == 0)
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
            memory[..self.results].fill(0.0);
            return Frame { kernel: self.clone(), memory, turns: 0 };
        }
        let mut memory = Aligned::zeros(self.frame_len());
        match &self.code {
            Code::Looped(looped, _) => looped.place_constants(&mut memory),
            Code::Staged(staged) => staged.place_constants(&mut memory),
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
    #[inline]
    fn deref(&self) -> &[f64] {
        &self.numbers[self.range.clone()]
    }
}

impl std::ops::DerefMut for Aligned {
    #[inline]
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
    /// The lanes of an `element` of a fixed or carried port. Those of a uniform port must stay
    /// equal.
    #[inline]
    pub fn port(&self, id: Id) -> &[f64] {
        &self.memory[self.kernel.port(id)]
    }

    #[inline]
    pub fn port_mut(&mut self, id: Id) -> &mut [f64] {
        &mut self.memory[self.kernel.port(id)]
    }

    /// One lane of the ports so many places after `first`, among those of one width.
    #[inline]
    pub fn lane_after(&self, first: Id, places: [usize; 3], lane: usize) -> [f64; 3] {
        let first = self.kernel.port(first);
        let at = |place: usize| self.memory[first.start + place * first.len() + lane];
        [at(places[0]), at(places[1]), at(places[2])]
    }

    /// All lanes of some ports of one width that follow each other.
    #[inline]
    pub fn ports(&self, ids: &[Id]) -> &[f64] {
        let first = ids.first().map_or(0..0, |&id| self.kernel.port(id));
        &self.memory[first.start..][..ids.len() * first.len()]
    }

    /// Copies `count` ports of one width that follow each other in both frames. A port that is the
    /// same in all lanes is as wide as its kernel, so the two widths may differ.
    #[inline]
    pub fn copy_ports(&mut self, first: Id, source: &Frame, its_first: Id, count: usize) {
        let (to, from) = (self.kernel.port(first), source.kernel.port(its_first));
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
        with_subnormals_as_zero(|| match &self.kernel.code {
            Code::Looped(looped, _) => looped.interpret(&looped.layout.setup, &mut self.memory),
            Code::Staged(staged) => staged.prepare(&mut self.memory),
        });
    }

    /// Computes the plan's results, and returns them one after another with all their lanes.
    pub fn results(&mut self) -> &[f64] {
        match &self.kernel.code {
            Code::Looped(looped, _) => looped.interpret(&looped.layout.finish, &mut self.memory),
            Code::Staged(staged) => with_subnormals_as_zero(|| staged.finish(&mut self.memory)),
        }
        &self.memory[self.kernel.results..]
    }

    /// Runs the loop over the first `turns` strides of each stream. Returns how many turns it made,
    /// which are fewer if the plan's exit came true.
    pub fn run(&mut self, turns: usize, reads: &[&[f64]], writes: &mut [&mut [f64]]) -> usize {
        let Self { kernel, memory, .. } = self;
        let Some(last) = turns.checked_sub(1) else {
            return 0;
        };
        let (looped, used) = match &kernel.code {
            Code::Looped(looped, used) => (looped, used),
            Code::Staged(staged) => {
                let done = with_subnormals_as_zero(|| staged.run(memory, turns, reads, writes));
                self.turns += done;
                return done;
            }
        };
        let mut pointers = [std::ptr::null_mut::<f64>(); STREAMS];
        for &(stream, reach) in used {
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
            unsafe { looped.body.run(memory, &pointers, turns) }
        });
        self.turns += turns - undone;
        turns - undone
    }
}
