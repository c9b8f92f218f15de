"""Put fitted values back into a model, and into the records that they belong to."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from greyfit._base.arrays import Array
from greyfit._model.initial_state import Start, confined
from greyfit._model.param import FIELDS, Param, with_fields
from greyfit._model.record import Record
from greyfit._model.spec import FittedRecords, ModelSpec
from greyfit._model.unknowns import Unknowns


def typical_value(param: Param, by_record: Param) -> Array:
    """The mean over the records that estimated it; for a log parameter, the geometric one."""
    free = ~by_record.fixed & ~(param.log & (by_record.value <= 0))
    with np.errstate(all="ignore"):
        values = np.where(param.log, np.log(by_record.value), by_record.value)
        mean = np.sum(values, axis=0, where=free) / free.sum(axis=0)
        mean = np.clip(np.where(param.log, np.exp(mean), mean), param.min, param.max)
    return np.where(free.any(axis=0), mean, param.value)


def _first_start(model: ModelSpec, unknowns: Unknowns) -> Start:
    """The first record's. A state that the model derives stays so, whatever that record did."""
    first, is_derived = unknowns.start_of(0), np.zeros(len(model.states), dtype=bool)
    if not model.x0.rules:
        return first
    for rule in model.x0.rules:
        is_derived |= rule.picks >= 0
    kept = is_derived & ~unknowns.derived[0]
    fields = {
        name: np.where(kept, getattr(model.x0.values, name), getattr(first.values, name))
        for name in FIELDS
    }
    return Start(Param(**fields), (*model.x0.rules, *confined(first.rules, ~is_derived)))


def fitted_records(
    unknowns: Unknowns, fingerprints: Callable[[], Sequence[str]]
) -> FittedRecords | None:
    names = [name for name, param in unknowns.model.physical_params.items() if param.per_record]
    if not names:
        return None
    numbers = {key: number for number, key in reversed(list(enumerate(fingerprints())))}
    values = {name: unknowns.named[name].value for name in names}
    return FittedRecords(numbers, values, unknowns.x0, unknowns.derived)


def fitted_model(
    model: ModelSpec, unknowns: Unknowns, fingerprints: Callable[[], Sequence[str]]
) -> ModelSpec:
    """With the values at which `unknowns` start, and without noise levels."""
    model, params = model.without_noise(), {}
    for name, param in model.params.items():
        found = unknowns.named[name]
        value = typical_value(param, found) if param.per_record else found.value
        params[name] = with_fields(param, value=value.copy())
    known = fitted_records(unknowns, fingerprints)
    return replace(model, params=params, x0=_first_start(model, unknowns), fitted_records=known)


def fitted_record(record: Record, unknowns: Unknowns, number: int) -> Record:
    """With the start and the own parameters that `unknowns` has for the record of that number."""
    params = {**record.params, **unknowns.own_params(number)}
    return replace(record, x0=unknowns.start_of(number), params=params)
