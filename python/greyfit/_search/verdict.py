"""The last stage: whether the fit succeeded, and what to tell the user."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from greyfit._assess.misfit import POOR_FIT
from greyfit._assess.quality import is_poor
from greyfit._assess.stability import assess_stability
from greyfit._base.errors import InputError, OutOfTime
from greyfit._engine.modes import aliasing_advice, may_alias
from greyfit._model.fitted import fitted_model, fitted_record
from greyfit._optimize.protocol import Status
from greyfit._search.horizon import is_rough
from greyfit._search.state import FitOptions, FitState
from greyfit._solve.monitor import Monitor

_KINKS = (
    "A filter's cost also jumps wherever an estimate passes a kink of the model, as of abs or "
    "np.maximum. If the model has such, this point may be as good as any near it. A long gap in "
    "the record of an unstable plant makes the cost rough too; split the record there."
)


def give_verdict(state: FitState, options: FitOptions, monitor: Monitor) -> FitState:
    """Past the deadline the optimizer's own words stand, and the warnings tell the rest. So they
    do if the model is too large to be diagnosed."""
    try:
        return state if monitor.is_late() else _verdict(state, options)
    except (OutOfTime, InputError):
        return state


def _verdict(state: FitState, options: FitOptions) -> FitState:
    problem, point = state.problem, state.point
    is_sum_of_squares = problem.terms.loss.squared and not problem.is_filtered
    if point.cost == 0 and is_sum_of_squares and not problem.terms.row_penalties:
        # No sum of squares is lower, whatever the gradient does.
        return _with_status(state, Status(True, "Converged: the cost is 0."))

    is_poor_fit = math.isfinite(point.cost) and is_poor(problem, point)
    state = _judged(state, options, is_poor_fit)
    if is_poor_fit or not state.point.status.success:
        state = state.with_notes(_lost_start(state), _seconds_by_default(state))
    if problem.is_filtered and state.can_continue() and not state.point.status.success:
        state = state.with_notes(_KINKS)
    if not is_poor_fit:
        return state
    status = state.point.status
    return _with_status(state, replace(status, message=f"{POOR_FIT}. {status.message}"))


def _judged(state: FitState, options: FitOptions, is_poor_fit: bool) -> FitState:
    """Where the gradient explodes, an optimizer's stall is no minimum."""
    problem, point, status = state.problem, state.point, state.point.status
    chose_segments = point.is_segmented() and options.horizon == "auto"
    if status.success:
        state = state.with_notes(_aliasing(state))
    if status.success and chose_segments:
        return state.with_notes(
            "A free run of this model cannot follow the whole record, so the cost belongs to "
            f"segments of {point.horizon()} steps, over which small errors stay small.",
            _integrators_fault(state),
        )
    # Over a fixed whole horizon, even a vanishing step may only mean a rough cost.
    is_plain_minimum = status.success and not status.stalled and not is_poor_fit
    if (status.success and point.is_segmented()) or (
        is_plain_minimum and (options.horizon == "auto" or not is_rough(problem, point))
    ):
        return state

    trouble = assess_stability(problem, point.v).trouble
    if not trouble:
        return state
    message = "No step lowers the cost." if status.success else status.message
    return _with_status(state, Status(False, f"{message} {trouble}"))


def _lost_start(state: FitState) -> str:
    """Why the user's own start was of no use, if the fit has only found another."""
    problem = state.problem
    if not math.isfinite(state.point.cost) or math.isfinite(problem.value(problem.start)):
        return ""
    trouble = assess_stability(problem, problem.start).trouble
    return f"At the starting values, the simulation fails. {trouble}"


def _seconds_by_default(state: FitState) -> str:
    """Rates that are meant per day are 86,400 times too fast for dates read as seconds."""
    record = next((each for each in state.problem.records if each.is_in_default_seconds), None)
    if record is None or state.problem.model.scheme is None:
        return ""
    return (
        f"The record's times or dates were read as seconds, and span {np.ptp(record.t):,.0f} s. "
        'If the model\'s rates are in another unit, read them with time_unit="day" or the like.'
    )


def _aliasing(state: FitState) -> str:
    """Of the first record."""
    problem, v = state.problem, state.point.v
    start, params = problem.engine.starts.at(v).states[0], problem.unknowns.record_params(v, 0)
    if not may_alias(problem.model, problem.records[0], start, params):
        return ""
    fitted = problem.unknowns_at(v)
    model, record = fitted_model(problem.model, fitted, list), problem.records[0]
    return aliasing_advice(model, fitted_record(record, fitted, 0))


def _integrators_fault(state: FitState) -> str:
    """Words for it, if the integrator is what keeps a free run from following the first record."""
    problem, v = state.problem, state.point.v
    if problem.model.scheme is None:
        return ""
    found = problem.run_at(v).breakdown(0, problem.engine.trajectory(v, 0)[0])
    return "" if found is None or found.is_the_models else found.message


def _with_status(state: FitState, status: Status) -> FitState:
    return replace(state, point=replace(state.point, status=status))
