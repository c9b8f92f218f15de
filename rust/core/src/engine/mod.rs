//! Runs a model along records: at each row its loss, and then the way to the next row.

mod adjoint;
mod bundle;
mod chain;
mod columns;
mod gather;
mod lanes;
mod linearise;
mod normals;
mod problem;
mod program;
mod record;
mod rollout;
mod segments;
mod slopes;
mod source;
mod span;
mod stage;
mod stepping;
mod stretches;
mod tangent;
mod timeline;
mod walk_back;

pub use problem::{Mode, Problem};
pub use record::{Block, Record, Series, Value};
pub use segments::{Segment, Shots};
pub use source::Source;
pub use span::Normal;
pub use stage::Signature;
pub use stepping::{Cause, Failure, Tally};
pub use timeline::{Delays, Timeline};

use crate::backend::{Backend, with_subnormals};
use crate::error::Result;
use crate::graph::Function;
use crate::graph::derive::Care;
use crate::graph::simplify::simplify;
use crate::integrate::{Dynamics, Part, PartFunction, Scheme, Steps, stretches};
use lanes::Lanes;
use program::{Program, Recipe};
use rustc_hash::FxHashMap;
use stage::{Blocks, Draft, Effort};
use std::hash::Hash;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, Mutex, PoisonError};

/// Fixed steps are written out up to this many operations a row. Beyond that, the cost of going
/// round a loop no longer shows.
const MAX_UNROLLED_STEPS: usize = 1000;

/// A model's row and its kernels, each compiled when first needed and good for any record length.
pub struct Engine {
    signature: Signature,
    blocks: Blocks,
    row: Function,
    /// Whether its kernels are several loops over arrays, and not one loop over numbers.
    has_arrays: bool,
    /// Whether the integrator starts from another state than the row did.
    row_moves_state: bool,
    /// In continuous time.
    dynamics: Option<Dynamics>,
    /// Whether a driver takes the steps, because they are not all in the kernel of a row.
    is_stepped: bool,
    /// Of a row if not, and else of one step.
    effort: Effort,
    /// Under error control, as the last run found it. It only decides whether to wake other cores.
    steps_per_row: AtomicUsize,
    backend: Backend,
    /// With or without their points.
    stages: Cache<(Part, bool), PartFunction>,
    programs: Cache<(Lanes, Recipe, Part), Program>,
    adjoints: Cache<(Lanes, Care, Part), adjoint::Adjoint>,
    linearisations: Cache<(), linearise::Linearisation>,
}

impl Engine {
    /// In continuous time `field` has the right-hand side, and how to step it. That function takes
    /// the inputs of `row` and twice the fraction of the interval, for the hold and for the time.
    /// It gives the rates and the interval's length.
    pub fn new(
        row: Function,
        field: Option<(&Function, Scheme)>,
        signature: Signature,
        backend: Backend,
    ) -> Result<Self> {
        signature.validate(&row)?;
        let functions = Vec::from_iter([&row].into_iter().chain(field.as_ref().map(|f| f.0)));
        let (blocks, has_arrays) =
            (signature.blocks(&functions), functions.iter().any(|f| f.has_arrays()));
        let dynamics = field.map(|(field, scheme)| {
            Dynamics::new(field, scheme, (signature.paces(), blocks.sizes()), signature.n_params)
        });
        let (row, is_kept) = blocks.fit(row);
        let mut engine = Self {
            row_moves_state: !is_kept,
            signature,
            blocks,
            has_arrays,
            row,
            dynamics: dynamics.transpose()?,
            is_stepped: false,
            effort: Effort::default(),
            steps_per_row: AtomicUsize::new(1),
            backend,
            stages: Cache::default(),
            programs: Cache::default(),
            adjoints: Cache::default(),
            linearisations: Cache::default(),
        };
        match engine.step_effort()? {
            Some((effort, steps)) => {
                (engine.is_stepped, engine.effort, engine.steps_per_row) =
                    (true, effort, steps.into());
            }
            None => engine.effort = engine.effort_of(&engine.row_part())?,
        }
        Ok(engine)
    }

