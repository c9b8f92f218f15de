"""Estimate the states of a record, or predict it, after a fit with process noise."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from greyfit._assess.bands import principal_moves
from greyfit._assess.simulation import Simulation
from greyfit._base.arrays import Array, first_where, not_finite
from greyfit._base.errors import InputError, warn
from greyfit._base.statistics import t_quantile
from greyfit._cost.checks import check_for_simulation
from greyfit._engine.estimates import Estimates, FilterRun
from greyfit._model.record import Record
from greyfit._search.outcome import FitOutcome
from greyfit._search.predict import filter_run, record_number, started_as_fitted


@dataclass(frozen=True, eq=False)
class _Forecast:
    outcome: FitOutcome
    record: Record
    run: FilterRun
    steps: int

    @cached_property
    def estimates(self) -> Estimates:
        return self.run.estimates(self.steps)

    @cached_property
    def _variances(self) -> tuple[Array, Array]:
        """Of the states and of the outputs: the filter's own, and that from the fit's errors."""
        outcome, own = self.outcome, self.estimates
        states, outputs = own.state_variances.copy(), own.output_variances.copy()
        number, covariance = record_number(outcome, self.record), outcome.uncertainty().covariance
        for v in principal_moves(self.run.unknowns, outcome.unknowns, covariance, number):
            other = replace(self.run, v=v).estimates(self.steps)
            with np.errstate(all="ignore"):
                states += (other.states - own.states) ** 2
                outputs += (other.outputs - own.outputs) ** 2
        return states, outputs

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
    return Simulation(
        outcome.model,
        record,
        found.estimates.states.copy(),
        found.estimates.outputs.copy(),
        half_widths=found.half_widths,
        state_half_widths=found.state_half_widths,
        innovations=run.innovations(),
        kind=f"{steps:,} step{'s' * (steps > 1)} ahead" if steps else "filtered",
    )
