"""Many independent fits of one model."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple, TypeAlias

from greyfit._base.arrays import Array
from greyfit._base.executors import ExecutorLike, run_in_order
from greyfit._cost.checks import check_measured
from greyfit._cost.define import ProblemDefinition, definition_on
from greyfit._cost.penalties import VectorPenalty
from greyfit._cost.terms import CostTerms
from greyfit._cost.visits import Visits
from greyfit._cost.weights import read_sqrt_weights
from greyfit._model.record import Record
from greyfit._model.spec import ModelSpec
from greyfit._search.fit import fit_physics, run_fit, starts_with_physics
from greyfit._search.outcome import FitOutcome
from greyfit._search.physics import PhysicsFit
from greyfit._search.state import FitOptions
from greyfit._solve.monitor import Monitor

_Shared: TypeAlias = tuple[ModelSpec, CostTerms, Sequence[VectorPenalty], FitOptions, Monitor]


class _Item(NamedTuple):
    records: list[Record]
    sqrt_weights: list[Array] | None
    physics: PhysicsFit | None = None
    # What that has taken of the fit's time.
    seconds: float = 0.0


def _shared(definition: ProblemDefinition, options: FitOptions, limits: Monitor) -> _Shared:
    on_rows = CostTerms(definition.terms.loss, definition.terms.row_penalties)
    return definition.model, on_rows, definition.on_vector, options, limits


def _unpacked(shared: _Shared, item: _Item) -> tuple[ProblemDefinition, FitOptions, Monitor]:
    model, terms, on_vector, options, limits = shared
    monitor = Monitor(limits.limits)
    monitor.halt, monitor.started = limits.halt, monitor.started - item.seconds
    return definition_on(model, item.records, terms, on_vector, item.sqrt_weights), options, monitor


def _fit_physics(shared: _Shared, item: _Item) -> tuple[PhysicsFit | None, float]:
    definition, options, monitor = _unpacked(shared, item)
    physics, interrupt = fit_physics(definition, options, monitor)
    if interrupt is not None:
        raise interrupt
    return physics, monitor.seconds()


def _fit_one(shared: _Shared, item: _Item) -> FitOutcome:
    return run_fit(*_unpacked(shared, item), physics=item.physics)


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
    items = [_Item(records, read_sqrt_weights(weights, records)) for records in data_sets]
    run = partial(run_in_order, executor=executor, halt=limits.halt, progress=limits.progress)
    if definition.rescaled is not None and starts_with_physics(definition, options, limits):
        try:
            found = run(_fit_physics, _shared(definition, options, limits), items, unit="fits")
        except KeyboardInterrupt as interrupt:
            interrupt.results = [None] * len(items)  # type: ignore[attr-defined]
            raise
        items = [_Item(*item[:2], *physics) for item, physics in zip(items, found, strict=True)]
        if visits := [item.physics.visits for item in items if item.physics is not None]:
            definition = definition.rescaled(Visits.pooled(visits)).for_fitting()
    return run(_fit_one, _shared(definition, options, limits), items, unit="fits")
