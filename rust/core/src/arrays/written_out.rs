//! Straight-line code for numbers and short arrays. A loop over so few elements would spend its time
//! on starting, and on waiting for memory.
//!
//! Where vectors have four lanes, an array without lanes of its own lies across them, and a shift
//! moves between registers. Any other array has a node for each element.

use super::fused::{Draft, Fused};
use super::memory::Memory;
use super::routines::{PARTIAL_SUMS, combined};
use super::values::{Value, Work};
use super::view::{Key, View};
use crate::backend::Backend;
use crate::error::Result;
use crate::graph::data::Data;
use crate::graph::map::{Map, Run};
use crate::graph::{Id, Op};
use crate::tape::plan::{Shape, Store};
use rustc_hash::FxHashMap;

const LANES: usize = 4;
/// Values are computed when they are needed, so that few wait in registers. At this depth they are
/// computed at once, which bounds the recursion.
const MOST_DEFERRED: usize = 24;

struct Builder<'a, 'b> {
    memory: &'a mut Memory<'b>,
    values: &'b [Value],
    draft: Draft,
    has_vectors: bool,
    /// The values that this step computes, and the length of the chain of them that each ends.
    depths: FxHashMap<Key, usize>,
    /// By the value, its first element, and whether it is a vector of elements.
    known: FxHashMap<(Key, usize, bool), Id>,
}

impl Builder<'_, '_> {
    fn apply(&mut self, op: Op, args: &[Id]) -> Id {
        self.draft.plan.graph.apply_verbatim(op, args)
    }

    fn constant(&mut self, value: f64) -> Id {
        self.draft.plan.graph.constant(value)
    }

    fn is_across_lanes(&self, key: Key) -> bool {
        let Value { ref work, len, varying, .. } = self.values[key];
        self.has_vectors
            && len > 1
            && !varying
            && !matches!(work, Work::Routine(..) if self.depths.contains_key(&key))
    }

    /// One element of a value, or a vector of them from a multiple of `LANES` on.
    fn part(&mut self, key: Key, first: usize, is_vector: bool) -> Id {
        if let Some(&known) = self.known.get(&(key, first, is_vector)) {
            return known;
        }
        let node = match &self.values[key].work {
            &Work::Number(value) => self.constant(value),
            Work::Numbers(numbers) if !is_vector => self.constant(numbers.values()[first]),
            _ if !self.depths.contains_key(&key) => {
                let start = self.memory.start((key, Run::along(first, 1)), 1);
                self.draft.load(&[start], 0, 1, is_vector || self.values[key].varying)
            }
            _ if !is_vector && self.is_across_lanes(key) => {
                let args = [
                    self.part(key, first / LANES * LANES, true),
                    self.constant((first % LANES) as f64),
                ];
                self.apply(Op::Lane, &args)
            }
            &Work::Element(op) => self.element_by_element(key, op, first, is_vector),
            Work::Routine(_, Some(Data::Map(map))) => {
                self.collected(&self.values[key].args[0], map, first)
            }
            _ => unreachable!("only those are written out"),
        };
        *self.known.entry((key, first, is_vector)).or_insert(node)
    }

    fn element_by_element(&mut self, key: Key, op: Op, first: usize, is_vector: bool) -> Id {
        let value = &self.values[key];
        let arg = |(position, view): (usize, &View)| match view.len() {
            _ if value.is_table(position) => self.table(view),
            1 => self.element(view, 0),
            len if is_vector => self.vector(view, first, LANES.min(len - first)),
            _ => self.element(view, first),
        };
        let mut args = Vec::from_iter(value.args.iter().enumerate().map(arg));
        args.resize(op.arity(), args[args.len() - 1]);
        self.apply(op, &args)
    }

    fn table(&mut self, view: &View) -> Id {
        self.memory.constant(view, true, &mut self.draft.plan.graph).unwrap_or_else(|| {
            let (start, is_varying) =
                (self.memory.start(view.0[0], 1), self.values[view.0[0].0].varying);
            self.draft.load(&[start], 0, view.len(), is_varying)
        })
    }

    fn element(&mut self, view: &View, place: usize) -> Id {
        match view.from(&view.ends(), place) {
            (key, Run { start: Some(start), .. }) => self.part(key, start, false),
            _ => self.constant(0.0),
        }
    }

    /// Some elements in the first lanes. The other lanes hold anything.
    fn vector(&mut self, view: &View, first: usize, count: usize) -> Id {
        let stretches = view.picked(&Map::new([Run::along(first, count)], view.len())).0;
        let (mut vector, mut lane) = (None, 0);
        for (key, run) in stretches {
            let nodes = match run.start {
                None => vec![self.constant(0.0); run.len],
                Some(start) if run.len > 1 && !run.repeats && self.is_across_lanes(key) => {
                    vec![self.shifted(key, start, lane, run.len); run.len]
                }
                Some(_) => {
                    (0..run.len).flat_map(|i| run.at(i)).map(|i| self.part(key, i, false)).collect()
                }
            };
            for node in nodes {
                let (whole, place) =
                    (*vector.get_or_insert((node, node)), self.constant(lane as f64));
                if node != whole.0 {
                    vector = Some((whole.0, self.apply(Op::Insert, &[whole.1, node, place])));
                }
                lane += 1;
            }
        }
        vector.expect("a vector has an element").1
    }

