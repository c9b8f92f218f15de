"""Simulate a fitted model, from the initial states that the fit found and with its bands."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from greyfit._assess.bands import half_widths
from greyfit._assess.simulation import Simulation
from greyfit._base.arrays import Array
from greyfit._base.errors import warn
from greyfit._engine.estimates import FilterRun
from greyfit._model.fitted import fitted_record, typical_value
from greyfit._model.param import Param
from greyfit._model.record import Record
from greyfit._search.outcome import FitOutcome
from greyfit._search.simulate import simulate


def record_number(outcome: FitOutcome, record: Record) -> int | None:
    """Which record of the fit this is, if any."""
    solution = outcome.solution
    if solution is not None and id(record) in solution.numbers:
        return solution.numbers[id(record)]
    if record.x0 is not None and solution is not None:
        return None
    return outcome.numbers.get(record.fingerprint)


def _starts_as_the_only_record(outcome: FitOutcome, record: Record) -> bool:
    """The fitted model has that record's values, so no search for it is needed."""
    return outcome.unknowns.n_records == 1 and record.x0 is None


def _with_fitted_values(outcome: FitOutcome, record: Record) -> Record:
    number = None if _starts_as_the_only_record(outcome, record) else record_number(outcome, record)
    return record if number is None else fitted_record(record, outcome.unknowns, number)


def _warn_of_missing_values(outcome: FitOutcome, records: Sequence[Record]) -> None:
    for name, param in outcome.model.physical_params.items():
        was_given = outcome.unknowns.named[name].fixed.all() and not param.fixed.all()
        if was_given and any(name not in record.params for record in records):
            warn(
                f"Every record of the fit gave {name}, but this one does not, so it takes the "
                f"model's starting value of {param.value}. Give it as "
                f"Data(..., params={{{name!r}: ...}})"
            )


def started_as_fitted(outcome: FitOutcome, record: Record) -> Record:
    _warn_of_missing_values(outcome, [record])
    return _with_fitted_values(outcome, record)


def filter_run(
    outcome: FitOutcome, record: Record, started: Record, *, is_unsure: bool
) -> FilterRun:
    """The fit's filter on a record, which is `started` with the values that belong to it. If it
    `is_unsure`, a new record may start wherever the states have been, unless its start is known."""
    fitted, number = outcome.unknowns, record_number(outcome, record)
    noise, setting = fitted.model.noise, outcome.filter_setting()
    assert noise is not None and setting is not None
    levels = []
    for name in noise.names[: len(noise.states)]:
        declared, found = fitted.model.params[name], fitted.named[name]
        if declared.per_record:
            levels.append(typical_value(declared, found) if number is None else found.value[number])
        else:
            levels.append(found.value)
    sqrt_weights = None
    if number is not None and setting.sqrt_weights is not None:
        sqrt_weights = np.broadcast_to(setting.sqrt_weights[number], record.y.shape)
    model = outcome.model.with_noise(noise.states, list(map(Param, [*levels, *outcome.noise()])))
    if not started.n_outputs:
        started = replace(started, y=np.full((len(started), len(model.output_names)), np.nan))
    is_unknown = ~model.initial_state(started).values.fixed & (is_unsure and number is None)
    covariance = np.diag(np.where(is_unknown, setting.spreads**2, 0.0))
    return FilterRun(model, started, covariance, sqrt_weights)


def _half_widths(outcome: FitOutcome, run: Simulation, level: float, noise: bool) -> Array:
    record, uncertainty = run.record, outcome.uncertainty()
    number = 0 if _starts_as_the_only_record(outcome, record) else record_number(outcome, record)
    own = record_number(outcome, record) if uncertainty.row_noise else None
    levels = uncertainty.noise if own is None else uncertainty.row_noise[own]
    added = levels * noise
    if outcome.unknowns.model.noise is not None:
        # A free run misses all that the disturbances have done since its start.
        free = filter_run(outcome, record, run.started or record, is_unsure=False)
        added = np.sqrt(added**2 + free.estimates(len(record)).output_variances)
    return half_widths(run, outcome.unknowns, uncertainty, number, level, added)


def simulate_fitted(
    outcome: FitOutcome, records: Sequence[Record], warmup: int
) -> list[Simulation]:
    _warn_of_missing_values(outcome, records)
    with_values = partial(_with_fitted_values, outcome)
    runs = simulate(outcome.model, records, warmup, with_values, outcome.summary.weights)
    has_failed = not outcome.summary.success
    return [
        replace(run, half_widths=partial(_half_widths, outcome, run), has_failed=has_failed)
        for run in runs
    ]


def as_fitted(outcome: FitOutcome, number: int, warmup: int) -> Simulation:
    """One of the fit's records. Without a warm-up, on the segments that the cost belongs to."""
    solution = outcome.solution_for("a plot without data=")
    record = solution.problem.records[number]
    horizon = solution.point.horizon()
    if warmup or horizon is None:
        return simulate_fitted(outcome, [record], warmup)[0]
    states, outputs = solution.problem.engine.trajectory(solution.point.v, number)
    free = Simulation(
        outcome.model, record, states, outputs, has_failed=not outcome.summary.success
    )
    return replace(
        free,
        outputs=solution.point.outputs(solution.problem)[number],
        kind=f"segments of {horizon:,} step{'s' * (horizon > 1)}",
        horizon=horizon,
        free_run=free,
    )
