"""A first horizon, and first guesses at the states of its segments."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from greyfit._base.arrays import CHUNK_ROWS, Array
from greyfit._base.statistics import autocorrelation
from greyfit._cost.problem import FitProblem
from greyfit._cost.scales import typical_value_cost
from greyfit._solve.point import Point
from greyfit._solve.shooting import MultipleShooting, Segments, segment_table


def first_horizon(problem: FitProblem) -> int:
    """The steps in which the liveliest output loses half its correlation: about a sixth of a
    period, over which even a poor frequency stays in phase."""
    data = max(problem.records, key=len)
    horizon = max((len(data) - 1) // 8, 2)
    for column in data.y[:CHUNK_ROWS].T:
        rows = np.flatnonzero(np.isfinite(column))
        if len(rows) > 2 and np.ptp(column[rows]) > 0:
            filled = np.interp(np.arange(len(column)), rows, column[rows])
            correlation = autocorrelation(filled - filled.mean())
            # Lag 1 and not 0 is the reference, since white noise is in lag 0 alone.
            fallen = np.flatnonzero(correlation[1:] < max(correlation[1], 0) / 2)
            horizon = min(horizon, int(fallen[0]) + 1) if len(fallen) else horizon
    return max(horizon, 2)


def _guesses(problem: FitProblem, v: Array) -> list[list[Array]]:
    """Guesses at each record's states at all rows, the most trusted first."""
    free = [problem.engine.trajectory(v, index)[0] for index in range(len(problem.records))]
    pairs = zip(problem.engine.starts.at(v)[0], free, strict=True)
    still = [np.broadcast_to(x0, states.shape) for x0, states in pairs]
    # With the measured states forced onto the data, the hidden ones tend to fall into step.
    nudged = problem.engine.nudged_states(v, free)
    return [free, still] if nudged is None else [nudged, free, still]


def _spreads(rows: Array) -> Array:
    """Robust, since the guess at a hidden state may run away. NaN where there is none."""
    rows = rows[:: max(len(rows) // 4096, 1)]
    rows = rows[np.isfinite(rows).all(axis=1)]
    if len(rows) == 0:
        return np.full(rows.shape[1], np.nan)
    low, high = np.quantile(rows, [0.05, 0.95], axis=0)
    spreads = np.maximum((high - low) / 3, 1e-3 * np.maximum(abs(low), abs(high)))
    return np.where(spreads > 0, spreads, np.nan)


def split(problem: FitProblem, point: Point, horizon: int) -> Point:
    """The point with its records cut into segments, each started where it does not diverge."""
    table, guesses = segment_table(problem.records, horizon), _guesses(problem, point.v)
    spreads = np.ones(len(problem.model.states))
    for guess in reversed(guesses):
        found = _spreads(np.concatenate(guess))
        spreads = np.where(np.isnan(found), spreads, found)
    value_cost = typical_value_cost(problem)
    offsets = np.cumsum([0, *map(len, problem.records)])[table[:, 0]] + table[:, 1].astype(int)
    states = np.concatenate(guesses[-1])[offsets]
    lost = np.ones(len(table), dtype=bool)
    for guess in guesses:
        starts = np.concatenate(guess)[offsets]
        states = np.where((lost & np.isfinite(starts).all(axis=1))[:, None], starts, states)
        point = replace(point, segments=Segments(horizon, table, states, spreads, value_cost))
        objective = point.objective(problem)
        assert isinstance(objective, MultipleShooting)
        costs = objective.quadratic(objective.start).costs
        if not (lost := ~np.isfinite(costs)).any():
            break
    return replace(point, cost=float(costs.sum()))