    /// A vector that has `count` elements from `start` on in its lanes from `lane` on.
    fn shifted(&mut self, key: Key, start: usize, lane: usize, count: usize) -> Id {
        let [low, high] =
            [start, start + count - 1].map(|i| self.part(key, i / LANES * LANES, true));
        let middle = self.apply(Op::Straddle, &[low, high]);
        match (start + LANES - lane) % LANES {
            0 => low,
            1 => self.apply(Op::Weave, &[low, middle]),
            2 => middle,
            _ => self.apply(Op::Weave, &[middle, high]),
        }
    }

    /// One element of `Op::Collect`, in the order of the routine.
    fn collected(&mut self, terms: &View, map: &Map, place: usize) -> Id {
        let (mut sum, mut first) = (None, 0);
        for run in &map.runs {
            let term = match run.start {
                Some(start) if run.repeats && start == place => {
                    Some(self.total(terms, first, run.len))
                }
                Some(start) if !run.repeats && (start..start + run.len).contains(&place) => {
                    Some(self.element(terms, first + place - start))
                }
                _ => None,
            };
            (sum, first) = (self.added(sum, term), first + run.len);
        }
        sum.unwrap_or_else(|| self.constant(0.0))
    }

    fn added(&mut self, a: Option<Id>, b: Option<Id>) -> Option<Id> {
        if let (Some(a), Some(b)) = (a, b) { Some(self.apply(Op::Add, &[a, b])) } else { a.or(b) }
    }

    fn total(&mut self, terms: &View, first: usize, len: usize) -> Id {
        let is_uniform = terms.keys().all(|key| !self.values[key].varying);
        let in_vectors = if self.has_vectors && is_uniform { len / LANES * LANES } else { 0 };
        let mut vectors = [None; PARTIAL_SUMS / LANES];
        for place in (0..in_vectors).step_by(LANES) {
            let (term, sum) =
                (self.vector(terms, first + place, LANES), place % PARTIAL_SUMS / LANES);
            vectors[sum] = self.added(vectors[sum], Some(term));
        }
        let mut partial: [Option<Id>; PARTIAL_SUMS] = std::array::from_fn(|i| {
            let lane = self.constant((i % LANES) as f64);
            vectors[i / LANES].map(|vector| self.apply(Op::Lane, &[vector, lane]))
        });
        for place in in_vectors..len {
            let term = self.element(terms, first + place);
            partial[place % PARTIAL_SUMS] = self.added(partial[place % PARTIAL_SUMS], Some(term));
        }
        combined(partial, |a, b| self.added(a, b)).expect("a sum has a term")
    }

    /// Each part of a value, with the numbers that precede it in memory.
    fn parts(&mut self, key: Key) -> Vec<(Id, usize)> {
        let (is_vector, width) = (self.is_across_lanes(key), self.memory.width(key));
        let firsts = (0..self.values[key].len).step_by(if is_vector { LANES } else { 1 });
        firsts.map(|first| (self.part(key, first, is_vector), first * width)).collect()
    }
}

/// Computes a group of values. Those that are `stored` have their room.
pub(super) fn compile(
    memory: &mut Memory,
    group: &[Key],
    stored: &[Key],
    (shape, backend): (Shape, Backend),
    frame_at: usize,
) -> Result<Fused> {
    let values = memory.values;
    let has_arrays = group.iter().any(|&key| values[key].len.max(values[key].args[0].len()) > 1);
    let (shape, backend) = match backend.for_lanes(LANES) {
        _ if group.iter().any(|&key| values[key].varying) => (shape, backend),
        narrow if has_arrays && narrow.width() >= LANES => {
            (Shape { width: LANES, vectors: 1 }, narrow)
        }
        _ => (Shape { width: backend.scalar_width(), vectors: 1 }, backend),
    };
    let has_vectors = shape == Shape { width: LANES, vectors: 1 };
    let (draft, depths, known) = Default::default();
    let mut builder = Builder { memory, values, draft, has_vectors, depths, known };
    let mut users: FxHashMap<Key, Key> = FxHashMap::default();
    let mut is_shared = FxHashMap::default();
    for (user, arg) in
        group.iter().flat_map(|&k| values[k].args.iter().flat_map(View::keys).map(move |a| (k, a)))
    {
        *is_shared.entry(arg).or_insert(false) |= *users.entry(arg).or_insert(user) != user;
    }
    for &key in group {
        let args = values[key].args.iter().flat_map(View::keys);
        let depth = 1 + args.filter_map(|arg| builder.depths.get(&arg)).max().unwrap_or(&0);
        builder.depths.insert(key, depth);
        if depth == MOST_DEFERRED || values[key].len == 1 || is_shared.get(&key) == Some(&true) {
            builder.parts(key);
            builder.depths.insert(key, 0);
        }
    }
    for &key in stored {
        let (place, is_vector) = (builder.memory.place(key), builder.is_across_lanes(key));
        let pitch = if is_vector || values[key].varying { shape.lanes() } else { 1 };
        for (value, before) in builder.parts(key) {
            let (stream, offset) = builder.draft.locate(&[place.after(before)], 0);
            builder.draft.plan.stores.push(Store { value, stream, offset, pitch });
        }
    }
    builder.draft.compile(vec![1], (shape, backend), frame_at)
}
