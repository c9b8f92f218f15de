//! Puts values in order, and fuses those that one piece of generated code can compute.

use super::values::{Value, Work};
use super::view::{Key, View};
use crate::graph::Op;
use crate::tape::plan::STREAMS;
use rustc_hash::FxHashSet;
use std::collections::BTreeMap;

/// Plain stretches of the heap share three streams: one for each pace at which a loop moves along.
const SHARED_STREAMS: usize = 3;
/// A store and a load cost about as much as this many cheap operations.
const MOST_REPEATED: usize = 6;

/// Values share a step only if this is the same.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Class {
    /// Numbers and short arrays, with code for each element.
    WrittenOut,
    /// A loop along so many elements, which have lanes or not.
    Loop(usize, bool),
    Alone(Key),
}

pub(super) fn class(values: &[Value], key: Key) -> Class {
    let value = &values[key];
    match value.work {
        _ if value.is_written_out() => Class::WrittenOut,
        Work::Element(_) => Class::Loop(value.len, value.varying),
        _ => Class::Alone(key),
    }
}

/// Whether one step could hand `arg` to its `user` in a register, as the argument at `position`.
pub(super) fn is_fusable(values: &[Value], arg: Key, user: Key, position: usize) -> bool {
    let (view, class) = (&values[user].args[position], class(values, user));
    let is_whole = view.contiguous().is_some() && view.len() == values[user].len;
    !values[user].is_table(position)
        && class == self::class(values, arg)
        && (class == Class::WrittenOut || is_whole)
}

/// Each value that `user` reads, and whether it is fusable.
pub(super) fn reads(values: &[Value], user: Key) -> impl Iterator<Item = (Key, bool)> {
    values[user].args.iter().enumerate().flat_map(move |(position, view)| {
        view.keys().map(move |arg| (arg, is_fusable(values, arg, user, position)))
    })
}

/// The `members`, which are in rising order, in groups that each make one step. A cheap value may
/// be in several. `is_root` tells those that are wanted afterwards.
pub(super) fn groups(values: &[Value], members: &[Key], is_root: &[bool]) -> Vec<Vec<Key>> {
    // A value is one level after those that it reads from memory.
    let mut levels: Vec<Option<usize>> = vec![None; values.len()];
    let mut users: Vec<Vec<(Key, usize)>> = vec![Vec::new(); values.len()];
    for &key in members {
        let mut level = 0;
        for (arg, is_fusable) in reads(values, key) {
            if let Some(made) = levels[arg] {
                level = level.max(made + usize::from(!is_fusable));
                users[arg].push((key, usize::from(!is_fusable)));
            }
        }
        levels[key] = Some(level);
    }
    // An array that one later loop uses moves into that loop, and so is never stored. What is written
    // out goes as late as it can, which gathers it in few steps.
    let last = levels.iter().flatten().copied().max();
    for &key in members.iter().rev() {
        let needs = users[key].iter().filter_map(|&(user, delay)| Some(levels[user]? - delay));
        let latest = needs.min();
        let is_one_loop =
            users[key].iter().all(|&(user, delay)| (delay, levels[user]) == (0, latest));
        if values[key].is_written_out() || is_one_loop && !is_root[key] && latest.is_some() {
            levels[key] = latest.or(last);
        }
    }
    let mut steps: BTreeMap<_, Vec<Key>> = BTreeMap::new();
    for &key in members {
        steps.entry((levels[key], class(values, key))).or_default().push(key);
    }
    let mut groups = Vec::from_iter(steps.into_values().flat_map(|g| within_streams(values, g)));
    repeat_cheap(values, &mut groups);
    groups
}

/// The views of a value that may each need a stream of their own.
fn own_streams(values: &[Value], key: Key) -> impl Iterator<Item = View> {
    let is_constant = |&key: &Key| matches!(values[key].work, Work::Numbers(_));
    values[key].args.iter().flat_map(move |view| match values[key].is_written_out() {
        true => view.keys().filter(is_constant).map(|key| View::whole(key, 1)).collect(),
        false if view.0.len() > 1 || view.keys().any(|key| is_constant(&key)) => vec![view.clone()],
        false => Vec::new(),
    })
}

/// Cuts a group wherever its code might run out of streams.
fn within_streams(values: &[Value], group: Vec<Key>) -> Vec<Vec<Key>> {
    let (mut parts, mut views) = (vec![Vec::new()], FxHashSet::default());
    for key in group {
        views.extend(own_streams(values, key));
        if views.len() + SHARED_STREAMS > STREAMS {
            parts.push(Vec::new());
            views = own_streams(values, key).collect();
        }
        let last = parts.len() - 1;
        parts[last].push(key);
    }
    parts
}

/// A loop computes again what an earlier one did, if that is cheap and takes no more loads.
fn repeat_cheap(values: &[Value], groups: &mut [Vec<Key>]) {
    let mut made = vec![None; values.len()];
    for (step, group) in groups.iter_mut().enumerate() {
        group.iter().for_each(|&key| made[key] = Some(step));
        if !matches!(class(values, group[0]), Class::Loop(..)) {
            continue;
        }
        let outside = |group: &[Key]| {
            let read = group.iter().flat_map(|&key| reads(values, key));
            FxHashSet::from_iter(
                read.filter(|read| values[read.0].len > 1 && !group.contains(&read.0)),
            )
        };
        let mut candidates = Vec::from_iter(outside(group).into_iter().filter(|read| read.1));
        candidates.sort_unstable();
        for (candidate, _) in candidates {
            let mut cone = vec![candidate];
            let mut done = 0;
            while done < cone.len() && cone.len() <= MOST_REPEATED {
                for (arg, is_fusable) in reads(values, cone[done]) {
                    if is_fusable && made[arg] == made[candidate] && !cone.contains(&arg) {
                        cone.push(arg);
                    }
                }
                done += 1;
            }
            let is_cheap = |&key: &Key| matches!(values[key].work, Work::Element(op) if op.work() <= Op::Add.work());
            let mut larger = [&cone[..], group].concat();
            larger.sort_unstable();
            larger.dedup();
            let arrays =
                |group: &[Key]| FxHashSet::from_iter(outside(group).iter().map(|r| r.0)).len();
            let streams = FxHashSet::from_iter(larger.iter().flat_map(|&k| own_streams(values, k)));
            if made[candidate].is_some()
                && cone.len() <= MOST_REPEATED
                && cone.iter().all(is_cheap)
                && arrays(&larger) <= arrays(group)
                && streams.len() + SHARED_STREAMS <= STREAMS
            {
                *group = larger;
            }
        }
    }
}
