//! Compiled stages and the problems that run them on records.

use crate::bridge::{Array, Shared, filling, raise, released, require_c_order, watched};
use crate::function::{PlainFunction, read_function};
use crate::records::PlainRecords;
use crate::recursion::{PlainReport, plain_report};
use greyfit_core::stability::Options;
use greyfit_core::{Backend, Mode, Scheme, Segment, Signature, Watch};
use numpy::{PyArray1, PyArrayMethods, PyReadonlyArray1, PyReadonlyArray2};
use pyo3::prelude::*;
use std::sync::Arc;

type Vector<'py> = Bound<'py, PyArray1<f64>>;

#[derive(FromPyObject)]
struct PlainSignature {
    n_states: usize,
    n_params: usize,
    n_constants: usize,
    widths: Vec<usize>,
    columns: Vec<(usize, usize)>,
    n_residuals: usize,
    n_squared: usize,
    n_outputs: usize,
    free_states: Vec<usize>,
    has_own_params: bool,
    has_x0_slopes: bool,
}

/// Without `substeps`, the steps are under error control.
#[derive(FromPyObject)]
struct PlainScheme {
    method: String,
    substeps: Option<usize>,
    has_atol: bool,
    is_forgiving: bool,
    covariance_order: usize,
}

impl PlainScheme {
    fn read(self) -> PyResult<Scheme> {
        let scheme = match self.substeps {
            Some(count) => Scheme::fixed(&self.method, count),
            None => Scheme::controlled(&self.method, self.has_atol),
        };
        Ok(scheme
            .map_err(raise)?
            .forgiving(self.is_forgiving)
            .with_covariance(self.covariance_order))
    }
}

