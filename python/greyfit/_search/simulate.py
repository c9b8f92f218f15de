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
from greyfit._engine.start import InitialStates
from greyfit._model.fitted import fitted_record
from greyfit._model.initial_state import Start
from greyfit._model.param import replaced
from greyfit._model.record import Record
from greyfit._model.sensors import sensor_readings
from greyfit._model.spec import ModelSpec
from greyfit._model.unknowns import Unknowns
from greyfit._search.fit import run_fit
from greyfit._search.saved_steps import with_saved_steps
from greyfit._search.state import FitOptions
from greyfit._solve.minimise import default_optimizer
from greyfit._solve.monitor import Monitor


def _warmed_up(
    model: ModelSpec, record: Record, warmup: int, weights: list[float] | None
) -> Record:
    """With what is its own estimated from the first rows, and the shared parameters held. That is
    its whole initial state; or, if the model has parameters per record, those and the states that a
    fit would estimate, since a known start is what determines them."""
    unknowns = Unknowns.of(model, [record])
    v = unknowns.vector.value
    start = unknowns.at(v, InitialStates(model, [record], unknowns).at(v)[0]).start_of(0)
    if not any(param.per_record for param in model.params.values()):
        start = Start(replaced(start.values, fixed=False))
    x0 = start.values
    # Two rows more, unmeasured, give a cubic hold the samples that it has in the whole record.
    y = record.y[: warmup + 2].copy()
    y[warmup:] = np.nan
    if not np.isfinite(y).any():
        raise InputError(f"warmup={warmup} needs measured outputs in the first {warmup} rows")
    (read,) = sensor_readings(model, record.rows(0, 1))
    usable = ~np.isnan(read) & ~x0.fixed & ((read > 0) | ~x0.log)
    guess = np.where(usable, np.clip(read, x0.min, x0.max), x0.value)
    held = {
        name: param if param.per_record else replaced(param, fixed=True)
        for name, param in model.params.items()
    }
    head = replace(record.rows(0, len(y), replace(start, values=replaced(x0, value=guess))), y=y)
    definition = define_problem(replace(model, params=held), [head], weights=weights)
    optimizer = default_optimizer(definition.unknowns, definition.terms)
    outcome = run_fit(definition, FitOptions(optimizer), Monitor(optimizer.default_max_iter))
    # A run that diverges shows that by itself.
    if not outcome.summary.success and np.isfinite(outcome.summary.cost):
        warn(f"The warm-up found no initial state. {outcome.summary.message}")
    return fitted_record(record, outcome.unknowns, 0)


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
        started.append(_warmed_up(model, own, warmup, weights) if warmup else own)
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
