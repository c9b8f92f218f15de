"""Make sure, at a fit's solution, that the integrator's step size does not bias the estimates."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from greyfit._cost.problem import FitProblem
from greyfit._cost.variants import with_substeps
from greyfit._engine.substeps import choose_substeps, substep_limit, unmet_message
from greyfit._model.integrators import METHODS
from greyfit._search.state import FitOptions, FitState, refit
from greyfit._solve.monitor import Monitor
from greyfit._solve.objective import MAX_GAUSS_NEWTON
from greyfit._solve.point import Point

# The step size may move an estimate by this share of its standard error, or of its value.
BIAS_IN_ERRORS, BIAS_IN_VALUES = 0.2, 1e-7
MAX_REFINEMENTS = 4
# Up to this many operations a simulation, the substeps are made fine whether or not it shows.
CHEAP_WORK = 3e6


def _shift(problem: FitProblem, other: FitProblem, point: Point) -> tuple[float, str]:
    """The largest move of a Gauss-Newton step on `other`, in units of what is allowed, and the
    name of the unknown that makes it."""
    count = len(point.v) if point.segments is None else problem.unknowns.n_params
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
    errors = np.sqrt(2 * abs(point.reduced_cost(problem)) * solved.diagonal()[:count])
    # A value near zero is measured against the effect of the others.
    sizes, curvature = np.where(objective.log, 1.0, np.abs(w))[:count], curvature[:count]
    sizes = np.maximum(sizes, np.sqrt(np.max(curvature * sizes**2) / curvature))
    allowed = np.maximum(BIAS_IN_ERRORS * errors, BIAS_IN_VALUES * sizes)
    ratios = np.nan_to_num(np.where(free[:count], np.abs(solved[:count, -1]) / allowed, 0.0))
    return float(ratios.max()), problem.unknowns.names[int(ratios.argmax())]


def refine_substeps(state: FitState, options: FitOptions, monitor: Monitor) -> FitState:
    """Refit with more substeps until there are enough, or note that there never are."""
    model = state.problem.model
    if model.scheme is None or not model.auto_substeps or not state.can_continue():
        return state
    order, substeps = METHODS[model.scheme.method].order, model.scheme.substeps
    limit = substep_limit(model, state.problem.records[0].n_inputs)
    expected, name, unmet, accepted = None, "", None, 0.0

    def shift_with(count: int) -> tuple[float, str]:
        return _shift(state.problem, with_substeps(state.problem, count), state.point)

    for refinement in range(MAX_REFINEMENTS + 1):
        wanted, bias = substeps, 0.0
        if expected is None:
            chosen, unmet = choose_substeps(*state.problem.fitted(state.point.v), CHEAP_WORK)
            assert chosen.scheme is not None
            wanted, accepted = chosen.scheme.substeps, chosen.accepted_error
        if wanted == substeps and state.point.status.success:
            # Half the substeps cost a quarter of twice as many. If they miss by just what the
            # method's order predicts, the order holds, and so does the prediction for these.
            coarse = shift_with(substeps // 2)[0] if expected else math.inf
            if expected and expected / 2 <= coarse / (2**order - 1) <= min(2 * expected, 1):
                break
            bias, name = shift_with(2 * substeps)
            if bias > 1:
                wanted = min(substeps * 2 ** math.ceil(min(math.log2(bias) / order, 3)), limit)
                expected = bias * (substeps / wanted) ** order
        if wanted <= substeps or refinement == MAX_REFINEMENTS:
            break
        substeps = wanted
        state = refit(state, with_substeps(state.problem, substeps), options, monitor)
        if state.point.status.hit_limit:
            return state
    model = replace(state.problem.model, accepted_error=accepted)
    state = replace(state, problem=replace(state.problem, model=model))
    if unmet is not None and math.isfinite(unmet):
        first = state.problem.fitted(state.point.v)[1][0]
        return state.with_notes(unmet_message(model, first, unmet))
    if bias > 1 or wanted > substeps:
        return state.with_notes(
            f"The step size may bias the estimates: more than {substeps} substeps would still "
            f"move {name or 'them'}. Give substeps as a larger number to see how far."
        )
    return state
