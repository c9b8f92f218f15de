//! All first derivatives of a graph, in one pass that keeps their zeros.

use super::derive::{Care, accumulate, branch, partial};
use super::map::Map;
use super::sparse::Sparse;
use super::{Graph, Id, Node, Op};

/// A number that follows from arrays gets a node for each derivative if it has at most so many.
const SHORT_ROW: usize = 16;

/// The entries that are not structurally zero, as (column, node), by column.
pub(crate) type SparseRow = Vec<(usize, Id)>;

/// The derivatives of one node, with a row for each of its elements.
#[derive(Clone)]
pub(crate) enum Rows {
    One(SparseRow),
    Whole(Sparse),
}

impl Rows {
    fn entries(&self) -> usize {
        match self {
            Self::One(row) => row.len(),
            Self::Whole(sparse) => sparse.columns.len(),
        }
    }

    /// With all entries in one node.
    pub fn sparse(&self, graph: &mut Graph) -> Sparse {
        match self {
            Self::Whole(sparse) => sparse.clone(),
            Self::One(row) => {
                let (columns, entries): (Vec<_>, Vec<_>) = row.iter().copied().unzip();
                let values = (!row.is_empty()).then(|| graph.join(&entries));
                Sparse { ends: vec![row.len()], columns, values }
            }
        }
    }

    /// Of a single number, with a node for each entry.
    pub fn row(self, graph: &mut Graph) -> SparseRow {
        match self {
            Self::One(row) => row,
            Self::Whole(Sparse { values: None, .. }) => Vec::new(),
            Self::Whole(Sparse { columns, values: Some(values), .. }) => {
                let entries = (0..columns.len()).map(|entry| graph.slice(values, entry, 1));
                columns.into_iter().zip(entries).collect()
            }
        }
    }
}

/// The derivatives of `outputs` with respect to the elements of the inputs `wrt`. Unless guarded,
/// they can be differentiated again. `None` if that takes more than `limit` terms.
pub(crate) fn sparse_jacobian(
    graph: &mut Graph,
    outputs: &[Id],
    wrt: &[Id],
    limit: usize,
    care: Care,
) -> Option<Vec<Rows>> {
    let needed = graph.needed(outputs.iter().copied(), |_| false);
    let nothing =
        |size| if size == 1 { Rows::One(Vec::new()) } else { Rows::Whole(Sparse::zero()) };
    let mut rows = Vec::from_iter((0..needed.len()).map(|id| nothing(graph.size(id))));
    let (one, mut terms, mut column) = (graph.constant(1.0), 0, 0);
    for &id in wrt {
        rows[id] = match graph.size(id) {
            1 => Rows::One(vec![(column, one)]),
            size => Rows::Whole(Sparse::identity(graph, column, size)),
        };
        column += graph.size(id);
    }
    for id in (0..needed.len()).filter(|&id| needed[id]) {
        let Node::Apply(op, args) = graph.node(id) else {
            continue;
        };
        let given = &args[..op.arity()];
        if op.is_stepwise() || given.iter().all(|&arg| rows[arg].entries() == 0) {
            continue;
        }
        let row = |arg: Id| if let Rows::One(row) = &rows[arg] { Some(row) } else { None };
        rows[id] = if op.is_elementwise() && given.iter().all(|&arg| row(arg).is_some()) {
            Rows::One(chain_row(graph, id, &|arg| row(arg).map_or(&[], |row| &row[..]), care))
        } else {
            let sparse = chain_rows(graph, id, &rows, limit - terms, care)?;
            let is_short = graph.size(id) == 1 && sparse.columns.len() <= SHORT_ROW;
            if is_short { Rows::One(Rows::Whole(sparse).row(graph)) } else { Rows::Whole(sparse) }
        };
        // Moving entries about costs nothing.
        terms += if matches!(op, Op::Join) { 0 } else { rows[id].entries() };
        if terms > limit {
            return None;
        }
    }
    let of_output = |&id: &Id| match &rows[id] {
        Rows::Whole(sparse) => Rows::Whole(sparse.clone().with_height(graph.size(id))),
        row => row.clone(),
    };
    Some(outputs.iter().map(of_output).collect())
}

/// The chain rule for an operation on numbers.
fn chain_row<'a>(
    graph: &mut Graph,
    id: Id,
    row: &dyn Fn(Id) -> &'a [(usize, Id)],
    care: Care,
) -> SparseRow {
    let (Node::Apply(op, args), mut sum) = (graph.node(id), SparseRow::new()) else {
        return Vec::new();
    };
    let (zero, one) = (graph.constant(0.0), graph.constant(1.0));
    if let Some([condition, yes, no]) = branch(graph, op, args) {
        sum = merged(row(yes), row(no), |yes, no| {
            graph.select(condition, yes.unwrap_or(zero), no.unwrap_or(zero))
        });
    } else {
        for position in (0..op.arity()).filter(|&position| !row(args[position]).is_empty()) {
            let slope = partial(graph, id, op, args, position);
            sum = merged(&sum, row(args[position]), |sum, entry| match (sum, entry) {
                (None, Some(entry)) if slope == one => entry,
                (_, Some(entry)) => accumulate(graph, slope, entry, sum, care),
                (_, None) => sum.unwrap_or(zero),
            });
        }
    }
    sum.retain(|&(_, entry)| entry != zero);
    sum
}

