"""Profile likelihood: the least cost as one unknown is held at other values."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from greyfit._assess.covariance import Covariance
from greyfit._base.arrays import Array
from greyfit._base.statistics import t_quantile
from greyfit._cost.problem import FitProblem
from greyfit._optimize.lbfgs import LBFGSMethod
from greyfit._optimize.levenberg_marquardt import MarquardtMethod
from greyfit._optimize.protocol import Optimizer
from greyfit._solve.minimise import minimise
from greyfit._solve.monitor import Limits, Monitor
from greyfit._solve.point import Point

MAX_STEPS, MAX_REFINEMENTS = 30, 20
# A step aims to raise the root of the scaled cost by this share of the way to the threshold.
STRIDE = 0.25


@dataclass(frozen=True, eq=False)
class ProfileCurve:
    values: Array
    costs: Array
    threshold: float
    interval: tuple[float, float]


class _ProfileSearch:
    """Works in the optimizer's coordinate, which is the logarithm for a log parameter."""

    def __init__(self, problem: FitProblem, best: Point, index: int, increase: float) -> None:
        self.problem, self.best, self.index, self.increase = problem, best, index, increase
        vector = problem.unknowns.vector
        self.log = bool(vector.log[index])
        self.bounds = {-1: float(vector.min[index]), 1: float(vector.max[index])}
        self.optimizer: Optimizer = (
            MarquardtMethod(tolerance=1e-9)
            if problem.terms.loss.suits_gauss_newton()
            else LBFGSMethod()
        )
        self.costs = {float(best.v[index]): best.cost}

    def value(self, distance: float) -> float:
        centre = float(self.best.v[self.index])
        value = centre * math.exp(min(max(distance, -300), 300)) if self.log else centre + distance
        return min(max(value, self.bounds[-1]), self.bounds[1])

    def height(self, distance: float, near: Point) -> tuple[float, Point]:
        """The root of the cost's increase: 1 at the threshold, and about linear up to there."""
        v, pinned = near.v.copy(), near.pinned.copy()
        v[self.index], pinned[self.index] = self.value(distance), True
        held = replace(near, v=v, pinned=pinned)
        point = minimise(self.problem, held, self.optimizer, Monitor(Limits(200)))
        cost = point.cost
        if point.segments is not None and self.best.segments is not None and cost < math.inf:
            cost += point.segments.jump_cost - self.best.segments.jump_cost
        self.costs[float(v[self.index])] = cost
        return math.sqrt(max(cost - self.best.cost, 0) / self.increase), point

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


def profile_likelihood(
    problem: FitProblem, best: Point, covariance: Covariance, index: int, level: float
) -> ProfileCurve:
    quantile = t_quantile(level, covariance.degrees_of_freedom)
    increase = covariance.cost_increases[index]
    if not increase > 0 or covariance.undetermined[index]:
        increase = problem.cost_size(best.cost) / max(covariance.degrees_of_freedom, 1)
    search = _ProfileSearch(problem, best, index, max(quantile**2 * increase, 1e-300))
    centre, error = float(best.v[index]), math.sqrt(max(covariance.variances()[index], 0))
    step = STRIDE * quantile * error if 0 < error < math.inf else 0.01 * (abs(centre) or 1.0)
    step = min(step / centre, 0.5) if search.log else step
    with np.errstate(all="ignore"):
        interval = search.end(-1, step), search.end(1, step)
    values, costs = np.array(sorted(search.costs.items())).T
    return ProfileCurve(values, costs, best.cost + search.increase, interval)
