"""Profile likelihood: the least cost as one unknown is held at other values."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from greyfit._arrays import Array
from greyfit._covariance import Covariance
from greyfit._descent import Point, descend
from greyfit._optimize.lbfgs import LBFGSB
from greyfit._optimize.levenberg import LevenbergMarquardt
from greyfit._optimize.monitor import Monitor
from greyfit._problem import Problem
from greyfit._statistics import t_quantile

MAX_STEPS, MAX_REFINEMENTS = 30, 20
# A step aims to raise the root of the scaled cost by this share of the way to the threshold.
STRIDE = 0.25


@dataclass(frozen=True, eq=False, repr=False)
class Profile:
    """The least `cost` with the unknown `name` held at each of `values`.

    `interval` is where that cost is below `threshold`. An end is the bound if the cost stays below
    up to there, and infinite if it stays below as far as the search went.
    """

    name: str
    values: Array
    cost: Array
    threshold: float
    interval: tuple[float, float]

    def plot(self, *, ax: Any = None) -> Any:
        """The profile, its threshold and its interval. Takes and returns the axes."""
        from greyfit._plot.fits import plot_profile

        return plot_profile(self, ax)

    def __repr__(self) -> str:
        return f"<Profile of {self.name}: {self.interval[0]:.6g} to {self.interval[1]:.6g}>"


class _Walk:
    """Works in the optimizer's coordinate, which is the logarithm for a log parameter."""

    def __init__(self, problem: Problem, best: Point, index: int, rise: float) -> None:
        self.problem, self.best, self.index, self.rise = problem, best, index, rise
        vector = problem._unknowns.vector
        self.log = bool(vector.log[index])
        self.bounds = {-1: float(vector.min[index]), 1: float(vector.max[index])}
        self.optimizer = (
            LevenbergMarquardt(tolerance=1e-9) if problem._cost.loss.squared else LBFGSB()
        )
        self.costs = {float(best.v[index]): best.cost}

    def value(self, distance: float) -> float:
        centre = float(self.best.v[self.index])
        value = centre * math.exp(min(max(distance, -300), 300)) if self.log else centre + distance
        return min(max(value, self.bounds[-1]), self.bounds[1])

    def height(self, distance: float, near: Point) -> tuple[float, Point]:
        """The root of the cost's rise, which is 1 at the threshold and about linear in between."""
        v, pinned = near.v.copy(), near.pinned.copy()
        v[self.index], pinned[self.index] = self.value(distance), True
        point = descend(
            self.problem,
            replace(near, v=v, pinned=pinned),
            self.optimizer,
            Monitor(200, None, None),
        )
        self.costs[float(v[self.index])] = point.cost
        return math.sqrt(max(point.cost - self.best.cost, 0) / self.rise), point

    def end(self, side: int, step: float) -> float:
        inner, inner_height, near = 0.0, 0.0, self.best
        for _ in range(MAX_STEPS):
            if self.value(side * inner) == self.bounds[side]:
                return self.bounds[side]
            height, point = self.height(side * (inner + step), near)
            if height >= 1:
                break
            gain = max(height - inner_height, STRIDE / 3)
            inner, inner_height, near, step = inner + step, height, point, step * STRIDE / gain
        else:
            return max(self.bounds[side], 0.0) if self.log and side < 0 else self.bounds[side]
        outer, outer_height = inner + step, height
        for _ in range(MAX_REFINEMENTS):
            share = (1 - inner_height) / (outer_height - inner_height) if outer_height < 3 else 0.5
            middle = inner + share * (outer - inner)
            height, point = self.height(side * middle, near)
            if abs(height - 1) < 1e-4:
                break
            if height < 1:
                inner, inner_height, near = middle, height, point
            else:
                outer, outer_height = middle, height
        return self.value(side * middle)


def profile(
    problem: Problem, best: Point, covariance: Covariance, index: int, level: float
) -> Profile:
    quantile, rise = t_quantile(level, covariance.freedom), covariance.rises[index]
    if not rise > 0 or covariance.undetermined[index]:
        rise = abs(best.cost) / max(covariance.freedom, 1)
    walk = _Walk(problem, best, index, max(quantile**2 * rise, 1e-300))
    centre, error = float(best.v[index]), math.sqrt(max(covariance.matrix()[index, index], 0))
    step = STRIDE * quantile * error if 0 < error < math.inf else 0.01 * (abs(centre) or 1.0)
    step = min(step / centre, 0.5) if walk.log else step
    with np.errstate(all="ignore"):
        interval = walk.end(-1, step), walk.end(1, step)
    values, costs = np.array(sorted(walk.costs.items())).T
    return Profile(problem.names[index], values, costs, best.cost + walk.rise, interval)
