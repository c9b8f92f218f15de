//! An LU factorisation with only the entries that are not zero. It is written out on the graph, or
//! listed for `Op::Factor`.
//!
//! Generated code cannot choose pivots as it runs. So they are the diagonal, in an order that keeps
//! the fill small, and the caller gets to see them.

use crate::graph::data::Factorisation;
use crate::graph::jacobian::SparseRow;
use crate::graph::map::Map;
use crate::graph::sparse::Sparse;
use crate::graph::{Graph, Id};
use rustc_hash::FxHashMap;
use std::collections::{BTreeMap, BTreeSet};

pub(super) fn places_of(matrix: &[SparseRow]) -> impl Iterator<Item = (usize, usize)> {
    matrix.iter().enumerate().flat_map(|(i, row)| row.iter().map(move |&(j, _)| (i, j)))
}

/// The order of the pivots, and where each one's row and column have entries when its turn comes.
pub(super) struct Elimination {
    pivots: Vec<Pivot>,
    /// The multiply-adds of the factorisation, and of one solution.
    pub factor_work: usize,
    pub solve_work: usize,
}

struct Pivot {
    index: usize,
    rows: Vec<usize>,
    columns: Vec<usize>,
}

impl Elimination {
    /// By Markowitz's rule: next comes the pivot that updates the fewest entries. `None` if the
    /// factorisation takes more than `limit` multiply-adds.
    pub fn new(
        n: usize,
        places: impl Iterator<Item = (usize, usize)>,
        limit: usize,
    ) -> Option<Self> {
        let (mut in_row, mut in_column) = (vec![BTreeSet::new(); n], vec![BTreeSet::new(); n]);
        for (i, j) in places.filter(|(i, j)| i != j) {
            in_row[i].insert(j);
            in_column[j].insert(i);
        }
        let mut counts = Vec::from_iter((0..n).map(|i| in_row[i].len() * in_column[i].len()));
        let mut left = BTreeSet::from_iter(counts.iter().copied().zip(0..n));
        let mut this = Self { pivots: Vec::new(), factor_work: 0, solve_work: 0 };
        while let Some((_, index)) = left.pop_first() {
            let [rows, columns] = [&mut in_column, &mut in_row]
                .map(|sets| Vec::from_iter(std::mem::take(&mut sets[index])));
            this.factor_work += rows.len() * (1 + columns.len());
            this.solve_work += rows.len() + columns.len() + 1;
            if this.factor_work > limit {
                return None;
            }
            for (sets, these, those) in
                [(&mut in_row, &rows, &columns), (&mut in_column, &columns, &rows)]
            {
                for &this in these {
                    sets[this].remove(&index);
                    sets[this].extend(those.iter().filter(|&&other| other != this));
                }
            }
            for &i in rows.iter().chain(&columns) {
                left.remove(&(counts[i], i));
                counts[i] = in_row[i].len() * in_column[i].len();
                left.insert((counts[i], i));
            }
            this.pivots.push(Pivot { index, rows, columns });
        }
        Some(this)
    }

    /// `matrix` has the pattern that this was made for, and the whole diagonal.
    pub fn listed(&self, matrix: &Sparse) -> Factorisation {
        let (mut places, mut indices, mut counts) = (FxHashMap::default(), Vec::new(), Vec::new());
        for &Pivot { index, ref rows, ref columns } in &self.pivots {
            let lower = [index].into_iter().chain(rows.iter().copied()).map(|i| ((i, index), i));
            for (entry, other) in lower.chain(columns.iter().map(|&j| ((index, j), j))) {
                places.insert(entry, indices.len() as u32);
                indices.push(other as u32);
            }
            counts.push([rows.len() as u32, columns.len() as u32]);
        }
        let mut targets = Vec::new();
        for Pivot { rows, columns, .. } in &self.pivots {
            rows.iter().for_each(|&i| targets.extend(columns.iter().map(|&j| places[&(i, j)])));
        }
        Factorisation {
            rows: matrix.row_map().into(),
            columns: Map::of(matrix.columns.iter().copied(), matrix.height()).into(),
            places: matrix.places().map(|entry| places[&entry]).collect(),
            counts,
            indices,
            targets,
        }
    }

    /// `matrix` has the pattern that this was made for, and any diagonal. Each pivot passes through
    /// `guard` before it divides.
    pub fn factor(
        &self,
        graph: &mut Graph,
        matrix: &[SparseRow],
        mut guard: impl FnMut(&mut Graph, Id) -> Id,
    ) -> Factors<'_> {
        let zero = graph.constant(0.0);
        let mut entries: Vec<BTreeMap<usize, Id>> =
            matrix.iter().map(|row| row.iter().copied().collect()).collect();
        for &Pivot { index, ref rows, ref columns } in &self.pivots {
            let pivot = guard(graph, *entries[index].get(&index).unwrap_or(&zero));
            let one = graph.constant(1.0);
            let inverse = graph.div(one, pivot);
            entries[index].insert(index, inverse);
            for &i in rows {
                let multiplier = graph.mul(entries[i][&index], inverse);
                entries[i].insert(index, multiplier);
                for &j in columns {
                    let product = graph.mul(multiplier, entries[index][&j]);
                    let entry = entries[i].entry(j).or_insert(zero);
                    *entry = graph.sub(*entry, product);
                }
            }
        }
        Factors { pivots: &self.pivots, entries }
    }
}

/// L and U in one matrix, with the inverses of the pivots on its diagonal.
pub(super) struct Factors<'a> {
    pivots: &'a [Pivot],
    entries: Vec<BTreeMap<usize, Id>>,
}

impl Factors<'_> {
    pub fn solve(&self, graph: &mut Graph, mut x: Vec<Id>) -> Vec<Id> {
        let eliminate = |graph: &mut Graph, x: &mut [Id], i: usize, j: usize| {
            let product = graph.mul(self.entries[i][&j], x[j]);
            x[i] = graph.sub(x[i], product);
        };
        for Pivot { index, rows, .. } in self.pivots {
            rows.iter().for_each(|&i| eliminate(graph, &mut x, i, *index));
        }
        for &Pivot { index, ref columns, .. } in self.pivots.iter().rev() {
            columns.iter().for_each(|&j| eliminate(graph, &mut x, index, j));
            x[index] = graph.mul(x[index], self.entries[index][&index]);
        }
        x
    }
}
