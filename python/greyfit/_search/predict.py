"""Simulate a fitted model, from the initial states that the fit found and with its bands."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from greyfit._assess.bands import half_widths
from greyfit._assess.simulation import Simulation
from greyfit._base.arrays import Array
from greyfit._model.param import Param
from greyfit._model.record import Record
from greyfit._search.outcome import FitOutcome
from greyfit._search.simulate import simulate


def _record_number(outcome: FitOutcome, record: Record) -> int | None:
    """Which record of the fit this is, if any."""
    solution = outcome.solution
    same = [fitted is record for fitted in solution.problem.records] if solution else []
    if not any(same) and (record.x0 is None or solution is None):
        same = [fingerprint == record.fingerprint for fingerprint in outcome.fingerprints()]
    return same.index(True) if any(same) else None


def _starts_as_the_only_record(outcome: FitOutcome, record: Record) -> bool:
    """The fitted model has that record's initial state, so no search for it is needed."""
    return len(outcome.unknowns.x0) == 1 and record.x0 is None


def _fitted_x0(outcome: FitOutcome, record: Record) -> Param | None:
    number = (
        None if _starts_as_the_only_record(outcome, record) else _record_number(outcome, record)
    )
    return None if number is None else outcome.unknowns.x0[number]


def _half_widths(outcome: FitOutcome, run: Simulation, level: float, noise: bool) -> Array:
    record, uncertainty = run.record, outcome.uncertainty()
    number = 0 if _starts_as_the_only_record(outcome, record) else _record_number(outcome, record)
    places = None if number is None else outcome.unknowns.x0_places[number]
    own = _record_number(outcome, record) if uncertainty.row_noise else None
    x0 = run.states[0]
    return half_widths(run.model, record, x0, uncertainty, places, run.warmup, level, noise, own)


def simulate_fitted(
    outcome: FitOutcome, records: Sequence[Record], warmup: int
) -> list[Simulation]:
    known_x0 = partial(_fitted_x0, outcome)
    runs = simulate(outcome.model, records, warmup, known_x0, outcome.summary.weights)
    return [replace(run, half_widths=partial(_half_widths, outcome, run)) for run in runs]


def as_fitted(outcome: FitOutcome, number: int, warmup: int) -> Simulation:
    """One of the fit's records. Without a warm-up, on the segments that the cost belongs to."""
    solution = outcome.solution_for("a plot without data=")
    record = solution.problem.records[number]
    if warmup or not solution.point.is_segmented():
        return simulate_fitted(outcome, [record], warmup)[0]
    outputs = solution.point.outputs(solution.problem)[number]
    return Simulation(outcome.model, record, np.empty((len(record), 0)), outputs)
