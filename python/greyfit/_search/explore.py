"""The search of horizon="auto": one descent, and more for as long as the best fit is in doubt.

What it tries, and in which order, does not depend on the limits. They only cut it short, so a
higher limit cannot give a worse answer. `benches/scoreboard` is the test of each rule here and in
the files that this one imports.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from greyfit._assess.quality import is_poor
from greyfit._base.arrays import Array
from greyfit._base.errors import OutOfTime
from greyfit._cost.problem import FitProblem
from greyfit._cost.scales import typical_cost
from greyfit._optimize.first_order import FirstOrderMethod
from greyfit._optimize.levenberg_marquardt import MarquardtMethod
from greyfit._optimize.protocol import Status
from greyfit._search.allowance import GENEROUS, Allowance, allowing
from greyfit._search.draws import of_unknown_size
from greyfit._search.effort import Ground, grounds, has_head
from greyfit._search.filter_starts import WITH_THE_SAME_PARAMS, FilterStart, from_a_free_run
from greyfit._search.horizon import (
    BRIEF_ITERATIONS,
    PAUSED,
    at_horizon,
    fit_at_horizon,
    fit_briefly,
    lengthened,
    pause_after,
)
from greyfit._search.incumbent import Incumbent, Standing
from greyfit._search.ranking import is_lower
from greyfit._search.routes import ROUTES, Attempt, Routes, attempts_on_heads
from greyfit._search.state import FitOptions
from greyfit._solve.minimise import StopRule, minimise
from greyfit._solve.monitor import Iteration, Monitor
from greyfit._solve.objective import FEW_PARAMS, SingleShooting
from greyfit._solve.point import Point

# A search gives up after so many attempts, or so many reckoned seconds, without a clear gain.
PATIENCE = {
    Standing.POOR: (60, 6.0),
    Standing.IN_DOUBT: (32, 2.0),
    Standing.LIKELY: (12, 0.5),
    Standing.SETTLED: (0, 0.0),
}
CLEAR_GAIN = 0.1
# A poor first descent gives way to others after `BRIEF_ITERATIONS`, or after so few if the record
# has a head that is cheaper to search.
POOR_ITERATIONS = 3
# Any other does after so many, unless it is a filter's: that has other noise levels to try.
FIRST_ITERATIONS = 200
# A first descent that reaches the noise in so few has met no other valley.
EASY_ITERATIONS = 12
# A relative change of one unknown that changes the cost this many times more marks an explosion.
EXPLODING = 1e6


class _Search:
    def __init__(
        self, problem: FitProblem, start: Point, options: FitOptions, monitor: Monitor
    ) -> None:
        self.problem, self.start, self.options, self.monitor = problem, start, options, monitor
        self.best = Incumbent(problem, start, of_unknown_size(problem, start))
        self.typical_cost = typical_cost(problem)
        # What has ended the search early.
        self.limit: Status | None = None

    def _pause_if_exploding(
        self, _: int, entry: Iteration, objective: SingleShooting, w: Array, gradient: Array
    ) -> Status | None:
        sensitivity = np.abs(gradient * np.where(objective.log, 1.0, w)).max(initial=0.0)
        size = self.problem.cost_size(entry.cost) + self.typical_cost
        is_calm = sensitivity <= EXPLODING * size < math.inf
        return None if is_calm else PAUSED

    def _pause_the_first(
        self, count: int, entry: Iteration, objective: SingleShooting, w: Array, gradient: Array
    ) -> Status | None:
        if isinstance(self.options.optimizer, MarquardtMethod):
            is_due = count == (POOR_ITERATIONS if has_head(self.problem) else BRIEF_ITERATIONS)
            if count == (BRIEF_ITERATIONS if self.problem.is_filtered else FIRST_ITERATIONS) or (
                is_due and is_poor(self.problem, replace(self.start, v=entry.v, cost=entry.cost))
            ):
                return PAUSED
        return self._pause_if_exploding(count, entry, objective, w, gradient)

    def _descend(self, allowance: Allowance | None, stop_rule: StopRule | None = None) -> None:
        """From the best point, with the user's optimizer and in the user's units."""
        point = self.best.point
        optimizer = MarquardtMethod(1e-9) if point.is_segmented() else self.options.optimizer
        with allowing(allowance):
            end = minimise(self.problem, point, optimizer, self.monitor, stop_rule)
        self.limit = end.status if end.status.hit_limit else None
        if end.cost < math.inf or point.cost == math.inf:
            self.best.move_to(end)

    def _refine(self, stop_rule: StopRule | None = None) -> None:
        """A poor fit is not worth many steps, unless it needs them where it is."""
        if self.best.score < math.inf and self.best.is_poor():
            before = self.best.point
            self._descend(GENEROUS, stop_rule)
            if self.best.point is not before or self.limit:
                return
        self._descend(None, stop_rule)

    def _first_descent(self) -> None:
        if (taken := self.options.first_descent) is None:
            self._descend(GENEROUS, self._pause_the_first)
        else:
            self.best.move_to(taken.taken_from(self.start, self.monitor))
        point = self.best.point
        if point.status.success or self.limit or self.problem.model.tolerance is None:
            return
        # It may only have been short of steps.
        if point.cost == math.inf:
            self.best.move_to(replace(point, cost=self.problem.value(point.v)))
        elif point.status is PAUSED:
            return
        if not self.best.is_poor():
            self._descend(None, self._pause_the_first)

    def _attempts(self, ground: Ground) -> Iterator[Attempt]:
        seed = self.options.seed if self.options.may_draw else None
        whole = Routes(self.problem, self.start, self.best.movable, self.monitor)
        if ground.problem is self.problem:
            return whole.attempts(lambda: self.best.point, seed)
        heads = Routes(ground.problem, self.start, self.best.movable, self.monitor)
        return attempts_on_heads(heads, whole, self.best, seed)

    def _try(self, attempt: Attempt) -> None:
        for end in attempt.ends:
            if self.best.offer(end, attempt.draw):
                self._refine(pause_after(BRIEF_ITERATIONS))
            # Short horizons would only lead to the same place again.
            if self.limit or (self.best.is_at(end) and not self.best.is_poor()):
                break
        if self.best.standing() is not Standing.SETTLED:
            self.limit = self.limit or self.monitor.limit_reached()

    def _explore(self) -> None:
        """The grounds take turns, so that each gets the same share of the effort. However dear they
        are, a poor fit gets as many attempts as there are other routes from its start."""
        series = {ground: self._attempts(ground) for ground in grounds(self.problem)}
        spent, made, mark = dict.fromkeys(series, 0.0), 0, self.best.score
        fruitless: list[float] = []
        while series and not self.limit:
            ground = min(series, key=lambda each: spent[each] + each.seconds)
            most_attempts, most_seconds = PATIENCE[standing := self.best.standing()]
            is_owed = standing is Standing.POOR and made < len(ROUTES) - 1
            fruitless.append(ground.seconds)
            if not is_owed and (len(fruitless) > most_attempts or sum(fruitless) > most_seconds):
                return
            spent[ground], made = spent[ground] + ground.seconds, made + 1
            with allowing(ground.allowance):
                if (attempt := next(series[ground], None)) is None:
                    del series[ground]
                else:
                    self._try(attempt)
            if is_lower(self.problem, self.best.score, mark, CLEAR_GAIN):
                fruitless, mark = [], self.best.score

    def _try_filter_starts(self, *starts: FilterStart) -> None:
        if not self.problem.is_filtered:
            return
        routes = Routes(self.problem, self.start, self.best.movable, self.monitor)
        for start_from in starts:
            with allowing(GENEROUS):
                if not self.limit and (start := start_from(routes, self.best.point)):
                    self._try(Attempt(iter([fit_briefly(self.problem, start, self.monitor)])))

    def widely(self) -> None:
        self._first_descent()
        is_quick = len(self.monitor.history) <= EASY_ITERATIONS
        self._try_filter_starts(from_a_free_run, *WITH_THE_SAME_PARAMS)
        enough = (Standing.SETTLED, Standing.LIKELY) if is_quick else (Standing.SETTLED,)
        if not self.limit and self.best.standing() not in enough:
            first = self.best.point
            self._explore()
            if not self.best.is_at(first):
                self._try_filter_starts(*WITH_THE_SAME_PARAMS)
        if not self.limit and not self.best.point.status.success:
            self._refine()

    def locally(self) -> None:
        """Only an explosion calls for segments."""
        self._descend(None, self._pause_if_exploding)
        if self.best.point.status is PAUSED:
            if end := lengthened(self.problem, self.start, self.monitor):
                self.best.offer(end)
            self._descend(None)

    def result(self) -> Point:
        """A minimum stays one if the search for a better one is cut short."""
        point = self.best.point
        if self.limit is None:
            return point
        if not point.status.success or self.monitor.halt.is_set():
            return replace(point, status=self.limit)
        message = f"{point.status.message} A limit cut short the search for a better minimum."
        return replace(point, status=replace(point.status, message=message))


def search_minimum(
    problem: FitProblem, start: Point, options: FitOptions, monitor: Monitor
) -> Point:
    optimizer = options.optimizer
    if options.horizon != "auto":
        if options.first_descent is not None:
            return options.first_descent.taken_from(start, monitor)
        return fit_at_horizon(problem, start, optimizer, monitor, options.horizon)
    start = at_horizon(problem, start, None)
    if start.pinned.all() or optimizer.inexact:
        return minimise(problem, start, optimizer, monitor)
    search = _Search(problem, start, options, monitor)
    # An update that the user chose starts where they put it, and a large network is too dear.
    is_large = len(problem.unknowns.varied) > FEW_PARAMS
    try:
        search.locally() if isinstance(optimizer, FirstOrderMethod) or is_large else search.widely()
    except (KeyboardInterrupt, OutOfTime) as error:
        if monitor.best_so_far is not None and (latest := monitor.best_so_far())[0] is problem:
            search.best.offer(latest[1])
        if isinstance(error, KeyboardInterrupt):
            raise
        search.limit = monitor.out_of_time()
    finally:
        monitor.best_so_far = lambda: (problem, search.best.point)
    return search.result()
