//! The reference back end. It also runs the code before and after every compiled loop.

use super::Loop;
use crate::tape::Value;
use crate::tape::plan::STREAMS;
use crate::tape::program::{Body, SlotOp, Write};

pub(crate) fn run_ops(ops: &[SlotOp], frame: &mut [f64], width: usize) {
    #[cfg(target_arch = "x86_64")]
    if super::x86::is_available(false) {
        #[target_feature(enable = "avx2,fma")]
        fn with_fma(ops: &[SlotOp], frame: &mut [f64], width: usize) {
            dispatch(ops, frame, width);
        }
        // SAFETY: the processor has both features.
        return unsafe { with_fma(ops, frame, width) };
    }
    dispatch(ops, frame, width);
}

#[inline(always)]
fn dispatch(ops: &[SlotOp], frame: &mut [f64], width: usize) {
    match width {
        1 => run_lanes::<1>(ops, frame),
        2 => run_lanes::<2>(ops, frame),
        4 => run_lanes::<4>(ops, frame),
        _ => run_lanes::<8>(ops, frame),
    }
}

#[inline(always)]
fn run_lanes<const W: usize>(ops: &[SlotOp], frame: &mut [f64]) {
    let (slots, _) = frame.as_chunks_mut::<W>();
    for &SlotOp { prim, target, args: [a, b, c] } in ops {
        slots[target / W] = prim.evaluate(slots[a / W], slots[b / W], slots[c / W]);
    }
}

pub(super) struct Interpreted {
    width: usize,
    loads: Vec<(usize, Value)>,
    ops: Vec<SlotOp>,
    /// With frame slots as values.
    writes: Vec<Write>,
    /// (target slot, source slot)
    updates: Vec<(usize, usize)>,
    exit: Option<usize>,
    strides: [isize; STREAMS],
    frame_len: usize,
}

impl Interpreted {
    pub fn new(body: &Body) -> Self {
        let (mut slots, mut loads, mut ops) = (Vec::new(), Vec::new(), Vec::new());
        let mut frame_len = body.scratch;
        for &value in &body.values {
            let target = frame_len;
            match value {
                Value::Fixed(slot) | Value::Carried(slot) => {
                    slots.push(slot);
                    continue;
                }
                Value::Apply(prim, args) => {
                    ops.push(SlotOp { prim, target, args: args.map(|arg| slots[arg]) });
                }
                _ => loads.push((target, value)),
            }
            slots.push(target);
            frame_len += body.width;
        }
        Self {
            width: body.width,
            loads,
            ops,
            writes: Vec::from_iter(
                body.writes.iter().map(|&w| Write { value: slots[w.value], ..w }),
            ),
            updates: Vec::from_iter(
                body.updates.iter().map(|&(old, new)| (slots[old], slots[new])),
            ),
            exit: body.exit.map(|mask| slots[mask]),
            strides: body.strides,
            frame_len,
        }
    }
}

impl Loop for Interpreted {
    fn frame_len(&self) -> usize {
        self.frame_len
    }

    unsafe fn run(&self, frame: &mut [f64], streams: &[*mut f64; STREAMS], turns: usize) -> usize {
        let width = self.width;
        for turn in 0..turns as isize {
            let at = |stream: usize, offset: usize| {
                streams[stream].wrapping_offset(turn * self.strides[stream] + offset as isize)
            };
            for &(slot, load) in &self.loads {
                if let Value::Load { stream, offset, splat } = load {
                    for lane in 0..width {
                        // SAFETY: the caller promises that the stream covers each load.
                        frame[slot + lane] =
                            unsafe { *at(stream, offset + if splat { 0 } else { lane }) };
                    }
                }
            }
            run_ops(&self.ops, frame, width);
            for write in &self.writes {
                for lane in 0..if write.scalar { 1 } else { width } {
                    // SAFETY: the caller promises that the stream covers each store.
                    unsafe { *at(write.stream, write.offset + lane) = frame[write.value + lane] };
                }
            }
            for &(target, source) in &self.updates {
                frame.copy_within(source..source + width, target);
            }
            if self.exit.is_some_and(|at| frame[at..at + width].iter().any(|m| m.to_bits() != 0)) {
                return turns - 1 - turn as usize;
            }
        }
        0
    }
}
