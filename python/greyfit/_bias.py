"""Make sure, at a fit's solution, that the integrator's step size does not bias the estimates."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from greyfit._descent import Point
from greyfit._integrate import METHODS
from greyfit._optimize.objective import MAX_GAUSS_NEWTON
from greyfit._problem import Problem
from greyfit._substeps import choose_substeps, substep_limit, unmet_message, with_substeps

# The step size may move an estimate by this share of its standard error, or of its value.
BIAS_IN_ERRORS, BIAS_IN_VALUES = 0.2, 1e-7
MAX_REFINEMENTS = 4
# Up to this many operations a simulation, the substeps are made fine whether or not it shows.
CHEAP_WORK = 3e6


def _shift(problem: Problem, other: Problem, point: Point) -> tuple[float, str]:
    """The largest move of a Gauss-Newton step on `other`, in units of what is allowed, and the
    name of the unknown that makes it."""
    count = len(point.v) if point.segments is None else problem._unknowns.n_params
    if not 0 < count <= MAX_GAUSS_NEWTON:
        return 0.0, ""
    objective = point.objective(problem)
    w = objective.start
    here, there = objective.quadratic(w), point.objective(other).quadratic(w)
    if not (here.is_finite() and there.is_finite()):
        return (math.inf if here.is_finite() else 0.0), ""
    curvature = here.diagonal()
    free = (objective.lower < w) & (w < objective.upper) & (curvature > 0)
    damping = np.where(free, 1e-10 * curvature, 1.0)
    solved = here.solve(
        np.column_stack([np.eye(len(w), count), there.gradient - here.gradient]), damping, free
    )
    errors = np.sqrt(2 * abs(point.merit(problem)) * solved.diagonal()[:count])
    # A value near zero is measured against the effect of the others.
    sizes, curvature = np.where(objective.log, 1.0, np.abs(w))[:count], curvature[:count]
    sizes = np.maximum(sizes, np.sqrt(np.max(curvature * sizes**2) / curvature))
    allowed = np.maximum(BIAS_IN_ERRORS * errors, BIAS_IN_VALUES * sizes)
    ratios = np.nan_to_num(np.where(free[:count], np.abs(solved[:count, -1]) / allowed, 0.0))
    return float(ratios.max()), problem.names[int(ratios.argmax())]


def refine_substeps(
    problem: Problem, point: Point, refit: Callable[[Problem], Point]
) -> tuple[Problem, str]:
    """The problem with enough substeps, and a note if there are never enough. `refit` optimises on
    a finer problem from where the search stands."""
    scheme = problem._model._scheme
    assert scheme is not None
    order, limit = (
        METHODS[scheme.method].order,
        substep_limit(problem._model, problem._records[0].u.shape[1]),
    )
    substeps, expected, name, unmet, accepted = scheme.substeps, None, "", None, 0.0

    def with_count(count: int) -> Problem:
        return problem._with_model(with_substeps(problem._model, count))

    for refinement in range(MAX_REFINEMENTS + 1):
        wanted, bias = substeps, 0.0
        if expected is None:
            chosen, unmet = choose_substeps(*problem._fitted(point.v), CHEAP_WORK)
            assert chosen._scheme is not None
            wanted, accepted = chosen._scheme.substeps, chosen._accepted_error
        if wanted == substeps and point.status.success:
            # Half the substeps cost a quarter of twice as many. If they miss by just what the
            # method's order predicts, the order holds, and so does the prediction for these.
            coarse = _shift(problem, with_count(substeps // 2), point)[0] if expected else math.inf
            if expected and expected / 2 <= coarse / (2**order - 1) <= min(2 * expected, 1):
                break
            bias, name = _shift(problem, with_count(2 * substeps), point)
            if bias > 1:
                wanted = min(substeps * 2 ** math.ceil(min(math.log2(bias) / order, 3)), limit)
                expected = bias * (substeps / wanted) ** order
        if wanted <= substeps or refinement == MAX_REFINEMENTS:
            break
        substeps, problem = wanted, with_count(wanted)
        point = refit(problem)
        if point.status.limited:
            return problem, ""
    problem = problem._copy()
    problem._model = problem._model._changed(accepted_error=accepted)
    if unmet is not None and math.isfinite(unmet):
        return problem, unmet_message(problem._model, problem._fitted(point.v)[1][0], unmet)
    if bias > 1 or wanted > substeps:
        return problem, (
            f"The step size may bias the estimates: more than {substeps} substeps would still "
            f"move {name or 'them'}. Give substeps as a larger number to see how far."
        )
    return problem, ""
