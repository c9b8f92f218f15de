//! A function as others write it down, and the check of such a function.

use super::data::{Data, Form, Numbers, Product};
use super::{Function, Graph, Id, Node, Op};
use crate::error::{Result, ensure};
use std::ops::Range;
use std::sync::Arc;

/// The most elements of an array, and the most multiply-adds of a product.
pub(crate) const MAX_SIZE: usize = 1 << 24;
const MAX_PRODUCT: usize = 1 << 32;

/// A node, with the numbers of earlier ones as its arguments.
///
/// `Put` has a constant index. `Product` gives A Bᵀ, and takes the length of their rows as its
/// third argument.
#[derive(Clone)]
pub enum Written {
    Inputs(Range<usize>),
    Const(f64),
    Numbers(Arc<Numbers>),
    Apply(Op, [Id; 3]),
}

impl Function {
    pub fn new(n_inputs: usize, nodes: &[Written], outputs: &[Id]) -> Result<Self> {
        let (mut graph, arrays) = (Graph { n_inputs, ..Graph::default() }, input_arrays(nodes));
        let mut copies: Vec<Id> = Vec::with_capacity(nodes.len());
        for (id, node) in nodes.iter().enumerate() {
            copies.push(match node {
                Written::Inputs(range) => {
                    let holder = arrays[arrays.partition_point(|a| a.end <= range.start)..].first();
                    let whole = holder.filter(|a| a.start <= range.start).unwrap_or(range);
                    ensure!(
                        !range.is_empty() && whole.end <= n_inputs && whole.len() <= MAX_SIZE,
                        "node {id} reads past the {n_inputs} inputs"
                    );
                    let input = graph.intern(Node::Input(whole.start), whole.len());
                    graph.slice(input, range.start - whole.start, range.len())
                }
                &Written::Const(value) => graph.constant(value),
                Written::Numbers(numbers) => {
                    let fits = (1..=MAX_SIZE).contains(&numbers.values().len());
                    ensure!(fits, "node {id} is an array that is empty or too large");
                    graph.data(Data::Numbers(numbers.clone()))
                }
                &Written::Apply(op, args) => {
                    let args = &args[..op.arity()];
                    ensure!(
                        args.iter().all(|&arg| arg < id) && op.is_written(),
                        "node {id} uses a node that does not precede it"
                    );
                    let args = Vec::from_iter(args.iter().map(|&arg| copies[arg]));
                    let Some(copy) = graph.checked(op, &args) else {
                        let (name, sizes) = (op.name(), graph.sizes(&args));
                        let fault = format!("node {id}, {name}, does not fit its sizes {sizes:?}");
                        return Err(crate::Error::Invalid(fault));
                    };
                    copy
                }
            });
        }
        ensure!(outputs.iter().all(|&id| id < nodes.len()), "an output is not a node of the graph");
        Ok(graph.finish(&Vec::from_iter(outputs.iter().map(|&id| copies[id]))))
    }

    /// The nodes and the outputs, for a function that has only forward derivatives in it.
    pub fn written(&self) -> (Vec<Written>, Vec<Id>) {
        let (mut nodes, mut copies) = (Vec::new(), Vec::new());
        let mut push = |node: Written| {
            nodes.push(node);
            nodes.len() - 1
        };
        for (id, node) in self.nodes().iter().enumerate() {
            let (size, old) = (self.size(id), node.args());
            let copy = |place: usize| old.get(place).map_or(0, |&arg| copies[arg]);
            let (mut op, mut args) = (node.op(), [0, 1, 2].map(copy));
            // A hole is an element after the last.
            match old.last().and_then(|&arg| self.store.data_of(arg)) {
                Some(Data::Map(map)) => {
                    let indices = map.indices().map(|index| index.unwrap_or(map.source_len) as f64);
                    let indices = Numbers::new(Vec::from_iter(indices).into_iter());
                    args[1] = push(Written::Numbers(indices));
                    if op == Some(Op::Pick) {
                        let zero = push(Written::Const(0.0));
                        args[0] = push(Written::Apply(Op::Join, [args[0], zero, 0]));
                    } else {
                        args[2] = push(Written::Const((size + 1) as f64));
                        args[0] = push(Written::Apply(Op::Put, args));
                        args[1] = push(Written::Numbers(Numbers::new((0..size).map(|i| i as f64))));
                    }
                    op = Some(Op::Take);
                }
                Some(Data::Product(shape)) => args[2] = push(Written::Const(shape.inner as f64)),
                _ => {}
            }
            copies.push(push(match (*node, op, self.store.data_of(id)) {
                (Node::Input(first), ..) => Written::Inputs(first..first + size),
                (Node::Const(bits), ..) => Written::Const(f64::from_bits(bits)),
                (_, Some(op), _) => Written::Apply(op, args),
                (.., Some(Data::Numbers(numbers))) => Written::Numbers(numbers.clone()),
                _ => Written::Const(0.0),
            }));
        }
        (nodes, self.outputs.iter().map(|&id| copies[id]).collect())
    }
}

/// The ranges of inputs that are read as arrays, in order, with those that overlap made one.
fn input_arrays(nodes: &[Written]) -> Vec<Range<usize>> {
    let mut ranges = Vec::from_iter(nodes.iter().filter_map(|node| match node {
        Written::Inputs(range) if range.len() > 1 => Some(range.clone()),
        _ => None,
    }));
    ranges.sort_by_key(|range| range.start);
    ranges.dedup_by(|next, kept| {
        let overlaps = next.start < kept.end;
        kept.end = if overlaps { kept.end.max(next.end) } else { kept.end };
        overlaps
    });
    ranges
}

impl Graph {
    /// `None` if the operation does not fit its arguments.
    fn checked(&mut self, op: Op, args: &[Id]) -> Option<Id> {
        let sizes = self.sizes(args);
        let last = self.value(args[args.len() - 1]).filter(|value| value.fract() == 0.0);
        let count = last.filter(|count| (1.0..=MAX_SIZE as f64).contains(count));
        let fits = match op {
            Op::Take => true,
            Op::Join => sizes[0] + sizes[1] <= MAX_SIZE,
            Op::Search => last.is_some(),
            Op::Put => {
                let is_constant = matches!(self.node(args[1]), Node::Const(_) | Node::Data(_));
                is_constant && sizes[0] == sizes[1] && count.is_some()
            }
            Op::Product => {
                let inner = count? as usize;
                let [rows, columns] = [sizes[0] / inner, sizes[1] / inner];
                let shape = Product { form: Form::RightTransposed, rows, columns, inner };
                let fits = [rows * inner, columns * inner] == sizes[..2]
                    && rows * columns <= MAX_SIZE
                    && rows * columns * inner <= MAX_PRODUCT;
                return fits.then(|| self.product(args[0], args[1], shape));
            }
            _ => {
                let size = sizes.iter().copied().max()?;
                let fits = sizes.iter().all(|&other| other == 1 || other == size);
                return fits.then(|| self.apply_verbatim(op, args));
            }
        };
        fits.then(|| self.apply(op, args))
    }
}
