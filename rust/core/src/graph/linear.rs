//! The derivatives of the operations on whole arrays. All are linear in each argument but `Solve`.

use super::data::{Data, Form, Product};
use super::derive::Care;
use super::map::Map;
use super::{Graph, Id, Node, Op};
use std::sync::Arc;

/// The tangent of the node `id`, of whose arguments at least one has a tangent.
pub(super) fn tangent(
    graph: &mut Graph,
    id: Id,
    tangents: [Option<Id>; 2],
    care: Care,
) -> Option<Id> {
    let Node::Apply(op, [a, b, c]) = graph.node(id) else {
        return None;
    };
    let mut or_zero = |place: usize| {
        tangents[place].unwrap_or_else(|| graph.filled(0.0, graph.size([a, b][place])))
    };
    let [da, db] = [or_zero(0), or_zero(1)];
    Some(match op {
        Op::Join => graph.apply(op, &[da, db]),
        Op::Product => {
            let [a, b] = [a, b].map(|factor| guarded(graph, factor, care));
            let [first, second] = [[da, b], [a, db]].map(|[a, b]| graph.apply(op, &[a, b, c]));
            graph.add(first, second)
        }
        // A x = b gives A dx = db - dA x.
        Op::Solve => {
            let pattern = graph.factorisation_of(c);
            let x = graph.pick(id, pattern.columns.clone());
            let terms = graph.mul(da, x);
            let change = graph.collect(terms, pattern.rows.clone());
            let right = graph.sub(db, change);
            graph.apply(op, &[a, right, c])
        }
        _ => graph.apply(op, &[tangents[0]?, b, c][..op.arity()]),
    })
}

/// What the argument at `position` of the node `id` gets of its adjoint.
pub(super) fn share(
    graph: &mut Graph,
    id: Id,
    position: usize,
    adjoint: Id,
    care: Care,
) -> Option<Id> {
    let Node::Apply(op, [a, b, c]) = graph.node(id) else {
        return None;
    };
    Some(match (op, position) {
        (Op::Join, 0) => graph.slice(adjoint, 0, graph.size(a)),
        (Op::Join, _) => graph.slice(adjoint, graph.size(a), graph.size(b)),
        (Op::Pick, 0) => graph.apply(Op::Collect, &[adjoint, b]),
        (Op::Collect, 0) => graph.apply(Op::Pick, &[adjoint, b]),
        (Op::Take, 0) => {
            let size = graph.constant(graph.size(a) as f64);
            graph.apply(Op::Put, &[adjoint, b, size])
        }
        (Op::Product, 0 | 1) => {
            let (Product { rows, columns, inner, .. }, other) =
                (graph.product_of(c), guarded(graph, [b, a][position], care));
            let (form, rows, columns, inner) = match position {
                0 => (Form::Plain, rows, inner, columns),
                _ => (Form::LeftTransposed, columns, inner, rows),
            };
            graph.product(adjoint, other, Product { form, rows, columns, inner })
        }
        (Op::Solve, 1) => graph.apply(Op::SolveTransposed, &[a, adjoint, c]),
        (Op::Solve, 0) => {
            let (pattern, back) =
                (graph.factorisation_of(c), graph.apply(Op::SolveTransposed, &[a, adjoint, c]));
            let [left, right] = [(back, &pattern.rows), (id, &pattern.columns)]
                .map(|(vector, map)| graph.pick(vector, map.clone()));
            let outer = graph.mul(left, right);
            graph.neg(outer)
        }
        _ => return None,
    })
}

/// A factor that is not finite spoils whole rows of its product. If the cost is finite even so, those
/// were in a branch not taken, and it counts as zero.
fn guarded(graph: &mut Graph, factor: Id, care: Care) -> Id {
    if care == Care::Plain || matches!(graph.data_of(factor), Some(Data::Numbers(_))) {
        return factor;
    }
    let (is_finite, zero) = (graph.is_finite(factor), graph.constant(0.0));
    graph.select(is_finite, factor, zero)
}

/// The adjoints of small parts of one array, such as single elements. Each alone would be as much
/// work as the whole array, so they go back together.
#[derive(Default)]
pub(super) struct SmallParts {
    adjoints: Vec<Id>,
    maps: Vec<Arc<Map>>,
}

impl SmallParts {
    pub fn is_small(map: &Map) -> bool {
        4 * map.len < map.source_len
    }

    pub fn push(&mut self, adjoint: Id, map: Arc<Map>) {
        self.adjoints.push(adjoint);
        self.maps.push(map);
    }

    pub fn share(self, graph: &mut Graph) -> Id {
        let runs = self.maps.iter().flat_map(|map| map.runs.iter().copied());
        let terms = graph.join(&self.adjoints);
        graph.collect(terms, Map::new(runs, self.maps[0].source_len))
    }
}
