//! Orders a loop body as it will execute.
//!
//! The processor looks only about a hundred instructions ahead. In source order those are one long
//! chain of dependent work, such as a sine, and the arithmetic units idle although other chains
//! are ready.

use crate::tape::program::Body;
use crate::tape::{Prim, Ref, Value};
use std::cmp::Reverse;

/// How many waiting instructions to look at. It bounds the time that this pass takes.
const WINDOW: usize = 384;
const ISSUED_PER_CYCLE: usize = 2;

fn latency(value: Value) -> usize {
    use Prim::*;
    match value {
        Value::Apply(Div | Sqrt | Gather(_), _) => 20,
        Value::Apply(Floor | Rint | Lane(_), _) => 8,
        Value::Apply(Call(_), _) => 50,
        Value::Apply(
            Add | Sub | Mul | Fma | Fnma | Fms | Min | Max | Lt | Le | Eq | Ne | Straddle,
            _,
        ) => 4,
        Value::Apply(..) => 1,
        _ => 0,
    }
}

/// A forward recursion is written after the whole simulation, which may be beyond the window. So a
/// value that is the same in all lanes moves to where a varying one first needs it, or if none does,
/// to where its last argument is made.
fn interleaved(body: &Body) -> Vec<Ref> {
    let mut places = Vec::from_iter((0..body.values.len()).map(|i| body.varying[i].then_some(i)));
    for (index, value) in body.values.iter().enumerate().rev() {
        for &arg in value.args().iter().filter(|&&arg| !body.varying[arg]) {
            places[arg] = places[arg].into_iter().chain(places[index]).min();
        }
    }
    for (index, value) in body.values.iter().enumerate() {
        let made = value.args().iter().filter(|&&arg| !body.values[arg].args().is_empty());
        places[index] = places[index].or(made.filter_map(|&arg| places[arg]).max());
    }
    let mut order = Vec::from_iter(0..body.values.len());
    order.sort_by_key(|&index| places[index]);
    order
}

/// The instructions within the window, by whether they could go next.
struct Queue<'a> {
    values: &'a [Value],
    /// Those that are to be ordered, how many of them have entered the window, and the first that
    /// has not left it.
    source: Vec<Ref>,
    entered: usize,
    oldest: usize,
    /// The users of value `i` are `users[first_user[i]..first_user[i + 1]]`.
    users: Vec<Ref>,
    first_user: Vec<usize>,
    entries: Vec<Entry>,
    /// Those whose arguments are all ordered, and those of them that free a register. Both may
    /// still list some that are ordered themselves.
    available: Vec<Ref>,
    freeing: Vec<Ref>,
}

#[derive(Clone, Default)]
struct Entry {
    place: usize,
    /// Its arguments and its users that are not yet ordered.
    pending: usize,
    uses: usize,
    /// The longest path from it to the end of the turn, and the cycle at which it can start.
    urgency: usize,
    start: usize,
    holds_register: bool,
    frees_register: bool,
    is_ordered: bool,
}

impl<'a> Queue<'a> {
    fn new(values: &'a [Value], source: Vec<Ref>) -> Self {
        let mut entries = vec![Entry::default(); values.len()];
        for (index, value) in values.iter().enumerate().rev() {
            entries[index].urgency += latency(*value);
            for &arg in value.args() {
                entries[arg].urgency = entries[arg].urgency.max(entries[index].urgency);
                entries[arg].uses += 1;
                entries[index].pending += usize::from(!values[arg].args().is_empty());
            }
        }
        let mut total = 0;
        let ends = entries.iter().map(|entry| entry.uses).chain([0]).map(|uses| {
            total += uses;
            total
        });
        let (mut first_user, mut users) = (Vec::from_iter(ends), vec![0; total]);
        for (place, &index) in source.iter().enumerate() {
            entries[index].place = place;
            for &arg in values[index].args() {
                first_user[arg] -= 1;
                users[first_user[arg]] = index;
            }
        }
        let [available, freeing] = [Vec::new(), Vec::new()];
        Self {
            values,
            source,
            entered: 0,
            oldest: 0,
            users,
            first_user,
            entries,
            available,
            freeing,
        }
    }