/// The chain rule for an operation that involves arrays. `None` beyond `limit` terms.
fn chain_rows(
    graph: &mut Graph,
    id: Id,
    rows: &[Rows],
    limit: usize,
    care: Care,
) -> Option<Sparse> {
    let (Node::Apply(op, args), size) = (graph.node(id), graph.size(id)) else {
        return None;
    };
    let [a, b, c] = args;
    let picked = |graph: &mut Graph, arg: Id, map: &Map| match &rows[arg] {
        Rows::Whole(sparse) => sparse.picked(graph, map, limit),
        row => row.sparse(graph).picked(graph, map, limit),
    };
    let whole = |graph: &mut Graph, arg: Id| rows[arg].sparse(graph).with_height(graph.size(arg));
    let spread = |graph: &mut Graph, arg: Id| match graph.size(arg) == size {
        true => Some(whole(graph, arg)),
        false => picked(graph, arg, &Map::of((0..size).map(|_| 0), 1)),
    };
    if let Some([condition, yes, no]) = branch(graph, op, args) {
        let (yes, no) = (spread(graph, yes)?, spread(graph, no)?);
        return Some(yes.selected(graph, condition, &no));
    }
    let mut sum = Sparse::zero().with_height(size);
    for position in (0..op.arity()).filter(|&position| rows[args[position]].entries() > 0) {
        let term = match (op, position) {
            (Op::Join, _) => {
                let parts = [whole(graph, a), whole(graph, b)];
                return Some(Sparse::stacked(graph, &parts));
            }
            (Op::Pick, _) => picked(graph, a, &graph.map_of(b))?,
            (Op::Collect, _) => whole(graph, a).collected(graph, &graph.map_of(b)),
            // Any element of the table may be the one.
            (Op::Take, 0) => {
                let len = graph.size(a);
                let terms = Some(size * len).filter(|&terms| terms <= limit)?;
                let [table, index] = [
                    (0..terms).map(|term| term % len).collect::<Vec<_>>(),
                    (0..terms).map(|term| term / len).collect(),
                ];
                let (table, index) =
                    (Map::of(table, len), std::sync::Arc::new(Map::of(index, size)));
                let candidates = picked(graph, a, &table)?;
                let places = graph.numbers((0..len).map(|place| place as f64));
                let taken = graph.apply(Op::Take, &[places, b]);
                let (places, taken) = (graph.pick(places, table), graph.pick(taken, index.clone()));
                let (is_taken, nothing) =
                    (graph.eq(places, taken), Sparse::zero().with_height(terms));
                candidates.selected(graph, is_taken, &nothing).collected(graph, &index)
            }
            (Op::Product, _) => {
                let (other, shape) = (args[1 - position], graph.product_of(c));
                let factors = graph.numbers_of(other).cloned();
                let mut terms = Vec::new();
                for (i, j) in (0..size).map(|place| (place / shape.columns, place % shape.columns))
                {
                    let places = (0..shape.inner).map(|k| [i, j].map(|row| row * shape.inner + k));
                    let places =
                        places.map(|p| [p[position], p[1 - position], i * shape.columns + j]);
                    terms.extend(places.filter(|&[_, factor, _]| {
                        factors.as_ref().is_none_or(|numbers| numbers.values()[factor] != 0.0)
                    }));
                    if terms.len() > limit {
                        return None;
                    }
                }
                if terms.is_empty() {
                    continue;
                }
                let map = |place: usize, len| Map::of(terms.iter().map(|term| term[place]), len);
                let own = picked(graph, args[position], &map(0, graph.size(args[position])))?;
                let factors = graph.pick(other, map(1, graph.size(other)));
                own.scaled(graph, factors, care).collected(graph, &map(2, size))
            }
            _ if op.is_elementwise() => {
                let slope = partial(graph, id, op, args, position);
                spread(graph, args[position])?.scaled(graph, slope, care)
            }
            _ => continue,
        };
        sum = sum.added(graph, &term);
    }
    Some(sum)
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
        Node::Apply(op, [_, index, _])
            if op.rearranges() && (op == Op::Join || !changes[index]) =>
        {
            Vec::new()
        }
        Node::Apply(Op::Mul | Op::Fma | Op::Product, [a, b, _]) if !(changes[a] && changes[b]) => {
            Vec::new()
        }
        Node::Apply(Op::Div, [_, divisor, _]) if !changes[divisor] => Vec::new(),
        node => node.args().to_vec(),
    });
    graph.needed(bent, |_| false)
}
