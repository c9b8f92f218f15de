"""Guesses of a filter's noise levels.

A state's units tell nothing of its level, so the likelihood is asked. With too little process noise
the filter loses the data, and the cost has the many minima of a free run. So a guess errs high.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from greyfit._base.arrays import Array, Indices
from greyfit._cost.noise_levels import rounded
from greyfit._cost.problem import FitProblem
from greyfit._cost.variants import head_of, on_rows, with_tolerance
from greyfit._model.param import replaced
from greyfit._model.unknowns import Unknowns
from greyfit._search.allowance import GENEROUS, allowing
from greyfit._search.state import FitOptions, FitState
from greyfit._solve.monitor import Monitor
from greyfit._solve.point import Point

# A scan takes so many rows of each record, at this tolerance.
ROWS, RTOL = 300, 1e-4
# It tries these multiples of a level at once, and then the next lower or higher ones.
FACTORS = np.logspace(-4, 3, 8, dtype=float)
MAX_SCANS = 4
# The filter has one row in so many to settle.
SETTLING = 10
# Costs within this much of the lowest are as good as that: two standard errors.
AS_GOOD = 4.0
# The other guesses give the outputs, or else the states, this share of their noise.
TRUSTING, QUIET = 0.1, 0.03


def _highest_good(costs: Array) -> int:
    return int(np.flatnonzero(costs <= costs.min() + AS_GOOD)[-1])


class Levels:
    def __init__(self, problem: FitProblem) -> None:
        assert problem.model.noise is not None
        unknowns, states = problem.unknowns, problem.model.noise.states
        self.problem, self.head, self.vector = problem, head_of(problem, ROWS), unknowns.vector
        if (tolerance := problem.model.tolerance) is not None and tolerance.rtol < RTOL:
            self.head = with_tolerance(self.head, tolerance.scaled(RTOL / tolerance.rtol))
        # Only a far too high level could explain the error of a guessed initial state. So the rows
        # in which the filter recovers from that do not count.
        first = [(0, -(-len(data) // SETTLING), None) for data in self.head.records]
        self.settling = on_rows(self.head, first) if unknowns.free_states else None
        # The places in v of each state's level, if that is estimated.
        self.places: dict[int, Indices] = {}
        self.is_of_states = np.zeros(unknowns.size, dtype=bool)
        for state, name in zip(states, problem.model.level_names, strict=False):
            places = unknowns.all_places[unknowns.entries(name)].ravel()
            if (places >= 0).any():
                self.places[state] = places[places >= 0]
                self.is_of_states[places[places >= 0]] = True
        self.is_of_outputs = unknowns.is_level & ~self.is_of_states

    def _within_bounds(self, v: Array) -> Array:
        return np.clip(v, self.vector.min, self.vector.max)

    def _costs(self, state: int, v: Array, levels: Array) -> Array:
        batch = np.tile(v, (len(levels), 1))
        batch[:, self.places[state]] = levels[:, None]
        batch = self._within_bounds(batch)
        with allowing(GENEROUS):
            costs: Array = self.head.value(batch)
            if self.settling is None:
                return costs
            later = costs - self.settling.engine.costs(batch)
        return np.where(np.isfinite(later), later, np.inf)

    def _level_of(self, state: int, v: Array, centre: float) -> float:
        """The highest that explains the data about as well as any, with all else as in `v`. It is
        `centre` if the data say nothing of it, or if the model fails at every level."""
        levels = centre * FACTORS
        costs = self._costs(state, v, levels)
        for _ in range(MAX_SCANS):
            highest = _highest_good(costs)
            if highest == 0 or np.isinf(costs.min()):
                more = levels[: len(FACTORS)] / 10.0 ** len(FACTORS)
            elif highest == len(levels) - 1:
                more = levels[-len(FACTORS) :] * 10.0 ** len(FACTORS)
            else:
                return rounded(levels[highest])
            order = np.argsort(levels := np.append(levels, more))
            levels, costs = levels[order], np.append(costs, self._costs(state, v, more))[order]
        return centre

    def guessed(self, v: Array, share: float = 1.0) -> Array:
        """`v` with levels that suit its other values, if the outputs have this share of the most
        noise that they can have."""
        v = np.where(self.is_of_outputs, share * self.vector.value, v)
        alone = np.where(self.is_of_states, 0.0, v)
        for state, places in self.places.items():
            centre = self.vector.value[places].max() or self.vector.value[self.is_of_outputs].max()
            v[places] = self._level_of(state, alone, centre)
        # Alone, a level also has to explain the outputs that it hardly reaches.
        for state, places in self.places.items() if self.is_of_outputs.sum() > 1 else ():
            lower = v[places].max() * FACTORS / FACTORS[-1]
            v[places] = rounded(lower[_highest_good(self._costs(state, v, lower))])
        return self._within_bounds(v)

    def trusting(self, v: Array) -> Array:
        """As `guessed`, with the noise mostly on the states."""
        return self.guessed(v, TRUSTING)

    def quiet(self, v: Array) -> Array:
        """As `guessed`, with the noise mostly on the outputs."""
        return self._within_bounds(self.guessed(v) * np.where(self.is_of_states, QUIET, 1.0))


def with_guessed_levels(problem: FitProblem) -> FitProblem:
    """The problem, started from levels that suit the model where the user gave none."""
    model = problem.model
    if model.noise is None or not model.noise.unguided:
        return problem
    levels, params = Levels(problem), dict(model.params)
    with np.errstate(all="ignore"):
        v = levels.guessed(problem.start)
    for state, name in zip(model.noise.states, model.level_names, strict=False):
        if state in model.noise.unguided:
            params[name] = replaced(params[name], value=v[levels.places[state][0]])
    model = replace(model, params=params)
    return FitProblem.of(model, problem.records, problem.terms, Unknowns.of(model, problem.records))


def guess_noise_levels(state: FitState, options: FitOptions, monitor: Monitor) -> FitState:
    problem = with_guessed_levels(state.problem)
    point = Point.at(problem.start) if state.physics is None else state.point
    return replace(state, problem=problem, point=point)
