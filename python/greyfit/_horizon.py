"""Horizon control: reach the right valley on short segments, then lengthen them.

Over a short horizon the cost has few minima but the estimates are noisy. Over a long one it is the
reverse. So each horizon starts from the solution of the one before.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property, partial

import numpy as np

from greyfit._arrays import Array
from greyfit._descent import Point, descend
from greyfit._optimize.first_order import FirstOrder
from greyfit._optimize.levenberg import LevenbergMarquardt
from greyfit._optimize.monitor import NO_GRADIENT, Iteration, Monitor, Optimizer, Status
from greyfit._optimize.objective import MAX_GAUSS_NEWTON, Objective
from greyfit._optimize.shooting import Shooting
from greyfit._problem import Problem
from greyfit._segment_start import first_horizon, split, typical_cost
from greyfit._statistics import look_white

# A relative change of one unknown that changes the cost this many times more marks an explosion.
EXPLODING = 1e6
# A fit that leaves this share of the data's variation is in the right valley.
EXPLAINED = 1e-3
# A first attempt that is still this poor after so many iterations is given up.
POOR, PATIENCE = 0.2, 30
# How far a perturbation may grow within a segment, and over a record that is simulated whole.
SEGMENT_GROWTH, RECORD_GROWTH = 50.0, 1e6
STAGE_TOLERANCE, STAGE_ITERATIONS = 1e-4, 40
MAX_RESEEDS, RESEED_GAIN = 6, 0.98
# From this many initial states on, they too are solved for by blocks.
MANY_STATES = 150

_GIVEN_UP = Status(False, "The fit over the whole record was given up.")
_ENOUGH = Status(False, "This horizon has had its share of iterations.")


def longest(problem: Problem) -> int:
    return max(map(len, problem._records)) - 1


def at_horizon(problem: Problem, point: Point, horizon: int | None) -> Point:
    """The point, set up for segments of `horizon` steps; None is the whole record."""
    point = replace(point, segments=None)
    if horizon is not None and horizon < longest(problem):
        return split(problem, point, horizon)
    if len(point.v) - problem._unknowns.n_params >= MANY_STATES and not problem._model._untraced:
        return replace(split(problem, point, max(longest(problem), 1)), v=point.v)
    return point


def _growths(problem: Problem, point: Point) -> list[float]:
    """By what factor perturbations grow, nine times in ten, over one segment, two, four and so on,
    up to the worst record. Neighbours' transition matrices are multiplied in pairs."""
    objective, segments = point.objective(problem), point.segments
    assert isinstance(objective, Shooting) and segments is not None
    matrices = (
        objective.quadratic(objective.start).transitions
        * segments.spreads
        / segments.spreads[:, None]
    )
    matrices, records = matrices[segments.linked], segments.table[segments.linked, 0]
    logs, levels = np.zeros(len(matrices)), []
    while len(matrices):
        norms = np.maximum(np.linalg.norm(matrices, axis=(1, 2)), 1e-300)
        matrices, logs = matrices / norms[:, None, None], logs + np.log(norms)
        levels.append(float(np.quantile(logs, 0.9)))
        place = np.arange(len(records)) - np.searchsorted(records, records)
        pairs = np.flatnonzero((place[:-1] % 2 == 0) & (records[:-1] == records[1:]))
        matrices, logs, records = (
            matrices[pairs + 1] @ matrices[pairs],
            logs[pairs] + logs[pairs + 1],
            records[pairs],
        )
    # The levels stop short of the record's length; the rest is taken to grow at the same rate.
    rest = longest(problem) / (segments.horizon * 2 ** max(len(levels) - 1, 0))
    last = levels[-1] if levels else 0.0
    return [math.exp(min(level, 700)) for level in np.nan_to_num([*levels, last * rest], nan=700)]


def _reseeded(problem: Problem, start: Point, fit: Callable[[Point], Point]) -> Point:
    """A state guessed across a gap with poor parameters may sit on the wrong branch of a fold, and
    no descent leaves that. So after `fit`, guess again with better ones, for as long as it pays."""
    point, gaps = fit(start), any(data._has_gaps for data in problem._records)
    for _ in range(MAX_RESEEDS if gaps else 0):
        horizon = point.horizon()
        if horizon is None or point.status.limited or not math.isfinite(point.cost):
            break
        again = fit(split(problem, point, horizon))
        if not again.cost < RESEED_GAIN * point.cost:
            return replace(point, status=again.status) if again.status.limited else point
        point = again
    return point


