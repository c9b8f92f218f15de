//! Scalar expression graphs. A node's arguments always precede it, so every pass is a loop.

mod arithmetic;
pub(crate) mod derive;
pub(crate) mod jacobian;
mod op;
pub(crate) mod simplify;

pub use op::Op;

use crate::error::{Result, ensure};
use rustc_hash::FxHashMap;

/// The position of a node in its graph.
pub type Id = usize;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Node {
    Input(usize),
    /// The bits of the number, so that nodes can be hashed.
    Const(u64),
    /// Arguments past the arity are zero.
    Apply(Op, [Id; 3]),
}

impl Node {
    pub fn op(self) -> Option<Op> {
        if let Node::Apply(op, _) = self { Some(op) } else { None }
    }

    pub fn args(&self) -> &[Id] {
        match self {
            Node::Apply(op, args) => &args[..op.arity()],
            _ => &[],
        }
    }
}

/// A finished, validated graph.
#[derive(Clone, Debug)]
pub struct Function {
    n_inputs: usize,
    nodes: Vec<Node>,
    outputs: Vec<Id>,
}

impl Function {
    pub fn new(n_inputs: usize, nodes: Vec<Node>, outputs: Vec<Id>) -> Result<Self> {
        for (id, node) in nodes.iter().enumerate() {
            ensure!(
                node.args().iter().all(|&arg| arg < id) && !node.op().is_some_and(Op::moves_lanes),
                "node {id} uses a node that does not precede it"
            );
            ensure!(
                !matches!(*node, Node::Input(position) if position >= n_inputs),
                "node {id} reads past the {n_inputs} inputs"
            );
        }
        ensure!(outputs.iter().all(|&id| id < nodes.len()), "an output is not a node of the graph");
        Ok(Self { n_inputs, nodes, outputs })
    }

    pub fn n_inputs(&self) -> usize {
        self.n_inputs
    }

    pub fn nodes(&self) -> &[Node] {
        &self.nodes
    }

    pub fn outputs(&self) -> &[Id] {
        &self.outputs
    }

