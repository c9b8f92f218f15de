"""Keep a penalty from wiping out a network before it has learned anything.

Its output is a product of weights, so near zero it gains less than any penalty charges, and zero is
a minimum. A descent that starts below the cost of zero can never end there.
"""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from greyfit._cost.problem import FitProblem
from greyfit._cost.scales import excess_cost
from greyfit._optimize.protocol import Status
from greyfit._search.horizon import PAUSED
from greyfit._solve.method_choice import default_optimizer
from greyfit._solve.minimise import minimise
from greyfit._solve.monitor import Iteration, Monitor
from greyfit._solve.point import Point

# The smooth fit ends once it has gained this share of the cost of zero, with the penalties paid, or
# after so many times the optimizer's patience.
CLEAR_GAIN, MAX_PATIENCES = 0.9, 4


def smooth_start(problem: FitProblem, start: Point, monitor: Monitor) -> Point:
    """After a fit without the sparsity, and without the ridge on a network that the user wrote."""
    terms, model, v = problem.terms, problem.model, start.v.copy()
    is_users = terms.is_black_box and model.learned is None and not model.matrix_sizes
    if terms.sparsity is None and not is_users:
        return start
    if terms.sparsity is not None:
        v[terms.sparsity.places] = 0.0
    # The way out of zero begins flat, so a small gain must not end the run.
    eased = replace(terms, sparsity=None, is_black_box=False)
    if is_users:
        if terms.quadratic is not None:
            v[terms.quadratic.places] = terms.quadratic.means
        places = [each.places for each in (terms.sparsity, terms.quadratic) if each is not None]
        eased = replace(
            eased, quadratic=None, own_weights=np.concatenate(places) if places else None
        )
    smooth = replace(problem, terms=eased)
    zero = problem.value(v)
    goal = zero - CLEAR_GAIN * excess_cost(problem, v, zero) if zero < math.inf else zero
    if start.is_segmented() or problem.value(start.v) < goal:
        return start

    def stop_rule(count: int, entry: Iteration, *_: object) -> Status | None:
        added = problem.penalised(entry.v, 0.0) - smooth.penalised(entry.v, 0.0)
        return PAUSED if entry.cost + added < goal else None

    method = default_optimizer(smooth)
    most = min(MAX_PATIENCES * method.patience, monitor.limits.max_iter)
    return replace(start, v=minimise(smooth, start, method, monitor.quiet(most), stop_rule).v)
