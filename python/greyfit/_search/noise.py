"""The search under a loss with parameters of the noise.

Such a cost does not show a wrong valley, since a larger noise explains any misfit. So least squares
finds the valley, and the likelihood is then minimised from there.
"""

from __future__ import annotations

from dataclasses import replace

from greyfit._cost.problem import FitProblem
from greyfit._cost.variants import least_squares_of
from greyfit._optimize.first_order import FirstOrderMethod
from greyfit._optimize.protocol import Optimizer
from greyfit._search.delay import fit_with_delays
from greyfit._search.horizon import BRIEF_ITERATIONS
from greyfit._search.state import Horizon
from greyfit._solve.minimise import default_optimizer, minimise
from greyfit._solve.monitor import Monitor
from greyfit._solve.point import Point

SAME_COST = 1e-8


def fit_with_noise_model(
    problem: FitProblem, start: Point, optimizer: Optimizer, monitor: Monitor, horizon: Horizon
) -> Point:
    """An update that the user chose starts where they put it."""
    is_as_asked = isinstance(optimizer, FirstOrderMethod) or monitor.max_iter == 0
    if is_as_asked or not problem.has_noise_model():
        return fit_with_delays(problem, start, optimizer, monitor, horizon)
    squares = least_squares_of(problem)
    method = default_optimizer(squares.unknowns, squares.terms)
    point = fit_with_delays(squares, start, method, monitor.quiet(monitor.max_iter), horizon)
    if point.segments is not None and point.is_segmented():
        # Twice a negative log-likelihood is the squares in units of their variance.
        value_cost = point.segments.value_cost / (point.reduced_cost(squares) or 1.0)
        point = replace(point, segments=replace(point.segments, value_cost=value_cost))
    point = minimise(problem, point, optimizer, monitor)
    if point.is_segmented():
        return point
    # Outliers, or noise that grows with the signal, may have led least squares astray.
    brief = monitor.quiet(min(BRIEF_ITERATIONS, monitor.max_iter))
    direct = minimise(problem, start, optimizer, brief)
    is_better = point.cost - direct.cost > SAME_COST * abs(direct.cost)
    return minimise(problem, direct, optimizer, monitor) if is_better else point
