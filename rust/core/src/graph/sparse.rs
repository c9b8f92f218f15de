//! A sparse matrix whose pattern is known, and whose entries are the elements of one node.

use super::derive::{Care, accumulate};
use super::map::{Map, Run};
use super::{Graph, Id};
use std::ops::Range;

/// The entries lie row by row, and by column within a row.
#[derive(Clone)]
pub(crate) struct Sparse {
    /// Where each row's entries end. Rows beyond these have none.
    pub ends: Vec<usize>,
    pub columns: Vec<usize>,
    /// `None` if there are no entries.
    pub values: Option<Id>,
}

impl Sparse {
    pub fn zero() -> Self {
        Self { ends: Vec::new(), columns: Vec::new(), values: None }
    }

    /// Its ones start at the column `first`.
    pub fn identity(graph: &mut Graph, first: usize, size: usize) -> Self {
        let (ends, columns) = ((1..=size).collect(), (first..first + size).collect());
        Self { ends, columns, values: Some(graph.filled(1.0, size)) }
    }

    pub fn height(&self) -> usize {
        self.ends.len()
    }

    pub fn with_height(mut self, height: usize) -> Self {
        self.ends.resize(height, self.columns.len());
        self
    }

    pub fn entries(&self, row: usize) -> Range<usize> {
        let end = |row: usize| self.ends.get(row).copied().unwrap_or(self.columns.len());
        row.checked_sub(1).map_or(0, end)..end(row)
    }

    /// The row and the column of each entry.
    pub fn places(&self) -> impl Iterator<Item = (usize, usize)> {
        let row = |row| self.columns[self.entries(row)].iter().map(move |&column| (row, column));
        (0..self.height()).flat_map(row)
    }

    pub fn find(&self, row: usize, column: usize) -> Option<usize> {
        let entries = self.entries(row);
        Some(entries.start + self.columns[entries].binary_search(&column).ok()?)
    }

    /// From the rows to the entries.
    pub fn row_map(&self) -> Map {
        let runs = (0..self.height()).map(|row| Run::repeating(row, self.entries(row).len()));
        Map::new(runs, self.height())
    }

    /// The listed entries, and zero for `None`.
    pub fn values_at(&self, graph: &mut Graph, entries: Vec<Option<usize>>) -> Id {
        match self.values {
            Some(values) => graph.pick(values, Map::of(entries, self.columns.len())),
            None => graph.filled(0.0, entries.len()),
        }
    }

    /// Without the columns from `end` on.
    pub fn left_of(&self, graph: &mut Graph, end: usize) -> Self {
        let places = Vec::from_iter(self.places().filter(|&(_, column)| column < end));
        let entries = Vec::from_iter(places.iter().map(|&(row, column)| self.find(row, column)));
        let values = (!entries.is_empty()).then(|| self.values_at(graph, entries));
        Self { values, ..Self::with_pattern(places, self.height()) }
    }

    /// The rows that `map` names. `None` if they have more than `limit` entries.
    pub fn picked(&self, graph: &mut Graph, map: &Map, limit: usize) -> Option<Self> {
        let (mut picked, mut runs) = (Self::zero(), Vec::new());
        for row in map.indices() {
            let entries = row.map_or(0..0, |row| self.entries(row));
            runs.push(Run::along(entries.start, entries.len()));
            picked.columns.extend(&self.columns[entries]);
            picked.ends.push(Some(picked.columns.len()).filter(|&count| count <= limit)?);
        }
        let values = self.values.filter(|_| !picked.columns.is_empty());
        picked.values = values.map(|values| graph.pick(values, Map::new(runs, self.columns.len())));
        Some(picked)
    }

    /// Each row added to the one that `map` names.
    pub fn collected(&self, graph: &mut Graph, map: &Map) -> Self {
        let targets = Vec::from_iter(map.indices());
        let terms =
            Vec::from_iter(self.places().map(|(row, column)| Some((targets[row]?, column))));
        let mut sum = Self::with_pattern(terms.iter().flatten().copied().collect(), map.source_len);
        let places = terms.iter().map(|term| term.and_then(|(row, column)| sum.find(row, column)));
        let map = Map::of(places, sum.columns.len());
        sum.values = self.values.filter(|_| map.source_len > 0).map(|v| graph.collect(v, map));
        sum
    }

    /// Its values are yet to be given.
    fn with_pattern(mut places: Vec<(usize, usize)>, height: usize) -> Self {
        places.sort();
        places.dedup();
        let mut ends = vec![0; height];
        places.iter().for_each(|&(row, _)| ends[row] += 1);
        (1..height).for_each(|row| ends[row] += ends[row - 1]);
        Self { ends, columns: places.into_iter().map(|(_, column)| column).collect(), values: None }
    }

    pub fn stacked(graph: &mut Graph, parts: &[Self]) -> Self {
        let (mut whole, values) =
            (Self::zero(), Vec::from_iter(parts.iter().flat_map(|p| p.values)));
        for part in parts {
            whole.ends.extend(part.ends.iter().map(|end| whole.columns.len() + end));
            whole.columns.extend(&part.columns);
        }
        Self { values: (!values.is_empty()).then(|| graph.join(&values)), ..whole }
    }

    /// A value for each entry, from one for each row or one for all.
    fn by_entry(&self, graph: &mut Graph, by_row: Id) -> Id {
        if graph.size(by_row) == 1 { by_row } else { graph.pick(by_row, self.row_map()) }
    }

    /// Each row times its element of `factors`.
    pub fn scaled(self, graph: &mut Graph, factors: Id, care: Care) -> Self {
        let scale = |values| {
            let factors = self.by_entry(graph, factors);
            accumulate(graph, factors, values, None, care)
        };
        Self { values: self.values.map(scale), ..self }
    }

    pub fn added(&self, graph: &mut Graph, other: &Self) -> Self {
        self.merged(graph, other, |graph, _, [a, b]| graph.add(a, b))
    }

    /// Its rows where `condition` holds, and else those of `other`.
    pub fn selected(&self, graph: &mut Graph, condition: Id, other: &Self) -> Self {
        self.merged(graph, other, |graph, pattern, [yes, no]| {
            let condition = pattern.by_entry(graph, condition);
            graph.select(condition, yes, no)
        })
    }

    /// `combine` gets the pattern of both, and the values of each in that pattern.
    fn merged(
        &self,
        graph: &mut Graph,
        other: &Self,
        combine: impl FnOnce(&mut Graph, &Self, [Id; 2]) -> Id,
    ) -> Self {
        let (mut both, mut sources) = (Self::zero(), [Vec::new(), Vec::new()]);
        for row in 0..self.height() {
            let mut left = [self, other].map(|side| (side.entries(row), &side.columns));
            let next = |(entries, columns): &(Range<usize>, &Vec<usize>)| {
                (!entries.is_empty()).then(|| columns[entries.start])
            };
            while let Some(column) = left.iter().filter_map(next).min() {
                for (side, source) in left.iter_mut().zip(&mut sources) {
                    source.push(if next(side) == Some(column) { side.0.next() } else { None });
                }
                both.columns.push(column);
            }
            both.ends.push(both.columns.len());
        }
        if !both.columns.is_empty() {
            let [own, others] = sources;
            let values = [self.values_at(graph, own), other.values_at(graph, others)];
            both.values = Some(combine(graph, &both, values));
        }
        both
    }
}
