"""The engine's interface for a model of callbacks: Python steps, and Rust runs the recursion."""

from __future__ import annotations

import copy
import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from greyfit import _core
from greyfit._arrays import Array, as_choice
from greyfit._callbacks import CallbackRun
from greyfit._cost import RowCost
from greyfit._data import Data
from greyfit._evaluate import evaluate, with_jacobian
from greyfit._model import Model
from greyfit._param import Param
from greyfit._sensitivity import sensitivity_gradient
from greyfit._stage import parameters
from greyfit._trace import Graph, as_nodes, new_inputs
from greyfit._unknowns import Unknowns


class CallbackProblem:
    """Has the methods of `_core.Problem`."""

    def __init__(
        self,
        model: Model,
        records: Sequence[Data],
        unknowns: Unknowns,
        cost: RowCost,
        roots: list[Array] | None,
    ) -> None:
        self.model, self.records, self.unknowns, self.roots = model, records, unknowns, roots
        self.nx, self.ny = len(model.states), records[0].y.shape[1]
        graph = Graph()
        z, x = (list(new_inputs(graph, n)) for n in (self.ny, self.nx))
        p = parameters(graph, unknowns.fixed_values())
        varied = graph.n_inputs
        u, t, y, w = (
            list(new_inputs(graph, n)) for n in (records[0].u.shape[1], 1, self.ny, self.ny)
        )
        residuals, n_squared, extra = replace(cost, gaps=True).build(
            graph, x + u + p + t, z, y, roots and w
        )
        total = extra + sum(r * r for r in residuals[:n_squared])
        self.n_residuals = len(residuals)
        # From [z, x, free parameters, u, t, y, w] to the row's cost and then its residuals.
        self.row = graph.finish(as_nodes(graph, [total, *residuals]))
        self.row_and_slopes = with_jacobian(self.row, range(varied))
        if model._check_jacobians:
            run, states, _ = self._simulate(0, unknowns.vector.value)
            run.check_jacobians(states)

    def _run(self, record: int, v: Array) -> CallbackRun:
        params = self.unknowns.all_params(v)
        return CallbackRun(self.model, self.records[record], params, self.unknowns.x0[record])

    def _simulate(self, record: int, v: Array) -> tuple[CallbackRun, Array, Array]:
        """The run, its states, and the inputs of the row function."""
        run, data = self._run(record, v), self.records[record]
        states, outputs = np.empty((len(data), self.nx)), np.empty((len(data), self.ny))
        run.simulate(states, outputs, self.unknowns.initial_state(v, record))
        params = np.broadcast_to(v[: self.unknowns.n_params], (len(data), self.unknowns.n_params))
        roots = np.broadcast_to(1.0 if self.roots is None else self.roots[record], data.y.shape)
        return (
            run,
            states,
            np.column_stack([outputs, states, params, data.u, data.t, data.y, roots]),
        )

    def _cost(self, states: Array, rows: Array) -> float:
        with np.errstate(all="ignore"):
            cost = float(evaluate(self.row, rows)[:, 0].sum())
        return cost if math.isfinite(cost) and np.isfinite(states).all() else math.inf

    def linearise(self, record: int, v: Array) -> tuple[float, Array, Array, Array]:
        """The cost; the step's Jacobians for x and for the parameters; and the derivatives of each
        row's cost and residuals for both. If the cost is infinite, they are NaN."""
        run, states, rows = self._simulate(record, v)
        cost, nx, n = self._cost(states, rows), self.nx, self.nx + self.unknowns.n_params
        if math.isinf(cost):
            step = np.full((len(rows) - 1, nx, n), np.nan)
            slopes = np.full((len(rows), 1 + self.n_residuals, n), np.nan)
        else:
            step = run.step_jacobians(states)
            partial = evaluate(self.row_and_slopes, rows)[:, 1 + self.n_residuals :]
            partial = partial.reshape(len(rows), 1 + self.n_residuals, -1)
            slopes = (
                partial[..., : self.ny] @ run.output_jacobians(states) + partial[..., self.ny :]
            )
        return (
            cost,
            np.ascontiguousarray(step[..., :nx]),
            np.ascontiguousarray(step[..., nx:]),
            slopes,
        )

    def _totals(self, record: int, v: Array) -> tuple[float, Array, Array]:
        """The cost, the total derivatives of each row's cost and residuals, and Λ."""
        cost, jac_x, jac_p, slopes = self.linearise(record, v)
        nx, n_params = self.nx, self.unknowns.n_params
        sensitivities = np.empty((len(slopes), nx, n_params + nx))
        _core.buffer_sensitivities(jac_x, jac_p, sensitivities)
        with np.errstate(all="ignore"):
            totals = slopes[..., :nx] @ sensitivities
            totals[..., :n_params] += slopes[..., nx:]
        directions = [*range(n_params), *(n_params + s for s in self.unknowns.free_states)]
        return cost, totals[..., directions], sensitivities

    def cost(self, v: Array) -> float:
        return sum(self._cost(*self._simulate(i, v)[1:]) for i in range(len(self.records)))

    def gradient(self, v: Array, mode: str) -> tuple[float, Array]:
        as_choice(mode, "mode", ("forward", "adjoint", "auto"))
        total, gradient = 0.0, np.zeros(len(v))
        for record, places in enumerate(self.unknowns.x0_places):
            cost, jac_x, jac_p, slopes = self.linearise(record, v)
            rho, varrho = slopes[:, 0, : self.nx], slopes[:, 0, self.nx :]
            grad_p, grad_x0 = sensitivity_gradient(jac_x, jac_p, rho, varrho, mode)
            total += cost
            with np.errstate(all="ignore"):
                gradient[: len(grad_p)] += grad_p
            gradient[places[places >= 0]] = grad_x0[places >= 0]
        return total, gradient if math.isfinite(total) else np.full(len(v), np.nan)

    def costs(self, v: Array, costs: Array) -> None:
        costs[:] = [self.cost(member) for member in v]

    def gradients(self, v: Array, mode: str, costs: Array, gradients: Array) -> None:
        for index, member in enumerate(v):
            costs[index], gradients[index] = self.gradient(member, mode)

    def trajectory(self, record: int, v: Array, states: Array, outputs: Array) -> None:
        self._run(record, v).simulate(states, outputs, self.unknowns.initial_state(v, record))

    def residuals(self, record: int, v: Array, out: Array) -> None:
        out[:] = evaluate(self.row, self._simulate(record, v)[2])[:, 1:]

    def jacobian(self, record: int, v: Array, out: Array) -> None:
        out[:] = self._totals(record, v)[1][:, 1:]

    def stability(
        self,
        record: int,
        v: Array,
        truncate: int | None,
        state_sizes: Sequence[float],
        curves: Array,
    ) -> _core._Report:
        _, jac_x, jac_p, slopes = self.linearise(record, v)
        parts = [
            np.ascontiguousarray(part) for part in np.split(slopes[None, :, 0], [self.nx], axis=2)
        ]
        return _core.buffer_stability(
            [jac_x[None], jac_p[None]], parts, truncate, state_sizes, curves
        )

    def _piece(self, record: int, v: Array, rows: range, start: Array) -> CallbackProblem:
        """The problem of some rows and the one after, which is not measured. It starts at its v."""
        data, piece = self.records[record], copy.copy(self)
        y = data.y[rows.start : rows.stop + 1].copy()
        y[len(rows) :] = np.nan
        piece.records = [data._rows(rows.start, rows.stop + 1, y=y, x0=Param(start))]
        piece.unknowns = Unknowns(
            self.model._with_values(self.unknowns.all_params(v)), piece.records
        )
        if self.roots is not None:
            roots = self.roots[record]
            piece.roots = [roots[rows.start : rows.stop + 1] if roots.ndim == 2 else roots]
        return piece

    def shots(self, v: Array, segments: NDArray[np.uintp], starts: Array) -> list[Array]:
        n, nx = self.unknowns.n_params, self.nx
        costs, ends = np.full(len(starts), np.inf), np.zeros(starts.shape)
        lambdas, grams = (
            np.zeros((len(starts), nx, n + nx)),
            np.zeros((len(starts), n + nx, n + nx)),
        )
        gradients = np.zeros((len(starts), n + nx))
        for i, (record, first, end) in enumerate(segments.tolist()):
            if not np.isfinite(starts[i]).all():
                continue
            piece, count = self._piece(record, v, range(first, end), starts[i]), end - first
            start = piece.unknowns.vector.value
            cost, totals, sensitivities = piece._totals(0, start)
            if math.isfinite(cost):
                _, states, rows = piece._simulate(0, start)
                costs[i], gradients[i] = (
                    self._cost(states, rows[:count]),
                    totals[:count, 0].sum(axis=0),
                )
                grams[i] = np.einsum("kri,krj->ij", totals[:count, 1:], totals[:count, 1:])
                if len(states) > count:
                    ends[i], lambdas[i] = states[-1], sensitivities[-1]
        by_states = [gradients[:, n:].copy(), grams[:, n:].copy()]
        return [
            costs,
            ends,
            lambdas,
            *by_states,
            gradients[:, :n].sum(axis=0),
            grams[:, :n, :n].sum(axis=0),
        ]

    def stitched(self, record: int, v: Array, horizon: int, starts: Array, out: Array) -> None:
        for index, start in enumerate(starts):
            rows = range(
                index * horizon, (index + 1) * horizon if index + 1 < len(starts) else len(out)
            )
            piece = self._piece(record, v, rows, start)
            inputs = piece._simulate(0, piece.unknowns.vector.value)[2]
            out[rows.start : rows.stop] = inputs[: len(rows), : self.ny]

    def normals(self, v: Array) -> list[tuple[float, Array, Array]]:
        normals = []
        for record in range(len(self.records)):
            cost, totals, _ = self._totals(record, v)
            with np.errstate(all="ignore"):
                gram = np.einsum("kri,krj->ij", totals[:, 1:], totals[:, 1:])
                normals.append((cost, totals[:, 0].sum(axis=0), gram.ravel()))
        return normals
