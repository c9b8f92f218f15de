"""Simulate a model on records. A warm-up is a small fit of the initial state."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from greyfit._assess.simulation import Simulation
from greyfit._base.arrays import Array
from greyfit._base.errors import InputError, warn
from greyfit._cost.checks import check_for_simulation
from greyfit._cost.define import define_problem
from greyfit._engine.breakdown import Run
from greyfit._engine.choice import run_records
from greyfit._model.param import Param, replaced
from greyfit._model.record import Record
from greyfit._model.sensors import sensor_readings
from greyfit._model.spec import ModelSpec
from greyfit._model.unknowns import Unknowns
from greyfit._search.fit import run_fit
from greyfit._search.saved_steps import with_saved_steps
from greyfit._search.state import FitOptions
from greyfit._solve.minimise import default_optimizer
from greyfit._solve.monitor import Monitor


def _state_from_warm_up(
    model: ModelSpec, record: Record, x0: Param, warmup: int, weights: list[float] | None
) -> Param:
    """The whole initial state, estimated from the first rows with the parameters held."""
    # Two rows more, unmeasured, give a cubic hold the samples that it has in the whole record.
    y = record.y[: warmup + 2].copy()
    y[warmup:] = np.nan
    if not np.isfinite(y).any():
        raise InputError(f"warmup={warmup} needs measured outputs in the first {warmup} rows")
    (read,) = sensor_readings(model, record.rows(0, 1))
    usable = ~np.isnan(read) & ((read > 0) | ~x0.log)
    guess = np.where(usable, np.clip(read, x0.min, x0.max), x0.value)
    held = replace(
        model, params={name: replaced(p, fixed=True) for name, p in model.params.items()}
    )
    head = replace(record.rows(0, len(y), replaced(x0, value=guess, fixed=False)), y=y)
    definition = define_problem(held, [head], weights=weights)
    optimizer = default_optimizer(definition.model, definition.terms)
    outcome = run_fit(definition, FitOptions(optimizer), Monitor(optimizer.default_max_iter))
    # A run that diverges shows that by itself.
    if not outcome.summary.success and np.isfinite(outcome.summary.cost):
        warn(f"The warm-up found no initial state. {outcome.summary.message}")
    return replaced(x0, value=outcome.model.x0.value)


def _warn_of_breakdown(model: ModelSpec, record: Record, states: Array) -> None:
    unknowns = Unknowns.of(model, [record])
    if breakdown := Run(model, [record], unknowns, unknowns.vector.value).breakdown(0, states):
        warn(breakdown.message)


def simulate(
    model: ModelSpec,
    records: Sequence[Record],
    warmup: int,
    known_x0: Callable[[Record], Param | None] = lambda _: None,
    weights: list[float] | None = None,
) -> list[Simulation]:
    """`known_x0` gives the fitted initial state of a record, and `weights` serve the warm-up."""
    started, models = [], []
    for record in records:
        check_for_simulation(model, record)
        x0 = model.initial_state(record)
        if warmup >= len(record):
            raise InputError(f"warmup={warmup} leaves nothing of a record of {len(record)} rows")
        x0 = known_x0(record) or x0
        if warmup:
            x0 = _state_from_warm_up(model, record, x0, warmup, weights)
        started.append(replace(record, x0=x0))
        models.append(with_saved_steps(model, started[-1]))
    # Records that need the same compiled code run together.
    groups: dict[object, list[int]] = {}
    for index, (chosen, record) in enumerate(zip(models, started, strict=True)):
        key = (chosen.scheme, record.n_inputs, record.dt is None, record.times is None)
        groups.setdefault(key, []).append(index)
    found: dict[int, Simulation] = {}
    for group in groups.values():
        runs = run_records(models[group[0]], [started[index] for index in group])
        for index, (states, outputs) in zip(group, runs, strict=True):
            found[index] = Simulation(model, records[index], states, outputs, warmup)
            if model.scheme is not None and not np.isfinite(states[-1]).all():
                _warn_of_breakdown(models[index], started[index], states)
    return [found[index] for index in range(len(records))]
