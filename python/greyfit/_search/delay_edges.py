"""Descend a cost that jumps as a delay changes.

If a dose or a step of an input is measured directly, the cost jumps whenever its arrival passes a
row. A gradient does not see that, and a fit that meets such an edge stops there with all its
unknowns. So the delays are chosen from a grid, in turn with fits in which they are held.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from greyfit._base.arrays import Array
from greyfit._cost.problem import FitProblem
from greyfit._engine.jump_times import outputs_jump
from greyfit._search.ranking import is_lower
from greyfit._solve.point import Point

# The first grid reaches so many samples to either side, and the next spans a step of the first.
REACH, STEPS, LEVELS = 1.5, 64, 2
MAX_TURNS, LEAST_GAIN = 8, 1e-3


def has_edges(problem: FitProblem) -> bool:
    scheme, equations = problem.model.scheme, problem.model.equations(problem.records[0].n_inputs)
    return scheme is not None and outputs_jump(equations, scheme.hold == "zero")


def best_delays(problem: FitProblem, direction: int, candidates: Array) -> Array:
    """The first candidate, with one delay from the best. If that is per record, each record takes
    the one that suits it."""
    places, v = problem.unknowns.places[:, direction], np.array(candidates[0])
    if direction < problem.unknowns.n_shared:
        costs = np.tile(problem.value(candidates)[:, None], len(places))
    else:
        costs = np.nan_to_num([problem.normals(each).costs for each in candidates], nan=np.inf)
    has = places >= 0
    v[places[has]] = candidates[costs.argmin(axis=0)[has], places[has]]
    return v


def _from_grid(problem: FitProblem, v: Array, direction: int) -> Array:
    vector, longest = problem.unknowns.vector, max(problem.records, key=len)
    moves = problem.unknowns.moved_by(direction)
    # The present value comes first, and so wins a tie.
    offsets = np.append(0, np.linspace(-1, 1, 2 * STEPS)) * np.ptp(longest.t) / len(longest)
    for level in range(LEVELS):
        grid = v + np.outer(offsets * REACH / STEPS**level, moves)
        grid = np.where(vector.log & (grid <= 0), v, np.clip(grid, vector.min, vector.max))
        v = best_delays(problem, direction, grid)
    return v


def with_delays_held(problem: FitProblem, point: Point, directions: Sequence[int]) -> Point:
    return replace(point, pinned=point.pinned | problem.unknowns.moved_by(directions))


def across_edges(
    problem: FitProblem, directions: Sequence[int], fit: Callable[[Point], Point], point: Point
) -> Point:
    for _ in range(MAX_TURNS):
        before, v = point.cost, point.v
        for direction in directions:
            v = _from_grid(problem, v, direction)
        held = fit(with_delays_held(problem, replace(point, v=v), directions))
        point = fit(replace(point, v=held.v))
        if not is_lower(problem, point.cost, before, LEAST_GAIN):
            break
    return point
