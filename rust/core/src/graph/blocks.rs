//! A vector, such as the state, is a list of nodes whose elements follow each other. Each node is a
//! *block*: one number, or a whole array.

use super::{Graph, Id};

/// A vector in which any range of elements is found quickly.
pub(crate) struct Vector<'a> {
    blocks: &'a [Id],
    /// Where each block ends.
    ends: Vec<usize>,
}

impl<'a> Vector<'a> {
    pub fn new(graph: &Graph, blocks: &'a [Id]) -> Self {
        let end = |end: &mut usize, &block: &Id| {
            *end += graph.size(block);
            Some(*end)
        };
        Self { blocks, ends: blocks.iter().scan(0, end).collect() }
    }

    /// The blocks that make up `len` elements, cut where they reach beyond those.
    pub fn parts(&self, graph: &mut Graph, mut first: usize, len: usize) -> Vec<Id> {
        let (mut parts, stop) = (Vec::new(), first + len);
        let mut place = self.ends.partition_point(|&end| end <= first);
        while first < stop {
            let (block, end) = (self.blocks[place], self.ends[place]);
            let (size, taken) = (graph.size(block), end.min(stop) - first);
            let start = first + size - end;
            parts.push(if taken == size { block } else { graph.slice(block, start, taken) });
            (first, place) = (first + taken, place + 1);
        }
        parts
    }

    /// Those elements as one node.
    pub fn range(&self, graph: &mut Graph, first: usize, len: usize) -> Id {
        let parts = self.parts(graph, first, len);
        if let [whole] = parts[..] { whole } else { graph.join(&parts) }
    }
}

impl Graph {
    pub fn sizes(&self, blocks: &[Id]) -> Vec<usize> {
        blocks.iter().map(|&block| self.size(block)).collect()
    }

    /// How many elements some blocks have.
    pub fn count(&self, blocks: &[Id]) -> usize {
        blocks.iter().map(|&block| self.size(block)).sum()
    }

    /// The elements of `blocks` from `first` on, in blocks of the given `sizes`.
    pub fn regrouped(&mut self, blocks: &[Id], mut first: usize, sizes: &[usize]) -> Vec<Id> {
        let vector = Vector::new(self, blocks);
        let block = |&size: &usize| {
            first += size;
            vector.range(self, first - size, size)
        };
        sizes.iter().map(block).collect()
    }

    /// Removes the first `count` elements from a vector, and returns them.
    pub fn split_front(&mut self, blocks: &mut Vec<Id>, count: usize) -> Vec<Id> {
        let (vector, rest) = (Vector::new(self, blocks), self.count(blocks) - count);
        let front = vector.parts(self, 0, count);
        *blocks = vector.parts(self, count, rest);
        front
    }
}
