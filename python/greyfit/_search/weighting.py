"""The stage of weights="auto": weigh each output by its own noise, until the two agree."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from greyfit._assess.uncertainty import root_mean_squares
from greyfit._base.arrays import Array
from greyfit._base.statistics import MEDIAN_SIZE
from greyfit._cost.scales import NOISELESS, output_spreads, typical_value_cost
from greyfit._cost.variants import with_noise, with_ridge_weight
from greyfit._search.state import FitOptions, FitState, refit
from greyfit._solve.monitor import Monitor

MAX_REWEIGHTS, SETTLED_WEIGHTS = 10, 0.01


def _noise(state: FitState) -> Array:
    """Of each output. Under a robust loss, outliers do not count."""
    errors = state.point.errors(state.problem)
    if state.problem.terms.loss.is_plain():
        return root_mean_squares(errors)
    columns = [np.abs(column[~np.isnan(column)]) for column in np.concatenate(errors).T]
    return np.array([np.median(sizes) / MEDIAN_SIZE if len(sizes) else np.nan for sizes in columns])


def weigh_outputs_by_noise(state: FitState, options: FitOptions, monitor: Monitor) -> FitState:
    if not options.auto_weights:
        return state
    floor = NOISELESS * output_spreads(state.problem.records)
    for _ in range(MAX_REWEIGHTS):
        if not state.can_continue():
            break
        problem = with_noise(state.problem, np.fmax(_noise(state), floor))
        new, old = ((each.terms.sqrt_weights or [])[0] for each in (problem, state.problem))
        if np.allclose(old / new, 1, rtol=SETTLED_WEIGHTS, atol=0):
            break
        if (penalty := problem.terms.quadratic) is not None and penalty.chosen_weight:
            # It was chosen against errors of the old size.
            growth = np.exp(np.mean(np.log(new / old))) ** 2
            problem = with_ridge_weight(problem, growth * penalty.chosen_weight)
        if state.point.segments is not None:
            segments = replace(state.point.segments, value_cost=typical_value_cost(problem))
            state = replace(state, point=replace(state.point, segments=segments))
        state = refit(state, problem, options, monitor)
    return state
