//! A loop described on a graph: what it reads, carries from turn to turn, and writes.

use crate::graph::{Graph, Id};
use std::collections::BTreeMap;

/// Streams are arrays that the loop walks through, a fixed stride per turn.
pub(crate) const READ_STREAMS: usize = 8;
pub(crate) const STREAMS: usize = READ_STREAMS + 3;

#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Source {
    /// Set by the caller before the run.
    Fixed,
    /// Set by the caller, then replaced each turn.
    Carried,
    Load {
        stream: usize,
        offset: usize,
    },
}

#[derive(Clone, Copy)]
pub(crate) struct Port {
    pub source: Source,
    /// Whether each lane has a value of its own.
    pub varying: bool,
}

#[derive(Clone, Copy)]
pub(crate) struct Store {
    pub value: Id,
    pub stream: usize,
    pub offset: usize,
    /// From one element of an array to the next. Above one, all lanes are written.
    pub pitch: usize,
}

/// Names one element of a port, for a `Frame`. That of the first is the port itself.
pub(crate) fn element(port: Id, index: usize) -> Id {
    port | index << 32
}

/// The port and the index of an `element`.
pub(crate) fn place_of(element: Id) -> (Id, usize) {
    (element & 0xffff_ffff, element >> 32)
}

/// The ports that some elements make up.
pub(crate) fn blocks_of(elements: &[Id]) -> Vec<Id> {
    elements.iter().copied().filter(|&element| place_of(element).1 == 0).collect()
}

/// A value has `vectors` registers of `width` lanes. Several vectors hide each other's latency.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) struct Shape {
    pub width: usize,
    pub vectors: usize,
}

impl Shape {
    pub fn lanes(self) -> usize {
        self.width * self.vectors
    }
}

#[derive(Clone, Default)]
pub(crate) struct Plan {
    pub graph: Graph,
    /// The nodes whose values come from outside. Any node can be one, not only an input.
    pub ports: BTreeMap<Id, Port>,
    /// (carried port, its value in the next turn)
    pub updates: Vec<(Id, Id)>,
    pub stores: Vec<Store>,
    /// Ends the loop after the turn in which it is true in any lane.
    pub exit: Option<Id>,
    /// Computed on request after a run, from the fixed and carried ports.
    pub results: Vec<Id>,
    pub strides: [usize; STREAMS],
    /// Whether the streams are walked from their last turn to their first.
    pub backward: bool,
    /// See `pack.rs`.
    pub is_packed: bool,
}

impl Plan {
    pub fn port(&mut self, size: usize, source: Source, varying: bool) -> Id {
        let id = self.graph.input(size);
        self.ports.insert(id, Port { source, varying });
        id
    }

    pub fn ports(&mut self, sizes: &[usize], source: Source, varying: bool) -> Vec<Id> {
        sizes.iter().map(|&size| self.port(size, source, varying)).collect()
    }

    /// Each `element` of some ports.
    pub fn elements(&self, ports: &[Id]) -> Vec<Id> {
        let of_port = |&port: &Id| (0..self.graph.size(port)).map(move |i| element(port, i));
        ports.iter().flat_map(of_port).collect()
    }

    /// Appends `values` to what each turn writes to output `index`, `pitch` numbers an element.
    pub fn write(&mut self, index: usize, values: &[Id], pitch: usize) {
        let stream = READ_STREAMS + index;
        for &value in values {
            self.stores.push(Store { value, stream, offset: self.strides[stream], pitch });
            self.strides[stream] += pitch * self.graph.size(value);
        }
    }

    /// Whether it is more than one loop over numbers can do.
    pub fn has_arrays(&self) -> bool {
        let roots =
            self.turn_outputs().chain(self.results.iter().chain(self.ports.keys()).copied());
        let roots = Vec::from_iter(roots);
        let needed = self.graph.needed(roots.iter().copied(), |id| self.ports.contains_key(&id));
        let is_computed = |id: Id| needed[id] && !self.ports.contains_key(&id);
        self.graph.count(&roots) > roots.len()
            || (0..self.graph.len()).any(|id| is_computed(id) && self.graph.needs_arrays(id))
    }

    /// Marks the nodes that change from turn to turn.
    pub fn moving(&self) -> Vec<bool> {
        let sources = self.ports.iter().filter(|(_, port)| port.source != Source::Fixed);
        self.graph.dependents(sources.map(|(&id, _)| id))
    }

    /// Roughly the primitives of one turn.
    pub fn turn_work(&self) -> usize {
        let is_port = |id: Id| self.ports.contains_key(&id);
        let (moving, needed) = (self.moving(), self.graph.needed(self.turn_outputs(), is_port));
        let computed = (0..self.graph.len()).filter(|&id| moving[id] && needed[id] && !is_port(id));
        computed.map(|id| self.graph.work(id)).sum()
    }

    /// The values that each turn must produce.
    pub fn turn_outputs(&self) -> impl Iterator<Item = Id> {
        let updates = self.updates.iter().map(|&(_, value)| value);
        updates.chain(self.stores.iter().map(|store| store.value)).chain(self.exit)
    }
}