    fn effort_of(&self, part: &Part) -> Result<Effort> {
        Ok(Effort::of(&self.stage(part, false)?.function, &self.blocks.states))
    }

    /// That of a step and their number in a row, if a driver must take them.
    fn step_effort(&self) -> Result<Option<(Effort, usize)>> {
        let (Some(dynamics), nx) = (&self.dynamics, self.signature.n_states) else {
            return Ok(None);
        };
        Ok(match dynamics.scheme.steps {
            Steps::Fixed { count: 1, .. } => None,
            Steps::Fixed { method, count } => {
                let steps = stretches(method, count).map(|stretch| stretch.steps).sum();
                let effort = self.effort_of(&Part::Substep)?;
                (steps * effort.operations > MAX_UNROLLED_STEPS).then_some((effort, steps))
            }
            Steps::Controlled(_) => {
                let Effort { operations, latency, divisions, lookups, nodes } =
                    Effort::of(dynamics.field(), &self.blocks.states);
                let (operations, latency) = (5 * operations + 15 * nx, 4 * (latency + 4));
                Some((
                    Effort {
                        operations,
                        latency,
                        divisions: 5 * divisions,
                        lookups: 5 * lookups,
                        nodes: 5 * nodes + 15 * nx,
                    },
                    1,
                ))
            }
        })
    }

    pub fn signature(&self) -> &Signature {
        &self.signature
    }

    fn is_controlled(&self) -> bool {
        self.dynamics.as_ref().is_some_and(|d| matches!(d.scheme.steps, Steps::Controlled(_)))
    }

    /// Roughly the operations of one row.
    fn row_work(&self) -> usize {
        self.effort.operations * self.steps_per_row.load(Relaxed)
    }

    /// Roughly the operations that a driver's steps add to a row at the least, in any run.
    fn least_step_work(&self) -> usize {
        match self.dynamics.as_ref().filter(|_| self.is_stepped).map(|d| &d.scheme.steps) {
            None => 0,
            Some(Steps::Fixed { count, .. }) => count * self.effort.operations,
            Some(Steps::Controlled(_)) => self.effort.operations,
        }
    }

    /// The part that the caller of a simulation sees.
    fn row_part(&self) -> Part {
        if self.dynamics.is_some() && !self.is_stepped { Part::Unrolled } else { Part::Row }
    }

    fn stage(&self, part: &Part, with_points: bool) -> Result<Arc<PartFunction>> {
        self.stages.get((part.clone(), with_points), || match &self.dynamics {
            Some(dynamics) => dynamics.part(part, &self.row, with_points),
            None => {
                let function = simplify(&self.row, &self.signature.paces());
                Ok(PartFunction {
                    function,
                    memory: Vec::new(),
                    controls: Vec::new(),
                    n_reports: 0,
                })
            }
        })
    }

    fn draft(&self, part: &Part, lanes: Lanes, with_points: bool) -> Result<Draft> {
        let stage = self.stage(part, with_points)?;
        Ok(Draft::new(
            (&self.signature, &self.blocks),
            (part, &stage),
            (lanes, self.width(lanes)),
            self.effort.latency,
        ))
    }
}

struct Cache<K, V>(Mutex<FxHashMap<K, Arc<V>>>);

impl<K, V> Default for Cache<K, V> {
    fn default() -> Self {
        Self(Mutex::default())
    }
}

impl<K: Eq + Hash, V> Cache<K, V> {
    /// Builds outside the lock, so a slow compilation holds up no other thread.
    fn get(&self, key: K, build: impl FnOnce() -> Result<V>) -> Result<Arc<V>> {
        let entries = || self.0.lock().unwrap_or_else(PoisonError::into_inner);
        if let Some(known) = entries().get(&key) {
            return Ok(known.clone());
        }
        let built = Arc::new(with_subnormals(build)?);
        Ok(entries().entry(key).or_insert(built).clone())
    }
}
