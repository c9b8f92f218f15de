"""Find the valley of a dead time, whose cost has a minimum for every way that the input lines up.

A brief fit from each likely delay decides between them.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from greyfit._base.errors import OutOfTime
from greyfit._cost.problem import FitProblem
from greyfit._optimize.levenberg_marquardt import FIRST_DAMPING, MarquardtMethod
from greyfit._optimize.protocol import Optimizer, Status
from greyfit._search.delay_edges import across_edges, best_delays, has_edges, with_delays_held
from greyfit._search.delay_peaks import likely_delays
from greyfit._search.explore import search_minimum
from greyfit._search.ranking import SAME_MINIMUM, is_lower, score
from greyfit._search.state import FitOptions
from greyfit._solve.minimise import minimise
from greyfit._solve.monitor import Iteration, Monitor
from greyfit._solve.point import Point

BRIEF_TOLERANCE, BRIEF_ITERATIONS = 1e-4, 20
# A round starts from the best fit so far, and another follows if it gains this share of the cost.
MAX_ROUNDS, GAIN = 4, 0.02

_BEHIND = Status(False, "Another delay fits better.")
_CREEPING = Status(False, "The delay creeps up to a jump of the cost.")
_ON_AN_EDGE = Status(
    True, "Converged: the delay is the best of a fine grid, at a jump or a kink of the cost."
)


@dataclass(frozen=True, eq=False)
class _Trial:
    start: Point
    end: Point

    @property
    def cost(self) -> float:
        return self.end.cost


def _delay_directions(problem: FitProblem) -> list[int]:
    entries = problem.model.delay_groups(problem.records[0].n_inputs).parameters()
    varied = problem.unknowns.varied.tolist()
    return [varied.index(entry) for entry in entries if entry in varied]


def has_free_delay(problem: FitProblem) -> bool:
    return bool(_delay_directions(problem))


class _DelaySearch:
    def __init__(
        self, problem: FitProblem, start: Point, directions: list[int], monitor: Monitor
    ) -> None:
        self.problem, self.directions, self.monitor = problem, directions, monitor
        self.has_edges = has_edges(problem)
        # What a search that is cut short settles for.
        self.lowest = replace(start, cost=problem.value(start.v))

    def _promise(self, point: Point) -> float:
        """The cost that one Gauss-Newton step expects to reach."""
        objective = point.objective(self.problem)
        model = objective.quadratic(objective.start)
        if not model.is_finite():
            return math.inf
        free = (objective.lower < objective.upper) & (model.diagonal() > 0)
        step = model.solve(
            -model.gradient, np.where(free, FIRST_DAMPING * model.diagonal(), 1), free
        )
        return float(np.nan_to_num(model.cost - model.decrease(step), nan=math.inf))

    def _tried(self, start: Point, rival: float) -> _Trial:
        """A fit that cannot catch up with the `rival` at its present pace ends there. It would only
        go on to bend the dynamics to a wrong delay, often into a model that is slow to simulate."""
        costs: list[float] = []

        def stop_rule(count: int, entry: Iteration, *_: object) -> Status | None:
            costs.append(entry.cost)
            pace = (costs[-3] - entry.cost) / 2 if count >= 2 else math.inf
            return _BEHIND if entry.cost - rival > pace * (BRIEF_ITERATIONS - count) else None

        monitor, optimizer = self.monitor.quiet(BRIEF_ITERATIONS), MarquardtMethod(BRIEF_TOLERANCE)
        end = minimise(self.problem, start, optimizer, monitor, stop_rule)
        self.lowest = min(self.lowest, end, key=lambda point: point.cost)
        return _Trial(start, end)

    def _scan(self, origin: Point, direction: int, best: _Trial | None) -> _Trial:
        """Tries other values of one delay, with all else as at `origin`."""
        is_own = direction >= self.problem.unknowns.n_shared
        others = likely_delays(self.problem, origin.v, direction)
        starts = [origin] * (best is None) + [replace(origin, v=v) for v in others]
        trials = [best] if best else []
        for start in sorted(starts, key=self._promise):
            if trials and self.monitor.is_late():
                break
            trials.append(self._tried(start, min((each.cost for each in trials), default=math.inf)))
        trials.sort(key=lambda trial: trial.cost)
        if is_own and len(trials) > 1:
            ends = np.array([each.end.v for each in trials])
            mixed = replace(origin, v=best_delays(self.problem, direction, ends))
            trials.append(self._tried(mixed, trials[0].cost))
        found = min(trials, key=lambda trial: trial.cost)
        return found if found is best else self._settled(found)

    def _settled(self, trial: _Trial) -> _Trial:
        if not self.has_edges or not math.isfinite(trial.cost) or self.monitor.is_late():
            return trial
        # A brief fit that stopped at an edge may have bent the other values to suit it.
        ends = self.by_grids(trial.end), self.by_grids(self.with_delays_of(trial, trial.start))
        return replace(trial, end=min(ends, key=lambda end: end.cost))

    def by_grids(self, start: Point) -> Point:
        return across_edges(
            self.problem, self.directions, lambda point: self._tried(point, math.inf).end, start
        )

    def with_delays_of(self, trial: _Trial, start: Point) -> Point:
        """A trial's other values may suit only the whole record, or lie in a false minimum."""
        v = np.where(self.problem.unknowns.moved_by(self.directions), trial.end.v, start.v)
        return replace(start, v=v, cost=math.inf)

    def best_trial(self, start: Point) -> _Trial:
        """The first round keeps the other values of `start`, and each later one has the best
        fit's."""
        best = None
        for direction in self.directions:
            best = self._scan(start if best is None else best.start, direction, best)
        assert best is not None
        for _ in range(MAX_ROUNDS):
            before = best.cost
            for direction in self.directions if not self.monitor.is_late() else ():
                best = self._scan(best.end, direction, best)
            if not is_lower(self.problem, best.cost, before, GAIN):
                break
        return best


