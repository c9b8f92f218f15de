//! Lowers the graph of a plan to tape primitives.

use super::math::emit;
use super::plan::{Plan, Port, Shape, Source};
use super::table::Table;
use super::{Prim, Ref, Tape, Value};
use crate::graph::{Graph, Id, Node, Op};
use rustc_hash::FxHashMap;
use std::ops::Range;

pub(super) struct Lowered {
    pub tape: Tape,
    /// `values[vector][node]`. A node that is the same in all lanes has one value for all vectors.
    pub values: Vec<Vec<Ref>>,
    /// The mask of the plan's exit, over all vectors.
    pub exit: Option<Ref>,
    /// Where in the frame the fixed and carried ports are.
    pub places: FxHashMap<Id, Range<usize>>,
    pub frame_len: usize,
}

pub(super) fn lower(plan: &Plan, shape: Shape) -> Lowered {
    let graph = &plan.graph;
    let roots =
        plan.turn_outputs().chain(plan.results.iter().copied()).chain(plan.ports.keys().copied());
    let needed = graph.needed(roots, |id| plan.ports.contains_key(&id));
    let mut tape = Tape::default();
    let mut values = vec![vec![0; graph.len()]; shape.vectors];
    let mut masks = values.clone();
    let mut places = FxHashMap::default();
    let mut frame_len = 0;
    for id in (0..graph.len()).filter(|&id| needed[id] && graph.size(id) == 1) {
        let port = plan.ports.get(&id);
        let start = frame_len;
        if let Some(port) = port.filter(|port| !matches!(port.source, Source::Load { .. })) {
            frame_len += if port.varying { shape.lanes() } else { shape.width };
            places.insert(id, start..frame_len);
        }
        for (vector, (values, masks)) in values.iter_mut().zip(&mut masks).enumerate() {
            values[id] = match (port, graph.node(id)) {
                (Some(port), _) => {
                    let shift = if port.varying { vector * shape.width } else { 0 };
                    let value = match port.source {
                        Source::Fixed => Value::Fixed(start + shift),
                        Source::Carried => Value::Carried(start + shift),
                        Source::Load { stream, offset } => {
                            Value::Load { stream, offset: offset + shift, splat: !port.varying }
                        }
                    };
                    tape.intern(value, port.varying)
                }
                (None, Node::Const(bits)) => tape.bits(bits),
                (None, Node::Input(_) | Node::Data(_)) => unreachable!("{id} is no number"),
                (None, Node::Apply(op, [table, x, _])) if op.looks_up() => {
                    let table = table_of(plan, table, shape, vector);
                    let look_up = if op == Op::Take { Tape::gather } else { Tape::search };
                    look_up(&mut tape, &table, values[x])
                }
                (None, Node::Apply(op, args)) => {
                    let known = Known { graph, values, masks };
                    let value = known.operation(&mut tape, op, args);
                    if op.is_predicate() {
                        masks[id] = value;
                        let tape = &mut tape;
                        emit!(tape, And(value, 1.0))
                    } else {
                        value
                    }
                }
            };
        }
    }
    let exit = plan.exit.and_then(|id| {
        let each = values.iter().zip(&masks);
        let each: Vec<Ref> = each
            .map(|(values, masks)| Known { graph, values, masks }.mask(&mut tape, id))
            .collect();
        each.into_iter().reduce(|a, b| tape.apply(Prim::Or, &[a, b]))
    });
    Lowered { tape, values, exit, places, frame_len }
}

/// A loop's only arrays are its tables: constants, or ports that are loaded.
fn table_of(plan: &Plan, id: Id, shape: Shape, vector: usize) -> Table {
    match (plan.graph.numbers_of(id), plan.ports.get(&id)) {
        (Some(numbers), _) => Table::Constant(numbers.clone()),
        (_, Some(&Port { source: Source::Load { stream, offset }, varying })) => {
            let (shift, pitch) =
                if varying { (vector * shape.width, shape.lanes()) } else { (0, 1) };
            Table::Stream { stream, offset: offset + shift, len: plan.graph.size(id), pitch }
        }
        _ => unreachable!("{id} is no table"),
    }
}

/// The nodes lowered so far.
struct Known<'a> {
    graph: &'a Graph,
    values: &'a [Ref],
    masks: &'a [Ref],
}

