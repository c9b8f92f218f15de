//! Graphs as Python holds them: `(n_inputs, nodes, outputs)`, each node a tuple led by its name.

use crate::bridge::{Array, InputError, Shared, filling, raise, released};
use greyfit_core::{Backend, Function, Numbers, Op, Written};
use numpy::PyArray1;
use pyo3::prelude::*;
use pyo3::types::{PyString, PyTuple};

pub type PlainFunction<'py> = (usize, Vec<Bound<'py, PyTuple>>, Vec<usize>);

pub fn read_function((n_inputs, nodes, outputs): PlainFunction) -> PyResult<Function> {
    let nodes = nodes.iter().map(read_node).collect::<PyResult<Vec<_>>>()?;
    Function::new(n_inputs, &nodes, &outputs).map_err(raise)
}

fn read_node(node: &Bound<PyTuple>) -> PyResult<Written> {
    let name = node.get_item(0)?.cast_into::<PyString>()?;
    let name = name.to_str()?;
    Ok(match (name, Op::from_name(name)) {
        ("input" | "inputs", _) => {
            let first: usize = node.get_item(1)?.extract()?;
            let count = if name == "input" { 1 } else { node.get_item(2)?.extract()? };
            Written::Inputs(first..first.saturating_add(count))
        }
        ("const", _) => Written::Const(node.get_item(1)?.extract()?),
        ("array", _) => {
            let values = Shared::new(&node.get_item(1)?.getattr("values")?.cast_into()?)?;
            Written::Numbers(Numbers::new(values.as_ref().iter().copied()))
        }
        (_, Some(op)) if node.len() == op.arity() + 1 => {
            let mut args = [0; 3];
            for (arg, item) in args.iter_mut().zip(node.iter().skip(1)) {
                *arg = item.extract()?;
            }
            Written::Apply(op, args)
        }
        _ => return Err(InputError::new_err(format!("{node} is not a graph node"))),
    })
}

/// A constant array goes back as a bare NumPy array.
fn write_node<'py>(py: Python<'py>, node: &Written) -> PyResult<Bound<'py, PyTuple>> {
    match node {
        Written::Inputs(range) if range.len() == 1 => ("input", range.start).into_pyobject(py),
        Written::Inputs(range) => ("inputs", range.start, range.len()).into_pyobject(py),
        Written::Const(value) => ("const", value).into_pyobject(py),
        Written::Numbers(numbers) => {
            ("array", PyArray1::from_slice(py, numbers.values())).into_pyobject(py)
        }
        &Written::Apply(op, [a, b, c]) => {
            Ok((op.name(), a, b, c).into_pyobject(py)?.get_slice(0, op.arity() + 1))
        }
    }
}

fn write_function<'py>(py: Python<'py>, function: &Function) -> PyResult<PlainFunction<'py>> {
    let (nodes, outputs) = function.written();
    let nodes = nodes.iter().map(|node| write_node(py, node));
    Ok((function.n_inputs(), nodes.collect::<PyResult<_>>()?, outputs))
}

/// The function's outputs, followed by their Jacobian with respect to the first `count` inputs.
#[pyfunction]
pub fn with_jacobian<'py>(
    py: Python<'py>,
    function: PlainFunction,
    count: usize,
    guarded: bool,
) -> PyResult<PlainFunction<'py>> {
    write_function(py, &read_function(function)?.with_jacobian(count, guarded).map_err(raise)?)
}

/// The rounding error of each of the function's outputs, in units of the machine epsilon.
#[pyfunction]
pub fn rounding<'py>(py: Python<'py>, function: PlainFunction) -> PyResult<PlainFunction<'py>> {
    write_function(py, &read_function(function)?.rounding())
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
