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

from greyfit._base.arrays import Array
from greyfit._base.statistics import look_white
from greyfit._cost.problem import FitProblem
from greyfit._cost.scales import typical_cost
from greyfit._optimize.first_order import FirstOrderMethod
from greyfit._optimize.levenberg_marquardt import MarquardtMethod
from greyfit._optimize.protocol import NO_GRADIENT, Optimizer, Status
from greyfit._search.plateau import off_plateau
from greyfit._search.segment_start import first_horizon, split
from greyfit._search.state import Horizon
from greyfit._solve.minimise import minimise
from greyfit._solve.monitor import Iteration, Monitor
from greyfit._solve.objective import MAX_GAUSS_NEWTON, SingleShooting
from greyfit._solve.point import Point
from greyfit._solve.shooting import MultipleShooting

# A relative change of one unknown that changes the cost this many times more marks an explosion.
EXPLODING = 1e6
# A fit that leaves this share of the data's variation is in the right valley.
EXPLAINED = 1e-3
# A first attempt that is still this poor after so many iterations is given up.
POOR, PATIENCE = 0.2, 30
# How far a perturbation may grow within a segment, and over a record that is simulated whole.
SEGMENT_GROWTH, RECORD_GROWTH = 50.0, 1e6
# A horizon on the way to a longer one needs no precision.
BRIEF_TOLERANCE, BRIEF_ITERATIONS = 1e-4, 40
MAX_NEW_GUESSES, NEW_GUESS_GAIN = 6, 0.98

_GIVEN_UP = Status(False, "The fit over the whole record was given up.")
_ENOUGH = Status(False, "This horizon has had its share of iterations.")


def at_horizon(problem: FitProblem, point: Point, horizon: int | None) -> Point:
    """The point, set up for segments of `horizon` steps; None is the whole record."""
    point = replace(point, segments=None)
    if horizon is not None and horizon < problem.n_steps:
        return split(problem, point, horizon)
    return point


def _growths(problem: FitProblem, point: Point) -> list[float]:
    """By what factor perturbations grow, nine times in ten, over one segment, two, four and so on,
    up to the worst record. Neighbours' transition matrices are multiplied in pairs."""
    objective, segments = point.objective(problem), point.segments
    assert isinstance(objective, MultipleShooting) and segments is not None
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
    rest = problem.n_steps / (segments.horizon * 2 ** max(len(levels) - 1, 0))
    last = levels[-1] if levels else 0.0
    return [math.exp(min(level, 700)) for level in np.nan_to_num([*levels, last * rest], nan=700)]


def _with_new_guesses(problem: FitProblem, start: Point, fit: Callable[[Point], Point]) -> Point:
    """A state guessed across a gap with poor parameters may sit on the wrong branch of a fold, and
    no descent leaves that. So after `fit`, guess again with better ones, for as long as it pays."""
    point, gaps = fit(start), any(data.has_gaps for data in problem.records)
    for _ in range(MAX_NEW_GUESSES if gaps else 0):
        horizon = point.horizon()
        if horizon is None or point.status.hit_limit or not math.isfinite(point.cost):
            break
        again = fit(split(problem, point, horizon))
        if not again.cost < NEW_GUESS_GAIN * point.cost:
            return replace(point, status=again.status) if again.status.hit_limit else point
        point = again
    return point


