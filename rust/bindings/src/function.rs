//! Graphs as Python holds them: `(n_inputs, nodes, outputs)`, each node a tuple led by its name.

use crate::bridge::{Array, InputError, Shared, filling, raise, released};
use greyfit_core::{Backend, Function, Node, Op};
use pyo3::prelude::*;
use pyo3::types::{PyString, PyTuple};

pub type PlainFunction<'py> = (usize, Vec<Bound<'py, PyTuple>>, Vec<usize>);

pub fn read_function((n_inputs, nodes, outputs): PlainFunction) -> PyResult<Function> {
    let nodes = nodes.iter().map(read_node).collect::<PyResult<_>>()?;
    Function::new(n_inputs, nodes, outputs).map_err(raise)
}

fn read_node(node: &Bound<PyTuple>) -> PyResult<Node> {
    let name = node.get_item(0)?.cast_into::<PyString>()?;
    let name = name.to_str()?;
    Ok(match (name, Op::from_name(name)) {
        ("input", _) => Node::Input(node.get_item(1)?.extract()?),
        ("const", _) => Node::Const(node.get_item(1)?.extract::<f64>()?.to_bits()),
        (_, Some(op)) if node.len() == op.arity() + 1 => {
            let mut args = [0; 3];
            for (arg, item) in args.iter_mut().zip(node.iter().skip(1)) {
                *arg = item.extract()?;
            }
            Node::Apply(op, args)
        }
        _ => return Err(InputError::new_err(format!("{node} is not a graph node"))),
    })
}

fn write_node<'py>(py: Python<'py>, node: &Node) -> PyResult<Bound<'py, PyTuple>> {
    match *node {
        Node::Input(position) => ("input", position).into_pyobject(py),
        Node::Const(bits) => ("const", f64::from_bits(bits)).into_pyobject(py),
        Node::Apply(op, [a, b, c]) => {
            Ok((op.name(), a, b, c).into_pyobject(py)?.get_slice(0, op.arity() + 1))
        }
    }
}

/// The function's outputs, followed by their Jacobian with respect to the inputs `wrt`.
#[pyfunction]
pub fn with_jacobian<'py>(
    py: Python<'py>,
    function: PlainFunction,
    wrt: Vec<usize>,
    guarded: bool,
) -> PyResult<PlainFunction<'py>> {
    let function = read_function(function)?.with_jacobian(&wrt, guarded).map_err(raise)?;
    let nodes = function.nodes().iter().map(|node| write_node(py, node));
    Ok((function.n_inputs(), nodes.collect::<PyResult<_>>()?, function.outputs().to_vec()))
}

/// A function compiled for many independent rows.
#[pyclass(frozen, module = "greyfit._core")]
pub struct Evaluator(greyfit_core::Evaluator);

#[pymethods]
impl Evaluator {
    #[new]
    fn new(py: Python, function: PlainFunction, backend: &str) -> PyResult<Self> {
        let function = read_function(function)?;
        released(py, |_| greyfit_core::Evaluator::new(&function, Backend::from_name(backend)?))
            .map(Self)
    }

    fn run(&self, py: Python, rows: usize, inputs: &Array, out: &Array) -> PyResult<()> {
        let inputs = Shared::new(inputs)?;
        filling(out, |out| released(py, |watch| self.0.run(rows, inputs.as_ref(), out, watch)))
    }
}
