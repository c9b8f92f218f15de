//! Turns groups of values into steps, and gives each value that is stored its room.

use super::copies::{Copies, Side};
use super::memory::Memory;
use super::routines::{Operand, Routine};
use super::schedule::{Class, class, groups, reads};
use super::values::{Value, Work};
use super::view::{Key, View};
use super::{Step, loops, written_out};
use crate::backend::Backend;
use crate::error::Result;
use crate::graph::data::Data;
use crate::graph::map::Run;
use crate::tape::plan::Shape;

pub(super) struct Compiler<'a> {
    pub memory: Memory<'a>,
    pub target: (Shape, Backend),
    /// Of the frames that the generated code has for itself.
    pub frames_len: usize,
}

/// When each value is made and read, by the numbers of the steps.
struct Lives {
    made: Vec<Option<usize>>,
    /// The last step that reads it from memory. One that is wanted afterwards is read for ever.
    read: Vec<Option<usize>>,
    /// For each step, the totals that its loop adds up on the way.
    sums: Vec<Vec<Key>>,
}

impl Lives {
    fn of(values: &[Value], groups: &[Vec<Key>], is_kept: &[bool]) -> Self {
        let read = is_kept.iter().map(|&is_kept| is_kept.then_some(usize::MAX)).collect();
        let mut this =
            Self { made: vec![None; values.len()], read, sums: vec![Vec::new(); groups.len()] };
        for (step, group) in groups.iter().enumerate() {
            if let Some(earlier) = this.adding_loop(values, groups, group[0]) {
                this.sums[earlier].push(group[0]);
                continue;
            }
            for &key in group {
                this.made[key].get_or_insert(step);
                for (arg, is_fusable) in reads(values, key) {
                    if !is_fusable || group.binary_search(&arg).is_err() {
                        this.read[arg] = this.read[arg].max(Some(step));
                    }
                }
            }
        }
        for (key, value) in values.iter().enumerate().rev() {
            if let Some(core) = value.core() {
                this.read[core] = this.read[core].max(this.read[key]);
            }
        }
        this
    }

    /// The step whose loop can add up the terms of a total as it makes them.
    fn adding_loop(&self, values: &[Value], groups: &[Vec<Key>], total: Key) -> Option<usize> {
        let Work::Routine(_, Some(Data::Map(map))) = &values[total].work else {
            return None;
        };
        let (terms, _) = values[total].args[0].contiguous()?;
        let step =
            self.made[terms].filter(|_| class(values, terms) == Class::Loop(map.len, false))?;
        let is_total = map.source_len == 1 && map.runs == [Run::repeating(0, map.len)];
        (is_total && loops::cuts(values, &groups[step]).len() == 1).then_some(step)
    }
}

impl Compiler<'_> {
    /// Computes the values that are `chosen`. Those that the `kept` views read stay in memory.
    pub fn steps<'v>(
        &mut self,
        chosen: impl Fn(Key) -> bool,
        kept: impl Iterator<Item = &'v View>,
    ) -> Result<Vec<Step>> {
        let values = self.memory.values;
        let members = (0..values.len()).filter(|&key| chosen(key) && !values[key].args.is_empty());
        let mut is_kept = vec![false; values.len()];
        kept.flat_map(View::keys).for_each(|key| is_kept[key] = true);
        let groups = groups(values, &Vec::from_iter(members), &is_kept);
        let (lives, mut steps) = (Lives::of(values, &groups, &is_kept), Vec::new());
        let mut dying = vec![Vec::new(); groups.len()];
        for key in (0..values.len()).filter(|&key| lives.made[key].is_some()) {
            if let Some(keys) = lives.read[key].and_then(|step| dying.get_mut(step)) {
                keys.push(key);
            }
        }
        for (step, group) in groups.iter().enumerate() {
            let is_stored = |&key: &Key| lives.made[key] == Some(step) && lives.read[key].is_some();
            let (stored, sums) =
                (Vec::from_iter(group.iter().copied().filter(is_stored)), &lives.sums[step]);
            for &key in stored.iter().chain(sums) {
                match overwritten(values, group, key, &dying[step]).filter(|_| sums.is_empty()) {
                    Some(old) if self.memory.hand_over(old, key) => {}
                    _ => self.memory.allocate(key),
                }
            }
            if !stored.is_empty() || !sums.is_empty() {
                let next = self.step(group, [&stored, sums])?;
                match (steps.last_mut(), next) {
                    (Some(Step::Copies(last)), Step::Copies(next)) if next.follows(last) => {
                        last.append(next)
                    }
                    (_, next) => steps.push(next),
                }
            }
            dying[step].iter().for_each(|&key| self.memory.release(key));
        }
        Ok(steps)
    }

    fn step(&mut self, group: &[Key], [stored, sums]: [&[Key]; 2]) -> Result<Step> {
        let (memory, key, at) = (&mut self.memory, group[0], self.frames_len);
        let (value, width) = (&memory.values[key], memory.width(key));
        let fused = match class(memory.values, key) {
            Class::WrittenOut => written_out::compile(memory, group, stored, self.target, at)?,
            Class::Loop(..) => loops::compile(memory, group, [stored, sums], self.target, at)?,
            Class::Alone(_) if matches!(value.work, Work::Routine(..)) => {
                return Ok(Step::Routine(self.routine(value, key, false)));
            }
            Class::Alone(_) => {
                let (mut copies, mut place) = (Copies::default(), memory.place(key));
                for (position, view) in value.args.iter().enumerate() {
                    if !matches!(value.work, Work::Framed) || position != 1 {
                        copies.add_view(memory, view, Side::dense(place, width));
                    }
                    place = place.after(view.len() * width);
                }
                return Ok(Step::Copies(copies));
            }
        };
        self.frames_len += fused.looped.frame_len();
        Ok(Step::Fused(fused.into()))
    }

    fn operand(&mut self, view: &View) -> Operand {
        let (width, len) = (self.memory.width(view.0[0].0), view.len());
        Operand { place: self.memory.start(view.0[0], width), len, width }
    }

    /// With `adds`, the result goes on top of the `target`.
    pub fn routine(&mut self, value: &Value, target: Key, adds: bool) -> Routine {
        let Work::Routine(op, data) = &value.work else { unreachable!("it is no routine") };
        let args = [0, value.args.len() - 1].map(|position| self.operand(&value.args[position]));
        let out = self.operand(&View::whole(target, value.len));
        Routine { op: *op, data: data.clone(), args, out, adds }
    }
}

/// A dying array whose room `key` can take within its loop, which spares the caches. The loop must be
/// one piece, and read each element of that array only once, on the way to the same one of `key`.
fn overwritten(values: &[Value], group: &[Key], key: Key, dying: &[Key]) -> Option<Key> {
    let is_read_once = |&old: &Key| {
        let is_old = |arg: Key| arg == old || values[arg].core() == Some(old);
        group.iter().flat_map(|&user| reads(values, user)).filter(|read| is_old(read.0)).count()
            == 1
    };
    let (class, mut ancestors) = (class(values, key), vec![key]);
    if !matches!(class, Class::Loop(..)) || loops::cuts(values, group).len() > 1 {
        return None;
    }
    for &member in group.iter().rev() {
        if ancestors.contains(&member) {
            ancestors.extend(reads(values, member).filter(|read| read.1).map(|read| read.0));
        }
    }
    ancestors
        .into_iter()
        .filter(|old| dying.contains(old) && !group.contains(old))
        .find(is_read_once)
}
