"""Estimate the states of a record, or predict it, after a fit with process noise."""

from __future__ import annotations

from functools import partial

import numpy as np

from greyfit._assess.simulation import Simulation
from greyfit._base.arrays import Array, first_where, not_finite
from greyfit._base.errors import InputError, warn
from greyfit._base.statistics import t_quantile
from greyfit._cost.checks import check_for_simulation
from greyfit._model.record import Record
from greyfit._search.outcome import FitOutcome
from greyfit._search.predict import filter_run, started_as_fitted


def _half_widths(variances: Array, noises: Array, level: float, noise: bool) -> Array:
    return np.asarray(t_quantile(level, np.inf) * np.sqrt(variances + noise * noises))


def forecast(outcome: FitOutcome, record: Record, steps: int) -> Simulation:
    """From the measurements up to so many rows before each; zero is the filter's own estimate."""
    if outcome.unknowns.model.noise is None:
        raise InputError(
            "filter and predict need a fit with process_noise=. Without disturbances, measurements "
            "cannot improve on a free run: use result.simulate(data, warmup=n)"
        )
    check_for_simulation(outcome.model, record)
    run = filter_run(outcome, record, started_as_fitted(outcome, record), is_unsure=True)
    found = run.predicted(steps) if steps else run.filtered()
    if (lost := first_where(found.states, not_finite)) is not None:
        warn(
            f"The estimate of state {outcome.model.states[lost[1]]} stops being finite at row "
            f"{lost[0]}. Check the record's units and its initial state."
        )
    noises = np.array([run.model.params[name].value for name in run.model.level_names])
    noises = noises[-found.outputs.shape[1] :] ** 2
    if run.sqrt_weights is not None:
        noises = noises / np.where(run.sqrt_weights > 0, run.sqrt_weights**2, 1.0)
    return Simulation(
        outcome.model,
        record,
        found.states,
        found.outputs,
        half_widths=partial(_half_widths, found.output_variances, noises),
        state_variances=found.state_variances,
        innovations=run.innovations(),
        kind=f"{steps:,} step{'s' * (steps > 1)} ahead" if steps else "filtered",
    )
