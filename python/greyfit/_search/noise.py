"""The search under a loss with parameters of the noise.

Such a cost does not show a wrong valley, since a larger noise explains any misfit. So least squares
finds the valley, and the likelihood is then minimised from there.
"""

from __future__ import annotations

import math
from dataclasses import replace

from greyfit._cost.problem import FitProblem
from greyfit._cost.variants import least_squares_of
from greyfit._optimize.first_order import FirstOrderMethod
from greyfit._search.delay import fit_with_delays
from greyfit._search.horizon import BRIEF_ITERATIONS
from greyfit._search.ranking import is_lower
from greyfit._search.state import FitOptions
from greyfit._solve.method_choice import default_optimizer
from greyfit._solve.minimise import minimise
from greyfit._solve.monitor import Monitor
from greyfit._solve.point import Point

SAME_COST = 1e-8


def fit_with_noise_model(
    problem: FitProblem, start: Point, options: FitOptions, monitor: Monitor
) -> Point:
    """An update that the user chose starts where they put it."""
    optimizer, max_iter = options.optimizer, monitor.limits.max_iter
    is_as_asked = isinstance(optimizer, FirstOrderMethod) or max_iter == 0
    if is_as_asked or not problem.has_noise_model():
        return fit_with_delays(problem, start, options, monitor)
    squares = least_squares_of(problem)
    method = default_optimizer(squares)
    point = fit_with_delays(squares, start, replace(options, optimizer=method), monitor.quiet())
    if point.segments is not None and point.is_segmented():
        # Twice a negative log-likelihood is the squares in units of their variance.
        variance = point.cost / max(squares.count_measured(), 1)
        value_cost = point.segments.value_cost / (variance or 1.0)
        point = replace(point, segments=replace(point.segments, value_cost=value_cost))
    point = minimise(problem, replace(point, cost=math.inf), optimizer, monitor)
    if point.is_segmented() or monitor.is_late():
        return point
    # Outliers, or noise that grows with the signal, may have led least squares astray.
    brief = monitor.quiet(min(BRIEF_ITERATIONS, max_iter))
    direct = minimise(problem, start, optimizer, brief)
    is_better = is_lower(problem, direct.cost, point.cost, SAME_COST)
    return minimise(problem, direct, optimizer, monitor) if is_better else point
