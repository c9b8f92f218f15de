//! The extension module `greyfit._core`. Whole arrays cross, and the GIL is released for the work.
//!
//! Python allocates the large results, so that a lack of memory is a `MemoryError`.

mod bridge;
mod function;
mod problem;
mod recursion;

use pyo3::prelude::*;

#[pymodule]
mod _core {
    use greyfit_core::{Backend, counters};
    use pyo3::prelude::*;

    #[pymodule_export]
    use crate::function::{Evaluator, with_jacobian};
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

    #[pyfunction]
    fn set_threads(count: usize) {
        greyfit_core::set_threads(count);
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
