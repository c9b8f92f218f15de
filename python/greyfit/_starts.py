"""Searches from several seeded starts, and the distinct minima that they find."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from greyfit._arrays import Array
from greyfit._descent import Point
from greyfit._problem import Problem

# Without two bounds, a parameter starts within this factor of its value; a log one, its square.
SPREAD = 3.0
SAME_MINIMUM = 1e-3


@dataclass(frozen=True, eq=False)
class Minimum:
    """One entry of `Result.minima`: where `count` of the starts ended."""

    cost: float
    params: dict[str, Any]
    horizon: int
    count: int


def starting_points(problem: Problem, count: int, seed: int) -> Array:
    """The model's own start, then a Latin hypercube. A black-box term always starts at zero, and an
    initial state moves only if it has both bounds."""
    vector, n = problem._unknowns.vector, problem._unknowns.n_params
    rng, value = np.random.default_rng(seed), vector.value
    strata = rng.permuted(np.tile(np.arange(count - 1.0)[:, None], len(value)), axis=0)
    shares = (strata + rng.uniform(size=strata.shape)) / max(count - 1, 1)
    factor = np.where(vector.log, SPREAD**2, SPREAD)
    near = np.sort([value / factor, value * factor], axis=0)
    boxed = np.isfinite(vector.max) & np.isfinite(vector.min)
    low = np.where(
        boxed & ~(vector.log & (vector.min <= 0)), vector.min, np.maximum(near[0], vector.min)
    )
    high = np.where(boxed, vector.max, np.minimum(near[1], vector.max))
    with np.errstate(all="ignore"):
        geometric = (vector.log | ~boxed) & (low * high > 0)
        points = np.where(geometric, low * (high / low) ** shares, low + shares * (high - low))
    moves = boxed.copy()
    moves[:n] = np.isnan(problem._model._typical_sizes()[~problem._unknowns.flat.fixed])
    return np.vstack([value, np.where(moves, np.clip(points, vector.min, vector.max), value)])


def rank(problem: Problem, points: Sequence[Point]) -> list[list[int]]:
    """The numbers of the points that did not diverge, grouped by minimum, the best first."""
    n, groups = problem._unknowns.n_params or None, list[list[int]]()
    floor = SAME_MINIMUM * np.abs(problem.start[:n])

    def same(a: Point, b: Point) -> bool:
        if (np.abs(a.v - b.v)[:n] <= SAME_MINIMUM * np.maximum(np.abs(b.v[:n]), floor)).all():
            return True
        # Or the two lie in one flat valley, where the data do not determine some combination.
        level = math.isclose(a.cost, b.cost, rel_tol=1e-8) and not a.is_cut()
        return level and math.isclose(problem.value((a.v + b.v) / 2), b.cost, rel_tol=1e-6)

    for index in sorted(range(len(points)), key=lambda i: points[i].merit(problem)):
        if math.isfinite(points[index].cost):
            group = next((g for g in groups if same(points[index], points[g[0]])), None)
            if group is None:
                groups.append(group := [])
            group.append(index)
    return groups
