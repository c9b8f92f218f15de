//! All first derivatives of a graph in one pass that keeps their zeros, and the rounding error that
//! those derivatives pass on.

use super::derive::{Care, accumulate, branch, partial};
use super::{Graph, Id, Node, Op};

/// The entries that are not structurally zero, as (column, node), by column.
pub(crate) type SparseRow = Vec<(usize, Id)>;

/// The derivatives of `outputs` with respect to the inputs `wrt`. They can be differentiated again.
/// `None` if that takes more than `limit` terms.
pub(crate) fn sparse_jacobian(
    graph: &mut Graph,
    outputs: &[Id],
    wrt: &[Id],
    limit: usize,
) -> Option<Vec<SparseRow>> {
    let needed = graph.needed(outputs.iter().copied(), |_| false);
    let mut rows = vec![SparseRow::new(); needed.len()];
    let (zero, one, mut terms) = (graph.constant(0.0), graph.constant(1.0), 0);
    wrt.iter().enumerate().for_each(|(column, &id)| rows[id] = vec![(column, one)]);
    for id in (0..needed.len()).filter(|&id| needed[id]) {
        let Node::Apply(op, args) = graph.node(id) else {
            continue;
        };
        if op.is_stepwise() || args[..op.arity()].iter().all(|&arg| rows[arg].is_empty()) {
            continue;
        }
        rows[id] = if let Some([condition, yes, no]) = branch(graph, op, args) {
            merged(&rows[yes], &rows[no], |yes, no| {
                graph.select(condition, yes.unwrap_or(zero), no.unwrap_or(zero))
            })
        } else {
            let mut sum = SparseRow::new();
            for position in (0..op.arity()).filter(|&position| !rows[args[position]].is_empty()) {
                let slope = partial(graph, id, op, args, position);
                sum = merged(&sum, &rows[args[position]], |sum, entry| match (sum, entry) {
                    (None, Some(entry)) if slope == one => entry,
                    (_, Some(entry)) => accumulate(graph, slope, entry, sum, Care::Plain),
                    (_, None) => sum.unwrap_or(zero),
                });
            }
            sum
        };
        rows[id].retain(|&(_, entry)| entry != zero);
        terms += rows[id].len();
        if terms > limit {
            return None;
        }
    }
    Some(outputs.iter().map(|&id| rows[id].clone()).collect())
}

fn merged(
    mut a: &[(usize, Id)],
    mut b: &[(usize, Id)],
    mut combine: impl FnMut(Option<Id>, Option<Id>) -> Id,
) -> SparseRow {
    let mut row = SparseRow::with_capacity(a.len().max(b.len()));
    while let Some(column) = a.first().into_iter().chain(b.first()).map(|entry| entry.0).min() {
        let take = |entries: &mut &[(usize, Id)]| {
            let &(_, id) = entries.first().filter(|entry| entry.0 == column)?;
            *entries = &entries[1..];
            Some(id)
        };
        row.push((column, combine(take(&mut a), take(&mut b))));
    }
    row
}

/// For each node, whether some derivative for it may depend on the inputs `changing`.
pub(crate) fn used_nonlinearly(graph: &Graph, changing: &[Id]) -> Vec<bool> {
    let changes = graph.dependents(changing.iter().copied());
    let bent = (0..graph.len()).flat_map(|id| match graph.node(id) {
        Node::Apply(Op::Neg | Op::Add | Op::Sub, _) => Vec::new(),
        Node::Apply(Op::Mul | Op::Fma, [a, b, _]) if !(changes[a] && changes[b]) => Vec::new(),
        Node::Apply(Op::Div, [_, divisor, _]) if !changes[divisor] => Vec::new(),
        node => node.args().to_vec(),
    });
    graph.needed(bent, |_| false)
}

/// To first order, how far rounding moves each of `outputs`, in units of the machine epsilon. It
/// counts the rounding of the inputs `moving`, and of all that depends on them.
pub(crate) fn rounding_errors(graph: &mut Graph, outputs: &[Id], moving: &[Id]) -> Vec<Id> {
    let needed = graph.needed(outputs.iter().copied(), |_| false);
    let mut errors = vec![None; needed.len()];
    let zero = graph.constant(0.0);
    moving.iter().for_each(|&id| errors[id] = Some(graph.abs(id)));
    for id in (0..needed.len()).filter(|&id| needed[id]) {
        let Node::Apply(op, args) = graph.node(id) else {
            continue;
        };
        if op.is_stepwise() || args[..op.arity()].iter().all(|&arg| errors[arg].is_none()) {
            continue;
        }
        errors[id] = Some(if let Some([condition, yes, no]) = branch(graph, op, args) {
            graph.select(condition, errors[yes].unwrap_or(zero), errors[no].unwrap_or(zero))
        } else {
            let mut sum = graph.abs(id);
            for position in 0..op.arity() {
                if let Some(error) = errors[args[position]] {
                    let slope = partial(graph, id, op, args, position);
                    let size = graph.abs(slope);
                    sum = graph.fma(size, error, sum);
                }
            }
            sum
        });
    }
    outputs.iter().map(|&id| errors[id].unwrap_or(zero)).collect()
}
