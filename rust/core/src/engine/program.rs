//! The kernel of one part, with what a caller must know of it, and the families of such kernels.

use super::lanes::Lanes;
use super::stage::{Draft, Notes, Ports};
use super::stepping::Simulator;
use super::{Engine, rollout, tangent};
use crate::error::Result;
use crate::graph::Id;
use crate::graph::derive::Care;
use crate::integrate::Part;
use crate::kernel::Kernel;
use crate::pool::Watch;
use crate::tape::pack::pack;
use crate::tape::plan::{Plan, Shape};
use std::sync::Arc;

/// What a kernel does besides simulating.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(super) enum Recipe {
    Rollout(rollout::Output),
    Tangent(tangent::Output, Care),
    /// Each turn's Jacobians, written out.
    Slopes(Care),
    /// The first half of the adjoint.
    Store(Care),
}

pub(super) struct Program {
    pub kernel: Arc<Kernel>,
    pub ports: Ports,
    pub notes: Notes,
    pub uses_row: bool,
}

/// The kernels of all parts for one kind of run. They hand the same ports on to each other.
#[derive(Clone, Copy)]
pub(super) struct Family<'a> {
    pub engine: &'a Engine,
    pub lanes: Lanes,
    pub recipe: Recipe,
}

impl<'a> Family<'a> {
    pub fn simulator(self, watch: &'a Watch) -> Result<Simulator<'a>> {
        Ok(Simulator::new(self, self.program(&self.engine.row_part())?, watch))
    }

    /// Runs that differ only in what they write of each row share the kernels of their steps.
    pub fn program(self, part: &Part) -> Result<Arc<Program>> {
        let Self { engine, lanes, recipe } = self;
        let plain = Recipe::Rollout(rollout::Output::Cost);
        let recipe = match (recipe, part) {
            (_, Part::Probe(_) | Part::Review(_)) => plain,
            (Recipe::Rollout(rollout::Output::Points), _) => recipe,
            (Recipe::Rollout(_), _) if !part.is_row() => plain,
            (Recipe::Tangent(_, care), _) if !part.is_row() => {
                Recipe::Tangent(tangent::Output::Gradient, care)
            }
            _ => recipe,
        };
        let cached = |build: &dyn Fn() -> Result<Program>| {
            engine.programs.get((lanes, recipe, part.clone()), build)
        };
        match recipe {
            Recipe::Rollout(output) => cached(&|| engine.plan_rollout(part, lanes, output)),
            Recipe::Tangent(output, care) => {
                cached(&|| engine.plan_tangent(part, lanes, output, care))
            }
            Recipe::Slopes(care) => cached(&|| engine.plan_slopes(part, care)),
            Recipe::Store(care) => Ok(engine.adjoint(part, lanes, care)?.forward.clone()),
        }
    }
}

impl Program {
    /// `compile` gets the finished plan. A value of the members takes `width` numbers, and one of Λ
    /// `lanes`.
    pub fn new(
        mut draft: Draft,
        (width, lanes): (usize, usize),
        compile: impl FnOnce(&Plan) -> Result<Arc<Kernel>>,
    ) -> Result<Self> {
        let notes = draft.take_notes(width, lanes);
        let uses_row = draft.count_rows();
        Ok(Self { kernel: compile(&draft.plan)?, ports: draft.ports, notes, uses_row })
    }
}

impl Engine {
    /// Compiles a draft that has no forward recursion.
    pub(super) fn finish(&self, draft: Draft, lanes: Lanes) -> Result<Program> {
        let (last_port, width) = (draft.ports.cost, self.width(lanes));
        Program::new(draft, (width, width), |plan| self.compile(plan, lanes, last_port))
    }

    /// For one member, the plan's matrix products go in the lanes if it has any. The ports up to
    /// `last_port` are the caller's to read and write.
    pub(super) fn compile(&self, plan: &Plan, lanes: Lanes, last_port: Id) -> Result<Arc<Kernel>> {
        let width = self.backend.width();
        let may_pack = lanes == Lanes::One && !self.has_arrays;
        match may_pack.then(|| pack(plan, width, |id| id > last_port)).flatten() {
            Some(plan) => Kernel::compile(&plan, Shape { width, vectors: 1 }, self.backend),
            None => Kernel::compile(plan, self.shape(lanes), self.backend),
        }
    }
}
