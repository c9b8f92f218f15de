"""Simulate a model on records."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from greyfit._assess.simulation import Simulation
from greyfit._base.arrays import Array
from greyfit._base.errors import InputError, warn
from greyfit._cost.checks import check_for_simulation
from greyfit._engine.breakdown import Run
from greyfit._engine.choice import run_records
from greyfit._model.record import Record
from greyfit._model.spec import ModelSpec
from greyfit._model.unknowns import Unknowns
from greyfit._search.saved_steps import with_saved_steps
from greyfit._search.warm_up import warmed_up


def _warn_of_breakdown(model: ModelSpec, record: Record, states: Array) -> None:
    unknowns = Unknowns.of(model, [record])
    if breakdown := Run(model, [record], unknowns, unknowns.vector.value).breakdown(0, states):
        warn(breakdown.message)


def simulate(
    model: ModelSpec,
    records: Sequence[Record],
    warmup: int,
    as_fitted: Callable[[Record], Record] = lambda record: record,
    weights: list[float] | None = None,
) -> list[Simulation]:
    """`as_fitted` gives a record the values that a fit found for it, and `weights` serve the
    warm-up."""
    started, models = [], []
    for record in records:
        check_for_simulation(model, record)
        if warmup >= len(record):
            raise InputError(f"warmup={warmup} leaves nothing of a record of {len(record)} rows")
        own = as_fitted(record)
        if own is record and model.fitted_records is not None:
            own = replace(
                record, x0=model.initial_state(record), params=model.record_params(record)
            )
        started.append(warmed_up(model, own, warmup, weights) if warmup else own)
        models.append(with_saved_steps(model, started[-1]))
    # Records that need the same compiled code run together.
    groups: dict[object, list[int]] = {}
    for index, (chosen, record) in enumerate(zip(models, started, strict=True)):
        key: tuple[object, ...] = (
            chosen.scheme,
            record.n_inputs,
            record.dt is None,
            record.times is None,
        )
        key += (record.t0 is None and not record.has_repeats, tuple(sorted(record.params)))
        groups.setdefault(key, []).append(index)
    found: dict[int, Simulation] = {}
    for group in groups.values():
        runs = run_records(models[group[0]], [started[index] for index in group])
        for index, (states, outputs) in zip(group, runs, strict=True):
            found[index] = Simulation(
                model, records[index], states, outputs, warmup, started[index]
            )
            if not np.isfinite(states[-1]).all():
                _warn_of_breakdown(models[index], started[index], states)
    return [found[index] for index in range(len(records))]
