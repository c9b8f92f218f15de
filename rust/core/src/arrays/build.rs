//! Lays out a plan's ports, and puts together what runs before, in and after its turns.

use super::copies::{Copies, Side};
use super::memory::{Memory, Place, Space};
use super::outer::OuterProducts;
use super::steps::Compiler;
use super::values::{Value, Values};
use super::view::{Key, View};
use super::{Staged, Step};
use crate::backend::Backend;
use crate::error::{Result, ensure};
use crate::graph::data::OVERRUN;
use crate::looped::LINE;
use crate::tape::plan::{Plan, Shape, Source};
use rustc_hash::FxHashMap;

/// The most numbers in a heap, so that a place fits the lists of copies.
const MAX_HEAP: usize = 1 << 28;

/// Marks the values that some views need.
fn needed<'a>(values: &[Value], roots: impl IntoIterator<Item = &'a View>) -> Vec<bool> {
    let mut marked = vec![false; values.len()];
    roots.into_iter().flat_map(View::keys).for_each(|key| marked[key] = true);
    for (key, value) in values.iter().enumerate().rev() {
        if marked[key] {
            value.args.iter().flat_map(View::keys).for_each(|arg| marked[arg] = true);
        }
    }
    marked
}

pub(super) fn build(plan: &Plan, shape: Shape, backend: Backend) -> Result<Staged> {
    let (values, lanes) = (&Values::of(plan), shape.lanes());
    let (list, mut memory) = (&values.list[..], Memory::new(&values.list, lanes));
    let updates = values.updates.iter().map(|(_, view)| view);
    let terms = values.accumulations.iter().flat_map(|sum| &sum.term.args);
    let written = plan.stores.iter().map(|store| store.value).chain(plan.exit);
    let turn_roots = Vec::from_iter(written.map(|id| values.view(id)).chain(updates).chain(terms));
    let results = Vec::from_iter(plan.results.iter().map(|&id| values.view(id)));
    let [in_turn, in_finish] = [&turn_roots, &results].map(|r| needed(list, r.iter().copied()));

    // The ports come first in the values, and those that the caller sees first in the heap.
    let (mut ports, mut loads) = (FxHashMap::default(), Copies::default());
    let is_loaded = |source| matches!(source, Source::Load { .. });
    for (key, (&id, _)) in plan.ports.iter().enumerate().filter(|(_, (_, p))| !is_loaded(p.source))
    {
        let at = memory.pin(key);
        ports.insert(id, at..at + memory.width(key));
    }
    let counts_at = memory.reserve(values.accumulations.len());
    let results_at = memory.reserve(plan.graph.count(&plan.results) * lanes);
    for (key, port) in plan.ports.values().enumerate().filter(|&(key, _)| in_turn[key]) {
        if let Source::Load { stream, offset: at } = port.source {
            let places = [Place { space: Space::Stream(stream), at }, Place::heap(memory.pin(key))];
            let [from, to] = places.map(|place| Side::dense(place, memory.width(key)));
            loads.add(from, to, list[key].len);
        }
    }

    let mut compiler = Compiler { memory, target: (shape, backend), frames_len: 0 };
    let is_hoisted = |key: Key| in_turn[key] && !list[key].moving;
    let later = (0..list.len()).filter(|&key| (in_turn[key] || in_finish[key]) && !is_hoisted(key));
    let kept =
        later.flat_map(|key| &list[key].args).chain(turn_roots.iter().chain(&results).copied());
    let setup = compiler.steps(is_hoisted, kept)?;
    let mut turn = vec![Step::Copies(loads)];
    turn.extend(
        compiler.steps(|key| in_turn[key] && list[key].moving, turn_roots.iter().copied())?,
    );
    let (exit, queues) = compiler.end_turn(plan, values, counts_at, &mut turn);
    let mut finish =
        compiler.steps(|key| in_finish[key] && !is_hoisted(key), results.iter().copied())?;
    let (mut copies, mut place) = (Copies::default(), Place::heap(results_at));
    for view in results {
        copies.add_view(&mut compiler.memory, view, Side::dense(place, lanes));
        place = place.after(view.len() * lanes);
    }
    finish.push(Step::Copies(copies));
    turn.retain(|step| !matches!(step, Step::Copies(copies) if copies.is_empty()));

    let Compiler { memory, frames_len, .. } = compiler;
    let heap_len = (memory.len + OVERRUN).next_multiple_of(LINE);
    ensure!(heap_len <= MAX_HEAP, "the model's arrays would take {} GiB", heap_len >> 27);
    let staged = Staged {
        ports,
        results: results_at,
        work: turn.iter().map(|step| step.work(backend.width())).sum(),
        heap_len,
        frames_len,
        constants: memory.constants,
        numbers: memory.numbers,
        setup,
        turn,
        finish,
        queues,
        exit,
        strides: plan.strides,
        backward: plan.backward,
    };
    assert!(staged.loops().all(|fused| fused.stays_within(heap_len, &staged.constants)));
    Ok(staged)
}

impl Compiler<'_> {
    /// Writes the streams, and gives the carried ports their next values. Returns where the exit's
    /// lanes are, and the queues of outer products.
    fn end_turn(
        &mut self,
        plan: &Plan,
        values: &Values,
        counts_at: usize,
        turn: &mut Vec<Step>,
    ) -> (std::ops::Range<usize>, Vec<OuterProducts>) {
        let lanes = self.memory.lanes;
        let (mut written, mut carried) = (Copies::default(), Copies::default());
        for store in &plan.stores {
            let place = Place { space: Space::Stream(store.stream), at: store.offset };
            let side = Side { place, pitch: store.pitch, width: store.pitch.min(lanes) };
            written.add_view(&mut self.memory, values.view(store.value), side);
        }
        let exit = plan.exit.map_or(0..0, |id| {
            let at = self.memory.reserve(lanes);
            written.add_view(
                &mut self.memory,
                values.view(id),
                Side::dense(Place::heap(at), lanes),
            );
            at..at + lanes
        });
        turn.push(Step::Copies(written));
        let mut queues: Vec<OuterProducts> = Vec::new();
        for sum in &values.accumulations {
            let term = self.routine(&sum.term, sum.port, true);
            let known = queues.iter().position(|queue| queue.serves(&term));
            let queue = known.or_else(|| {
                let (shape, count_at) = (OuterProducts::shape_of(&term)?, counts_at + queues.len());
                queues.push(OuterProducts::new(&mut self.memory, &term, shape, count_at));
                Some(queues.len() - 1)
            });
            turn.push(match queue {
                Some(queue) => Step::Queue(queue, term.args),
                None => Step::Routine(term),
            });
        }
        for (port, view) in &values.updates {
            let side = Side::dense(self.memory.place(*port), self.memory.width(*port));
            carried.add_view(&mut self.memory, view, side);
        }
        turn.push(Step::Copies(carried));
        (exit, queues)
    }
}
