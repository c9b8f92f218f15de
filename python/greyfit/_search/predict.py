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
from greyfit._model.fitted import fitted_record
from greyfit._model.record import Record
from greyfit._search.outcome import FitOutcome
from greyfit._search.simulate import simulate


def _record_number(outcome: FitOutcome, record: Record) -> int | None:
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
    number = (
        None if _starts_as_the_only_record(outcome, record) else _record_number(outcome, record)
    )
    return record if number is None else fitted_record(record, outcome.unknowns, number)


def _half_widths(outcome: FitOutcome, run: Simulation, level: float, noise: bool) -> Array:
    record, uncertainty = run.record, outcome.uncertainty()
    number = 0 if _starts_as_the_only_record(outcome, record) else _record_number(outcome, record)
    own = _record_number(outcome, record) if uncertainty.row_noise else None
    levels = uncertainty.noise if own is None else uncertainty.row_noise[own]
    return half_widths(run, outcome.unknowns, uncertainty, number, level, levels * noise)


def simulate_fitted(
    outcome: FitOutcome, records: Sequence[Record], warmup: int
) -> list[Simulation]:
    for name, param in outcome.model.physical_params.items():
        was_given = outcome.unknowns.named[name].fixed.all() and not param.fixed.all()
        if was_given and any(name not in record.params for record in records):
            warn(
                f"Every record of the fit gave {name}, but this one does not, so it takes the "
                f"model's starting value of {param.value}. Give it as "
                f"Data(..., params={{{name!r}: ...}})"
            )
    with_values = partial(_with_fitted_values, outcome)
    runs = simulate(outcome.model, records, warmup, with_values, outcome.summary.weights)
    return [replace(run, half_widths=partial(_half_widths, outcome, run)) for run in runs]


def as_fitted(outcome: FitOutcome, number: int, warmup: int) -> Simulation:
    """One of the fit's records. Without a warm-up, on the segments that the cost belongs to."""
    solution = outcome.solution_for("a plot without data=")
    record = solution.problem.records[number]
    if warmup or not solution.point.is_segmented():
        return simulate_fitted(outcome, [record], warmup)[0]
    outputs = solution.point.outputs(solution.problem)[number]
    return Simulation(outcome.model, record, np.empty((len(record), 0)), outputs)
