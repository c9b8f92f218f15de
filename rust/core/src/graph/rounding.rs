//! The rounding error that a graph's operations make and pass on.

use super::derive::{Care, branch, partial};
use super::{Graph, Id, Node, Op, linear};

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
        let error = if !op.is_elementwise() {
            let given = [0, 1].map(|position| errors[args[position]]);
            through_arrays(graph, id, given).unwrap_or(zero)
        } else if let Some([condition, yes, no]) = branch(graph, op, args) {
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
        };
        errors[id] = Some(graph.spread(error, graph.size(id)));
    }
    outputs.iter().map(|&id| graph.spread(errors[id].unwrap_or(zero), graph.size(id))).collect()
}

/// The errors of a sum's terms add up, whatever their signs.
fn through_arrays(graph: &mut Graph, id: Id, errors: [Option<Id>; 2]) -> Option<Id> {
    let Some([a, b, shape]) = graph.matches(id, Op::Product) else {
        return linear::tangent(graph, id, errors, Care::Plain);
    };
    let [a, b] = [a, b].map(|factor| graph.abs(factor));
    let terms = [errors[0].map(|error| [error, b]), errors[1].map(|error| [a, error])];
    let terms = terms.into_iter().flatten().map(|[a, b]| graph.apply(Op::Product, &[a, b, shape]));
    let terms = terms.collect();
    graph.reduce(terms, Graph::add)
}
