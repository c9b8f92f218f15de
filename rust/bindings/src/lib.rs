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
    use crate::bridge::{ALLOWANCE, Array, DEADLINE, Shared, released, require_c_order};
    use greyfit_core::{Backend, StepAllowance, counters};
    use numpy::{PyArray1, PyArrayDyn, PyUntypedArrayMethods};
    use pyo3::prelude::*;
    use std::time::{Duration, Instant};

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

    #[pyfunction]
    fn may_compile() -> bool {
        Backend::may_compile()
    }

    /// Whether `value` is `len` aligned, contiguous doubles. Python would take longer to tell than
    /// a short record takes to run.
    #[pyfunction]
    fn is_vector(value: &Bound<PyAny>, len: usize) -> bool {
        let array = value.cast_exact::<PyArrayDyn<f64>>();
        array.is_ok_and(|array| array.shape() == [len] && require_c_order(array).is_ok())
    }

    /// See `greyfit_core::solve_scaled`.
    #[pyfunction]
    fn solve_scaled<'py>(
        py: Python<'py>,
        matrix: &Array,
        scales: &Array,
        rhs: &Array,
    ) -> PyResult<Option<Bound<'py, PyArray1<f64>>>> {
        let (matrix, scales, rhs) = (Shared::new(matrix)?, Shared::new(scales)?, Shared::new(rhs)?);
        let solution = released(py, |watch| {
            greyfit_core::solve_scaled(matrix.as_ref(), scales.as_ref(), rhs.as_ref(), watch)
        })?;
        Ok(solution.map(|solution| PyArray1::from_vec(py, solution)))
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

    /// After so many seconds, this thread's long calls raise `OutOfTime`. Returns what was left of
    /// the deadline before.
    #[pyfunction]
    fn set_deadline(seconds: Option<f64>) -> Option<f64> {
        let now = Instant::now();
        let left = seconds.and_then(|seconds| Duration::try_from_secs_f64(seconds.max(0.0)).ok());
        let before = DEADLINE.replace(left.and_then(|left| now.checked_add(left)));
        before.map(|deadline| deadline.saturating_duration_since(now).as_secs_f64())
    }

    /// For loops in Python.
    #[pyfunction]
    fn check_deadline() -> PyResult<()> {
        crate::bridge::check_deadline()
    }

    /// This thread's runs may try so many steps, and so many more for each row. Returns the
    /// allowance before.
    #[pyfunction]
    fn allow_steps(steps: Option<(u32, u32)>) -> Option<(usize, usize)> {
        let allowance = steps.map(|(first, per_row)| StepAllowance {
            first: first as usize,
            per_row: per_row as usize,
        });
        ALLOWANCE.replace(allowance).map(|before| (before.first, before.per_row))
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
