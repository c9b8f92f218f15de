"""A first horizon, and first guesses at the states of its segments."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from greyfit._arrays import CHUNK_ROWS, Array
from greyfit._descent import Point
from greyfit._equations import whole_state
from greyfit._evaluate import evaluate
from greyfit._optimize.shooting import Segments, Shooting, cut
from greyfit._problem import Problem
from greyfit._records import load
from greyfit._statistics import autocorrelation, centred


def first_horizon(problem: Problem) -> int:
    """The steps in which the liveliest output loses half its correlation: about a sixth of a
    period, over which even a poor frequency stays in phase."""
    data = max(problem._records, key=len)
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


def output_spreads(problem: Problem) -> Array:
    """The standard deviation of each output over all records."""
    # A prime stride thins a long record without locking on to a period.
    y = np.concatenate(
        [data.y[:: 1 if len(data) <= CHUNK_ROWS else 61] for data in problem._records]
    )
    return np.asarray(
        np.sqrt(np.sum(centred(y) ** 2, axis=0) / np.maximum(np.isfinite(y).sum(axis=0), 1))
    )


def typical_cost(problem: Problem) -> float:
    """The cost of predictions that are off by the outputs' spreads: that of no model at all."""
    spreads, loss = output_spreads(problem), problem._cost.loss
    rows, total = sum(map(len, problem._records)), problem._count_measured()
    if problem._roots is not None:
        weights = [np.mean(np.atleast_2d(roots) ** 2, axis=0) for roots in problem._roots]
        spreads = spreads * np.sqrt(np.mean(weights, axis=0))
    if loss.function.n_inputs == len(spreads):
        terms = evaluate(loss.function, np.array([spreads, 0 * spreads]))
        off, right = np.sum(terms**2 if loss.squared else terms, axis=1)
        if np.isfinite(off - right) and off > right:
            return float(off - right) * total / len(spreads)
    return float(np.mean(spreads**2)) * total or float(rows)


def row_cost(problem: Problem) -> float:
    return typical_cost(problem) / sum(data.y.size for data in problem._records)


def _guesses(problem: Problem, v: Array) -> list[list[Array]]:
    """Guesses at each record's states at all rows, the most trusted first."""
    records, unknowns, model = problem._records, problem._unknowns, problem._model
    free = [problem._trajectory(v, index)[0] for index in range(len(records))]
    still = [
        np.broadcast_to(unknowns.initial_state(v, i), states.shape) for i, states in enumerate(free)
    ]
    if model._untraced:
        if model._source.functions["output"] is not whole_state:
            return [free, still]
        return [
            [np.where(np.isnan(d.y), x, d.y) for d, x in zip(records, free, strict=True)],
            free,
            still,
        ]
    if not problem._stage.equations.sensed_states():
        return [free, still]
    # With the measured states forced onto the data, the hidden ones tend to fall into step.
    engine, _ = load(replace(problem._stage, outputs="nudged", weights="none"), records, unknowns)
    nudged = [np.empty(states.shape) for states in free]
    for index, states in enumerate(nudged):
        engine.trajectory(index, v, np.empty(states.shape), states)
    return [nudged, free, still]


def _spreads(rows: Array) -> Array:
    """Robust, since the guess at a hidden state may run away. NaN where there is none."""
    rows = rows[:: max(len(rows) // 4096, 1)]
    rows = rows[np.isfinite(rows).all(axis=1)]
    if len(rows) == 0:
        return np.full(rows.shape[1], np.nan)
    low, high = np.quantile(rows, [0.05, 0.95], axis=0)
    spreads = np.maximum((high - low) / 3, 1e-3 * np.maximum(abs(low), abs(high)))
    return np.where(spreads > 0, spreads, np.nan)


def split(problem: Problem, point: Point, horizon: int) -> Point:
    """The point with its records cut into segments, each started where it does not diverge."""
    table, guesses = cut(problem._records, horizon), _guesses(problem, point.v)
    spreads = np.ones(len(problem._model.states))
    for guess in reversed(guesses):
        found = _spreads(np.concatenate(guess))
        spreads = np.where(np.isnan(found), spreads, found)
    per_row = row_cost(problem)
    offsets = np.cumsum([0, *map(len, problem._records)])[table[:, 0]] + table[:, 1].astype(int)
    states = np.concatenate(guesses[-1])[offsets]
    lost = np.ones(len(table), dtype=bool)
    for guess in guesses:
        starts = np.concatenate(guess)[offsets]
        states = np.where((lost & np.isfinite(starts).all(axis=1))[:, None], starts, states)
        point = replace(point, segments=Segments(horizon, table, states, spreads, per_row))
        point = _started_on_data(problem, point, starts) if guess is guesses[0] else point
        objective = point.objective(problem)
        assert isinstance(objective, Shooting)
        costs = objective.quadratic(objective.start).costs
        if not (lost := ~np.isfinite(costs)).any():
            break
    return replace(point, cost=float(costs.sum()))


def _started_on_data(problem: Problem, point: Point, starts: Array) -> Point:
    """The point with its free initial states at the guesses, where those are within bounds."""
    assert point.segments is not None
    unknowns, v = problem._unknowns, point.v.copy()
    vector, n = unknowns.vector, unknowns.n_params
    guess = np.append(v[:n], starts[point.segments.firsts][unknowns.x0_places >= 0])
    usable = (vector.min <= guess) & (guess <= vector.max) & ~(vector.log & (guess <= 0))
    return replace(point, v=np.where(usable & np.isfinite(guess) & ~point.pinned, guess, v))