impl Known<'_> {
    fn mask(&self, tape: &mut Tape, id: Id) -> Ref {
        match self.graph.node(id) {
            Node::Apply(op, _) if op.is_predicate() => self.masks[id],
            _ => emit!(tape, Ne({ self.values[id] }, 0.0)),
        }
    }

    /// The value of an operation, or its mask if it is a predicate.
    fn operation(&self, tape: &mut Tape, op: Op, args: [Id; 3]) -> Ref {
        let [a, b, c] = args.map(|arg| self.values[arg]);
        match op {
            Op::Neg => tape.neg(a),
            Op::Abs => tape.abs(a),
            Op::Sqrt => emit!(tape, Sqrt(a)),
            Op::Floor => emit!(tape, Floor(a)),
            Op::Rint => emit!(tape, Rint(a)),
            Op::Exp => tape.exp(a),
            Op::Expm1 => tape.expm1(a),
            Op::Log => tape.log(a),
            Op::Log1p => tape.log1p(a),
            Op::Sin | Op::Cos | Op::Tan => tape.trigonometric(op, a),
            Op::Tanh => tape.tanh(a),
            Op::Sinh => tape.sinh(a),
            Op::Cosh => tape.cosh(a),
            Op::Atan => tape.atan(a),
            Op::Add => emit!(tape, Add(a, b)),
            Op::Sub => emit!(tape, Sub(a, b)),
            Op::Mul => emit!(tape, Mul(a, b)),
            Op::Div => emit!(tape, Div(a, b)),
            Op::Pow => tape.pow(a, b),
            Op::CopySign => {
                let size = tape.abs(a);
                tape.signed_like(size, b)
            }
            Op::Min => self.extremum(tape, Prim::Min, args),
            Op::Max => self.extremum(tape, Prim::Max, args),
            Op::Lt => emit!(tape, Lt(a, b)),
            Op::Le => emit!(tape, Le(a, b)),
            Op::Eq => emit!(tape, Eq(a, b)),
            Op::Ne => emit!(tape, Ne(a, b)),
            Op::Not => emit!(tape, Xor({ self.mask(tape, args[0]) }, { tape.bits(u64::MAX) })),
            Op::And => emit!(tape, And({ self.mask(tape, args[0]) }, { self.mask(tape, args[1]) })),
            Op::Or => emit!(tape, Or({ self.mask(tape, args[0]) }, { self.mask(tape, args[1]) })),
            Op::Select => match self.graph.matches(args[0], Op::Lt) {
                Some([low, high, _]) if [low, high] == args[1..] => emit!(tape, Min(b, c)),
                Some([low, high, _]) if [high, low] == args[1..] => emit!(tape, Max(b, c)),
                _ => emit!(tape, Select({ self.mask(tape, args[0]) }, b, c)),
            },
            Op::Fma => self.fma(tape, args),
            Op::Lane => tape.apply(Prim::Lane(self.lane(args[1])), &[a]),
            Op::Insert => tape.apply(Prim::Insert(self.lane(args[2])), &[a, b]),
            Op::Straddle => emit!(tape, Straddle(a, b)),
            Op::Weave => emit!(tape, Weave(a, b)),
            Op::Asin
            | Op::Acos
            | Op::Asinh
            | Op::Acosh
            | Op::Atanh
            | Op::Cbrt
            | Op::Erf
            | Op::Erfc
            | Op::Atan2
            | Op::Hypot
            | Op::Fmod => tape.apply(Prim::Call(op), &[a, b][..op.arity()]),
            _ => unreachable!("{op:?} works on arrays"),
        }
    }

    fn lane(&self, id: Id) -> u8 {
        self.graph.value(id).unwrap_or_default() as u8
    }

    /// NaN must pass through, or a saturation would hide a diverged state.
    /// The primitive passes on that of its second argument only.
    fn extremum(&self, tape: &mut Tape, prim: Prim, [a, b, _]: [Id; 3]) -> Ref {
        let is_number = |id| self.graph.value(id).is_some_and(|value| !value.is_nan());
        let (first, second) = if is_number(b) { (b, a) } else { (a, b) };
        let value = tape.apply(prim, &[self.values[first], self.values[second]]);
        if is_number(first) {
            return value;
        }
        let first = self.values[first];
        emit!(tape, Select(Ne(first, first), first, value))
    }

    fn fma(&self, tape: &mut Tape, args: [Id; 3]) -> Ref {
        let [(a, minus_a), (b, minus_b), (c, minus_c)] = args.map(|arg| {
            let (plain, minus) = self.graph.unsigned(arg);
            (self.values[plain], minus)
        });
        match (minus_a != minus_b, minus_c) {
            (false, false) => emit!(tape, Fma(a, b, c)),
            (false, true) => emit!(tape, Fms(a, b, c)),
            (true, _) => emit!(tape, Fnma(a, b, { self.values[args[2]] })),
        }
    }
}