    /// The outputs followed by their Jacobian with respect to the inputs `wrt`, row by row.
    /// A `guarded` Jacobian leaks no NaN, but must not be differentiated again.
    pub fn with_jacobian(&self, wrt: &[usize], guarded: bool) -> Result<Function> {
        ensure!(
            wrt.iter().all(|&position| position < self.n_inputs),
            "cannot differentiate with respect to an input that does not exist"
        );
        let mut graph = Graph::default();
        let inputs = graph.inputs(self.n_inputs);
        let mut outputs = graph.inline(self, &inputs);
        let (end, one, zero) = (graph.len(), graph.constant(1.0), graph.constant(0.0));
        let care = if guarded { derive::Care::Guarded } else { derive::Care::Plain };
        let columns: Vec<_> = wrt
            .iter()
            .map(|&position| {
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
}

/// A graph under construction. Equal nodes are shared, and constants and identities folded.
#[derive(Clone, Default)]
pub(crate) struct Graph {
    nodes: Vec<Node>,
    index: FxHashMap<Node, Id>,
    n_inputs: usize,
}

impl Graph {
    pub fn len(&self) -> usize {
        self.nodes.len()
    }

    pub fn node(&self, id: Id) -> Node {
        self.nodes[id]
    }

    fn intern(&mut self, node: Node) -> Id {
        *self.index.entry(node).or_insert_with(|| {
            self.nodes.push(node);
            self.nodes.len() - 1
        })
    }

    pub fn input(&mut self) -> Id {
        self.n_inputs += 1;
        self.intern(Node::Input(self.n_inputs - 1))
    }

    pub fn inputs(&mut self, count: usize) -> Vec<Id> {
        (0..count).map(|_| self.input()).collect()
    }

    pub fn constant(&mut self, value: f64) -> Id {
        self.intern(Node::Const(value.to_bits()))
    }

    pub fn value(&self, id: Id) -> Option<f64> {
        match self.nodes[id] {
            Node::Const(bits) => Some(f64::from_bits(bits)),
            _ => None,
        }
    }

    /// The arguments of `id`, if it applies `op`.
    pub fn matches(&self, id: Id, op: Op) -> Option<[Id; 3]> {
        match self.nodes[id] {
            Node::Apply(found, args) if found == op => Some(args),
            _ => None,
        }
    }

    /// `id` without a leading minus sign, and whether it had one.
    pub fn unsigned(&self, id: Id) -> (Id, bool) {
        self.matches(id, Op::Neg).map_or((id, false), |args| (args[0], true))
    }

    pub fn negate_if(&mut self, negate: bool, id: Id) -> Id {
        if negate { self.apply(Op::Neg, &[id]) } else { id }
    }

    pub fn apply(&mut self, op: Op, given: &[Id]) -> Id {
        let mut args = [0; 3];
        args[..given.len()].copy_from_slice(given);
        if given.iter().all(|&id| self.value(id).is_some()) {
            let values = args.map(|id| self.value(id).unwrap_or(0.0));
            return self.constant(op.evaluate(values));
        }
        self.fold(op, args).unwrap_or_else(|| self.intern(Node::Apply(op, args)))
    }

    /// Folds nothing, so the node rounds and fuses just as the one that it stands for.
    pub fn apply_verbatim(&mut self, op: Op, given: &[Id]) -> Id {
        let mut args = [0; 3];
        args[..given.len()].copy_from_slice(given);
        self.intern(Node::Apply(op, args))
    }

    /// Identities that leave a finite result as it was, but for the sign of a zero.
    /// Minus signs move outwards, where a sum absorbs them.
    fn fold(&mut self, op: Op, [a, b, c]: [Id; 3]) -> Option<Id> {
        let is = |id: Id, value: f64| self.value(id) == Some(value);
        let ((plain_a, minus_a), (plain_b, minus_b)) = (self.unsigned(a), self.unsigned(b));
        Some(match op {
            Op::Neg if minus_a => plain_a,
            Op::Add | Op::Sub if is(b, 0.0) => a,
            Op::Add if is(a, 0.0) => b,
            Op::Sub if is(a, 0.0) => self.apply(Op::Neg, &[b]),
            Op::Add if minus_b => self.apply(Op::Sub, &[a, plain_b]),
            Op::Add if minus_a => self.apply(Op::Sub, &[b, plain_a]),
            Op::Sub if minus_b => self.apply(Op::Add, &[a, plain_b]),
            Op::Sub if minus_a => {
                let sum = self.apply(Op::Add, &[plain_a, b]);
                self.apply(Op::Neg, &[sum])
            }
            Op::Mul if is(a, 0.0) || is(b, 1.0) => a,
            Op::Mul if is(b, 0.0) || is(a, 1.0) => b,
            Op::Mul if is(a, -1.0) => self.apply(Op::Neg, &[b]),
            Op::Mul | Op::Div if is(b, -1.0) => self.apply(Op::Neg, &[a]),
            Op::Div if is(b, 1.0) => a,
            Op::Mul | Op::Div if minus_a || minus_b => {
                let plain = self.apply(op, &[plain_a, plain_b]);
                self.negate_if(minus_a != minus_b, plain)
            }
            Op::Fma
                if [a, b].iter().any(|&f| is(f, 0.0) || is(f, 1.0) || is(f, -1.0))
                    || is(c, 0.0) =>
            {
                let product = self.apply(Op::Mul, &[a, b]);
                self.apply(Op::Add, &[product, c])
            }
            Op::Pow if is(b, 1.0) => a,
            Op::Pow if is(b, 2.0) => self.apply(Op::Mul, &[a, a]),
            Op::Select if b == c => b,
            Op::Select if is(a, 0.0) => c,
            Op::Select if self.value(a).is_some() => b,
            _ => return None,
        })
    }

    /// Copies `function` in, applied to `arguments`, and returns its outputs.
    pub fn inline(&mut self, function: &Function, arguments: &[Id]) -> Vec<Id> {
        self.inline_with(function, arguments, |graph, _, op, args| graph.apply(op, args))
    }

    /// Like `inline`, with `rewrite(graph, original node, op, copied arguments)` making each copy.
    pub fn inline_with(
        &mut self,
        function: &Function,
        arguments: &[Id],
        rewrite: impl FnMut(&mut Graph, Id, Op, &[Id]) -> Id,
    ) -> Vec<Id> {
        let copies = self.copy_with(function, arguments, rewrite);
        function.outputs.iter().map(|&id| copies[id]).collect()
    }

    /// Like `inline_with`, but returns the copy of every node.
    pub fn copy_with(
        &mut self,
        function: &Function,
        arguments: &[Id],
        mut rewrite: impl FnMut(&mut Graph, Id, Op, &[Id]) -> Id,
    ) -> Vec<Id> {
        let mut copies: Vec<Id> = Vec::with_capacity(function.nodes.len());
        for (id, node) in function.nodes.iter().enumerate() {
            copies.push(match *node {
                Node::Input(position) => arguments[position],
                Node::Const(_) => self.intern(*node),
                Node::Apply(op, args) => {
                    let args = args.map(|arg| copies[arg]);
                    rewrite(self, id, op, &args[..op.arity()])
                }
            });
        }
        copies
    }

    /// Marks the nodes that `roots` need, without looking behind those for which `is_leaf` holds.
    pub fn needed(
        &self,
        roots: impl IntoIterator<Item = Id>,
        is_leaf: impl Fn(Id) -> bool,
    ) -> Vec<bool> {
        ancestors(&self.nodes, roots, is_leaf)
    }

    /// Marks the nodes that depend on `sources`.
    pub fn dependents(&self, sources: impl IntoIterator<Item = Id>) -> Vec<bool> {
        descendants(&self.nodes, sources)
    }

    /// For each node before `end`, one more than the cycles that it takes from `sources`, or zero
    /// if it does not depend on them.
    pub fn arrival(&self, end: Id, sources: &[Id]) -> Vec<usize> {
        let mut arrival = vec![0; end];
        sources.iter().for_each(|&id| arrival[id] = 1);
        for (id, node) in self.nodes[..end].iter().enumerate() {
            let latest = node.args().iter().map(|&arg| arrival[arg]).max().unwrap_or(0);
            if let (Some(op), 1..) = (node.op(), latest) {
                arrival[id] = latest + op.latency();
            }
        }
        arrival
    }

    /// The function that computes `outputs`, without the nodes they do not need.
    pub fn finish(&self, outputs: &[Id]) -> Function {
        let needed = self.needed(outputs.iter().copied(), |_| false);
        let mut renumbered = vec![0; self.len()];
        let mut nodes = Vec::new();
        for id in (0..self.len()).filter(|&id| needed[id]) {
            renumbered[id] = nodes.len();
            nodes.push(match self.nodes[id] {
                Node::Apply(op, args) => Node::Apply(op, args.map(|arg| renumbered[arg])),
                leaf => leaf,
            });
        }
        Function {
            n_inputs: self.n_inputs,
            nodes,
            outputs: outputs.iter().map(|&id| renumbered[id]).collect(),
        }
    }
}

fn ancestors(
    nodes: &[Node],
    roots: impl IntoIterator<Item = Id>,
    is_leaf: impl Fn(Id) -> bool,
) -> Vec<bool> {
    let mut marked = vec![false; nodes.len()];
    roots.into_iter().for_each(|id| marked[id] = true);
    for id in (0..nodes.len()).rev() {
        if marked[id] && !is_leaf(id) {
            nodes[id].args().iter().for_each(|&arg| marked[arg] = true);
        }
    }
    marked
}

fn descendants(nodes: &[Node], sources: impl IntoIterator<Item = Id>) -> Vec<bool> {
    let mut marked = vec![false; nodes.len()];
    sources.into_iter().for_each(|id| marked[id] = true);
    for (id, node) in nodes.iter().enumerate() {
        marked[id] |= node.args().iter().any(|&arg| marked[arg]);
    }
    marked
}
