"""Many independent fits of one model."""

from __future__ import annotations

from collections.abc import Sequence

from greyfit._base.arrays import Array
from greyfit._base.executors import ExecutorLike, run_in_order
from greyfit._cost.checks import check_measured
from greyfit._cost.define import ProblemDefinition, definition_on
from greyfit._cost.penalties import VectorPenalty
from greyfit._cost.terms import CostTerms
from greyfit._cost.weights import read_sqrt_weights
from greyfit._model.record import Record
from greyfit._model.spec import ModelSpec
from greyfit._search.fit import run_fit
from greyfit._search.outcome import FitOutcome
from greyfit._search.state import FitOptions
from greyfit._solve.monitor import Monitor


def _fit_one(
    shared: tuple[ModelSpec, CostTerms, Sequence[VectorPenalty], FitOptions, Monitor],
    item: tuple[list[Record], list[Array] | None],
) -> FitOutcome:
    (model, terms, on_vector, options, limits), (records, sqrt_weights) = shared, item
    monitor = Monitor(limits.limits)
    monitor.halt = limits.halt
    return run_fit(definition_on(model, records, terms, on_vector, sqrt_weights), options, monitor)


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
    items = [(records, read_sqrt_weights(weights, records)) for records in data_sets]
    on_rows = CostTerms(definition.terms.loss, definition.terms.row_penalties)
    shared = definition.model, on_rows, definition.on_vector, options, limits
    return run_in_order(_fit_one, shared, items, executor, limits.halt, limits.progress, "fits")
