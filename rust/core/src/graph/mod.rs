//! Expression graphs. A node's arguments always precede it, so every pass is a loop.
//!
//! A node is one number or a whole array, and no pass looks at an array's elements one by one.

mod arithmetic;
mod arrays;
pub(crate) mod blocks;
pub(crate) mod data;
pub(crate) mod derive;
mod function;
pub(crate) mod jacobian;
mod linear;
pub(crate) mod map;
mod op;
pub(crate) mod rounding;
pub(crate) mod simplify;
pub(crate) mod sparse;
mod written;

pub use data::Numbers;
pub use function::Function;
pub use op::Op;
pub(crate) use op::element_at;
pub use written::Written;

use blocks::Vector;
use data::Data;
use rustc_hash::FxHashMap;

/// The position of a node in its graph.
pub type Id = usize;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) enum Node {
    /// The position of its first element among the inputs.
    Input(usize),
    /// The bits of the number, so that nodes can be hashed.
    Const(u64),
    /// A place among the graph's `Data`.
    Data(usize),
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

/// What a graph and a finished function both have.
#[derive(Clone, Debug, Default)]
struct Store {
    nodes: Vec<Node>,
    /// The elements of each node.
    sizes: Vec<usize>,
    data: Vec<Data>,
}

impl Store {
    fn data_of(&self, id: Id) -> Option<&Data> {
        if let Node::Data(handle) = self.nodes[id] { Some(&self.data[handle]) } else { None }
    }

    /// Whether a single loop over numbers cannot compute it. A constant table is no obstacle.
    fn needs_arrays(&self, id: Id) -> bool {
        let node = self.nodes[id];
        (self.sizes[id] > 1 && !matches!(node, Node::Data(_)))
            || node.op().is_some_and(Op::needs_arrays)
    }

    /// Roughly the primitives that a node takes for all its elements.
    fn work(&self, id: Id) -> usize {
        let Node::Apply(op, [a, _, c]) = self.nodes[id] else {
            return 0;
        };
        match (op, self.data_of(c)) {
            (Op::Product, Some(Data::Product(shape))) => self.sizes[id] * shape.inner,
            (Op::Factor, Some(Data::Factorisation(f))) => 4 * (f.targets.len() + f.indices.len()),
            (Op::Solve | Op::SolveTransposed, _) => 4 * self.sizes[c],
            (Op::Collect | Op::Put, _) => self.sizes[a],
            _ => self.sizes[id] * op.work(),
        }
    }
}

/// A graph under construction. Equal nodes are shared, and constants and identities folded.
#[derive(Clone, Default)]
pub(crate) struct Graph {
    store: Store,
    index: FxHashMap<Node, Id>,
    handles: FxHashMap<Data, usize>,
    n_inputs: usize,
}

impl Graph {
    pub fn len(&self) -> usize {
        self.store.nodes.len()
    }

    pub fn node(&self, id: Id) -> Node {
        self.store.nodes[id]
    }

    /// How many elements a node has.
    pub fn size(&self, id: Id) -> usize {
        self.store.sizes[id]
    }

    pub fn work(&self, id: Id) -> usize {
        self.store.work(id)
    }

    pub fn needs_arrays(&self, id: Id) -> bool {
        self.store.needs_arrays(id)
    }

    fn intern(&mut self, node: Node, size: usize) -> Id {
        *self.index.entry(node).or_insert_with(|| {
            self.store.nodes.push(node);
            self.store.sizes.push(size);
            self.store.nodes.len() - 1
        })
    }

    pub fn input(&mut self, size: usize) -> Id {
        self.n_inputs += size;
        self.intern(Node::Input(self.n_inputs - size), size)
    }

    pub fn inputs(&mut self, sizes: &[usize]) -> Vec<Id> {
        sizes.iter().map(|&size| self.input(size)).collect()
    }

    pub fn constant(&mut self, value: f64) -> Id {
        self.intern(Node::Const(value.to_bits()), 1)
    }

    pub fn value(&self, id: Id) -> Option<f64> {
        match self.node(id) {
            Node::Const(bits) => Some(f64::from_bits(bits)),
            _ => None,
        }
    }

    /// The arguments of `id`, if it applies `op`.
    pub fn matches(&self, id: Id, op: Op) -> Option<[Id; 3]> {
        match self.node(id) {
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

    /// The result has the size of the largest argument, whatever folds away.
    pub fn apply(&mut self, op: Op, given: &[Id]) -> Id {
        let mut args = [0; 3];
        args[..given.len()].copy_from_slice(given);
        if !op.is_elementwise() {
            return self.structural(op, args);
        }
        let size = self.largest(given);
        if size > 1 {
            args[..given.len()].iter_mut().for_each(|arg| *arg = self.unspread(*arg));
        }
        let given = &args[..given.len()];
        let result = if given.iter().all(|&id| self.value(id).is_some()) {
            self.constant(op.evaluate(args.map(|id| self.value(id).unwrap_or(0.0))))
        } else {
            self.fold(op, args).unwrap_or_else(|| self.apply_verbatim(op, given))
        };
        self.spread(result, size)
    }

    /// Folds nothing, so the node rounds and fuses just as the one that it stands for.
    pub fn apply_verbatim(&mut self, op: Op, given: &[Id]) -> Id {
        let mut args = [0; 3];
        args[..given.len()].copy_from_slice(given);
        self.intern(Node::Apply(op, args), self.largest(&given[usize::from(op.looks_up())..]))
    }

    fn largest(&self, ids: &[Id]) -> usize {
        ids.iter().map(|&id| self.size(id)).max().unwrap_or(1)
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

    /// Copies `function` in, applied to the vector `arguments`, and returns its outputs.
    pub fn inline(&mut self, function: &Function, arguments: &[Id]) -> Vec<Id> {
        let copies =
            self.copy_with(function, arguments, |graph, _, op, args| graph.apply(op, args));
        function.outputs().iter().map(|&id| copies[id]).collect()
    }

    /// Returns the copy of every node, which `rewrite(graph, original node, op, copied arguments)`
    /// makes.
    pub fn copy_with(
        &mut self,
        function: &Function,
        arguments: &[Id],
        rewrite: impl FnMut(&mut Graph, Id, Op, &[Id]) -> Id,
    ) -> Vec<Id> {
        let arguments = Vector::new(self, arguments);
        self.copy(function, |graph, first, size| arguments.range(graph, first, size), rewrite)
    }

    fn copy(
        &mut self,
        function: &Function,
        input: impl Fn(&mut Graph, usize, usize) -> Id,
        mut rewrite: impl FnMut(&mut Graph, Id, Op, &[Id]) -> Id,
    ) -> Vec<Id> {
        let mut copies: Vec<Id> = Vec::with_capacity(function.nodes().len());
        for (id, node) in function.nodes().iter().enumerate() {
            copies.push(match *node {
                Node::Input(position) => input(self, position, function.size(id)),
                Node::Const(_) => self.intern(*node, 1),
                Node::Data(handle) => self.data(function.store.data[handle].clone()),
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
        ancestors(&self.store.nodes, roots, is_leaf)
    }

    /// Marks the nodes that depend on `sources`.
    pub fn dependents(&self, sources: impl IntoIterator<Item = Id>) -> Vec<bool> {
        descendants(&self.store.nodes, sources)
    }

    /// For each node before `end`, one more than the cycles that it takes from `sources`, or zero
    /// if it does not depend on them.
    pub fn arrival(&self, end: Id, sources: &[Id]) -> Vec<usize> {
        let mut arrival = vec![0; end];
        sources.iter().for_each(|&id| arrival[id] = 1);
        for (id, node) in self.store.nodes[..end].iter().enumerate() {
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
        let mut store = Store::default();
        for id in (0..self.len()).filter(|&id| needed[id]) {
            renumbered[id] = store.nodes.len();
            store.sizes.push(self.size(id));
            store.nodes.push(match self.node(id) {
                Node::Apply(op, args) => Node::Apply(op, args.map(|arg| renumbered[arg])),
                Node::Data(handle) => {
                    store.data.push(self.store.data[handle].clone());
                    Node::Data(store.data.len() - 1)
                }
                leaf => leaf,
            });
        }
        let outputs = outputs.iter().map(|&id| renumbered[id]).collect();
        Function { n_inputs: self.n_inputs, store, outputs }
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
