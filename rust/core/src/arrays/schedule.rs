//! Puts values in order, and fuses those that one loop can compute.

use super::values::{Value, Work};
use super::view::{Key, View};
use crate::tape::plan::STREAMS;
use rustc_hash::FxHashSet;
use std::collections::BTreeMap;

/// Plain stretches of the frame share three streams: one for each pace at which a loop moves along.
const SHARED_STREAMS: usize = 3;

/// Values share a loop only if this is the same. Single numbers mix their lanes freely.
fn class(value: &Value) -> Option<(usize, bool)> {
    matches!(value.work, Work::Element(_)).then_some((value.len, value.varying && value.len > 1))
}

/// The value that an argument is, if a loop could have it in a register.
pub(super) fn fusable(values: &[Value], user: Key, position: usize) -> Option<Key> {
    let (value, view) = (&values[user], &values[user].args[position]);
    let is_table = matches!(value.work, Work::Element(op) if op.looks_up() && position == 0);
    let (key, _) = view.contiguous().filter(|_| !is_table && view.len() == value.len)?;
    (class(value).is_some() && class(value) == class(&values[key])).then_some(key)
}

/// The `members`, which are in rising order, in groups that each make one step.
/// `is_root` tells those that are wanted afterwards.
pub(super) fn groups(values: &[Value], members: &[Key], is_root: &[bool]) -> Vec<Vec<Key>> {
    // A value is one level after those that it reads from memory.
    let mut levels: Vec<Option<usize>> = vec![None; values.len()];
    let mut users: Vec<Vec<(Key, usize)>> = vec![Vec::new(); values.len()];
    for &key in members {
        let mut level = 0;
        for (position, view) in values[key].args.iter().enumerate() {
            let delay = usize::from(fusable(values, key, position).is_none());
            for (arg, made) in view.keys().filter_map(|arg| Some((arg, levels[arg]?))) {
                level = level.max(made + delay);
                users[arg].push((key, delay));
            }
        }
        levels[key] = Some(level);
    }
    // An array that one later loop uses moves into that loop, and so is never stored. Numbers go as
    // late as they can, which gathers them in few steps.
    let last = levels.iter().flatten().copied().max();
    for &key in members.iter().rev().filter(|&&key| class(&values[key]).is_some()) {
        let latest =
            users[key].iter().filter_map(|&(user, delay)| Some(levels[user]? - delay)).min();
        let is_one_loop =
            users[key].iter().all(|&(user, delay)| delay == 0 && levels[user] == latest);
        if values[key].len == 1 || is_one_loop && !is_root[key] && latest.is_some() {
            levels[key] = latest.or(last);
        }
    }
    let mut steps: BTreeMap<_, Vec<Key>> = BTreeMap::new();
    for &key in members {
        steps.entry((levels[key], class(&values[key]).ok_or(key))).or_default().push(key);
    }
    steps.into_values().flat_map(|group| within_streams(values, group)).collect()
}

/// Cuts a group wherever its loop might run out of streams.
fn within_streams(values: &[Value], group: Vec<Key>) -> Vec<Vec<Key>> {
    let has_own_stream = |view: &&View| {
        view.0.len() > 1 || view.keys().any(|key| matches!(values[key].work, Work::Numbers(_)))
    };
    let (mut parts, mut views) = (vec![Vec::new()], FxHashSet::default());
    for key in group {
        let own = || values[key].args.iter().filter(has_own_stream);
        views.extend(own());
        if views.len() + SHARED_STREAMS > STREAMS {
            parts.push(Vec::new());
            views = own().collect();
        }
        let last = parts.len() - 1;
        parts[last].push(key);
    }
    parts
}
