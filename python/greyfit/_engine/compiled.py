"""The engine of a traced model: one row becomes machine code, and the Rust core loops over it."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

import numpy as np
from numpy.typing import NDArray

import greyfit._core as core
from greyfit._base.arrays import Array
from greyfit._engine.layout import attach, plan_stage
from greyfit._engine.locate import locate_failure
from greyfit._engine.points import starting_points
from greyfit._engine.protocol import (
    EngineSetup,
    Normals,
    SegmentRuns,
    StabilityReport,
    trajectory_buffers,
)
from greyfit._engine.stage import Stage
from greyfit._engine.structure import zero_gradients
from greyfit._model.record import Record
from greyfit._model.sensors import sensed_states
from greyfit._model.spec import ModelSpec
from greyfit._model.unknowns import Unknowns

# With up to this many parameters, JᵀJ is taken to cost little more than the simulation.
CHEAP_PARAMS = 15
# Roughly, the evaluations of the right-hand side in a step.
STAGES = 4


def _check(
    model: ModelSpec, stage: Stage, first: Record, unknowns: Unknowns, weights: list[Array] | None
) -> None:
    points = partial(starting_points, stage, first, unknowns, weights[0] if weights else None)
    model.check_functions(first.n_inputs, points)


class CompiledEngine:
    """Implements `protocol.Engine`."""

    cheap_segments = True

    def __init__(self, setup: EngineSetup) -> None:
        records, unknowns, sqrt_weights = setup.records, setup.unknowns, setup.sqrt_weights
        weights = "none"
        if sqrt_weights is not None:
            weights = "rows" if any(part.ndim == 2 for part in sqrt_weights) else "outputs"
        self._setup = setup
        self._stage = plan_stage(setup.model, records, unknowns, setup.row_cost, weights)
        self._kernels, signature = attach(self._stage, records, unknowns, sqrt_weights)
        _check(setup.model, self._stage, records[0], unknowns, sqrt_weights)
        self._segment_kernels: core.Problem | None = None
        self.n_residuals = signature.n_residuals
        self.cheap_normals = unknowns.n_params <= CHEAP_PARAMS
        # A call on a short record takes microseconds, so these two go straight to the core.
        self.cost, self.gradient = self._kernels.cost, self._kernels.gradient

    @staticmethod
    def count_outputs(model: ModelSpec, record: Record) -> int:
        return model.equations(record.n_inputs).output.n_outputs

    @staticmethod
    def simulate(
        model: ModelSpec, records: Sequence[Record], unknowns: Unknowns, batch: Array
    ) -> list[tuple[Array, Array]]:
        n_outputs = CompiledEngine.count_outputs(model, records[0])
        states, outputs = trajectory_buffers(records, len(batch), len(model.states), n_outputs)
        stage = plan_stage(model, records, unknowns)
        kernels, _ = attach(stage, records, unknowns)
        _check(model, stage, records[0], unknowns, None)
        kernels.trajectories(batch, len(batch), states, outputs)
        return list(zip(states, outputs, strict=True))

    def _per_row(self, record: int, *shape: int) -> Array:
        return np.empty((len(self._setup.records[record]), *shape))

    def costs(self, batch: Array) -> Array:
        costs = np.empty(len(batch))
        self._kernels.costs(batch, costs)
        return costs

    def gradients(self, batch: Array, mode: str) -> tuple[Array, Array]:
        costs, gradients = np.empty(len(batch)), np.empty(batch.shape)
        self._kernels.gradients(batch, mode, costs, gradients)
        return costs, gradients

    def trajectory(self, v: Array, record: int) -> tuple[Array, Array]:
        states = self._per_row(record, len(self._setup.model.states))
        outputs = np.empty(self._setup.records[record].y.shape)
        self._kernels.trajectory(record, v, states, outputs)
        return states, outputs

    def residuals(self, v: Array, record: int) -> Array:
        out = self._per_row(record, self.n_residuals)
        self._kernels.residuals(record, v, out)
        return out

    def jacobian(self, v: Array, record: int) -> Array:
        unknowns = self._setup.unknowns
        out = self._per_row(record, self.n_residuals, unknowns.n_params + len(unknowns.free_states))
        self._kernels.jacobian(record, v, out)
        return out

    def normals(self, v: Array) -> list[Normals]:
        return self._kernels.normals(v)

    def run_segments(self, v: Array, table: NDArray[np.uintp], starts: Array) -> SegmentRuns:
        if self._segment_kernels is None:
            # A segment needs a derivative for every state, also for those with a fixed x0.
            setup, every = self._setup, tuple(range(len(self._setup.model.states)))
            stage = replace(self._stage, free_states=every)
            self._segment_kernels = (
                self._kernels
                if self._stage.free_states == every
                else attach(stage, setup.records, setup.unknowns, setup.sqrt_weights)[0]
            )
        return SegmentRuns(*self._segment_kernels.shots(v, table, starts))

    def segment_outputs(self, v: Array, record: int, horizon: int, starts: Array) -> Array:
        out = np.empty(self._setup.records[record].y.shape)
        self._kernels.stitched(record, v, horizon, starts, out)
        return out

    def nudged_states(self, v: Array, free_runs: list[Array]) -> list[Array] | None:
        if not sensed_states(self._stage.equations):
            return None
        stage = replace(self._stage, outputs="nudged", weights="none")
        kernels, _ = attach(stage, self._setup.records, self._setup.unknowns)
        nudged = [np.empty(states.shape) for states in free_runs]
        for record, states in enumerate(nudged):
            kernels.trajectory(record, v, np.empty(states.shape), states)
        return nudged

    def stability(
        self,
        v: Array,
        record: int,
        truncate: int | None,
        state_sizes: Sequence[float],
        curves: Array,
    ) -> StabilityReport:
        return self._kernels.stability(record, v, truncate, state_sizes, curves)

    def locate_failure(self, v: Array, record: int, row: int, states: Array, slope: bool) -> str:
        return locate_failure(self._stage, self._kernels, v, (record, row), states[row], slope)

    def zero_gradients(self) -> dict[str, str]:
        stage, setup = self._stage, self._setup
        return zero_gradients(stage.equations, stage.scheme, setup.row_cost, setup.unknowns)

    def work(self) -> int:
        setup, scheme = self._setup, self._stage.scheme
        rows = steps = sum(map(len, setup.records))
        if scheme is not None and isinstance(scheme.substeps, int):
            steps *= scheme.substeps
        elif scheme is not None:
            start = setup.unknowns.vector.value
            accounts = (self._kernels.account(i, start) for i in range(len(setup.records)))
            steps += sum(sum(account[0]) for account in accounts if account is not None)
        evaluations = steps * (1 if scheme is None else STAGES)
        return evaluations * self._stage.equations.step.extent + rows * self.n_residuals

    def identity(self, probe: Callable[[], float]) -> list[object]:
        return [self._stage]
