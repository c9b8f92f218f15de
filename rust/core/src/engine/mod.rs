//! Runs one stage (a row's loss, and the step to the next row) along records.

mod adjoint;
mod linearise;
mod problem;
mod record;
mod rollout;
mod segments;
mod span;
mod stage;
mod tangent;

pub use problem::{Mode, Problem};
pub use record::{Block, Record, Series};
pub use segments::{Segment, Shots};
pub use span::Normal;
pub use stage::Signature;

use crate::backend::Backend;
use crate::error::Result;
use crate::graph::Function;
use crate::graph::derive::Care;
use crate::kernel::Kernel;
use crate::tape::pack::pack;
use crate::tape::plan::Shape;
use rustc_hash::FxHashMap;
use stage::{Draft, Lanes, Stage};
use std::hash::Hash;
use std::sync::{Arc, Mutex, PoisonError};

/// A stage and its kernels, each compiled when first needed and good for any record length.
pub struct Engine {
    stage: Stage,
    backend: Backend,
    rollouts: Cache<(Lanes, rollout::Output), rollout::Rollout>,
    tangents: Cache<(Lanes, tangent::Output, Care), tangent::Tangent>,
    adjoints: Cache<(Lanes, Care), adjoint::Adjoint>,
    linearisations: Cache<(), linearise::Linearisation>,
}

impl Engine {
    pub fn new(function: &Function, signature: Signature, backend: Backend) -> Result<Self> {
        Ok(Self {
            stage: Stage::new(function, signature)?,
            backend,
            rollouts: Cache::default(),
            tangents: Cache::default(),
            adjoints: Cache::default(),
            linearisations: Cache::default(),
        })
    }

    pub fn signature(&self) -> &Signature {
        &self.stage.signature
    }

    fn draft(&self, lanes: Lanes) -> Draft {
        self.stage.draft(lanes, self.backend.width())
    }

    /// Compiles a plan. For one member, its matrix products go in the lanes if it has any.
    fn compile(&self, draft: &Draft, lanes: Lanes) -> Result<Kernel> {
        let (ports, width) = (&draft.ports, self.backend.width());
        // The stage's own ports come first, and they are the caller's to read and write.
        let packed = (lanes == Lanes::One).then(|| pack(&draft.plan, width, |id| id > ports.cost));
        match packed.flatten() {
            Some(plan) => Kernel::compile(&plan, Shape { width, vectors: 1 }, self.backend),
            None => Kernel::compile(&draft.plan, self.shape(lanes), self.backend),
        }
    }

    fn shape(&self, lanes: Lanes) -> Shape {
        match lanes {
            Lanes::One => Shape { width: self.backend.scalar_width(), vectors: 1 },
            Lanes::Segments => Shape { width: self.backend.width(), vectors: 1 },
            Lanes::Members { vectors } => Shape { width: self.backend.width(), vectors },
        }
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
        let built = Arc::new(build()?);
        Ok(entries().entry(key).or_insert(built).clone())
    }
}
