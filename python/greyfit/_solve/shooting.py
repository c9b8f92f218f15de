"""Multiple shooting: each segment of a record starts from an estimated state of its own.

The jump from the end of one segment to the start of the next is penalised and not forbidden. That
ties the hidden states together, and never lets a sensitivity run for longer than a few segments.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from greyfit._base.arrays import Array, Mask
from greyfit._cost.problem import FitProblem
from greyfit._model.param import FIELDS, Param
from greyfit._model.record import Record
from greyfit._optimize.bordered import Bordered
from greyfit._optimize.quadratic import Quadratic
from greyfit._solve.objective import SingleShooting

# A jump by a state's spread costs as much as this share of a segment's rows missed by theirs.
COUPLING = 0.3
# The most curvature that a secant may add, in units of that of JᵀJ.
MOST_MISSED = 100.0


def segment_table(records: Sequence[Record], horizon: int) -> NDArray[np.uintp]:
    """(record, first row, end row) of each segment. A record's last one takes its last row too."""
    tables = []
    for index, data in enumerate(records):
        firsts = np.arange(0, max(len(data) - 1, 1), horizon)
        tables.append(
            np.column_stack([np.full(len(firsts), index), firsts, np.append(firsts[1:], len(data))])
        )
    return np.concatenate(tables).astype(np.uintp)


@dataclass(frozen=True, eq=False)
class Segments:
    horizon: int
    table: NDArray[np.uintp]
    # The starting state of each segment.
    states: Array
    # The spread of each state, and the cost of one error as large as its output's spread.
    spreads: Array
    value_cost: float

    @cached_property
    def linked(self) -> Mask:
        """For each segment, whether another of its record follows."""
        return np.append(self.table[1:, 1] > 0, False)

    @cached_property
    def firsts(self) -> NDArray[np.intp]:
        """The first segment of each record."""
        return np.flatnonzero(self.table[:, 1] == 0)

    def starts_in(self, record: int) -> Array:
        return self.states.compress(self.table[:, 0] == record, axis=0)

    def merged(self, records: Sequence[Record], factor: int) -> Segments:
        horizon = self.horizon * factor
        states = self.states[self.table[:, 1] % horizon == 0]
        return Segments(
            horizon, segment_table(records, horizon), states, self.spreads, self.value_cost
        )


class ShootingModel(Bordered):
    """Also keeps each segment's cost without the jumps, and the derivative of its end for its
    start."""

    costs: Array
    transitions: Array