/// The counts of a `Tally`, and of a `Failure` its cause, row, fraction, time, state and value.
type PlainAccount = ([usize; 5], Option<(&'static str, usize, f64, Option<f64>, usize, f64)>);

#[pyclass(frozen, module = "greyfit._core")]
pub struct Engine(Arc<greyfit_core::Engine>);

#[pymethods]
impl Engine {
    #[new]
    fn new(
        py: Python,
        row: PlainFunction,
        field: Option<(PlainFunction, PlainScheme)>,
        signature: PlainSignature,
        backend: &str,
    ) -> PyResult<Self> {
        let row = read_function(row)?;
        let field =
            field.map(|(field, scheme)| PyResult::Ok((read_function(field)?, scheme.read()?)));
        let field = field.transpose()?;
        let signature = Signature {
            n_states: signature.n_states,
            n_params: signature.n_params,
            n_constants: signature.n_constants,
            widths: signature.widths,
            columns: signature.columns,
            n_residuals: signature.n_residuals,
            n_squared: signature.n_squared,
            n_outputs: signature.n_outputs,
            free_states: signature.free_states,
            has_own_params: signature.has_own_params,
            has_x0_slopes: signature.has_x0_slopes,
        };
        let engine = released(py, |_| {
            let field = field.as_ref().map(|(field, scheme)| (field, scheme.clone()));
            greyfit_core::Engine::new(row, field, signature, Backend::from_name(backend)?)
        });
        Ok(Self(Arc::new(engine?)))
    }
}

#[pyclass(frozen, module = "greyfit._core")]
pub struct Problem(greyfit_core::Problem);

/// A run of fewer operations takes microseconds, and releasing the GIL would be a tenth of that.
const BRIEF_WORK: usize = 5000;

impl Problem {
    /// Runs `work` for one member, without the GIL unless it is very short.
    fn briefly(
        &self,
        py: Python,
        work: impl FnOnce(&Watch) -> greyfit_core::Result<()> + Send,
    ) -> PyResult<()> {
        if self.0.work() < BRIEF_WORK { watched(work) } else { released(py, work) }
    }
}

#[pymethods]
impl Problem {
    #[new]
    fn new(engine: &Engine, records: PlainRecords, n_unknowns: usize) -> PyResult<Self> {
        let records = records.share(engine.0.signature())?;
        greyfit_core::Problem::new(engine.0.clone(), records, n_unknowns).map(Self).map_err(raise)
    }

    fn cost(&self, py: Python, v: &Array) -> PyResult<f64> {
        let (v, mut cost) = (Shared::new(v)?, [0.0]);
        self.briefly(py, |watch| self.0.costs(v.as_ref(), false, &mut cost, watch))?;
        Ok(cost[0])
    }

    fn gradient<'py>(
        &self,
        py: Python<'py>,
        v: &Array,
        mode: &str,
    ) -> PyResult<(f64, Vector<'py>)> {
        let (v, mut cost) = (Shared::new(v)?, [0.0]);
        let mut gradient = vec![0.0; v.as_ref().len()];
        self.briefly(py, |watch| {
            self.0.gradients(
                v.as_ref(),
                Mode::from_name(mode)?,
                false,
                (&mut cost, &mut gradient),
                watch,
            )
        })?;
        Ok((cost[0], PyArray1::from_slice(py, &gradient)))
    }

    fn costs(&self, py: Python, v: &Array, costs: &Array) -> PyResult<()> {
        let v = Shared::new(v)?;
        filling(costs, |costs| released(py, |watch| self.0.costs(v.as_ref(), true, costs, watch)))
    }

    fn gradients(
        &self,
        py: Python,
        v: &Array,
        mode: &str,
        costs: &Array,
        gradients: &Array,
    ) -> PyResult<()> {
        let (v, mode) = (Shared::new(v)?, Mode::from_name(mode).map_err(raise)?);
        filling(costs, |costs| {
            filling(gradients, |gradients| {
                released(py, |watch| {
                    self.0.gradients(v.as_ref(), mode, true, (costs, gradients), watch)
                })
            })
        })
    }

    fn trajectory(
        &self,
        py: Python,
        record: usize,
        v: &Array,
        states: &Array,
        outputs: &Array,
    ) -> PyResult<()> {
        let v = Shared::new(v)?;
        filling(states, |states| {
            filling(outputs, |outputs| {
                released(py, |watch| self.0.trajectory(record, v.as_ref(), states, outputs, watch))
            })
        })
    }

    /// Fills an array of states and one of outputs for each record, with `count` members each.
    fn trajectories(
        &self,
        py: Python,
        v: &Array,
        count: usize,
        states: Vec<Array>,
        outputs: Vec<Array>,
    ) -> PyResult<()> {
        let (v, arrays) = (Shared::new(v)?, states.iter().zip(&outputs).flat_map(|(a, b)| [a, b]));
        let borrow = |array| require_c_order(array).and_then(|()| Ok(array.try_readwrite()?));
        let mut guards = arrays.map(borrow).collect::<PyResult<Vec<_>>>()?;
        let slices =
            guards.iter_mut().map(|guard| guard.as_slice_mut()).collect::<Result<_, _>>()?;
        released(py, |watch| self.0.trajectories(v.as_ref(), count, slices, watch))
    }

    /// `segments` has a row (first row, end row) for each.
    fn stitched(
        &self,
        py: Python,
        record: usize,
        v: &Array,
        segments: PyReadonlyArray2<usize>,
        starts: &Array,
        out: &Array,
    ) -> PyResult<()> {
        let (v, starts, table) = (Shared::new(v)?, Shared::new(starts)?, segments.as_slice()?);
        let segments = Vec::from_iter(table.as_chunks().0.iter().map(|&[first, end]| first..end));
        filling(out, |out| {
            released(py, |watch| {
                self.0.stitched(record, v.as_ref(), (&segments, starts.as_ref()), out, watch)
            })
        })
    }

    fn residuals(&self, py: Python, record: usize, v: &Array, out: &Array) -> PyResult<()> {
        let v = Shared::new(v)?;
        filling(out, |out| released(py, |watch| self.0.residuals(record, v.as_ref(), out, watch)))
    }

    fn jacobian(&self, py: Python, record: usize, v: &Array, out: &Array) -> PyResult<()> {
        let v = Shared::new(v)?;
        filling(out, |out| released(py, |watch| self.0.jacobian(record, v.as_ref(), out, watch)))
    }

    fn account(&self, py: Python, record: usize, v: &Array) -> PyResult<Option<PlainAccount>> {
        let v = Shared::new(v)?;
        let account = released(py, |watch| self.0.account(record, v.as_ref(), watch))?;
        Ok(account.map(|(t, failure)| {
            let failure =
                failure.map(|f| (f.cause.name(), f.row, f.fraction, f.time, f.state, f.value));
            ([t.whole, t.explicit, t.stiff, t.refused, t.switches], failure)
        }))
    }

    fn points<'py>(
        &self,
        py: Python<'py>,
        record: usize,
        v: &Array,
        row: usize,
        state: Vec<f64>,
    ) -> PyResult<[Vector<'py>; 2]> {
        let v = Shared::new(v)?;
        let found = released(py, |watch| self.0.points(record, v.as_ref(), (row, &state), watch))?;
        Ok(found.map(|numbers| PyArray1::from_vec(py, numbers)))
    }

    /// A record's gradient in wide numbers. Fills `curves`, which may be empty, with its growth.
    fn stability(
        &self,
        py: Python,
        record: usize,
        v: &Array,
        truncate: Option<usize>,
        state_sizes: Vec<f64>,
        curves: &Array,
    ) -> PyResult<PlainReport> {
        let v = Shared::new(v)?;
        filling(curves, |curves| {
            let options = Options { truncate, curves, state_sizes: &state_sizes };
            released(py, |watch| self.0.stability(record, v.as_ref(), options, watch))
                .map(plain_report)
        })
    }

    /// `segments` has a row (record, first row, end row) for each. Returns the fields of `Shots`.
    fn shots<'py>(
        &self,
        py: Python<'py>,
        v: &Array,
        segments: PyReadonlyArray2<usize>,
        starts: &Array,
    ) -> PyResult<[Vector<'py>; 7]> {
        let (v, starts, table) = (Shared::new(v)?, Shared::new(starts)?, segments.as_slice()?);
        let segment = |&[record, first, end]: &[usize; 3]| Segment { record, rows: first..end };
        let segments: Vec<Segment> = table.as_chunks().0.iter().map(segment).collect();
        let s = released(py, |watch| self.0.shots(v.as_ref(), &segments, starts.as_ref(), watch))?;
        let fields =
            [s.costs, s.ends, s.lambdas, s.state_gradients, s.state_grams, s.gradients, s.grams];
        Ok(fields.map(|field| PyArray1::from_vec(py, field)))
    }

    /// The costs, gradients and JᵀJ of the `chosen` records or of all, each flat, and which runs
    /// are eventful.
    #[pyo3(signature = (v, chosen=None))]
    fn normals<'py>(
        &self,
        py: Python<'py>,
        v: &Array,
        chosen: Option<PyReadonlyArray1<usize>>,
    ) -> PyResult<([Vector<'py>; 3], Bound<'py, PyArray1<bool>>)> {
        let (v, chosen) = (Shared::new(v)?, chosen.map(|numbers| numbers.to_vec()).transpose()?);
        let normals = released(py, |watch| self.0.normals(v.as_ref(), chosen.as_deref(), watch))?;
        let mut fields = [Vec::new(), Vec::new(), Vec::new()];
        for normal in &normals {
            fields[0].push(normal.cost);
            fields[1].extend(&normal.gradient);
            fields[2].extend(&normal.gram);
        }
        let is_eventful = PyArray1::from_iter(py, normals.iter().map(|normal| normal.is_eventful));
        Ok((fields.map(|field| PyArray1::from_vec(py, field)), is_eventful))
    }
}
