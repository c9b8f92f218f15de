"""The engine of a traced model: one row becomes machine code, and the Rust core loops over it."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

import greyfit._core as core
from greyfit._base.arrays import Array, Indices
from greyfit._engine.layout import attach, core_vector, plan_stage, with_starts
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
from greyfit._engine.start import InitialStates
from greyfit._engine.structure import zero_gradients
from greyfit._model.record import Record
from greyfit._model.sensors import sensed_states
from greyfit._model.spec import ModelSpec
from greyfit._model.unknowns import Unknowns

# With up to this many parameters, JᵀJ is taken to cost little more than the simulation.
CHEAP_PARAMS = 15
# Roughly, the evaluations of the right-hand side in a step.
STAGES = 4


def _core_batches(starts: InitialStates, batch: Array) -> Iterator[tuple[slice, Array]]:
    """Some members at a time, as the core takes them."""
    if not starts.are_derived:
        yield slice(None), batch
        return
    size = starts.part_size
    for part in (slice(first, first + size) for first in range(0, len(batch), size)):
        yield part, with_starts(batch[part], starts.of_batch(batch[part]))


def _check(
    model: ModelSpec,
    stage: Stage,
    first: Record,
    unknowns: Unknowns,
    starts: InitialStates,
    weights: list[Array] | None,
) -> None:
    def points() -> Array:
        v = core_vector(starts, unknowns.vector.value)
        return starting_points(stage, first, unknowns, v, weights[0] if weights else None)

    model.check_functions(first.n_inputs, points)


class CompiledEngine:
    """Implements `protocol.Engine`."""

    def __init__(self, setup: EngineSetup) -> None:
        records, unknowns, sqrt_weights = setup.records, setup.unknowns, setup.sqrt_weights
        weights = "none"
        if sqrt_weights is not None:
            weights = "rows" if any(part.ndim == 2 for part in sqrt_weights) else "outputs"
        self._setup = setup
        self._stage = plan_stage(setup.model, records, unknowns, setup.row_cost, weights)
        if setup.is_one_step:
            self._stage = replace(self._stage, outputs="one step")
        self._kernels, signature = attach(self._stage, records, unknowns, sqrt_weights)
        self.starts = InitialStates(setup.model, records, unknowns)
        if setup.checks:
            _check(setup.model, self._stage, records[0], unknowns, self.starts, sqrt_weights)
        self._last_vector: tuple[object, Array] | None = None
        self._segment_kernels: core.Problem | None = None
        self.n_residuals = signature.n_residuals
        self.cheap_normals = len(unknowns.varied) <= CHEAP_PARAMS
        if not self.starts.are_derived:
            # A call on a short record takes microseconds, so these two go straight to the core.
            vars(self).update(cost=self._kernels.cost, gradient=self._kernels.gradient)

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
        starts = InitialStates(model, records, unknowns)
        _check(model, stage, records[0], unknowns, starts, None)
        for part, members in _core_batches(starts, batch):
            own_states, own_outputs = ([a[part] for a in arrays] for arrays in (states, outputs))
            kernels.trajectories(members, len(members), own_states, own_outputs)
        return list(zip(states, outputs, strict=True))

    def _per_row(self, record: int, *shape: int) -> Array:
        return np.empty((len(self._setup.records[record]), *shape))

    def _vector(self, v: Array) -> Array:
        """A caller may ask for each record in turn, so the last one is kept."""
        if not self.starts.are_derived:
            return v
        last, found = self._last_vector, self.starts.at(v)
        if last is None or last[0] is not found:
            last = self._last_vector = found, with_starts(v, found)
        return last[1]

    def cost(self, v: Array) -> float:
        return self._kernels.cost(self._vector(v))

    def gradient(self, v: Array, mode: str) -> tuple[float, Array]:
        cost, gradient = self._kernels.gradient(self._vector(v), mode)
        return cost, gradient[: len(v)].copy()

    def costs(self, batch: Array) -> Array:
        costs = np.empty(len(batch))
        for part, members in _core_batches(self.starts, batch):
            self._kernels.costs(members, costs[part])
        return costs

    def gradients(self, batch: Array, mode: str) -> tuple[Array, Array]:
        costs, gradients = np.empty(len(batch)), np.empty(batch.shape)
        for part, members in _core_batches(self.starts, batch):
            found = gradients if members is batch else np.empty(members.shape)
            self._kernels.gradients(members, mode, costs[part], found)
            if found is not gradients:
                gradients[part] = found[:, : batch.shape[1]]
        return costs, gradients

    def _carried(self, v: Array, record: int) -> tuple[Array, Array]:
        """As `trajectory`, with a filter's P behind the states."""
        carried = self._per_row(record, len(self._setup.model.states) + self._stage.n_covariances)
        outputs = np.empty(self._setup.records[record].y.shape)
        self._kernels.trajectory(record, self._vector(v), carried, outputs)
        return carried, outputs

    def trajectory(self, v: Array, record: int) -> tuple[Array, Array]:
        carried, outputs = self._carried(v, record)
        return carried[:, : len(self._setup.model.states)], outputs

    def residuals(self, v: Array, record: int) -> Array:
        out = self._per_row(record, self.n_residuals)
        self._kernels.residuals(record, self._vector(v), out)
        return out

    def jacobian(self, v: Array, record: int) -> Array:
        out = self._per_row(record, self.n_residuals, self._setup.unknowns.places.shape[1])
        self._kernels.jacobian(record, self._vector(v), out)
        return out

    def normals(self, v: Array, chosen: Indices | None = None) -> Normals:
        numbers = None if chosen is None else chosen.astype(np.uintp)
        (costs, gradients, grams), is_eventful = self._kernels.normals(self._vector(v), numbers)
        return Normals(costs, gradients, grams, is_eventful)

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
        return SegmentRuns(*self._segment_kernels.shots(self._vector(v), table, starts))

    def segment_outputs(self, v: Array, record: int, horizon: int, starts: Array) -> Array:
        out = np.empty(self._setup.records[record].y.shape)
        firsts = horizon * np.arange(len(starts))
        rows = np.column_stack([firsts, np.append(firsts[1:], len(out))]).astype(np.uintp)
        self._kernels.stitched(record, self._vector(v), rows, starts, out)
        return out

    def nudged_states(self, v: Array, free_runs: list[Array]) -> list[Array] | None:
        if not sensed_states(self._stage.equations):
            return None
        stage = replace(self._stage, outputs="nudged", weights="none")
        kernels, _ = attach(stage, self._setup.records, self._setup.unknowns)
        nudged = [np.empty(states.shape) for states in free_runs]
        for record, states in enumerate(nudged):
            kernels.trajectory(record, self._vector(v), np.empty(states.shape), states)
        return nudged

    def stability(
        self,
        v: Array,
        record: int,
        truncate: int | None,
        state_sizes: Sequence[float],
        curves: Array,
    ) -> StabilityReport:
        n, spare = len(self._setup.model.states), self._stage.n_covariances
        if spare and len(state_sizes):
            entries = np.abs(self._carried(v, record)[0][:, n:])
            entries = entries[np.isfinite(entries).all(axis=1)]
            sizes = np.median(entries, axis=0) if len(entries) else np.ones(spare)
            state_sizes = [*state_sizes, *np.where(sizes > 0, sizes, 1.0)]
        found = self._kernels.stability(record, self._vector(v), truncate, state_sizes, curves)
        if not spare:
            return found
        rows, slopes, product = found
        of_states = [product[i * (n + spare) + j] for i in range(n) for j in range(n)]
        return rows, slopes[:-spare], of_states

    def locate_failure(self, v: Array, record: int, row: int, states: Array, slope: bool) -> str:
        place, state = (record, row), states[row]
        return locate_failure(self._stage, self._kernels, self._vector(v), place, state, slope)

    def zero_gradients(self) -> dict[str, str]:
        stage, setup = self._stage, self._setup
        return zero_gradients(setup.model, stage.equations, setup.row_cost, setup.unknowns)

    def steps_per_row(self) -> float:
        setup, start = self._setup, self._vector(self._setup.unknowns.vector.value)
        if self._stage.scheme is None or self._stage.scheme.tolerance is None:
            return 1.0
        accounts = (self._kernels.account(i, start) for i in range(len(setup.records)))
        steps = sum(sum(account[0]) for account in accounts if account is not None)
        return 1 + steps / sum(map(len, setup.records))

    def work(self, steps_per_row: float) -> int:
        rows, scheme = sum(map(len, self._setup.records)), self._stage.scheme
        steps = scheme.substeps if scheme and isinstance(scheme.substeps, int) else steps_per_row
        evaluations = round(rows * steps) * (1 if scheme is None else STAGES)
        # A filter multiplies the Jacobian by P.
        passes = 1 + len(self._setup.model.states) if self._stage.is_filter else 1
        return evaluations * passes * self._stage.equations.step.extent + rows * self.n_residuals

    def identity(self, probe: Callable[[], float]) -> list[object]:
        return self._stage.identity()
