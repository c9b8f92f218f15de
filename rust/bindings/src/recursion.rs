//! The recursions on Jacobian buffers.

use crate::bridge::{Array, filling, released};
use greyfit_core::Mode;
use greyfit_core::recursion::{Buffers, sensitivities};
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