    fn is_available(&self, index: Ref) -> bool {
        let entry = &self.entries[index];
        entry.place < self.entered && entry.pending == 0 && !entry.is_ordered
    }

    fn offer(&mut self, index: Ref) {
        if self.is_available(index) {
            self.available.push(index);
            self.note_if_freeing(index);
        }
    }

    fn note_if_freeing(&mut self, index: Ref) {
        let is_last_use =
            |&arg: &Ref| self.entries[arg].holds_register && self.entries[arg].uses == 1;
        if !self.entries[index].frees_register && self.values[index].args().iter().any(is_last_use)
        {
            self.entries[index].frees_register = true;
            self.freeing.push(index);
        }
    }

    fn widen(&mut self) {
        if let Some(&index) = self.source.get(self.entered) {
            self.entered += 1;
            self.offer(index);
        }
    }

    /// The most urgent of those that can start soonest. While registers are short, only the oldest
    /// and those that free one count.
    fn best(&mut self, cycle: usize, is_crowded: bool) -> Option<Ref> {
        let entries = &self.entries;
        self.oldest += self.source[self.oldest..].iter().position(|&i| !entries[i].is_ordered)?;
        let candidates = if is_crowded { &mut self.freeing } else { &mut self.available };
        candidates.retain(|&index| !entries[index].is_ordered);
        candidates.iter().copied().chain([self.source[self.oldest]]).min_by_key(|&index| {
            let Entry { start, urgency, place, .. } = entries[index];
            (start.max(cycle), Reverse(urgency), place)
        })
    }

    /// Its result can be used from the cycle `ready` on.
    fn take(&mut self, index: Ref, ready: usize) {
        self.entries[index].is_ordered = true;
        for &arg in self.values[index].args() {
            self.entries[arg].uses -= 1;
            if self.entries[arg].uses == 1 {
                let users = &self.users[self.first_user[arg]..self.first_user[arg + 1]];
                if let Some(&last) = users.iter().find(|&&user| self.is_available(user)) {
                    self.note_if_freeing(last);
                }
            }
        }
        for place in self.first_user[index]..self.first_user[index + 1] {
            let user = self.users[place];
            self.entries[user].pending -= 1;
            self.entries[user].start = self.entries[user].start.max(ready);
            self.offer(user);
        }
        self.widen();
    }
}

/// List scheduling by the longest path to the end of the turn, held back while registers are short.
pub(super) fn schedule(body: &Body, registers: usize) -> Body {
    let values = &body.values;
    let (mut order, later): (Vec<Ref>, Vec<Ref>) =
        interleaved(body).into_iter().partition(|&i| values[i].args().is_empty());
    let mut queue = Queue::new(values, later);
    // Carried values beyond half the registers will live in memory.
    let mut live = body.updates.len().min(registers / 2) as isize;
    let mut kept = vec![false; values.len()];
    for &(old, new) in body.updates.iter().take(registers / 2) {
        (queue.entries[old].holds_register, kept[new]) = (true, true);
    }
    (0..WINDOW).for_each(|_| queue.widen());

    let (mut cycle, mut issued) = (0, 0);
    while let Some(index) = queue.best(cycle, live + 4 >= registers as isize) {
        let (entry, args) = (&mut queue.entries[index], values[index].args());
        if entry.start > cycle {
            (cycle, issued) = (entry.start, 0);
        }
        let in_register = matches!(values[index], Value::Apply(..) | Value::Carried(_));
        entry.holds_register = in_register && (entry.uses > 0 || kept[index]);
        live += isize::from(entry.holds_register);
        queue.take(index, cycle + latency(values[index]));
        for (place, &arg) in args.iter().enumerate() {
            let Entry { uses, holds_register, .. } = queue.entries[arg];
            let is_freed = uses == 0 && holds_register && !kept[arg];
            live -= isize::from(is_freed && !args[..place].contains(&arg));
        }
        issued += 1;
        if issued == ISSUED_PER_CYCLE {
            (cycle, issued) = (cycle + 1, 0);
        }
        order.push(index);
    }
    body.reordered(&order)
}
