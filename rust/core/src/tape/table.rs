//! Look-ups: a gather from a table, and the search for a cell, which is made of gathers.

use super::math::emit;
use super::{Prim, Ref, Tape};
use crate::graph::Numbers;
use std::sync::Arc;

#[derive(Clone)]
pub(crate) enum Table {
    Constant(Arc<Numbers>),
    /// Its `len` elements start at `offset`, and lie `pitch` numbers apart. If that is more than
    /// one, each is a vector with a number for each lane.
    Stream {
        stream: usize,
        offset: usize,
        len: usize,
        pitch: usize,
    },
}

impl PartialEq for Table {
    fn eq(&self, other: &Self) -> bool {
        match (self, other) {
            (Self::Constant(a), Self::Constant(b)) => Arc::ptr_eq(a, b),
            (
                &Self::Stream { stream, offset, len, pitch },
                &Self::Stream { stream: s, offset: o, len: l, pitch: p },
            ) => (stream, offset, len, pitch) == (s, o, l, p),
            _ => false,
        }
    }
}

impl Table {
    pub fn len(&self) -> usize {
        match self {
            Self::Constant(numbers) => numbers.values().len(),
            Self::Stream { len, .. } => *len,
        }
    }

    pub fn pitch(&self) -> usize {
        if let Self::Stream { pitch, .. } = self { *pitch } else { 1 }
    }

    pub fn is_varying(&self) -> bool {
        self.pitch() > 1
    }

    /// How many numbers from its start a loop of `width` lanes may read.
    pub fn span(&self, width: usize) -> usize {
        (self.len() - 1) * self.pitch() + if self.is_varying() { width } else { 1 }
    }
}

impl Tape {
    pub(super) fn gather(&mut self, table: &Table, index: Ref) -> Ref {
        let known = self.tables.iter().position(|other| other == table);
        let number = known.unwrap_or_else(|| {
            self.tables.push(table.clone());
            self.tables.len() - 1
        });
        self.apply(Prim::Gather(number as u32), &[index])
    }

    /// How many of the `knots` are at most `x`. It bisects among those that a guide leaves: one on an
    /// even grid, and all if the knots are not constant.
    pub(super) fn search(&mut self, knots: &Table, x: Ref) -> Ref {
        let guide = if let Table::Constant(numbers) = knots { numbers.guide() } else { None };
        let total = knots.len() as f64;
        let (mut count, candidates) = match guide {
            None => (self.constant(0.0), knots.len()),
            Some(guide) => {
                let bucket = emit!(self, Max(Fma(x, { guide.scale }, { guide.shift }), 0.0));
                let preceding = match &guide.preceding {
                    Some(counts) => self.gather(&Table::Constant(counts.clone()), bucket),
                    None => emit!(self, Floor(Min(bucket, { total - 1.0 }))),
                };
                (preceding, guide.most_in_a_bucket)
            }
        };
        for stride in (0..=candidates.ilog2()).rev().map(|power| f64::from(1 << power)) {
            // A probe beyond the table finds its last knot.
            let probe =
                if stride > 1.0 { emit!(self, Add(count, { stride - 1.0 })) } else { count };
            let knot = self.gather(knots, probe);
            count = emit!(self, Add(count, And(Le(knot, x), stride)));
        }
        if candidates == 1 && guide.is_some_and(|guide| guide.preceding.is_none()) {
            return count;
        }
        emit!(self, Min(count, total))
    }
}
