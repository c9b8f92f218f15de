"""Whether it is the model or the integrator that makes a simulation stop being finite."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

import greyfit._core as core
from greyfit._base.arrays import Array, first_where, not_finite
from greyfit._engine.kalman import lower_triangle, symmetric
from greyfit._engine.layout import attach, core_vector, plan_stage
from greyfit._engine.locate import locate_failure
from greyfit._engine.stage import Stage
from greyfit._engine.start import InitialStates
from greyfit._model.integrators import Tolerance
from greyfit._model.record import Record
from greyfit._model.spec import ModelSpec
from greyfit._model.unknowns import Unknowns

_FIXED = "or give substeps as a number to take fixed steps"
_SHORTFALLS = {
    "step too small": "The steps that it needs no longer advance the time. Check the model for a "
    f"singularity there, {_FIXED}.",
    "too many steps": "It has used up its steps, 2 million and 2,000 for each row. Check the model "
    f"for a very fast oscillation, raise rtol or atol, {_FIXED}.",
    "chattering": "The model switches back and forth ever faster. Smooth the jump with np.tanh, "
    f"{_FIXED}.",
    "too stiff": 'The model is stiff: leave out method, or use method="rosenbrock".',
}
# The causes with which the model's own solution ends.
_THE_MODELS = ("blow-up", "not finite")
# A variance that was this large in the row before a failure has caused it.
_OVERFLOWING = 1e100

# The cause, the row that was left, the fraction of the way to the next, on a timeline the time, a
# state and its value.
_Failure = tuple[str, int, float, float | None, int, float]


class StepCounts(NamedTuple):
    """The steps of a run under error control."""

    # Accepted: cheap ones over a whole interval, other explicit ones, and stiff ones.
    whole: int
    explicit: int
    stiff: int
    # For their error, or to end at a switch.
    refused: int
    # Jumps passed, and slides ended.
    switches: int


@dataclass(frozen=True)
class Breakdown:
    # The first row that is not finite, and the state to blame.
    row: int
    state: int
    # Whether the model's own solution ends there, and not just the integrator's.
    is_the_models: bool
    message: str


@dataclass(frozen=True, eq=False)
class Run:
    """A model on some records, at the values `v`."""

    model: ModelSpec
    records: Sequence[Record]
    unknowns: Unknowns
    v: Array

    @cached_property
    def _starts(self) -> InitialStates:
        return InitialStates(self.model, self.records, self.unknowns)

    @cached_property
    def _vector(self) -> Array:
        return core_vector(self._starts, self.v)

    def missing_start(self) -> str:
        """Words for it, if an initial state that follows from the parameters has no value."""
        if not self.unknowns.rules or not np.isfinite(self.v).all():
            return ""
        lost = first_where(self._starts.at(self.v)[0], not_finite)
        return "" if lost is None else self._starts.failure(self.v, lost[0])

    def _compiled(self, model: ModelSpec) -> tuple[Stage, core.Problem]:
        stage = plan_stage(model, self.records, self.unknowns)
        return stage, attach(stage, self.records, self.unknowns)[0]

    def shortfall(self) -> str:
        """Words for it, if a run ends whose true solution may go on: for want of a start, or
        because error control gives up."""
        if (missing := self.missing_start()) or self.model.tolerance is None:
            return missing
        _, kernels = self._compiled(self.model)
        for record in range(len(self.records)):
            _, failure = kernels.account(record, self._vector) or (None, None)
            if failure is not None and failure[0] not in _THE_MODELS:
                return self._shortfall_message(record, failure)
        return ""

    def breakdown(self, record: int, states: Array) -> Breakdown | None:
        """`states` are the record's, as simulated. None if all is finite, or if fixed steps
        escape where the model does too."""
        return self._of_the_states(record, states) or self._of_the_covariance(record)

    def _of_the_covariance(self, record: int) -> Breakdown | None:
        """An unstable state's variance grows twice as fast as the state, and so overflows first."""
        if self.model.noise is None:
            return None
        (stage, kernels), data = self._compiled(self.model), self.records[record]
        n = len(self.model.states)
        carried = np.empty((len(data), n + stage.n_covariances))
        kernels.trajectory(record, self._vector, carried, np.empty(data.y.shape))
        if (end := first_where(carried, not_finite)) is None or end[0] == 0:
            return None
        variances: Array = np.array(symmetric(carried[end[0] - 1, n:].tolist(), n)).diagonal()
        if variances.max() < _OVERFLOWING:
            return None
        state = int(variances.argmax())
        message = (
            f"The filter's variance of state {self.model.states[state]} overflows by "
            f"t = {data.t[end[0]]:.6g}, since that state grows where no measurement holds it. "
            "Start from stable values, or split the record at a long gap."
        )
        return Breakdown(end[0], state, True, message)

    def _of_the_states(self, record: int, states: Array) -> Breakdown | None:
        scheme, escape = self.model.scheme, first_where(states, not_finite)
        if escape is not None and (missing := self._starts.failure(self.v, record)):
            return Breakdown(0, escape[1], False, missing)
        if scheme is None or escape is None:
            return None
        if scheme.tolerance is not None:
            return self._under_error_control(record, states)
        controlled = replace(scheme, method="auto", substeps=Tolerance())
        _, kernels = self._compiled(replace(self.model, scheme=controlled))
        account, (row, state) = kernels.account(record, self._vector), escape
        if account is None or (account[1] is not None and account[1][1] <= row):
            return None
        advice = "Leave out substeps and method, or take more substeps."
        if StepCounts(*account[0]).stiff and scheme.method != "rosenbrock":
            advice = (
                'The model is stiff: leave out substeps and method, or use method="rosenbrock".'
            )
        message = (
            f"State {self.model.states[state]} becomes {states[escape]} by "
            f"t = {self.records[record].t[row]:.6g}, but the blow-up is the integrator's own "
            f"({scheme.describe()}): under error control the solution is finite there. {advice}"
        )
        return Breakdown(row, state, False, message)

    def _under_error_control(self, record: int, states: Array) -> Breakdown | None:
        stage, kernels = self._compiled(self.model)
        account = kernels.account(record, self._vector)
        if account is None or account[1] is None:
            return None
        cause, row, _, _, state, _ = failure = account[1]
        place = self._place(record, failure)
        if cause == "blow-up":
            message = (
                f"The solution blows up at {place}. That is the model's own doing, and no step "
                "size would help. Start from calmer values, bound the parameters, or add a "
                "StateBarrier."
            )
        elif cause == "not finite":
            fault = locate_failure(
                stage, kernels, self._vector, (record, row), states[row], slope=False
            )
            message = (
                f"The right-hand side stops being finite at {place}, however short the step."
                f"{fault} Keep the argument in range, as with np.maximum(x, 0), or bound "
                "the parameters."
            )
        else:
            message = self._shortfall_message(record, failure)
        # On the way from t0, the row that is lost is the first.
        lost = row + int(np.isfinite(states[row]).all())
        n = len(self.model.states)
        if state >= n:
            state = lower_triangle(n)[state - n][0]
        return Breakdown(lost, state, cause in _THE_MODELS, message)

    def _place(self, record: int, failure: _Failure) -> str:
        _, row, fraction, time, state, value = failure
        if time is None:
            start, end = self.records[record].times_of(row, row + 2)
            time = start + fraction * (end - start)
        which, states = f" of record {record}" * (len(self.records) > 1), self.model.states
        what = f"state {states[state]}" if state < len(states) else "the filter's covariance"
        return f"t = {time:.6g}{which}, where {what} is {value:.6g}"

    def _shortfall_message(self, record: int, failure: _Failure) -> str:
        assert self.model.scheme is not None
        reason = _SHORTFALLS[failure[0]]
        if failure[0] == "too stiff" and self.model.scheme.method == "auto":
            reason = (
                "The model is stiff, and its Jacobian too large and dense for the stiff method."
            )
        place = self._place(record, failure)
        return f"The integrator cannot meet its tolerance beyond {place}. {reason}"
