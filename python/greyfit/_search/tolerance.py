"""The stage that tightens the tolerance where the derivatives need it.

Error control watches the states. Their derivatives are exact for the steps taken, but where a slow
drift sets off a fast event, as in a relaxation oscillation, they can be tens of percent from those
of the true solution. The standard errors would be too.
"""

from __future__ import annotations

import numpy as np

from greyfit._base.arrays import Array, Mask
from greyfit._cost.problem import FitProblem
from greyfit._cost.variants import with_tolerance
from greyfit._model.integrators import Tolerance
from greyfit._search.state import FitOptions, FitState, refit
from greyfit._solve.monitor import Monitor
from greyfit._solve.objective import FEW_PARAMS

# The check takes a looser tolerance, which costs less than an iteration. Its derivatives err
# several times as much as the fit's, so this mismatch leaves the fit's within about 1%.
LOOSER, MISMATCH = 10.0, 0.05
TIGHTER, TIGHTEST = 0.01, 1e-11
# A parameter with this share of the largest effect has next to none, and its derivative is noise.
NO_EFFECT = 1e-3


def effects_differ(own: Array, loose: Array) -> Mask:
    """The parameters are on the last axis."""
    sizes = own + NO_EFFECT * own.max(axis=-1, keepdims=True)
    return np.asarray((np.abs(loose - own) > MISMATCH * sizes).any(axis=-1))


def _derivatives_agree(problem: FitProblem, v: Array, tolerance: Tolerance) -> bool:
    own = problem.effects(v)
    loose = with_tolerance(problem, tolerance.scaled(LOOSER)).effects(v)
    return not effects_differ(own, loose)


def tighten_tolerance(state: FitState, options: FitOptions, monitor: Monitor) -> FitState:
    asked, n_params = state.problem.model.tolerance, len(state.problem.unknowns.varied)
    if asked is None or not 0 < n_params <= FEW_PARAMS:
        return state
    tolerance = asked
    while (
        state.can_continue()
        and not state.point.is_segmented()
        and TIGHTER * tolerance.rtol >= TIGHTEST
        and state.problem.may_hide_events(state.point.v)
        and not _derivatives_agree(state.problem, state.point.v, tolerance)
    ):
        tighter = tolerance.scaled(TIGHTER)
        refitted = refit(state, with_tolerance(state.problem, tighter), options, monitor)
        if not refitted.can_continue():
            break
        state, tolerance = refitted, tighter
    if tolerance is asked:
        return state
    return state.with_notes(
        f"The derivatives needed a tighter tolerance, so the model now has rtol={tolerance.rtol:g}."
    )
