"""The engine of a model of callbacks: Python steps, and the Rust core runs the recursion."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

import greyfit._core as core
from greyfit._base.arrays import Array, Indices, as_choice
from greyfit._engine.callback_run import CallbackRun
from greyfit._engine.protocol import (
    EngineSetup,
    Normals,
    SegmentRuns,
    StabilityReport,
    trajectory_buffers,
)
from greyfit._engine.row_cost import weights_of_rows
from greyfit._engine.start import InitialStates
from greyfit._engine.timeline import lead_times
from greyfit._model.functions import CallbackFunctions
from greyfit._model.param import Param, taken
from greyfit._model.record import Record
from greyfit._model.spec import ModelSpec
from greyfit._model.unknowns import Unknowns
from greyfit._trace import Function, Graph, as_nodes, new_inputs
from greyfit._trace.evaluate import evaluate, with_jacobian

# A call into Python counts as this many operations.
WORK_PER_ROW = 100_000


@dataclass(frozen=True)
class _RowFunction:
    """From [z, x, free parameters, all parameters, u, t, y, √weights] to a row's cost and then its
    residuals."""

    values: Function
    # The same, followed by their derivatives for z, x and the free parameters.
    with_slopes: Function


def _trace_row(setup: EngineSetup) -> _RowFunction:
    graph, first = Graph(least_whole=math.inf), setup.records[0]
    z, x = (new_inputs(graph, n) for n in (first.n_outputs, len(setup.model.states)))
    free, varied = new_inputs(graph, len(setup.unknowns.varied)), graph.n_inputs
    p = new_inputs(graph, setup.model.flat_params().value.size)
    p[setup.unknowns.varied] = free
    u, t, y, w = (new_inputs(graph, n) for n in (first.n_inputs, 1, len(z), len(z)))
    residuals, n_squared, extra = replace(setup.row_cost, gaps=True).build(
        graph, [x, u, p, t], z, y, None if setup.sqrt_weights is None else w
    )
    total = extra + np.sum(residuals[:n_squared] ** 2)
    values = graph.finish(as_nodes(graph, [total, residuals]))
    return _RowFunction(values, with_jacobian(values, varied))


def _gram(jacobian: Array) -> Array:
    return np.asarray(np.einsum("kri,krj->ij", jacobian, jacobian))


@dataclass(frozen=True, eq=False)
class _Rollout:
    run: CallbackRun
    # With the steps from t0 to the first row, of which there are `lead`.
    all_states: Array
    all_outputs: Array
    lead: int

    @classmethod
    def of(
        cls,
        model: ModelSpec,
        data: Record,
        unknowns: Unknowns,
        params: Array,
        x0: tuple[Array, Param],
        n_outputs: int,
    ) -> _Rollout:
        """`x0` is the state and its bounds."""
        if lead := len(times := lead_times(data, is_continuous=False)):
            u = np.vstack([np.tile(data.u[0], (lead, 1)), data.u])
            data = replace(data, y=np.empty((len(u), 0)), u=u, times=np.append(times, data.t))
        run = CallbackRun(model, data, params, x0[1], unknowns.varied)
        states, outputs = np.empty((len(data), len(x0[0]))), np.empty((len(data), n_outputs))
        run.simulate(states, outputs, x0[0])
        return cls(run, states, outputs, lead)

    @property
    def states(self) -> Array:
        return self.all_states[self.lead :]

    @property
    def outputs(self) -> Array:
        return self.all_outputs[self.lead :]


@dataclass(frozen=True, eq=False)
class _Evaluation:
    rollout: _Rollout
    # The inputs of the row function.
    rows: Array
    # The initial state's derivatives for the parameters, where it follows from them.
    x0_slopes: Array


class CallbackEngine:
    """Implements `protocol.Engine`."""

    cheap_normals = False

    def __init__(self, setup: EngineSetup) -> None:
        self._setup, self._unknowns = setup, setup.unknowns
        self._nx, self._ny = len(setup.model.states), setup.records[0].n_outputs
        self._np = len(setup.unknowns.varied)
        self._row = _trace_row(setup)
        self.n_residuals = self._row.values.n_outputs - 1
        self.starts = InitialStates(setup.model, setup.records, setup.unknowns)
        functions = setup.model.functions
        assert isinstance(functions, CallbackFunctions)
        if functions.check_jacobians:
            rollout = self._whole(setup.unknowns.vector.value, 0).rollout
            rollout.run.check_jacobians(rollout.all_states)

    @staticmethod
    def count_outputs(model: ModelSpec, record: Record) -> int:
        params, x0 = model.record_values(record), model.initial_state(record).values
        return CallbackRun(model, record, params, x0, np.arange(0)).count_outputs()

    @staticmethod
    def simulate(
        model: ModelSpec, records: Sequence[Record], unknowns: Unknowns, batch: Array
    ) -> list[tuple[Array, Array]]:
        n_outputs = CallbackEngine.count_outputs(model, records[0])
        states, outputs = trajectory_buffers(records, len(batch), len(model.states), n_outputs)
        starts = InitialStates(model, records, unknowns)
        for (member, v), (i, record) in itertools.product(enumerate(batch), enumerate(records)):
            params, x0 = unknowns.record_params(v, i), (starts.at(v)[0][i], taken(unknowns.x0, i))
            rollout = _Rollout.of(model, record, unknowns, params, x0, n_outputs)
            states[i][member], outputs[i][member] = rollout.states, rollout.outputs
        return list(zip(states, outputs, strict=True))

    def _evaluation(
        self, v: Array, record: int, data: Record, first: int, x0: tuple[Array, Param]
    ) -> _Evaluation:
        """`data` is the record from its row `first` on."""
        setup, params = self._setup, self._unknowns.record_params(v, record)
        rollout = _Rollout.of(setup.model, data, self._unknowns, params, x0, self._ny)
        weights = np.ones(1) if setup.sqrt_weights is None else setup.sqrt_weights[record]
        weights = np.broadcast_to(weights_of_rows(weights, first, first + len(data)), data.y.shape)
        values = np.tile(np.append(params[self._unknowns.varied], params), (len(data), 1))
        columns = [rollout.outputs, rollout.states, values, data.u, data.t, data.y, weights]
        return _Evaluation(rollout, np.column_stack(columns), np.empty(0))

    def _whole(self, v: Array, record: int) -> _Evaluation:
        (states, slopes, _), data = self.starts.at(v), self._setup.records[record]
        x0 = states[record], taken(self._unknowns.x0, record)
        return replace(self._evaluation(v, record, data, 0, x0), x0_slopes=slopes[record])

    def _segment(self, v: Array, record: int, rows: range, start: Array) -> _Evaluation:
        """Some rows and the one after, which is not measured."""
        part = self._setup.records[record].rows(rows.start, rows.stop + 1)
        y = part.y.copy()
        y[len(rows) :] = np.nan
        x0 = start, Param(np.zeros(self._nx))
        return self._evaluation(v, record, replace(part, y=y), rows.start, x0)

    def _total(self, found: _Evaluation, count: int | None = None) -> float:
        """Of the first `count` rows."""
        with np.errstate(all="ignore"):
            cost = float(evaluate(self._row.values, found.rows[:count])[:, 0].sum())
        return cost if math.isfinite(cost) and np.isfinite(found.rollout.states).all() else math.inf

    def _linearise(self, found: _Evaluation) -> tuple[float, Array, Array, Array]:
        """The cost; the steps' Jacobians for x and for the parameters; and the derivatives of each
        row's cost and residuals for both. If the cost is infinite, they are NaN.

        Rows that cost nothing come first: one whose step gives the initial state its derivatives,
        and those from t0 on.
        """
        cost, nx, ny, rows = self._total(found), self._nx, self._ny, found.rows
        run, states, lead = found.rollout.run, found.rollout.all_states, found.rollout.lead
        if math.isinf(cost):
            step = np.full((len(states) - 1, nx, nx + self._np), np.nan)
            slopes = np.full((len(rows), 1 + self.n_residuals, step.shape[2]), np.nan)
        else:
            step = run.step_jacobians(states)
            partial = evaluate(self._row.with_slopes, rows)[:, 1 + self.n_residuals :]
            partial = partial.reshape(len(rows), 1 + self.n_residuals, -1)
            slopes = partial[..., :ny] @ run.output_jacobians(states)[lead:] + partial[..., ny:]
        if found.x0_slopes.size:
            step = np.concatenate([np.hstack([np.eye(nx), found.x0_slopes])[None], step])
        slopes = np.concatenate([np.zeros((len(step) + 1 - len(rows), *slopes.shape[1:])), slopes])
        jac_x, jac_p = map(np.ascontiguousarray, np.split(step, [nx], axis=2))
        return cost, jac_x, jac_p, slopes

    def _buffers(self, v: Array, record: int) -> tuple[float, Array, Array, Array, Array]:
        """The cost, and A, B, ρ and ϱ of the recursion as a batch of one."""
        cost, jac_x, jac_p, slopes = self._linearise(self._whole(v, record))
        rho, varrho = map(np.ascontiguousarray, np.split(slopes[None, :, 0], [self._nx], axis=2))
        return cost, jac_x[None], jac_p[None], rho, varrho

    def _total_derivatives(self, found: _Evaluation) -> tuple[float, Array, Array]:
        """The cost, the derivatives of each row's cost and residuals for the parameters and all
        states, and the last Λ."""
        (cost, jac_x, jac_p, slopes), nx = self._linearise(found), self._nx
        sensitivities = np.empty((len(slopes), nx, self._np + nx))
        core.buffer_sensitivities(jac_x, jac_p, sensitivities)
        with np.errstate(all="ignore"):
            totals = slopes[..., :nx] @ sensitivities
            totals[..., : self._np] += slopes[..., nx:]
        return cost, totals[-len(found.rows) :], sensitivities[-1]

    def _in_directions(self, v: Array, record: int) -> tuple[float, Array]:
        cost, totals, _ = self._total_derivatives(self._whole(v, record))
        states = (self._np + state for state in self._unknowns.free_states)
        return cost, totals[..., [*range(self._np), *states]]

    def cost(self, v: Array) -> float:
        return sum(self._total(self._whole(v, i)) for i in range(len(self._setup.records)))

    def gradient(self, v: Array, mode: str) -> tuple[float, Array]:
        as_choice(mode, "mode", ("forward", "adjoint", "auto"))
        total, gradient, unknowns = 0.0, np.zeros(len(v)), self._unknowns
        for record, x0_places in enumerate(unknowns.x0_places):
            cost, jac_x, jac_p, rho, varrho = self._buffers(v, record)
            own = core.buffer_gradient(jac_x, jac_p, rho, varrho, mode, True)[0]
            total, places = total + cost, np.append(unknowns.places[record, : self._np], x0_places)
            with np.errstate(all="ignore"):
                gradient[places[places >= 0]] += own[places >= 0]
        return total, gradient if math.isfinite(total) else np.full(len(v), np.nan)

    def costs(self, batch: Array) -> Array:
        return np.array([self.cost(v) for v in batch], dtype=float)

    def gradients(self, batch: Array, mode: str) -> tuple[Array, Array]:
        costs, gradients = np.empty(len(batch)), np.empty(batch.shape)
        for member, v in enumerate(batch):
            costs[member], gradients[member] = self.gradient(v, mode)
        return costs, gradients

    def trajectory(self, v: Array, record: int) -> tuple[Array, Array]:
        rollout = self._whole(v, record).rollout
        return rollout.states, rollout.outputs

    def residuals(self, v: Array, record: int) -> Array:
        return evaluate(self._row.values, self._whole(v, record).rows)[:, 1:].copy()

    def jacobian(self, v: Array, record: int) -> Array:
        return self._in_directions(v, record)[1][:, 1:].copy()

    def normals(self, v: Array, chosen: Indices | None = None) -> Normals:
        found = []
        for record in range(len(self._setup.records)) if chosen is None else chosen.tolist():
            cost, totals = self._in_directions(v, record)
            with np.errstate(all="ignore"):
                found.append((cost, totals[:, 0].sum(axis=0), _gram(totals[:, 1:])))
        costs, gradients, grams = map(np.array, zip(*found, strict=True))
        return Normals(costs, gradients, grams, np.zeros(len(costs), dtype=bool))

    def run_segments(self, v: Array, table: NDArray[np.uintp], starts: Array) -> SegmentRuns:
        n, (count, nx), records = self._np, starts.shape, self._setup.records
        costs, ends = np.full(count, np.inf), np.zeros((count, nx))
        gradients, grams = np.zeros((count, n + nx)), np.zeros((count, n + nx, n + nx))
        sensitivities = np.zeros((count, nx, n + nx))
        for i, (record, first, end) in enumerate(table.tolist()):
            if not np.isfinite(starts[i]).all():
                continue
            found = self._segment(v, record, range(first, end), starts[i])
            cost, totals, last = self._total_derivatives(found)
            if math.isfinite(cost):
                costs[i], own = self._total(found, end - first), totals[: end - first]
                gradients[i], grams[i] = own[:, 0].sum(axis=0), _gram(own[:, 1:])
                if end < len(records[record]):
                    ends[i], sensitivities[i] = found.rollout.states[-1], last
        firsts = np.flatnonzero(np.diff(table[:, 0].astype(int), prepend=-1))
        return SegmentRuns(
            costs,
            ends,
            sensitivities,
            state_gradients=gradients[:, n:].copy(),
            state_grams=grams[:, n:].copy(),
            gradients=np.add.reduceat(gradients[:, :n], firsts),
            grams=np.add.reduceat(grams[:, :n, :n], firsts),
        )

    def segment_outputs(self, v: Array, record: int, horizon: int, starts: Array) -> Array:
        out = np.empty(self._setup.records[record].y.shape)
        edges = [*range(0, len(starts) * horizon, horizon), len(out)]
        for (first, end), start in zip(itertools.pairwise(edges), starts, strict=True):
            outputs = self._segment(v, record, range(first, end), start).rollout.outputs
            out[first:end] = outputs[: end - first]
        return out

    def nudged_states(self, v: Array, free_runs: list[Array]) -> list[Array] | None:
        if self._setup.model.has_output:
            return None
        pairs = zip(self._setup.records, free_runs, strict=True)
        return [np.where(np.isnan(record.y), states, record.y) for record, states in pairs]

    def stability(
        self,
        v: Array,
        record: int,
        truncate: int | None,
        state_sizes: Sequence[float],
        curves: Array,
    ) -> StabilityReport:
        _, jac_x, jac_p, rho, varrho = self._buffers(v, record)
        lead = rho.shape[1] - len(self._setup.records[record])
        longer = np.full((lead + len(curves), 3), np.inf) if curves.size else curves
        rows, *rest = core.buffer_stability(
            [jac_x, jac_p], [rho, varrho], truncate, state_sizes, longer
        )
        curves[...] = longer[lead:]
        return max(rows - lead, 0), *rest  # type: ignore[return-value]

    def locate_failure(self, v: Array, record: int, row: int, states: Array, slope: bool) -> str:
        return ""

    def zero_gradients(self) -> dict[str, str]:
        return {}

    def steps_per_row(self) -> float:
        return 1.0

    def work(self, steps_per_row: float) -> int:
        return WORK_PER_ROW * sum(map(len, self._setup.records))

    def identity(self, probe: Callable[[], float]) -> list[object]:
        """Code that cannot be traced is known only by what it gives."""
        return [self._setup.row_cost, probe()]