class MultipleShooting(SingleShooting):
    """Its unknowns are the parameters, then the state of every segment."""

    def __init__(self, problem: FitProblem, vector: Param, segments: Segments) -> None:
        self.segments, unknowns = segments, problem.unknowns
        n, (count, nx) = unknowns.n_params, segments.states.shape
        # Where the entries of v are among these unknowns.
        first_states = n + nx * segments.firsts[:, None] + np.arange(nx)
        self.v_places = np.concatenate([np.arange(n), first_states[unknowns.x0_places >= 0]])
        fields = dict(
            zip(
                FIELDS, np.tile([[0.0], [-np.inf], [np.inf], [0], [0]], n + count * nx), strict=True
            )
        )
        fields["value"][n:] = segments.states.ravel()
        for name, field in fields.items():
            if name in ("value", "min", "max"):
                field[first_states] = [x0.value for x0 in unknowns.x0]
            field[self.v_places] = getattr(vector, name)
        super().__init__(problem, Param(**fields))
        self.cheap_quadratic = True
        self.last: tuple[Array, ShootingModel] | None = None
        self.horizon = min(segments.horizon, self.horizon)

    def unknowns(self, w: Array) -> Array:
        return self.decode(w).take(self.v_places)

    def states(self, w: Array) -> Array:
        return self.decode(w)[self.problem.unknowns.n_params :].reshape(self.segments.states.shape)

    def value(self, w: Array) -> float:
        return self.quadratic(w).cost

    def value_and_grad(self, w: Array) -> tuple[float, Array]:
        model = self.quadratic(w)
        return model.cost, model.gradient

    def wide_gradient(self, w: Array, truncate: int | None) -> tuple[float, Array, float | None]:
        return *self.value_and_grad(w), None

    def missed_curvature(
        self, known: Array, before: Quadratic, after: Quadratic, step: Array
    ) -> Array:
        """By a secant in each segment. Among thousands, some sit on a fold where JᵀJ vanishes, and
        damping all of them for the sake of those would stall the parameters."""
        n, shape = self.problem.unknowns.n_params, self.segments.states.shape
        mismatch = (after.gradient - before.gradient - before.times(step))[n:].reshape(shape)
        moves, own = step[n:].reshape(shape), before.diagonal()[n:].reshape(shape)
        share = np.sum(mismatch * moves, axis=1) / np.sum(own * moves**2, axis=1)
        found = own * np.clip(np.nan_to_num(share, nan=0.0), 0, MOST_MISSED)[:, None]
        return np.maximum(known / 3, np.append(np.zeros(n), found))

    def quadratic(self, w: Array) -> ShootingModel:
        if self.last is None or not np.array_equal(self.last[0], w):
            self.last = w, self._shoot(w)
        return self.last[1]

    def _shoot(self, w: Array) -> ShootingModel:
        problem, segments, values = self.problem, self.segments, self.decode(w)
        n, (count, nx) = problem.unknowns.n_params, segments.states.shape
        v, states = values[self.v_places], values[n:].reshape(count, nx)
        costs, ends, sensitivities, slopes, rows, gradient, corner = problem.engine.run_segments(
            v, segments.table, states
        )
        sensitivities, rows = (part.reshape(count, nx, n + nx) for part in (sensitivities, rows))
        slopes, corner = slopes.reshape(count, nx), corner.reshape(n, n)

        # Each jump is the residual W (end - next start), with the Jacobian [W Λ, -W].
        coupling = math.sqrt(COUPLING * segments.horizon * segments.value_cost)
        sqrt_weights = segments.linked[:-1, None] * (coupling / segments.spreads)
        jumps = sqrt_weights * (ends.reshape(count, nx)[:-1] - states[1:])
        weighted = sqrt_weights[..., None] * sensitivities[:-1]
        jump_slopes = 2 * np.einsum("sij,si->sj", weighted, jumps)
        gradient += jump_slopes[:, :n].sum(axis=0)
        slopes[:-1] += jump_slopes[:, n:]
        slopes[1:] -= 2 * sqrt_weights * jumps
        by_params = weighted[..., :n].reshape((count - 1) * nx, n)
        corner += by_params.T @ by_params
        rows[:-1] += weighted[..., n:].transpose(0, 2, 1) @ weighted
        rows[1:, :, :n] -= sqrt_weights[..., None] * weighted[..., :n]
        rows[1:, range(nx), range(n, n + nx)] += sqrt_weights**2
        below = -sqrt_weights[..., None] * weighted[..., n:]

        cost = problem.penalised(v, costs.sum() + np.sum(jumps**2))
        if problem.terms.quadratic is not None:
            problem.terms.quadratic.add_gradient(v, gradient)
            corner += np.diag(problem.terms.quadratic.curvature(n))
        scale = self.slopes(values)
        if self.log.any():
            by_state = scale[n:].reshape(count, nx)
            corner *= np.outer(scale[:n], scale[:n])
            rows *= (
                by_state[..., None]
                * np.column_stack([np.tile(scale[:n], (count, 1)), by_state])[:, None]
            )
            below *= by_state[1:, :, None] * by_state[:-1, None]
        model = ShootingModel(
            cost, np.append(gradient, slopes) * scale, 2 * corner, 2 * rows, 2 * below
        )
        model.costs, model.transitions = costs, sensitivities[..., n:]
        return model
