//! An LU factorisation written out on the graph, with only the entries that are not zero.
//!
//! Generated code cannot choose pivots as it runs. So they are the diagonal, in an order that keeps
//! the fill small, and the caller gets to see them.

use crate::graph::jacobian::SparseRow;
use crate::graph::{Graph, Id};
use std::collections::{BTreeMap, BTreeSet};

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
    pub fn new(matrix: &[SparseRow], limit: usize) -> Option<Self> {
        let n = matrix.len();
        let (mut in_row, mut in_column) = (vec![BTreeSet::new(); n], vec![BTreeSet::new(); n]);
        for (i, row) in matrix.iter().enumerate() {
            for &(j, _) in row.iter().filter(|&&(j, _)| j != i) {
                in_row[i].insert(j);
                in_column[j].insert(i);
            }
        }
        let mut left = Vec::from_iter(0..n);
        let mut this = Self { pivots: Vec::new(), factor_work: 0, solve_work: 0 };
        while let Some(best) =
            (0..left.len()).min_by_key(|&k| in_row[left[k]].len() * in_column[left[k]].len())
        {
            let index = left.remove(best);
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
            this.pivots.push(Pivot { index, rows, columns });
        }
        Some(this)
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
