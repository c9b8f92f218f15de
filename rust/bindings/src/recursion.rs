//! The recursions on Jacobian buffers.

use crate::bridge::{Array, filling, released};
use greyfit_core::recursion::{Buffers, sensitivities};
use greyfit_core::stability::{Options, Report};
use greyfit_core::{Mode, Wide};
use numpy::{PyArray2, PyReadonlyArray3, PyReadonlyArray4};
use pyo3::prelude::*;

#[pyfunction]
pub fn buffer_gradient<'py>(
    py: Python<'py>,
    jac_x: PyReadonlyArray4<f64>,
    jac_p: PyReadonlyArray4<f64>,
    rho: PyReadonlyArray3<f64>,
    varrho: Option<PyReadonlyArray3<f64>>,
    mode: &str,
    with_x0: bool,
) -> PyResult<Bound<'py, PyArray2<f64>>> {
    let buffers = Buffers {
        jac_x: jac_x.as_array(),
        jac_p: jac_p.as_array(),
        rho: rho.as_array(),
        varrho: varrho.as_ref().map(PyReadonlyArray3::as_array),
    };
    let gradient = released(py, |watch| buffers.gradient(Mode::from_name(mode)?, with_x0, watch))?;
    Ok(PyArray2::from_owned_array(py, gradient))
}

#[pyfunction]
pub fn buffer_sensitivities(
    py: Python,
    jac_x: PyReadonlyArray3<f64>,
    jac_p: PyReadonlyArray3<f64>,
    out: &Array,
) -> PyResult<()> {
    let (jac_x, jac_p) = (jac_x.as_array(), jac_p.as_array());
    filling(out, |out| released(py, |watch| sensitivities(jac_x, jac_p, out, watch)))
}

/// See `Problem.stability`.
#[pyfunction]
pub fn buffer_stability(
    py: Python,
    jacobians: [PyReadonlyArray4<f64>; 2],
    slopes: [PyReadonlyArray3<f64>; 2],
    truncate: Option<usize>,
    state_sizes: Vec<f64>,
    curves: &Array,
) -> PyResult<PlainReport> {
    let [jac_x, jac_p] = jacobians.each_ref().map(PyReadonlyArray4::as_array);
    let [rho, varrho] = slopes.each_ref().map(PyReadonlyArray3::as_array);
    let buffers = Buffers { jac_x, jac_p, rho, varrho: Some(varrho) };
    filling(curves, |curves| {
        let options = Options { truncate, curves, state_sizes: &state_sizes };
        released(py, |watch| buffers.stability(0, options, watch)).map(plain_report)
    })
}

/// (rows reached, gradient, transition matrix), each number as (mantissa, power of two).
pub type PlainReport = (usize, Vec<(f64, i64)>, Vec<(f64, i64)>);

pub fn plain_report(report: Report) -> PlainReport {
    let parts = |numbers: Vec<Wide>| numbers.into_iter().map(Wide::parts).collect();
    (report.rows, parts(report.gradient), parts(report.transition))
}
