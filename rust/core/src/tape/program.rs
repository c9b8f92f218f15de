//! Splits a lowered plan into what runs before, in and after the loop, and lays out its frame.

use super::lower::{Lowered, lower};
use super::plan::{Plan, STREAMS, Shape};
use super::table::Table;
use super::{Prim, Ref, Tape, Value};
use crate::graph::Id;
use rustc_hash::FxHashMap;
use std::ops::Range;

/// One primitive from frame slots to a frame slot.
#[derive(Clone, Copy)]
pub(crate) struct SlotOp {
    pub prim: Prim,
    pub target: usize,
    pub args: [usize; 3],
}

#[derive(Clone, Copy)]
pub(crate) struct Write {
    pub value: Ref,
    pub stream: usize,
    pub offset: usize,
    pub scalar: bool,
}

/// The loop that a back end compiles. Its constants and hoisted values are `Value::Fixed`.
pub(crate) struct Body {
    pub width: usize,
    pub values: Vec<Value>,
    pub varying: Vec<bool>,
    pub tables: Vec<Table>,
    pub writes: Vec<Write>,
    /// (carried value, its successor). Successors are distinct, and each is a `Value::Apply`.
    pub updates: Vec<(Ref, Ref)>,
    /// A mask that ends the loop after its turn. It is a `Value::Apply`.
    pub exit: Option<Ref>,
    pub strides: [isize; STREAMS],
    /// From here on the frame is the back end's.
    pub scratch: usize,
}

impl Body {
    /// The body with just these values, which include all that they use, in this order.
    pub fn reordered(&self, order: &[Ref]) -> Body {
        let mut renumbered = vec![0; self.values.len()];
        order.iter().enumerate().for_each(|(new, &old)| renumbered[old] = new);
        let value = |&old: &Ref| match self.values[old] {
            Value::Apply(prim, args) => Value::Apply(prim, args.map(|arg| renumbered[arg])),
            leaf => leaf,
        };
        Body {
            values: order.iter().map(value).collect(),
            varying: order.iter().map(|&old| self.varying[old]).collect(),
            writes: self
                .writes
                .iter()
                .map(|&w| Write { value: renumbered[w.value], ..w })
                .collect(),
            updates: self.updates.iter().map(|&(a, b)| (renumbered[a], renumbered[b])).collect(),
            exit: self.exit.map(|old| renumbered[old]),
            tables: self.tables.clone(),
            ..*self
        }
    }

    /// How far into each stream one turn reads or writes.
    pub fn reach(&self) -> [usize; STREAMS] {
        let (mut reach, width) = ([0; STREAMS], |scalar| if scalar { 1 } else { self.width });
        let mut touch = |stream: usize, end: usize| reach[stream] = reach[stream].max(end);
        self.writes.iter().for_each(|w| touch(w.stream, w.offset + width(w.scalar)));
        for value in &self.values {
            if let Value::Load { stream, offset, splat } = *value {
                touch(stream, offset + width(splat));
            }
        }
        for table in &self.tables {
            if let Table::Stream { stream, offset, .. } = *table {
                touch(stream, offset + table.span(self.width));
            }
        }
        reach
    }
}

/// Everything about a compiled loop but the loop itself.
pub(crate) struct Layout {
    pub constants: Vec<(usize, f64)>,
    pub setup: Vec<SlotOp>,
    pub finish: Vec<SlotOp>,
    pub ports: FxHashMap<Id, Range<usize>>,
    /// Where the results start; they follow each other, with all their lanes.
    pub results: usize,
}