class _Continuation:
    """The search of horizon="auto"."""

    def __init__(self, problem: FitProblem, optimizer: Optimizer, monitor: Monitor) -> None:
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
        share = 0.1 if problem.count_measured() < 100 else 0.8
        if not abs(cost) <= share * self.typical_cost:
            return False
        return look_white(Point.at(v).errors(problem), problem.unknowns.n_own)

    def _give_up_early(
        self, count: int, entry: Iteration, objective: SingleShooting, w: Array, gradient: Array
    ) -> Status | None:
        """Gives up a first attempt that explodes or gets nowhere."""
        sensitivity = np.abs(gradient * np.where(objective.log, 1.0, w)).max(initial=0.0)
        if not sensitivity <= EXPLODING * (abs(entry.cost) + self.typical_cost) < math.inf:
            return _GIVEN_UP
        slow = count == PATIENCE and isinstance(self.optimizer, MarquardtMethod)
        if (
            slow
            and entry.cost > POOR * self.typical_cost
            and not self.looks_right(entry.v, entry.cost)
        ):
            return _GIVEN_UP
        return None

    def _fit_whole(self, point: Point) -> Point:
        return minimise(
            self.problem, at_horizon(self.problem, point, None), self.optimizer, self.monitor
        )

    def _fit_briefly(self, point: Point) -> Point:
        def stop_rule(count: int, *_: object) -> Status | None:
            return _ENOUGH if count >= BRIEF_ITERATIONS else None

        return minimise(
            self.problem, point, MarquardtMethod(tolerance=BRIEF_TOLERANCE), self.monitor, stop_rule
        )

    def _fit_shortest(self, start: Point) -> Point | None:
        horizon = min(first_horizon(self.problem), self.problem.n_steps // 2)
        while horizon >= 1:
            point = split(self.problem, start, horizon)
            if math.isfinite(point.cost) and (
                horizon <= 2 or _growths(self.problem, point)[0] <= SEGMENT_GROWTH**0.5
            ):
                return _with_new_guesses(self.problem, point, self._fit_briefly)
            horizon = horizon // 2 if horizon != 3 else 2
        return None

    def _fits_as_well(self, whole: Point, segmented: Point) -> bool:
        problem = self.problem
        floor = 1e-12 * self.typical_cost / problem.count_measured()
        return whole.reduced_cost(problem) <= 2 * segmented.reduced_cost(problem) + floor

    def _lost_the_data(self, longer: Point, shorter: Point) -> bool:
        """In an unstable system, a cost that jumps means that some segments have left the data."""
        assert shorter.segments is not None
        limit = 2 * shorter.reduced_cost(self.problem) + 1e-12 * shorter.segments.value_cost
        return longer.reduced_cost(self.problem) > limit and not longer.status.hit_limit

    def _lengthen(self, start: Point) -> Point | None:
        """From short segments up to the longest usable horizon. None if even those diverge."""
        problem, point = self.problem, self._fit_shortest(start)
        while point is not None and not point.status.hit_limit:
            if not math.isfinite(point.cost):
                return None
            assert point.segments is not None
            growths = _growths(problem, point)
            unstable = growths[-1] > RECORD_GROWTH
            doubled, quadrupled = (growths[min(level, len(growths) - 1)] for level in (1, 2))
            factor = 4 if quadrupled <= SEGMENT_GROWTH**0.5 else 2
            is_longest = factor * point.segments.horizon >= problem.n_steps
            if not unstable:
                whole = replace(point, segments=None, cost=problem.value(point.v))
                if self._fits_as_well(whole, point) or (is_longest and math.isfinite(whole.cost)):
                    return self._fit_whole(whole)
            if is_longest or (unstable and doubled > SEGMENT_GROWTH):
                break
            merged = point.segments.merged(problem.records, factor)
            longer = self._fit_briefly(replace(point, segments=merged))
            if not math.isfinite(longer.cost) or (unstable and self._lost_the_data(longer, point)):
                break
            point = longer
        if point is None or point.status.hit_limit:
            return point
        return minimise(problem, point, MarquardtMethod(tolerance=1e-9), self.monitor)

    def _attempt_whole(self, start: Point) -> Point:
        whole = at_horizon(self.problem, start, None)
        return minimise(self.problem, whole, self.optimizer, self.monitor, self._give_up_early)

    def _is_final(self, attempt: Point) -> bool:
        # A second search is not for an update that the user chose, nor for a large network.
        as_asked = (
            isinstance(self.optimizer, FirstOrderMethod)
            or len(self.problem.unknowns.varied) > MAX_GAUSS_NEWTON
        )
        return attempt.status is not _GIVEN_UP and (
            attempt.status.hit_limit or as_asked or self.looks_right(attempt.v, attempt.cost)
        )

    def run(self, start: Point) -> Point:
        """The whole record first, since most problems need no more; then segments."""
        problem = self.problem
        if problem.n_steps < 4 or start.pinned.all() or self.optimizer.inexact:
            return self._fit_whole(start)
        first = self._attempt_whole(start)
        if self._is_final(first):
            return first
        if len(problem.unknowns.varied) <= MAX_GAUSS_NEWTON and (
            moved := off_plateau(problem, start)
        ):
            again = self._attempt_whole(moved)
            if again.cost < first.cost:
                start, first = moved, again
            if self._is_final(first):
                return first
        second = self._lengthen(start)
        if second is None or second.status is NO_GRADIENT:
            return self._fit_whole(first)
        if first.status is _GIVEN_UP or second.reduced_cost(problem) <= first.reduced_cost(problem):
            return second
        if second.status.hit_limit:
            return replace(first, status=second.status)
        return self._fit_whole(first)


def fit_with_horizon(
    problem: FitProblem, start: Point, optimizer: Optimizer, monitor: Monitor, horizon: Horizon
) -> Point:
    if horizon == "auto":
        return _Continuation(problem, optimizer, monitor).run(start)
    fit = partial(minimise, problem, optimizer=optimizer, monitor=monitor)
    start = at_horizon(problem, start, horizon)
    if isinstance(optimizer, FirstOrderMethod):
        return fit(start)
    return _with_new_guesses(problem, start, fit)
