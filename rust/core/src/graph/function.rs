//! A finished graph.

use super::derive::{self, Care};
use super::jacobian::sparse_jacobian;
use super::map::Map;
use super::rounding::rounding_errors;
use super::written::MAX_SIZE;
use super::{Graph, Id, Node, Op, Store, ancestors};
use crate::error::{Error, Result, ensure};
use std::ops::Range;

/// Its inputs and its outputs are each one vector of numbers, in blocks of any size.
#[derive(Clone, Debug)]
pub struct Function {
    pub(super) n_inputs: usize,
    pub(super) store: Store,
    pub(super) outputs: Vec<Id>,
}

impl Function {
    pub fn n_inputs(&self) -> usize {
        self.n_inputs
    }

    pub fn n_outputs(&self) -> usize {
        self.outputs.iter().map(|&id| self.size(id)).sum()
    }

    pub(crate) fn nodes(&self) -> &[Node] {
        &self.store.nodes
    }

    pub(crate) fn outputs(&self) -> &[Id] {
        &self.outputs
    }

    pub(crate) fn size(&self, id: Id) -> usize {
        self.store.sizes[id]
    }

    /// Marks the nodes that `roots` need.
    pub(crate) fn needed(&self, roots: impl IntoIterator<Item = Id>) -> Vec<bool> {
        ancestors(self.nodes(), roots, |_| false)
    }

    /// The elements of all nodes that compute something, or the terms of their sums.
    pub(crate) fn extent(&self) -> usize {
        let extent = |id: Id| match self.nodes()[id].op() {
            Some(op) if op.needs_arrays() => self.store.work(id),
            Some(_) => self.size(id),
            None => 1,
        };
        (0..self.nodes().len()).map(extent).sum()
    }

    pub(crate) fn has_arrays(&self) -> bool {
        (0..self.nodes().len()).any(|id| self.store.needs_arrays(id))
            || self.n_outputs() > self.outputs.len()
    }

    /// The ranges of inputs that it reads whole.
    pub(crate) fn input_arrays(&self) -> impl Iterator<Item = Range<usize>> {
        self.nodes().iter().zip(&self.store.sizes).filter_map(|(node, &size)| match *node {
            Node::Input(first) if size > 1 => Some(first..first + size),
            _ => None,
        })
    }

    /// A graph with the same inputs, in which `rewrite` makes each node as for `Graph::copy_with`.
    /// Also returns the outputs.
    pub(crate) fn rebuilt(
        &self,
        rewrite: impl FnMut(&mut Graph, Id, Op, &[Id]) -> Id,
    ) -> (Graph, Vec<Id>) {
        let mut graph = Graph { n_inputs: self.n_inputs, ..Graph::default() };
        let input = |graph: &mut Graph, first, size| graph.intern(Node::Input(first), size);
        let copies = graph.copy(self, input, rewrite);
        (graph, self.outputs.iter().map(|&id| copies[id]).collect())
    }

    /// To first order, how far rounding moves each output, in units of the machine epsilon.
    pub fn rounding(&self) -> Function {
        let (mut graph, outputs) = self.rebuilt(|graph, _, op, args| graph.apply(op, args));
        let inputs = (0..graph.len()).filter(|&id| matches!(graph.node(id), Node::Input(_)));
        let inputs = Vec::from_iter(inputs);
        let errors = rounding_errors(&mut graph, &outputs, &inputs);
        graph.finish(&errors)
    }

    /// The outputs followed by their Jacobian with respect to the first `count` inputs, row by row.
    /// A `guarded` Jacobian leaks no NaN, but must not be differentiated again.
    pub fn with_jacobian(&self, count: usize, guarded: bool) -> Result<Function> {
        ensure!(
            count <= self.n_inputs,
            "cannot differentiate with respect to an input that does not exist"
        );
        let care = if guarded { Care::Guarded } else { Care::Plain };
        if self.has_arrays() && count > 0 {
            return self.with_sparse_jacobian(count, care);
        }
        let mut graph = Graph::default();
        let inputs = graph.inputs(&vec![1; self.n_inputs]);
        let mut outputs = graph.inline(self, &inputs);
        let (end, one, zero) = (graph.len(), graph.constant(1.0), graph.constant(0.0));
        let columns: Vec<_> = (0..count)
            .map(|position| {
                let seeds = [(inputs[position], one)];
                let tangents = derive::forward(&mut graph, end, &seeds, &[], care);
                Vec::from_iter(outputs.iter().map(|&id| tangents[id].unwrap_or(zero)))
            })
            .collect();
        for row in 0..self.outputs.len() {
            outputs.extend(columns.iter().map(|column| column[row]));
        }
        Ok(graph.finish(&outputs))
    }

    fn with_sparse_jacobian(&self, count: usize, care: Care) -> Result<Function> {
        let too_large = || {
            let (rows, columns) = (self.n_outputs(), count);
            Error::Invalid(format!("a Jacobian of {rows} by {columns} is too large to write out"))
        };
        if self.n_outputs() * count > MAX_SIZE {
            return Err(too_large());
        }
        let mut graph = Graph::default();
        let sizes = [count, self.n_inputs - count].into_iter().filter(|&size| size > 0);
        let inputs = graph.inputs(&Vec::from_iter(sizes));
        let mut outputs = graph.inline(self, &inputs);
        let found = sparse_jacobian(&mut graph, &outputs, &inputs[..1], MAX_SIZE, care);
        for rows in found.ok_or_else(too_large)? {
            let rows = rows.sparse(&mut graph);
            let mut places = vec![None; rows.height() * count];
            for (entry, (row, column)) in rows.places().enumerate() {
                places[row * count + column] = Some(entry);
            }
            outputs.push(match rows.values {
                Some(values) => graph.pick(values, Map::of(places, graph.size(values))),
                None => graph.filled(0.0, places.len()),
            });
        }
        Ok(graph.finish(&outputs))
    }
}
