"""Many independent fits of one model."""

from __future__ import annotations

from dataclasses import replace

from greyfit._base.arrays import Array
from greyfit._base.executors import ExecutorLike, run_in_order
from greyfit._cost.checks import check_measured
from greyfit._cost.define import ProblemDefinition
from greyfit._cost.weights import read_sqrt_weights
from greyfit._model.record import Record
from greyfit._search.fit import run_fit
from greyfit._search.outcome import FitOutcome
from greyfit._search.state import FitOptions
from greyfit._solve.monitor import Monitor


def _fit_one(
    shared: tuple[ProblemDefinition, FitOptions, Monitor],
    item: tuple[list[Record], list[Array] | None],
) -> FitOutcome:
    (definition, options, limits), (records, sqrt_weights) = shared, item
    monitor = Monitor(limits.max_iter, limits.max_time)
    monitor.halt = limits.halt
    terms = replace(definition.terms, sqrt_weights=sqrt_weights)
    return run_fit(replace(definition, records=records, terms=terms), options, monitor)


def run_fits(
    definition: ProblemDefinition,
    data_sets: list[list[Record]],
    weights: object,
    options: FitOptions,
    limits: Monitor,
    executor: ExecutorLike | None,
) -> list[FitOutcome]:
    """`definition` covers the records of all data sets, so a bad one stops the run before it
    starts. The `limits` are for each fit."""
    for index, records in enumerate(data_sets):
        check_measured(records, f" in data set {index}")
    for record in definition.records:
        definition.model.initial_state(record)
    items = [(records, read_sqrt_weights(weights, records)) for records in data_sets]
    shared = replace(definition, records=()), options, limits
    return run_in_order(_fit_one, shared, items, executor, limits.halt, limits.progress, "fits")
