"""Further starts for a filter's fit, each made from the best point so far.

A filter's false minima may leave white innovations too, so no sign would call for a wider search.
Each function here leads out of one kind, or gives None if the best point is not of that kind.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace
from typing import TypeAlias

import numpy as np

from greyfit._assess.innovations import rows_to_last_surprise
from greyfit._assess.quality import is_poor
from greyfit._cost.variants import head_of, on_rows, without_filter
from greyfit._search.effort import HEAD_ROWS
from greyfit._search.horizon import fit_briefly
from greyfit._search.routes import ROUTES, Routes
from greyfit._solve.point import Point

FilterStart: TypeAlias = Callable[[Routes, Point], Point | None]

# Parameters that differ by less than this share lie in one valley.
APART = 0.2


def from_a_free_run(routes: Routes, best: Point) -> Point | None:
    """With enough levels, a filter can blame even the inputs' effect on white noise. So this has
    little process noise, and the values of the first good fit without any, or else the user's."""
    unknowns = routes.problem.unknowns
    plain = routes.without_filter(head_of(routes.problem, HEAD_ROWS))
    ends = (end for route in ROUTES[::-1] for end in plain.follow(route, plain.start))
    good = (end for end in ends if not is_poor(plain.problem, end))
    start = routes.with_levels(next(good, plain.start))
    is_apart = abs(start.v - best.v) > APART * np.maximum(abs(start.v), abs(best.v))
    if not (is_apart & ~unknowns.is_level)[: unknowns.n_params].any():
        return None
    return replace(start, v=routes.levels.quiet(start.v))


def from_the_first_values(routes: Routes, best: Point) -> Point | None:
    """An initial state can excuse any error by lying where the model is unstable, since the lead-in
    gives it a huge covariance there. Such a state goes back to the user's guess, and from there
    onto its record's first values by least squares."""
    problem, unknowns = routes.problem, routes.problem.unknowns
    if not unknowns.free_states:
        return None
    rows = rows_to_last_surprise(problem, best.v)
    is_astray = np.isin(np.arange(unknowns.size), unknowns.x0_places[rows > 0]) & ~best.pinned
    if not is_astray.any():
        return None
    v, kept = np.where(is_astray, routes.start.v, best.v), ~unknowns.is_level
    plain = on_rows(without_filter(problem), [(0, max(count, 1), None) for count in rows])
    v[kept] = fit_briefly(plain, Point(v[kept], ~is_astray[kept]), routes.monitor.quiet()).v
    return replace(best, v=v, cost=math.inf)


def with_noise_on_the_states(routes: Routes, best: Point) -> Point:
    return replace(best, v=routes.levels.trusting(best.v), cost=math.inf)


def with_noise_on_the_outputs(routes: Routes, best: Point) -> Point:
    return replace(best, v=routes.levels.quiet(best.v), cost=math.inf)


# These keep the model's parameters, and so are due again whenever the best of those change.
WITH_THE_SAME_PARAMS = from_the_first_values, with_noise_on_the_states, with_noise_on_the_outputs
