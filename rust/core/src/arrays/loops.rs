//! A fused loop, whose turns go along the elements of long arrays.
//!
//! Where an argument is made of several stretches, the same code runs once for each piece. If the
//! elements are in the lanes, a piece writes whole vectors. The next piece overwrites what went too
//! far, and the last has spare room behind it.

use super::fused::{Draft, Fused};
use super::memory::{Memory, Place};
use super::routines::PARTIAL_SUMS;
use super::schedule::is_fusable;
use super::values::{Value, Work};
use super::view::{Key, View};
use crate::backend::Backend;
use crate::error::Result;
use crate::graph::{Id, Op};
use crate::tape::plan::{Shape, Source, Store};
use rustc_hash::FxHashMap;

/// The elements at which the pieces of a group's loop start.
pub(super) fn cuts(values: &[Value], group: &[Key]) -> Vec<usize> {
    let (len, mut cuts) = (values[group[0]].len, vec![0]);
    for value in group.iter().map(|&key| &values[key]) {
        let along = value.args.iter().enumerate().filter(|&(i, _)| !value.is_table(i));
        cuts.extend(along.filter(|(_, view)| view.len() == len).flat_map(|(_, view)| view.ends()));
    }
    cuts.retain(|&cut| cut < len);
    cuts.sort_unstable();
    cuts.dedup();
    cuts
}

struct Builder<'a, 'b> {
    memory: &'a mut Memory<'b>,
    draft: Draft,
    cuts: Vec<usize>,
    /// How many elements a turn takes. If more than one, they are what the lanes hold.
    step: usize,
    len: usize,
    loaded: FxHashMap<(&'b View, bool), Id>,
}

impl<'b> Builder<'_, 'b> {
    /// Where it is in each piece, how far it moves in a turn, and whether it is a vector.
    fn course(&mut self, view: &View, is_table: bool) -> (Vec<Place>, usize, bool) {
        let width = view.keys().next().map_or(1, |key| self.memory.width(key));
        let (is_single, ends) = (is_table || view.len() < self.len, view.ends());
        let moves = !is_single && !view.repeats();
        let start = |&cut: &usize| {
            self.memory.start(view.from(&ends, if is_single { 0 } else { cut }), width)
        };
        let stride = if moves { width * self.step } else { 0 };
        (self.cuts.iter().map(start).collect(), stride, width > 1 || stride > 1)
    }

    fn load(&mut self, view: &'b View, is_table: bool) -> Id {
        if let Some(constant) = self.memory.constant(view, is_table, &mut self.draft.plan.graph) {
            return constant;
        }
        if let Some(&port) = self.loaded.get(&(view, is_table)) {
            return port;
        }
        let (starts, stride, is_vector) = self.course(view, is_table);
        let port =
            self.draft.load(&starts, stride, if is_table { view.len() } else { 1 }, is_vector);
        *self.loaded.entry((view, is_table)).or_insert(port)
    }

    /// Adds up each of the `terms` as the loop goes. The last piece masks the lanes beyond the end.
    fn add_up(&mut self, terms: impl Iterator<Item = (Id, Place)>) {
        let lanes = |cut: &usize| self.memory.first_lanes((self.len - cut).min(PARTIAL_SUMS));
        let masks = Vec::from_iter(self.cuts.iter().map(lanes));
        let mask = self.draft.load(&masks, 0, 1, true);
        for (term, total) in terms {
            let plan = &mut self.draft.plan;
            let (port, zero) = (plan.port(1, Source::Carried, true), plan.graph.constant(0.0));
            let term = plan.graph.apply_verbatim(Op::Select, &[mask, term, zero]);
            plan.updates.push((port, plan.graph.apply_verbatim(Op::Add, &[port, term])));
            self.draft.sums.push((port, total.at));
        }
    }
}

/// Computes a group of values. Those that are `stored` have their room. If it is one piece without
/// lanes, it may also compute `sums`: each the total of one of the group.
pub(super) fn compile(
    memory: &mut Memory,
    group: &[Key],
    [stored, sums]: [&[Key]; 2],
    (shape, backend): (Shape, Backend),
    frame_at: usize,
) -> Result<Fused> {
    let (values, width) = (memory.values, backend.width());
    let (len, mut cuts) = (values[group[0]].len, cuts(values, group));
    let (shape, step) = match values[group[0]].varying {
        true => (shape, 1),
        false => (Shape { width, vectors: PARTIAL_SUMS / width }, PARTIAL_SUMS),
    };
    cuts.extend((!sums.is_empty() && len % step > 0).then_some(len - len % step));
    let (draft, loaded) = Default::default();
    let mut builder = Builder { memory, draft, cuts, step, len, loaded };
    let mut nodes: FxHashMap<Key, Id> = FxHashMap::default();
    for &key in group {
        let Work::Element(op) = values[key].work else { unreachable!("only those are fused") };
        let arg = |(position, view): (usize, _)| {
            let made =
                View::keys(view).next().filter(|&arg| is_fusable(values, arg, key, position));
            let made = made.and_then(|arg| nodes.get(&arg).copied());
            made.unwrap_or_else(|| builder.load(view, values[key].is_table(position)))
        };
        let mut args = Vec::from_iter(values[key].args.iter().enumerate().map(arg));
        args.resize(op.arity(), args[args.len() - 1]);
        nodes.insert(key, builder.draft.plan.graph.apply_verbatim(op, &args));
    }
    for &key in stored {
        let (starts, stride, _) = builder.course(&View::whole(key, len), false);
        let (stream, offset) = builder.draft.locate(&starts, stride);
        let store = Store { value: nodes[&key], stream, offset, pitch: shape.lanes() };
        builder.draft.plan.stores.push(store);
    }
    if !sums.is_empty() {
        let term = |&key: &Key| (nodes[&values[key].args[0].0[0].0], builder.memory.place(key));
        let terms = Vec::from_iter(sums.iter().map(term));
        builder.add_up(terms.into_iter());
    }
    let ends = builder.cuts[1..].iter().chain([&len]);
    let turns = builder.cuts.iter().zip(ends).map(|(cut, end)| (end - cut).div_ceil(step));
    builder.draft.compile(turns.collect(), (shape, backend), frame_at)
}
