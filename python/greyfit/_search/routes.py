"""The ways from a start to a minimum, and the order in which a search tries them."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from greyfit._base.arrays import Mask
from greyfit._cost.problem import FitProblem
from greyfit._cost.variants import one_step_ahead, without_filter
from greyfit._search.draws import Draws
from greyfit._search.horizon import fit_briefly, lengthened
from greyfit._search.incumbent import Incumbent
from greyfit._search.levels import Levels
from greyfit._search.ranking import SAME_MINIMUM, is_lower
from greyfit._solve.monitor import Monitor
from greyfit._solve.point import Point


@dataclass(frozen=True)
class Route:
    # Whether the values keep their signs, and move by their logarithms.
    by_decades: bool
    # Whether it uses short horizons: one step first, and segments last. A filter
    # shortens its own horizon if it trusts the measurements.
    by_horizons: bool


# The likeliest first. The last one is the first descent's.
ROUTES = Route(True, True), Route(True, False), Route(False, True), Route(False, False)
# The standard deviations of the draws, in turn.
DECADES = 1.0, 0.5, 2.0, 1.0, 0.5, 3.0, 2.0
# One draw in so many is around the best point, which finds sizes that are many decades off.
AROUND_THE_BEST = 3


class Attempt(NamedTuple):
    # Its descents run as these are asked for.
    ends: Iterator[Point]
    # None from the user's own start.
    draw: int | None = None


class Routes:
    def __init__(self, problem: FitProblem, start: Point, movable: Mask, monitor: Monitor) -> None:
        self.problem, self.start, self.movable, self.monitor = problem, start, movable, monitor
        self.one_step_costs: list[float] = []

    @cached_property
    def one_step(self) -> FitProblem | None:
        return None if self.problem.is_filtered else one_step_ahead(self.problem)

    @cached_property
    def levels(self) -> Levels:
        return Levels(self.problem)

    def onward(self, start: Point) -> Iterator[Point]:
        yield fit_briefly(self.problem, start, self.monitor)
        if end := lengthened(self.problem, start, self.monitor):
            yield end

    def follow(self, route: Route, start: Point) -> Iterator[Point]:
        if route.by_decades:
            start = replace(start, by_decades=self.movable)
        if self.problem.is_filtered:
            levels = self.levels
            guess = levels.quiet if route.by_decades else levels.guessed
            start = replace(start, v=(levels.trusting if route.by_horizons else guess)(start.v))
        if not route.by_horizons:
            yield fit_briefly(self.problem, start, self.monitor)
            return
        if self.one_step is not None:
            end = fit_briefly(self.one_step, start, self.monitor)
            if any(math.isclose(end.cost, c, rel_tol=SAME_MINIMUM) for c in self.one_step_costs):
                return
            self.one_step_costs += [end.cost] * math.isfinite(end.cost)
            start = replace(end, cost=math.inf)
        yield from self.onward(start)

    def attempts(self, best: Callable[[], Point], seed: int | None) -> Iterator[Attempt]:
        """From the start by each route, and then from draws, unless there is no seed."""
        own = self._own_attempts(best, seed)
        if not self.problem.is_filtered:
            return own
        turns = itertools.zip_longest(own, self._by_simulation_error(seed))
        return filter(None, itertools.chain.from_iterable(turns))

    def without_filter(self, problem: FitProblem) -> Routes:
        kept = ~problem.unknowns.is_level
        origin = Point(self.start.v[kept], self.start.pinned[kept])
        return Routes(without_filter(problem), origin, self.movable[kept], self.monitor.quiet())

    def with_levels(self, plain: Point) -> Point:
        v = self.start.v.copy()
        v[~self.problem.unknowns.is_level] = plain.v
        return replace(self.start, v=v)

    def _by_simulation_error(self, seed: int | None) -> Iterator[Attempt]:
        """Far off, a filter may blame all on the disturbances, where a free run must explain the
        data. So each new best fit without the filter is a start with it."""
        plain = self.without_filter(self.problem)
        best = Incumbent(plain.problem, plain.start, plain.movable)

        def promoted(ends: Iterator[Point]) -> Iterator[Point]:
            before = best.score
            for end in ends:
                best.offer(end)
            if is_lower(plain.problem, best.score, before, SAME_MINIMUM):
                yield from self.follow(ROUTES[-1], self.with_levels(best.point))

        return (Attempt(promoted(ends)) for ends, _ in plain.attempts(lambda: best.point, seed))

    def _own_attempts(self, best: Callable[[], Point], seed: int | None) -> Iterator[Attempt]:
        start, movable = self.start, self.movable
        for route in ROUTES[:-1] if movable.any() else ROUTES[:1]:
            yield Attempt(self.follow(route, start))
        if seed is None or not movable.any():
            return
        draws = Draws(movable, seed)
        turns = zip(itertools.cycle(ROUTES), itertools.cycle(DECADES))
        for number, (route, decades) in enumerate(turns, 1):
            centre = start.v
            if number % AROUND_THE_BEST == 0:
                centre = np.where(movable, np.copysign(best().v, start.v), start.v)
            screen = (self.one_step if route.by_horizons else None) or self.problem
            v = draws.best_around(screen, centre, decades, flips=not route.by_decades)
            yield Attempt(self.follow(route, replace(start, v=v)), number)


def attempts_on_heads(
    heads: Routes, whole: Routes, rival: Incumbent, seed: int | None
) -> Iterator[Attempt]:
    """Each new best fit of the records' first rows is a start for the whole records. It must also
    beat what the best fit of those can do there."""
    best = Incumbent(heads.problem, heads.start, heads.movable)
    if not rival.is_poor() and not rival.point.is_segmented():
        best.offer(fit_briefly(heads.problem, replace(rival.point, cost=math.inf), heads.monitor))

    def promoted(ends: Iterator[Point], draw: int | None) -> Iterator[Point]:
        for end in ends:
            before = best.score
            best.offer(end)
            if best.is_poor() or not best.is_at(end):
                continue
            if is_lower(heads.problem, best.score, before, SAME_MINIMUM):
                yield from whole.onward(replace(whole.start, v=end.v))
            elif draw is not None and not rival.is_poor():
                rival.finders.add(draw)
            return

    for ends, draw in heads.attempts(lambda: best.point, seed):
        yield Attempt(promoted(ends, draw), draw)
