"""The stage of weights="auto": weigh each output by its own noise, until the two agree."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from greyfit._assess.uncertainty import root_mean_squares
from greyfit._base.arrays import Array
from greyfit._base.statistics import MEDIAN_SIZE
from greyfit._cost.scales import NOISELESS, output_spreads, typical_value_cost
from greyfit._cost.variants import with_noise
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
    previous = output_spreads(state.problem.records)
    floor = NOISELESS * previous
    for _ in range(MAX_REWEIGHTS):
        if not state.can_continue():
            break
        noise = np.fmax(_noise(state), floor)
        if np.allclose(noise, previous, rtol=SETTLED_WEIGHTS, atol=0):
            break
        problem, previous = with_noise(state.problem, noise), noise
        if state.point.segments is not None:
            segments = replace(state.point.segments, value_cost=typical_value_cost(problem))
            state = replace(state, point=replace(state.point, segments=segments))
        state = refit(state, problem, options, monitor)
    return state
