//! The reference back end. It also runs the code before and after every compiled loop.

use super::Loop;
use crate::graph::element_at;
use crate::tape::plan::STREAMS;
use crate::tape::program::{Body, SlotOp, Write};
use crate::tape::table::Table;
use crate::tape::{Prim, Value};

/// Gives the numbers of one of the tables.
type Reader<'a> = &'a dyn Fn(&'a Table) -> &'a [f64];

/// For the code before and after a loop, which looks into constant tables only.
pub(crate) fn run_ops(ops: &[SlotOp], frame: &mut [f64], width: usize, tables: &[Table]) {
    run_with(
        ops,
        frame,
        width,
        (tables, &|table| match table {
            Table::Constant(numbers) => numbers.values(),
            Table::Stream { .. } => unreachable!("only a loop has streams"),
        }),
    );
}

fn run_with<'a>(
    ops: &[SlotOp],
    frame: &mut [f64],
    width: usize,
    tables: (&'a [Table], Reader<'a>),
) {
    super::vectorised(
        #[inline(always)]
        || match width {
            1 => run_lanes::<1>(ops, frame, tables),
            2 => run_lanes::<2>(ops, frame, tables),
            4 => run_lanes::<4>(ops, frame, tables),
            _ => run_lanes::<8>(ops, frame, tables),
        },
    );
}

#[inline(always)]
fn run_lanes<'a, const W: usize>(
    ops: &[SlotOp],
    frame: &mut [f64],
    (tables, read): (&'a [Table], Reader<'a>),
) {
    let (slots, _) = frame.as_chunks_mut::<W>();
    for &SlotOp { prim, target, args: [a, b, c] } in ops {
        slots[target / W] = if let Prim::Gather(table) = prim {
            let (table, indices) = (&tables[table as usize], slots[a / W]);
            let (numbers, lane_step) = (read(table), usize::from(table.is_varying()));
            std::array::from_fn(|lane| {
                numbers[element_at(indices[lane], table.len()) * table.pitch() + lane * lane_step]
            })
        } else {
            prim.evaluate(slots[a / W], slots[b / W], slots[c / W])
        };
    }
}

pub(super) struct Interpreted {
    width: usize,
    loads: Vec<(usize, Value)>,
    ops: Vec<SlotOp>,
    tables: Vec<Table>,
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
            tables: body.tables.clone(),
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
            run_with(
                &self.ops,
                frame,
                width,
                (&self.tables, &|table| match *table {
                    Table::Constant(ref numbers) => numbers.values(),
                    // SAFETY: the caller promises that the stream covers the table, and nothing is
                    // stored until the operations have run.
                    Table::Stream { stream, offset, .. } => unsafe {
                        std::slice::from_raw_parts(at(stream, offset), table.span(width))
                    },
                }),
            );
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
