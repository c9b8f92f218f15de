"""Multiple shooting: each segment of a record starts from an estimated state of its own.

The jump from the end of one segment to the start of the next is penalised and not forbidden. That
ties the hidden states together, and never lets a sensitivity run for longer than a few segments.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from greyfit._base.arrays import Array, Indices, Mask
from greyfit._cost.problem import FitProblem
from greyfit._engine.protocol import SegmentRuns
from greyfit._model.param import FIELDS, Param
from greyfit._model.record import Record
from greyfit._optimize.arrow import ArrowMatrix, Places
from greyfit._optimize.bordered import Bordered
from greyfit._optimize.quadratic import Quadratic
from greyfit._solve.objective import SingleShooting, record_places

# A jump by a state's spread costs as much as this share of a segment's rows missed by theirs.
COUPLING = 0.3
# The most curvature that a secant may add, in units of that of JᵀJ.
MOST_MISSED = 100.0


def segment_table(records: Sequence[Record], horizon: int) -> NDArray[np.uintp]:
    """(record, first row, end row) of each segment. A record's last one takes its last row too."""
    lengths = np.array([len(data) for data in records])
    counts = -(-np.maximum(lengths - 1, 1) // horizon)
    owners, lasts = np.repeat(np.arange(len(records)), counts), np.cumsum(counts) - 1
    firsts = horizon * (np.arange(len(owners)) - (lasts + 1 - counts)[owners])
    ends = firsts + horizon
    ends[lasts] = lengths
    return np.column_stack([owners, firsts, ends]).astype(np.uintp)


@dataclass(frozen=True, eq=False)
class Segments:
    horizon: int
    table: NDArray[np.uintp]
    # The starting state of each segment.
    states: Array
    # The spread of each state, and the cost of one error as large as its output's spread.
    spreads: Array
    value_cost: float
    # What the jumps add to the cost, after a fit.
    jump_cost: float = 0.0

    @cached_property
    def linked(self) -> Mask:
        """For each segment, whether another of its record follows."""
        return np.append(self.table[1:, 1] > 0, False)

    @cached_property
    def firsts(self) -> NDArray[np.intp]:
        """The first segment of each record."""
        return np.flatnonzero(self.table[:, 1] == 0)

    def starts_in(self, record: int) -> Array:
        first, *following = self.firsts[record : record + 2]
        return self.states[first : following[0] if following else None]

    def merged(self, records: Sequence[Record], factor: int) -> Segments:
        horizon = self.horizon * factor
        states = self.states[self.table[:, 1] % horizon == 0]
        return Segments(
            horizon, segment_table(records, horizon), states, self.spreads, self.value_cost
        )


class ShootingModel(Bordered):
    """Also keeps each segment's cost without the jumps, the derivative of its end for its start,
    and the root of the weight of its jump."""

    costs: Array
    transitions: Array
    jump_weights: Array


class MultipleShooting(SingleShooting):
    """Its unknowns are the parameters, then the state of every segment."""

    def __init__(
        self, problem: FitProblem, vector: Param, segments: Segments, signs: Array | None = None
    ) -> None:
        self.segments, unknowns = segments, problem.unknowns
        n, (count, nx) = unknowns.n_params, segments.states.shape
        first_states = n + nx * segments.firsts[:, None] + np.arange(nx)
        self._v_places = np.concatenate([np.arange(n), first_states[unknowns.x0_places >= 0]])
        fields = dict(
            zip(
                FIELDS, np.tile([[0.0], [-np.inf], [np.inf], [0], [0]], n + count * nx), strict=True
            )
        )
        fields["value"][n:] = segments.states.ravel()
        for name, field in fields.items():
            if name in ("value", "min", "max"):
                field[first_states] = unknowns.x0.value
            field[self.v_places] = getattr(vector, name)
        signs = None if signs is None else np.append(signs[:n], np.zeros(count * nx))
        super().__init__(problem, Param(**fields), signs)
        self.cheap_quadratic = True
        self.last: tuple[Array, ShootingModel] | None = None
        self.horizon = min(segments.horizon, self.horizon)

    @cached_property
    def places(self) -> Places:
        return record_places(self.problem.unknowns, with_states=False)

    @property
    def v_places(self) -> Indices:
        return self._v_places

    @property
    def owners(self) -> Indices:
        records = np.repeat(self.segments.table[:, 0].astype(int), self.segments.states.shape[1])
        return np.append(self.places.owners, records)

    def unknowns(self, w: Array) -> Array:
        return self.decode(w).take(self.v_places)

    def states(self, w: Array) -> Array:
        values, starts = self.decode(w), self.problem.engine.starts
        states = values[self.problem.unknowns.n_params :].reshape(self.segments.states.shape)
        if starts.are_derived:
            states[self.segments.firsts] = starts.at(values[self.v_places])[0]
        return states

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
            self.last = w, self._shoot(w, with_data=True)
        return self.last[1]

    def of_the_jumps(self, w: Array) -> Quadratic:
        """A model whose H is only the jumps' share."""
        return self._shoot(w, with_data=False)

    def _runs(self, v: Array, states: Array) -> SegmentRuns:
        """In their shapes, with derivatives for the parameters that each record has."""
        engine, segments, (count, nx) = self.problem.engine, self.segments, states.shape
        has = self.problem.unknowns.places[:, : len(self.problem.unknowns.varied)] >= 0
        n, wide = has.shape[1], (count, nx, has.shape[1] + nx)
        shapes = count, states.shape, wide, states.shape, wide, has.shape, (*has.shape, n)
        runs = SegmentRuns(*map(np.reshape, engine.run_segments(v, segments.table, states), shapes))
        if engine.starts.are_derived:
            _through_start(runs, segments.firsts, engine.starts.at(v)[1])
        if not has.all():
            runs.gradients[~has] = runs.grams[~(has[:, None] & has[..., None])] = 0.0
            for part in (runs.sensitivities, runs.state_grams):
                np.copyto(part[..., :n], 0.0, where=~has[segments.table[:, 0], None])
        return runs

    def _shoot(self, w: Array, *, with_data: bool) -> ShootingModel:
        problem, segments, values, places = self.problem, self.segments, self.decode(w), self.places
        v, states = values[self.v_places], self.states(w)
        costs, ends, sensitivities, slopes, rows, gradients, grams = self._runs(v, states)
        (count, nx), n, n_shared = states.shape, gradients.shape[1], len(places.shared)
        if not with_data:
            rows[...] = grams[...] = 0.0

        # Each jump is the residual W (end - next start), with the Jacobian [W Λ, -W].
        coupling = math.sqrt(COUPLING * segments.horizon * segments.value_cost)
        sqrt_weights = segments.linked[:, None] * (coupling / segments.spreads)
        jumps = np.zeros(states.shape)
        jumps[:-1] = np.where(segments.linked[:-1, None], ends[:-1] - states[1:], 0.0)
        jumps *= sqrt_weights
        weighted = sqrt_weights[..., None] * sensitivities
        jump_slopes = 2 * np.einsum("sij,si->sj", weighted, jumps)
        gradients += np.add.reduceat(jump_slopes[:, :n], segments.firsts)
        slopes += jump_slopes[:, n:]
        slopes[1:] -= (2 * sqrt_weights * jumps)[:-1]
        by_params = weighted[..., :n].reshape(count * nx, n)
        corner = ArrowMatrix.summed(grams, n_shared)
        corner += ArrowMatrix.product(by_params, by_params, n_shared, nx * segments.firsts)
        rows += weighted[..., n:].transpose(0, 2, 1) @ weighted
        onward = -sqrt_weights[:-1, :, None] * weighted[:-1]
        rows[1:, :, :n] += onward[..., :n]
        rows[1:, range(nx), range(n, n + nx)] += sqrt_weights[:-1] ** 2
        below = onward[..., n:]

        cost = problem.penalised(v, costs.sum() + np.sum(jumps**2))
        gradient = np.append(places.summed(gradients), slopes)
        if with_data and (penalty := problem.terms.quadratic) is not None:
            penalty = replace(penalty, places=self.v_places[penalty.places])
            penalty.add_gradient(values, gradient)
            on_params, on_states = np.split(penalty.curvature(len(values)), [places.size])
            corner = corner.plus_diagonal(*places.split(on_params))
            rows[:, range(nx), range(n, n + nx)] += on_states.reshape(count, nx)
        if self.log.any():
            scale = self.slopes(values)
            (shared, own), by_state = places.split(scale), scale[places.size :].reshape(count, nx)
            columns = [np.tile(shared, (count, 1)), own[segments.table[:, 0]], by_state]
            gradient, corner = gradient * scale, corner.scaled(shared, own)
            rows *= by_state[..., None] * np.column_stack(columns)[:, None]
            below *= by_state[1:, :, None] * by_state[:-1, None]
        hessian = (corner * 2, places), 2 * rows, 2 * below
        model = ShootingModel(cost, gradient, *hessian, segments.firsts)
        model.costs, model.transitions = costs, sensitivities[..., n:]
        model.jump_weights = sqrt_weights
        return model


def _through_start(runs: SegmentRuns, firsts: Indices, x0_slopes: Array) -> None:
    """The chain rule, in place, for the first segments' states that follow from the parameters."""
    n, transposed = x0_slopes.shape[2], x0_slopes.swapaxes(1, 2)
    across, among = np.split(runs.state_grams[firsts], [n], axis=2)
    runs.gradients[...] += np.einsum("ri,rij->rj", runs.state_gradients[firsts], x0_slopes)
    runs.state_grams[firsts, :, :n] = through = across + among @ x0_slopes
    runs.grams[...] += transposed @ through + across.swapaxes(1, 2) @ x0_slopes
    runs.sensitivities[firsts, :, :n] += runs.sensitivities[firsts, :, n:] @ x0_slopes
