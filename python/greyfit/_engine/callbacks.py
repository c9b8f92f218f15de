"""The engine of a model of callbacks: Python steps, and the Rust core runs the recursion."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

import greyfit._core as core
from greyfit._base.arrays import Array, as_choice
from greyfit._engine.callback_run import CallbackRun
from greyfit._engine.protocol import (
    EngineSetup,
    Normals,
    SegmentRuns,
    StabilityReport,
    trajectory_buffers,
)
from greyfit._engine.stage import parameters
from greyfit._model.functions import CallbackFunctions
from greyfit._model.param import Param
from greyfit._model.record import Record
from greyfit._model.spec import ModelSpec
from greyfit._model.unknowns import Unknowns
from greyfit._trace import Function, Graph, as_nodes, new_inputs
from greyfit._trace.evaluate import evaluate, with_jacobian

# A call into Python counts as this many operations.
WORK_PER_ROW = 100_000


@dataclass(frozen=True)
class _RowFunction:
    """From [z, x, free parameters, u, t, y, √weights] to a row's cost and then its residuals."""

    values: Function
    # The same, followed by their derivatives for z, x and the free parameters.
    with_slopes: Function


def _trace_row(setup: EngineSetup) -> _RowFunction:
    graph, first = Graph(least_whole=math.inf), setup.records[0]
    z, x = (new_inputs(graph, n) for n in (first.n_outputs, len(setup.model.states)))
    p = parameters(graph, setup.unknowns.fixed_values())
    varied = graph.n_inputs
    u, t, y, w = (new_inputs(graph, n) for n in (first.n_inputs, 1, len(z), len(z)))
    residuals, n_squared, extra = replace(setup.row_cost, gaps=True).build(
        graph, [x, u, p, t], z, y, None if setup.sqrt_weights is None else w
    )
    total = extra + np.sum(residuals[:n_squared] ** 2)
    values = graph.finish(as_nodes(graph, [total, residuals]))
    return _RowFunction(values, with_jacobian(values, varied))


def _gram(jacobian: Array) -> Array:
    return np.asarray(np.einsum("kri,krj->ij", jacobian, jacobian))