class Ladder:
    def __init__(self, problem: Problem, optimizer: Optimizer, monitor: Monitor) -> None:
        self.problem, self.optimizer, self.monitor = problem, optimizer, monitor

    @cached_property
    def typical_cost(self) -> float:
        return typical_cost(self.problem)

    def looks_right(self, v: Array, cost: float) -> bool:
        """Whether the fit leaves next to nothing, or nothing but white noise."""
        problem = self.problem
        if 0 <= cost <= EXPLAINED * self.typical_cost:
            return True
        # A fit that explains nothing leaves white errors too, if the data are few or chaotic.
        share = 0.1 if problem._count_measured() < 100 else 0.8
        if not abs(cost) <= share * self.typical_cost:
            return False
        return look_white(problem._errors(v))

    def _watch(
        self, count: int, entry: Iteration, objective: Objective, w: Array, gradient: Array
    ) -> Status | None:
        """Gives up a first attempt that explodes or gets nowhere."""
        leverage = np.abs(gradient * np.where(objective.log, 1.0, w)).max(initial=0.0)
        if not leverage <= EXPLODING * (abs(entry.cost) + self.typical_cost) < math.inf:
            return _GIVEN_UP
        slow = count == PATIENCE and isinstance(self.optimizer, LevenbergMarquardt)
        if (
            slow
            and entry.cost > POOR * self.typical_cost
            and not self.looks_right(entry.v, entry.cost)
        ):
            return _GIVEN_UP
        return None

    def _whole(self, point: Point) -> Point:
        return descend(
            self.problem, at_horizon(self.problem, point, None), self.optimizer, self.monitor
        )

    def _stage(self, point: Point) -> Point:
        def watch(count: int, *_: object) -> Status | None:
            return _ENOUGH if count >= STAGE_ITERATIONS else None

        return descend(
            self.problem, point, LevenbergMarquardt(tolerance=STAGE_TOLERANCE), self.monitor, watch
        )

    def _first_rung(self, start: Point) -> Point | None:
        horizon = min(first_horizon(self.problem), longest(self.problem) // 2)
        while horizon >= 1:
            point = split(self.problem, start, horizon)
            if math.isfinite(point.cost) and (
                horizon <= 2 or _growths(self.problem, point)[0] <= SEGMENT_GROWTH**0.5
            ):
                return _reseeded(self.problem, point, self._stage)
            horizon = horizon // 2 if horizon != 3 else 2
        return None

    def _climb(self, start: Point) -> Point | None:
        """From short segments up to the longest usable horizon. None if even those diverge."""
        problem, point = self.problem, self._first_rung(start)
        while point is not None and not point.status.limited:
            if not math.isfinite(point.cost):
                return None
            assert point.segments is not None
            horizon, growths = point.segments.horizon, _growths(problem, point)
            unstable = growths[-1] > RECORD_GROWTH
            doubled, quadrupled = (growths[min(level, len(growths) - 1)] for level in (1, 2))
            factor = 4 if quadrupled <= SEGMENT_GROWTH**0.5 else 2
            if unstable and (doubled > SEGMENT_GROWTH or factor * horizon >= longest(problem)):
                break
            if not unstable:
                whole = replace(point, segments=None, cost=problem.value(point.v))
                floor = 1e-12 * self.typical_cost / problem._count_measured()
                as_good = whole.merit(problem) <= 2 * point.merit(problem) + floor
                if as_good or (factor * horizon >= longest(problem) and math.isfinite(whole.cost)):
                    return self._whole(whole)
            if factor * horizon >= longest(problem):
                break
            longer = self._stage(
                replace(point, segments=point.segments.merged(problem._records, factor))
            )
            # In an unstable system, a cost that jumps means that some segments have lost the data.
            lost = (
                unstable
                and longer.merit(problem)
                > 2 * point.merit(problem) + 1e-12 * point.segments.row_cost
            )
            if not math.isfinite(longer.cost) or (lost and not longer.status.limited):
                break
            point = longer
        if point is None or point.status.limited:
            return point
        return descend(problem, point, LevenbergMarquardt(tolerance=1e-9), self.monitor)

    def reach(self, start: Point) -> Point:
        """The whole record first, since most problems need no more; then the ladder."""
        problem = self.problem
        if longest(problem) < 4 or start.pinned.all() or self.optimizer._inexact:
            return self._whole(start)
        first = descend(
            problem, at_horizon(problem, start, None), self.optimizer, self.monitor, self._watch
        )
        if first.status is not _GIVEN_UP:
            # A second search is not for an update that the user chose, nor for a large network.
            as_asked = (
                isinstance(self.optimizer, FirstOrder)
                or problem._unknowns.n_params > MAX_GAUSS_NEWTON
            )
            if first.status.limited or as_asked or self.looks_right(first.v, first.cost):
                return first
        second = self._climb(start)
        if second is None or second.status is NO_GRADIENT:
            return self._whole(first)
        if first.status is _GIVEN_UP or second.merit(problem) <= first.merit(problem):
            return second
        return replace(first, status=second.status) if second.status.limited else self._whole(first)


def reach(
    problem: Problem,
    start: Point,
    optimizer: Optimizer,
    monitor: Monitor,
    horizon: int | str | None,
) -> Point:
    if horizon == "auto":
        return Ladder(problem, optimizer, monitor).reach(start)
    assert not isinstance(horizon, str)
    fit = partial(descend, problem, optimizer=optimizer, monitor=monitor)
    start = at_horizon(problem, start, horizon)
    return fit(start) if isinstance(optimizer, FirstOrder) else _reseeded(problem, start, fit)