def _polished(problem: FitProblem, held: Point, optimizer: Optimizer, monitor: Monitor) -> Point:
    """A few steps with the delays free, after a fit that held them. The minimum may lie on an edge,
    where the gradient does not vanish."""

    def stop_rule(count: int, *_: object) -> Status | None:
        return _CREEPING if count >= BRIEF_ITERATIONS else None

    free = minimise(problem, held, optimizer, monitor, stop_rule)
    if free.status.success or free.status.hit_limit:
        return free
    return replace(free, status=_ON_AN_EDGE if held.status.success else held.status)


def _in_the_best_valley(
    search: _DelaySearch, start: Point, options: FitOptions, monitor: Monitor
) -> Point:
    """The search over horizons, from the best delays. It may find other dynamics than a brief fit
    did, and with those another delay may be better."""
    problem, directions = search.problem, search.directions
    fit = partial(search_minimum, problem, options=options, monitor=monitor)

    def with_these_delays(point: Point) -> Point:
        held = fit(with_delays_held(problem, point, directions))
        return _polished(problem, replace(held, pinned=start.pinned), options.optimizer, monitor)

    trial = search.best_trial(start)
    if search.has_edges and math.isfinite(trial.cost):
        return with_these_delays(trial.end)
    point = fit(search.with_delays_of(trial, start))
    if (
        is_lower(problem, trial.cost, point.cost, SAME_MINIMUM)
        and point.horizon() is None
        and not point.status.hit_limit
    ):
        point = fit(trial.end)
    for _ in range(MAX_ROUNDS):
        if (
            point.status.hit_limit
            or point.is_segmented()
            or not is_lower(problem, point.cost, trial.cost, GAIN)
        ):
            break
        trial = search.best_trial(point)
        if not is_lower(problem, trial.cost, point.cost, GAIN):
            break
        again = fit(trial.end)
        point = min(point, again, key=partial(score, problem))
    # Where an input's step arrives just at a row, the cost has a kink, and that is an edge too.
    is_stuck = point.status.stalled or not (point.status.success or point.status.hit_limit)
    if is_stuck and math.isfinite(point.cost) and not point.is_segmented():
        return with_these_delays(search.by_grids(point))
    return point


def fit_with_delays(
    problem: FitProblem, start: Point, options: FitOptions, monitor: Monitor
) -> Point:
    places = problem.unknowns.places
    directions = [d for d in _delay_directions(problem) if not start.pinned[places[:, d].max()]]
    if not directions or monitor.limits.max_iter == 0:
        return search_minimum(problem, start, options, monitor)
    search = _DelaySearch(problem, start, directions, monitor)
    try:
        point = _in_the_best_valley(search, start, options, monitor)
    except OutOfTime:
        point = monitor.best_so_far()[1] if monitor.best_so_far else start
        point = replace(point, status=monitor.out_of_time())
    if point.status.hit_limit and search.lowest.cost < score(problem, point):
        return replace(search.lowest, pinned=start.pinned, status=point.status)
    return point