pub(crate) fn assemble(plan: &Plan, shape: Shape) -> (Layout, Body) {
    let Lowered { mut tape, values, exit, places, mut frame_len } = lower(plan, shape);
    let width = shape.width;
    let mut moving = moving_values(&tape);

    let mut updates = Vec::new();
    let mut taken = vec![false; tape.values.len()];
    for &(port, next) in &plan.updates {
        for values in &values[..places[&port].len() / width] {
            let mut next = values[next];
            if !moving[next] || taken[next] || tape.values[next].args().is_empty() {
                next = tape.push(Value::Apply(Prim::Copy, [next; 3]), tape.varying[next]);
                moving.push(true);
            } else {
                taken[next] = true;
            }
            updates.push((values[port], next));
        }
    }
    let exit = exit.map(|mask| {
        moving.push(true);
        tape.push(Value::Apply(Prim::Copy, [mask; 3]), tape.varying[mask])
    });
    let mut writes = Vec::new();
    for store in &plan.stores {
        let vectors = if store.pitch > 1 { shape.vectors } else { 1 };
        writes.extend((0..vectors).map(|vector| Write {
            value: values[vector][store.value],
            stream: store.stream,
            offset: store.offset + vector * width,
            scalar: store.pitch == 1,
        }));
    }
    let results: Vec<Ref> =
        (plan.results.iter()).flat_map(|&id| values.iter().map(move |values| values[id])).collect();
    let in_loop = needed(
        &tape,
        (updates.iter().flat_map(|&(old, new)| [old, new]))
            .chain(writes.iter().map(|w| w.value))
            .chain(exit),
    );
    let in_finish = needed(&tape, results.iter().copied());

    let mut layout = Layout {
        constants: Vec::new(),
        setup: Vec::new(),
        finish: Vec::new(),
        ports: places,
        results: frame_len,
    };
    frame_len += results.len() * width;
    let mut slots = vec![0; tape.values.len()];
    for (index, &value) in tape.values.iter().enumerate() {
        let hoisted = in_loop[index] && !moving[index];
        match value {
            Value::Fixed(slot) | Value::Carried(slot) => slots[index] = slot,
            _ if hoisted || in_finish[index] => {
                slots[index] = frame_len;
                frame_len += width;
            }
            _ => continue,
        }
        let target = slots[index];
        match value {
            Value::Const(bits) => layout.constants.push((target, f64::from_bits(bits))),
            Value::Apply(prim, args) => {
                let ops = if hoisted { &mut layout.setup } else { &mut layout.finish };
                ops.push(SlotOp { prim, target, args: args.map(|arg| slots[arg]) });
            }
            _ => {}
        }
    }
    layout.finish.extend(results.iter().enumerate().map(|(i, &value)| SlotOp {
        prim: Prim::Copy,
        target: layout.results + i * width,
        args: [slots[value]; 3],
    }));

    let direction = if plan.backward { -1 } else { 1 };
    let fixed =
        |index: usize| if moving[index] { tape.values[index] } else { Value::Fixed(slots[index]) };
    let body = Body {
        width,
        values: (0..tape.values.len()).map(fixed).collect(),
        varying: tape.varying,
        tables: tape.tables,
        writes,
        updates,
        exit,
        strides: plan.strides.map(|stride| direction * stride as isize),
        scratch: frame_len,
    };
    (layout, body.reordered(&Vec::from_iter((0..in_loop.len()).filter(|&index| in_loop[index]))))
}

fn moving_values(tape: &Tape) -> Vec<bool> {
    let mut moving: Vec<bool> = Vec::with_capacity(tape.values.len());
    for value in &tape.values {
        moving.push(match value {
            Value::Carried(_) | Value::Load { .. } => true,
            Value::Apply(Prim::Gather(table), _)
                if matches!(tape.tables[*table as usize], Table::Stream { .. }) =>
            {
                true
            }
            _ => value.args().iter().any(|&arg| moving[arg]),
        });
    }
    moving
}

fn needed(tape: &Tape, roots: impl Iterator<Item = Ref>) -> Vec<bool> {
    let mut marked = vec![false; tape.values.len()];
    roots.for_each(|root| marked[root] = true);
    for (index, value) in tape.values.iter().enumerate().rev() {
        if marked[index] {
            value.args().iter().for_each(|&arg| marked[arg] = true);
        }
    }
    marked
}
