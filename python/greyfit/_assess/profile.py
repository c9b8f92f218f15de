"""Profile likelihood: the least cost as one unknown is held at other values.

Each side walks out to the threshold, and then closes in on it. If the problem suits a cohort, a
round tries several values on both sides at once.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from greyfit._assess.covariance import Covariance
from greyfit._base.arrays import Array
from greyfit._base.statistics import t_quantile
from greyfit._cost.cohort import Cohort, suits_cohort
from greyfit._cost.panel import Panel
from greyfit._cost.problem import FitProblem
from greyfit._optimize.lbfgs import LBFGSMethod
from greyfit._optimize.levenberg_marquardt import MarquardtMethod
from greyfit._solve.descents import descend
from greyfit._solve.minimise import minimise
from greyfit._solve.monitor import Limits, Monitor
from greyfit._solve.point import Point

MAX_STEPS, MAX_REFINEMENTS, MAX_ITER, TOLERANCE = 30, 20, 200, 1e-9
# A step aims to raise the root of the scaled cost by this share of the way to the threshold.
STRIDE = 0.25
# In a cohort, a side tries its guess of the end moved by these shares of its bracket.
AROUND = (-0.03, -0.003, -3e-4, 0.0, 3e-4, 0.003, 0.03)


@dataclass(frozen=True, eq=False)
class ProfileCurve:
    values: Array
    costs: Array
    threshold: float
    interval: tuple[float, float]


class _Side:
    """Its distances are in the optimizer's coordinate, which is the logarithm for a log parameter.
    A height is the root of the cost's increase: 1 at the threshold, and about linear up to
    there."""

    def __init__(
        self, problem: FitProblem, best: Point, index: int, sign: int, step: float
    ) -> None:
        vector = problem.unknowns.vector
        self.centre, self.log, self.sign = float(best.v[index]), bool(vector.log[index]), sign
        self.bounds = float(vector.min[index]), float(vector.max[index])
        self.step, self.growth, self.steps, self.refinements = step, 1.0, 0, 0
        # The last point below the threshold, and the distance and height of it and of one above.
        self.near, self.inner = best, (0.0, 0.0)
        self.outer: tuple[float, float] | None = None
        # A descent from further off than `near` may have found another valley.
        self.is_outer_sure = True
        self.end = self.centre if self.centre == self.bounds[sign > 0] else None

    def value(self, distance: float) -> float:
        change = self.sign * distance
        value = (
            self.centre * math.exp(min(max(change, -300), 300))
            if self.log
            else self.centre + change
        )
        return min(max(value, self.bounds[0]), self.bounds[1])

    def distances(self, is_many: bool) -> list[float]:
        """Those to try next, rising."""
        inner, inner_height = self.inner
        if self.outer is None:
            steps = self.step * self.growth ** np.arange(len(AROUND) + 1 if is_many else 1)
            return (inner + steps.cumsum()).tolist()  # type: ignore[no-any-return]
        (outer, outer_height), self.refinements = self.outer, self.refinements + 1
        share = (1 - inner_height) / (outer_height - inner_height) if outer_height < 3 else 0.5
        shares = [
            share + move
            for move in (AROUND if is_many else [0.0])
            if not move or 0 < share + move < 1
        ]
        return [inner + each * (outer - inner) for each in shares] + [outer] * (
            not self.is_outer_sure
        )

    def take(self, distance: float, height: float, point: Point, start: Point) -> bool:
        """Returns whether the points beyond this one are of any use."""
        if self.outer is not None and (
            abs(height - 1) < 1e-4 or self.refinements >= MAX_REFINEMENTS
        ):
            self.end = self.value(distance)
        elif height >= 1:
            self.is_outer_sure = self.outer is not None or start is self.near
            self.outer = distance, height
        else:
            self._move_out(distance, height, point)
        return self.end is None and height < 1

    def _move_out(self, distance: float, height: float, point: Point) -> None:
        if self.outer is None:
            factor = STRIDE / max(height - self.inner[1], STRIDE / 3)
            self.step, self.growth = (distance - self.inner[0]) * factor, max(factor, 1.0)
            self.steps += 1
        elif distance >= self.outer[0]:
            self.outer = None
        self.near, self.inner, bound = point, (distance, height), self.bounds[self.sign > 0]
        if self.outer is None and (self.value(distance) == bound or self.steps >= MAX_STEPS):
            self.end = max(bound, 0.0) if self.log else bound


class _Refits:
    def __init__(self, problem: FitProblem, best: Point) -> None:
        self.problem, self.best = problem, best
        is_cohort = suits_cohort(problem) and best.segments is None
        self.panel = Panel(Cohort.repeating(problem, 2 * len(AROUND) + 2)) if is_cohort else None

    def _alone(self, start: Point) -> Point:
        is_squares = self.problem.terms.loss.suits_gauss_newton()
        optimizer = MarquardtMethod(TOLERANCE) if is_squares else LBFGSMethod()
        point = minimise(self.problem, start, optimizer, Monitor(Limits(MAX_ITER)))
        if point.segments is None or self.best.segments is None or point.cost == math.inf:
            return point
        return replace(
            point, cost=point.cost + point.segments.jump_cost - self.best.segments.jump_cost
        )

    def __call__(self, starts: list[Point]) -> list[Point]:
        """On segments, the costs include the change in that of the jumps."""
        if self.panel is None:
            return list(map(self._alone, starts))
        table = np.array([start.v for start in starts]).T
        found = descend(self.panel, table, starts[0].pinned, TOLERANCE, Monitor(Limits(MAX_ITER)))
        ends = zip(starts, found.v.T, found.costs.tolist(), strict=True)
        return [replace(start, v=v, cost=cost) for start, v, cost in ends]


def _held(point: Point, index: int, value: float) -> Point:
    v, pinned = point.v.copy(), point.pinned.copy()
    v[index], pinned[index] = value, True
    return replace(point, v=v, pinned=pinned)


def profile_likelihood(
    problem: FitProblem, best: Point, covariance: Covariance, index: int, level: float
) -> ProfileCurve:
    quantile = t_quantile(level, covariance.degrees_of_freedom)
    increase = covariance.cost_increases[index]
    if not increase > 0 or covariance.undetermined[index]:
        increase = problem.cost_size(best.cost) / max(covariance.degrees_of_freedom, 1)
    increase = max(quantile**2 * increase, 1e-300)
    centre, error = float(best.v[index]), math.sqrt(max(covariance.variances()[index], 0))
    step = STRIDE * quantile * error if 0 < error < math.inf else 0.01 * (abs(centre) or 1.0)
    step = min(step / centre, 0.5) if problem.unknowns.vector.log[index] else step
    sides = [_Side(problem, best, index, sign, step) for sign in (-1, 1)]
    refits, costs = _Refits(problem, best), {centre: best.cost}
    while walking := [side for side in sides if side.end is None]:
        tries = [
            (side, side.near, d)
            for side in walking
            for d in side.distances(refits.panel is not None)
        ]
        with np.errstate(all="ignore"):
            ends = refits([_held(near, index, side.value(d)) for side, near, d in tries])
        for (side, near, distance), point in zip(tries, ends, strict=True):
            if side in walking:
                costs[side.value(distance)] = point.cost
                height = math.sqrt(max(point.cost - best.cost, 0) / increase)
                if not side.take(distance, height, point, near):
                    walking.remove(side)
    values, found = np.array(sorted(costs.items())).T
    lower, upper = (centre if side.end is None else side.end for side in sides)
    return ProfileCurve(values, found, best.cost + increase, (lower, upper))
