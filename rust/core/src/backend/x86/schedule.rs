//! Orders a loop body as it will execute.
//!
//! The processor looks only about a hundred instructions ahead. In source order those are one long
//! chain of dependent work, such as a sine, and the arithmetic units idle although other chains
//! are ready.

use crate::tape::program::Body;
use crate::tape::{Prim, Ref, Value};

/// How far past the oldest waiting instruction to look. It bounds the time that this pass takes.
const WINDOW: usize = 384;
const ISSUED_PER_CYCLE: usize = 2;

fn latency(value: Value) -> usize {
    use Prim::*;
    match value {
        Value::Apply(Div | Sqrt, _) => 20,
        Value::Apply(Floor | Rint | Lane(_), _) => 8,
        Value::Apply(Call(_), _) => 50,
        Value::Apply(Add | Sub | Mul | Fma | Fnma | Fms | Min | Max | Lt | Le | Eq | Ne, _) => 4,
        Value::Apply(..) => 1,
        _ => 0,
    }
}

/// List scheduling by the longest path to the end of the turn, held back while registers are short.
pub(super) fn schedule(body: &Body, registers: usize) -> Body {
    let values = &body.values;
    let mut urgency: Vec<usize> = values.iter().map(|&value| latency(value)).collect();
    let mut uses = vec![0; values.len()];
    for (index, value) in values.iter().enumerate().rev() {
        for &arg in value.args() {
            urgency[arg] = urgency[arg].max(urgency[index] + latency(values[arg]));
            uses[arg] += 1;
        }
    }
    let in_register = |index: Ref| matches!(values[index], Value::Apply(..) | Value::Carried(_));
    let (mut order, later): (Vec<Ref>, Vec<Ref>) =
        (0..values.len()).partition(|&i| values[i].args().is_empty());
    let mut later = later.into_iter();
    // The cycle from which each value is available.
    let mut ready: Vec<usize> =
        values.iter().map(|v| if v.args().is_empty() { 0 } else { usize::MAX }).collect();
    // Carried values beyond half the registers will live in memory.
    let mut live = body.updates.len().min(registers / 2) as isize;
    let mut kept = vec![false; values.len()];
    body.updates.iter().take(registers / 2).for_each(|&(_, new)| kept[new] = true);
    let mut counted = vec![false; values.len()];
    body.updates.iter().take(registers / 2).for_each(|&(old, _)| counted[old] = true);

    let mut waiting: Vec<Ref> = Vec::new();
    let (mut cycle, mut issued) = (0, 0);
    loop {
        waiting.extend(later.by_ref().take(WINDOW - waiting.len()));
        let start =
            |index: Ref| values[index].args().iter().map(|&arg| ready[arg]).max().unwrap_or(0);
        let frees =
            |index: Ref| values[index].args().iter().any(|&arg| counted[arg] && uses[arg] == 1);
        let crowded = live + 4 >= registers as isize;
        let candidates = waiting
            .iter()
            .enumerate()
            .filter(|&(place, &index)| !crowded || place == 0 || frees(index));
        let best = candidates
            .min_by_key(|&(_, &index)| (start(index).max(cycle), usize::MAX - urgency[index]));
        let Some((place, &index)) = best else { break };
        if start(index) > cycle {
            (cycle, issued) = (start(index), 0);
        }
        ready[index] = cycle + latency(values[index]);
        issued += 1;
        if issued == ISSUED_PER_CYCLE {
            (cycle, issued) = (cycle + 1, 0);
        }
        for &arg in values[index].args() {
            uses[arg] -= 1;
            live -= isize::from(uses[arg] == 0 && counted[arg] && !kept[arg]);
        }
        counted[index] = in_register(index) && (uses[index] > 0 || kept[index]);
        live += isize::from(counted[index]);
        order.push(waiting.remove(place));
    }
    body.reordered(&order)
}
