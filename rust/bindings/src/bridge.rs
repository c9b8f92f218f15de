//! Errors, signals and arrays between Python and the core.

use greyfit_core::{Error, StepAllowance, Watch};
use numpy::{PyArrayDyn, PyArrayMethods, PyUntypedArrayMethods};
use pyo3::exceptions::{PyKeyboardInterrupt, PyRuntimeError};
use pyo3::prelude::*;
use std::cell::{Cell, RefCell};
use std::sync::OnceLock;
use std::time::Instant;

pyo3::import_exception!(greyfit._base.errors, InputError);
pyo3::import_exception!(greyfit._base.errors, OutOfTime);

pub type Array<'py> = Bound<'py, PyArrayDyn<f64>>;

thread_local! {
    pub static STOP: RefCell<Option<Py<PyAny>>> = const { RefCell::new(None) };
    pub static DEADLINE: Cell<Option<Instant>> = const { Cell::new(None) };
    pub static ALLOWANCE: Cell<Option<StepAllowance>> = const { Cell::new(None) };
}

pub fn check_deadline() -> PyResult<()> {
    match DEADLINE.get() {
        Some(deadline) if Instant::now() >= deadline => Err(OutOfTime::new_err(())),
        _ => Ok(()),
    }
}

fn check_stop(py: Python) -> PyResult<()> {
    py.check_signals()?;
    check_deadline()?;
    match STOP.with_borrow(|event| event.as_ref().map(|event| event.clone_ref(py))) {
        Some(event) if event.call_method0(py, "is_set")?.is_truthy(py)? => {
            Err(raise(Error::Interrupted))
        }
        _ => Ok(()),
    }
}

pub fn raise(error: Error) -> PyErr {
    match error {
        Error::Invalid(message) => InputError::new_err(message),
        Error::Codegen(_) => PyRuntimeError::new_err(error.to_string()),
        Error::Interrupted => PyKeyboardInterrupt::new_err(()),
    }
}

/// Runs `work`. If a signal handler raises, the work stops and that error is raised.
pub fn watched<T>(work: impl FnOnce(&Watch) -> greyfit_core::Result<T>) -> PyResult<T> {
    let raised = OnceLock::new();
    let should_stop = || {
        let signalled = Python::try_attach(|py| check_stop(py).err()).flatten();
        signalled.is_some_and(|error| raised.set(error).is_ok())
    };
    let result = work(&Watch::new(&should_stop).allowing(ALLOWANCE.get()));
    raised.into_inner().map_or_else(|| result.map_err(raise), Err)
}

/// As `watched`, without the GIL.
pub fn released<T: Send>(
    py: Python,
    work: impl FnOnce(&Watch) -> greyfit_core::Result<T> + Send,
) -> PyResult<T> {
    py.detach(|| watched(work))
}

pub fn require_c_order(array: &Array) -> PyResult<()> {
    if array.is_c_contiguous() && array.data().is_aligned() {
        Ok(())
    } else {
        Err(InputError::new_err("an array is not aligned and in C order"))
    }
}

/// A NumPy array that the core reads for as long as it likes.
pub struct Shared {
    _owner: Py<PyArrayDyn<f64>>,
    address: usize,
    len: usize,
}

impl Shared {
    pub fn new(array: &Array) -> PyResult<Self> {
        // Unpickled arrays can sit unaligned in the buffer that they came in.
        let array = &match require_c_order(array) {
            Ok(()) => array.clone(),
            Err(_) => array.call_method0("copy")?.cast_into()?,
        };
        require_c_order(array)?;
        let address = array.data().expose_provenance();
        Ok(Self { _owner: array.clone().unbind(), address, len: array.len() })
    }
}

impl AsRef<[f64]> for Shared {
    fn as_ref(&self) -> &[f64] {
        // SAFETY: the owner keeps these aligned, contiguous numbers alive, and NumPy refuses to
        // resize an array that is referenced. As for any NumPy routine that releases the GIL,
        // other threads must not write to them during a call.
        unsafe {
            std::slice::from_raw_parts(std::ptr::with_exposed_provenance(self.address), self.len)
        }
    }
}

/// Lends the numbers of a writable array to `work`.
pub fn filling<T>(array: &Array, work: impl FnOnce(&mut [f64]) -> PyResult<T>) -> PyResult<T> {
    require_c_order(array)?;
    work(array.try_readwrite()?.as_slice_mut()?)
}