class CallbackEngine:
    """Implements `protocol.Engine`."""

    cheap_normals = cheap_segments = False

    def __init__(self, setup: EngineSetup, row: _RowFunction | None = None) -> None:
        """`row` lets the engine of a segment share the row function of the whole record."""
        self._setup, self._unknowns = setup, setup.unknowns
        self._nx, self._ny = len(setup.model.states), setup.records[0].n_outputs
        self._row = row or _trace_row(setup)
        self.n_residuals = self._row.values.n_outputs - 1
        functions = setup.model.functions
        assert isinstance(functions, CallbackFunctions)
        if row is None and functions.check_jacobians:
            run, states, _ = self._rollout(setup.unknowns.vector.value, 0)
            run.check_jacobians(states)

    @staticmethod
    def count_outputs(model: ModelSpec, record: Record) -> int:
        params, x0 = model.flat_params().value, model.initial_state(record)
        return CallbackRun(model, record, params, x0).count_outputs()

    @staticmethod
    def simulate(
        model: ModelSpec, records: Sequence[Record], unknowns: Unknowns, batch: Array
    ) -> list[tuple[Array, Array]]:
        n_outputs = CallbackEngine.count_outputs(model, records[0])
        states, outputs = trajectory_buffers(records, len(batch), len(model.states), n_outputs)
        for (i, record), (member, v) in itertools.product(enumerate(records), enumerate(batch)):
            run = CallbackRun(model, record, unknowns.all_params(v), unknowns.x0[i])
            run.simulate(states[i][member], outputs[i][member], unknowns.initial_state(v, i))
        return list(zip(states, outputs, strict=True))

    def _rollout(self, v: Array, record: int) -> tuple[CallbackRun, Array, Array]:
        """The run, its states and its outputs."""
        data, unknowns = self._setup.records[record], self._unknowns
        run = CallbackRun(self._setup.model, data, unknowns.all_params(v), unknowns.x0[record])
        states, outputs = np.empty((len(data), self._nx)), np.empty((len(data), self._ny))
        run.simulate(states, outputs, unknowns.initial_state(v, record))
        return run, states, outputs

    def _rows(self, v: Array, record: int) -> tuple[CallbackRun, Array, Array]:
        """The run, its states, and the inputs of the row function."""
        run, states, outputs = self._rollout(v, record)
        data, n = self._setup.records[record], self._unknowns.n_params
        params, given = np.broadcast_to(v[:n], (len(data), n)), self._setup.sqrt_weights
        sqrt_weights = np.broadcast_to(1.0 if given is None else given[record], data.y.shape)
        columns = [outputs, states, params, data.u, data.t, data.y, sqrt_weights]
        return run, states, np.column_stack(columns)

    def _total(self, states: Array, rows: Array) -> float:
        with np.errstate(all="ignore"):
            cost = float(evaluate(self._row.values, rows)[:, 0].sum())
        return cost if math.isfinite(cost) and np.isfinite(states).all() else math.inf

    def _linearise(
        self, run: CallbackRun, states: Array, rows: Array
    ) -> tuple[float, Array, Array, Array]:
        """The cost; the step's Jacobians for x and for the parameters; and the derivatives of each
        row's cost and residuals for both. If the cost is infinite, they are NaN."""
        cost, nx, ny = self._total(states, rows), self._nx, self._ny
        if math.isinf(cost):
            step = np.full((len(rows) - 1, nx, nx + self._unknowns.n_params), np.nan)
            slopes = np.full((len(rows), 1 + self.n_residuals, step.shape[2]), np.nan)
        else:
            step = run.step_jacobians(states)
            partial = evaluate(self._row.with_slopes, rows)[:, 1 + self.n_residuals :]
            partial = partial.reshape(len(rows), 1 + self.n_residuals, -1)
            slopes = partial[..., :ny] @ run.output_jacobians(states) + partial[..., ny:]
        jac_x, jac_p = map(np.ascontiguousarray, np.split(step, [nx], axis=2))
        return cost, jac_x, jac_p, slopes

    def _buffers(self, v: Array, record: int) -> tuple[float, Array, Array, Array, Array]:
        """The cost, and A, B, ρ and ϱ of the recursion as a batch of one."""
        cost, jac_x, jac_p, slopes = self._linearise(*self._rows(v, record))
        rho, varrho = map(np.ascontiguousarray, np.split(slopes[None, :, 0], [self._nx], axis=2))
        return cost, jac_x[None], jac_p[None], rho, varrho

    def _total_derivatives(
        self, run: CallbackRun, states: Array, rows: Array
    ) -> tuple[float, Array, Array]:
        """The cost, the derivatives of each row's cost and residuals for the directions, and Λ."""
        cost, jac_x, jac_p, slopes = self._linearise(run, states, rows)
        nx, n_params = self._nx, self._unknowns.n_params
        sensitivities = np.empty((len(slopes), nx, n_params + nx))
        core.buffer_sensitivities(jac_x, jac_p, sensitivities)
        with np.errstate(all="ignore"):
            totals = slopes[..., :nx] @ sensitivities
            totals[..., :n_params] += slopes[..., nx:]
        directions = [*range(n_params), *(n_params + s for s in self._unknowns.free_states)]
        return cost, totals[..., directions], sensitivities

    def cost(self, v: Array) -> float:
        return sum(self._total(*self._rows(v, i)[1:]) for i in range(len(self._setup.records)))

    def gradient(self, v: Array, mode: str) -> tuple[float, Array]:
        as_choice(mode, "mode", ("forward", "adjoint", "auto"))
        total, gradient, n = 0.0, np.zeros(len(v)), self._unknowns.n_params
        for record, places in enumerate(self._unknowns.x0_places):
            cost, jac_x, jac_p, rho, varrho = self._buffers(v, record)
            own = core.buffer_gradient(jac_x, jac_p, rho, varrho, mode, True)[0]
            total += cost
            with np.errstate(all="ignore"):
                gradient[:n] += own[:n]
            gradient[places[places >= 0]] = own[n:][places >= 0]
        return total, gradient if math.isfinite(total) else np.full(len(v), np.nan)

    def costs(self, batch: Array) -> Array:
        return np.array([self.cost(v) for v in batch], dtype=float)

    def gradients(self, batch: Array, mode: str) -> tuple[Array, Array]:
        costs, gradients = np.empty(len(batch)), np.empty(batch.shape)
        for member, v in enumerate(batch):
            costs[member], gradients[member] = self.gradient(v, mode)
        return costs, gradients

    def trajectory(self, v: Array, record: int) -> tuple[Array, Array]:
        return self._rollout(v, record)[1:]

    def residuals(self, v: Array, record: int) -> Array:
        return evaluate(self._row.values, self._rows(v, record)[2])[:, 1:].copy()

    def jacobian(self, v: Array, record: int) -> Array:
        return self._total_derivatives(*self._rows(v, record))[1][:, 1:].copy()

    def normals(self, v: Array) -> list[Normals]:
        normals = []
        for record in range(len(self._setup.records)):
            cost, totals, _ = self._total_derivatives(*self._rows(v, record))
            with np.errstate(all="ignore"):
                gradient, gram = totals[:, 0].sum(axis=0), _gram(totals[:, 1:]).ravel()
                normals.append((cost, gradient, gram, False))
        return normals

    def _segment(
        self, v: Array, record: int, rows: range, start: Array
    ) -> tuple[CallbackEngine, Array]:
        """The engine of some rows and the one after, which is not measured, and its own v."""
        setup = self._setup
        part = setup.records[record].rows(rows.start, rows.stop + 1, Param(start))
        y = part.y.copy()
        y[len(rows) :] = np.nan
        part, sqrt_weights = replace(part, y=y), setup.weights_of(record, rows.start, rows.stop + 1)
        unknowns = Unknowns.of(setup.model.with_values(self._unknowns.all_params(v)), [part])
        setup = replace(setup, records=[part], unknowns=unknowns, sqrt_weights=sqrt_weights)
        return CallbackEngine(setup, self._row), unknowns.vector.value

    def run_first_rows(
        self, v: Array, count: int
    ) -> tuple[float, Array, Array, Array, Array] | None:
        """The cost of the first `count` rows, its gradient and JᵀJ, and the state after them with
        its Λ, or zeros if the record ends there. None if it diverges."""
        run, states, rows = self._rows(v, 0)
        cost, totals, sensitivities = self._total_derivatives(run, states, rows)
        if not math.isfinite(cost):
            return None
        end = states[-1], sensitivities[-1]
        if len(states) == count:
            end = np.zeros(end[0].shape), np.zeros(end[1].shape)
        gradient, gram = totals[:count, 0].sum(axis=0), _gram(totals[:count, 1:])
        return self._total(states, rows[:count]), gradient, gram, *end

    def run_segments(self, v: Array, table: NDArray[np.uintp], starts: Array) -> SegmentRuns:
        n, (count, nx) = self._unknowns.n_params, starts.shape
        costs, ends = np.full(count, np.inf), np.zeros((count, nx))
        gradients, grams = np.zeros((count, n + nx)), np.zeros((count, n + nx, n + nx))
        sensitivities = np.zeros((count, nx, n + nx))
        for i, (record, first, end) in enumerate(table.tolist()):
            if np.isfinite(starts[i]).all():
                engine, own = self._segment(v, record, range(first, end), starts[i])
                if (run := engine.run_first_rows(own, end - first)) is not None:
                    costs[i], gradients[i], grams[i], ends[i], sensitivities[i] = run
        return SegmentRuns(
            costs,
            ends,
            sensitivities,
            state_gradients=gradients[:, n:].copy(),
            state_grams=grams[:, n:].copy(),
            gradient=gradients[:, :n].sum(axis=0),
            gram=grams[:, :n, :n].sum(axis=0),
        )

    def segment_outputs(self, v: Array, record: int, horizon: int, starts: Array) -> Array:
        out = np.empty(self._setup.records[record].y.shape)
        edges = [*range(0, len(starts) * horizon, horizon), len(out)]
        for (first, end), start in zip(itertools.pairwise(edges), starts, strict=True):
            engine, own = self._segment(v, record, range(first, end), start)
            out[first:end] = engine.trajectory(own, 0)[1][: end - first]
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
        return core.buffer_stability([jac_x, jac_p], [rho, varrho], truncate, state_sizes, curves)

    def locate_failure(self, v: Array, record: int, row: int, states: Array, slope: bool) -> str:
        return ""

    def zero_gradients(self) -> dict[str, str]:
        return {}

    def work(self) -> int:
        return WORK_PER_ROW * sum(map(len, self._setup.records))

    def identity(self, probe: Callable[[], float]) -> list[object]:
        """Code that cannot be traced is known only by what it gives."""
        return [self._setup.row_cost, probe()]
