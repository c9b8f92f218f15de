//! The extension behind `greyfit._core`. Whole arrays cross, and the GIL is released for the work.
//!
//! Python allocates the large results, so that a lack of memory is a `MemoryError`.

mod bridge;
mod function;
mod problem;
mod records;
mod recursion;

use pyo3::prelude::*;

#[pymodule]
mod _core {
    use crate::bridge::require_c_order;
    use greyfit_core::{Backend, counters};
    use numpy::{PyArrayDyn, PyUntypedArrayMethods};
    use pyo3::prelude::*;

    #[pymodule_export]
    use crate::function::{Evaluator, rounding, with_jacobian};
    #[pymodule_export]
    use crate::problem::{Engine, Problem};
    #[pymodule_export]
    use crate::recursion::{buffer_gradient, buffer_sensitivities, buffer_stability};

    #[pymodule_export]
    const VERSION: &str = env!("CARGO_PKG_VERSION");

    /// The back ends that this processor can run, fastest first.
    #[pyfunction]
    fn backends() -> Vec<&'static str> {
        Backend::available().into_iter().map(Backend::name).collect()
    }

    /// Whether `value` is `len` aligned, contiguous doubles. Python would take longer to tell than
    /// a short record takes to run.
    #[pyfunction]
    fn is_vector(value: &Bound<PyAny>, len: usize) -> bool {
        let array = value.cast_exact::<PyArrayDyn<f64>>();
        array.is_ok_and(|array| array.shape() == [len] && require_c_order(array).is_ok())
    }

    #[pyfunction]
    fn set_threads(count: usize) {
        greyfit_core::set_threads(count);
    }

    /// With an event, this thread computes alone and stops once the event is set: signals reach
    /// only the main thread.
    #[pyfunction]
    fn work_alone(stop: Option<Py<PyAny>>) {
        greyfit_core::work_alone(stop.is_some());
        crate::bridge::STOP.set(stop);
    }

    #[pyfunction]
    fn threads() -> usize {
        greyfit_core::threads()
    }

    /// Kernels compiled and arithmetic operations done by this process so far.
    #[pyfunction]
    fn work_counters() -> (usize, usize) {
        (counters::COMPILED.get(), counters::OPERATIONS.get())
    }
}
