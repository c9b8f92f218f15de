"""Estimate the states of a record, or predict it, after a fit with process noise."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from greyfit._assess.bands import principal_moves, undetermined_moves
from greyfit._assess.innovations import SURPRISE
from greyfit._assess.simulation import Simulation
from greyfit._base.arrays import Array, first_where, not_finite
from greyfit._base.errors import InputError, warn
from greyfit._base.statistics import t_quantile
from greyfit._cost.checks import check_for_simulation
from greyfit._engine.estimates import Estimates, FilterRun
from greyfit._model.record import Record
from greyfit._search.as_fitted import filter_run, record_number, started_as_fitted
from greyfit._search.outcome import FitOutcome

# Slopes are differences over these shares of a standard error, and of an undetermined value. A
# longer move could make the model diverge, and a shorter one would drown in the integrator's error.
SHARE_OF_ERROR, SHARE_OF_SIZE = 0.1, 0.01
# A surprise within so many rows is blamed on the start.
FIRST_ROWS = 10


def _means(estimates: Estimates) -> Array:
    return np.hstack([estimates.states, estimates.outputs])


@dataclass(frozen=True, eq=False)
class _Forecast:
    outcome: FitOutcome
    record: Record
    run: FilterRun
    steps: int

    @cached_property
    def estimates(self) -> Estimates:
        return self.run.estimates(self.steps)

    def _room(self, move: Array) -> float:
        """The multiple of it that the bounds allow."""
        vector, moved = self.run.unknowns.vector, move != 0
        ends = np.where(move > 0, vector.max, vector.min)
        return float(np.min((ends - vector.value)[moved] / move[moved], initial=np.inf))

    def _slopes(self, move: Array, share: float) -> Array:
        """Of the states and the outputs. `share` may be negative."""
        vector = self.run.unknowns.vector
        run = replace(self.run, v=np.clip(vector.value + share * move, vector.min, vector.max))
        return (_means(run.estimates(self.steps)) - _means(self.estimates)) / share

    @cached_property
    @np.errstate(all="ignore")
    def _variances(self) -> list[Array]:
        """Of the states and of the outputs: the filter's own, and that from the fit's errors. It is
        infinite where those reach a diverging run, or where an undetermined value matters."""
        outcome, own = self.outcome, self.estimates
        variances = np.hstack([own.state_variances, own.output_variances])
        number, covariance = record_number(outcome, self.record), outcome.uncertainty().covariance
        fit = self.run.unknowns, outcome.unknowns, covariance, number
        for move in principal_moves(*fit):
            slopes = self._slopes(max(move, -move, key=self._room), SHARE_OF_ERROR)
            variances += np.where(np.isnan(slopes), np.inf, slopes**2)
        for move in undetermined_moves(*fit):
            # A difference to one side would take the bend of a valley for a slope.
            if (share := min(SHARE_OF_SIZE, self._room(move), self._room(-move))) > 0:
                slopes = (self._slopes(move, share) + self._slopes(move, -share)) / 2
                variances[~(slopes**2 <= variances)] = np.inf
        return np.split(variances, [own.states.shape[1]], axis=1)

    def _quantile(self, level: float) -> float:
        return t_quantile(level, self.outcome.uncertainty().covariance.degrees_of_freedom)

    def state_half_widths(self, level: float) -> Array:
        return np.asarray(self._quantile(level) * np.sqrt(self._variances[0]))

    def half_widths(self, level: float, noise: bool) -> Array:
        levels, weights = self.outcome.noise() * noise, self.run.sqrt_weights
        if weights is not None:
            levels = levels / np.where(weights > 0, weights, 1.0)
        return np.asarray(self._quantile(level) * np.sqrt(self._variances[1] + levels**2))


def forecast(outcome: FitOutcome, record: Record, steps: int) -> Simulation:
    """From the measurements up to so many rows before each; zero is the filter's own estimate."""
    if outcome.unknowns.model.noise is None:
        raise InputError(
            "filter and predict need a fit with process_noise=. Without disturbances, measurements "
            "cannot improve on a free run: use result.simulate(data, warmup=n)"
        )
    check_for_simulation(outcome.model, record)
    run = filter_run(outcome, record, started_as_fitted(outcome, record), is_unsure=True)
    found = _Forecast(outcome, record, run, steps)
    if (lost := first_where(found.estimates.states, not_finite)) is not None:
        warn(
            f"The estimate of state {outcome.model.states[lost[1]]} stops being finite at row "
            f"{lost[0]}. Check the record's units and its initial state."
        )
    innovations = run.innovations()
    surprise = np.nanmax(np.abs(innovations[:FIRST_ROWS]), initial=0.0)
    if lost is None and surprise > SURPRISE and record_number(outcome, record) is None:
        warn(
            f"A first measurement is {surprise:.3g} deviations from what the filter expects, so "
            "its estimates may stay wrong for long, with bands that are too narrow. Give the "
            "record an x0 that is nearer."
        )
    return Simulation(
        outcome.model,
        record,
        found.estimates.states.copy(),
        found.estimates.outputs.copy(),
        half_widths=found.half_widths,
        state_half_widths=found.state_half_widths,
        innovations=innovations,
        kind=f"{steps:,} step{'s' * (steps > 1)} ahead" if steps else "filtered",
        steps_ahead=steps,
        has_failed=not outcome.summary.success,
    )
