"""How far the integrator's step size moves the estimates."""

from __future__ import annotations

import numpy as np

from greyfit._descent import Point
from greyfit._optimize.objective import MAX_GAUSS_NEWTON
from greyfit._problem import Problem

# The step size may move an estimate by this share of its standard error, or of its value.
BIAS_IN_ERRORS, BIAS_IN_VALUES = 0.1, 1e-7


def step_size_bias(problem: Problem, finer: Problem, point: Point) -> tuple[float, str]:
    """The largest move of a Gauss-Newton step on `finer`, in units of what is allowed, and the
    name of the unknown that makes it."""
    if not 0 < len(point.v) <= MAX_GAUSS_NEWTON:
        return 0.0, ""
    objective = point.objective(problem)
    w = objective.start
    here, there = objective.quadratic(w), point.objective(finer).quadratic(w)
    if not (here.is_finite() and there.is_finite()):
        return 0.0, ""
    curvature = here.diagonal()
    free = (objective.lower < w) & (w < objective.upper) & (curvature > 0)
    damping = np.where(free, 1e-10 * curvature, 1.0)
    shift = np.abs(here.solve(there.gradient - here.gradient, damping, free))
    variance = 2 * abs(here.cost) / max(objective.n_measured - len(w), 1)
    errors = np.sqrt(variance * here.solve(np.eye(len(w)), damping, free).diagonal())
    # A value near zero is measured against the effect of the others.
    sizes = np.where(objective.log, 1.0, np.abs(w))
    sizes = np.maximum(sizes, np.sqrt(np.max(curvature * sizes**2) / curvature))
    allowed = np.maximum(BIAS_IN_ERRORS * errors, BIAS_IN_VALUES * sizes)
    ratios = np.nan_to_num(np.where(free, shift / allowed, 0.0))
    return float(ratios.max()), problem.names[int(ratios.argmax())]
