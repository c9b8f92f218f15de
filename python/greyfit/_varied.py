"""Vary parameters and initial states by name, whether or not the model has them fixed."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from greyfit._arrays import Mask, unknown_name
from greyfit._data import Data
from greyfit._errors import InputError
from greyfit._model import Model
from greyfit._param import entry_names, joined, replaced
from greyfit._unknowns import Unknowns


def entries_of(model: Model, unknowns: Unknowns, name: str) -> list[str]:
    """The names of the scalars that `name` stands for: an entry, a whole array, or a state."""
    if name in unknowns.all_names:
        return [name]
    if name in model.params:
        return entry_names(name, model.params[name].value.shape)
    if len(unknowns.x0) == 1:
        states = unknowns.all_names[unknowns.flat.value.size :]
        if name == "x0":
            return states
        if name in model.states:
            return [states[model.states.index(name)]]
    raise InputError(unknown_name(name, "name", unknowns.all_names))


def marked(unknowns: Unknowns, names: Sequence[str]) -> Mask:
    if len(set(names)) < len(names):
        twice = next(name for name in names if names.count(name) > 1)
        raise InputError(f"{twice} is given more than once")
    return np.isin(unknowns.all_names, list(names))


def freed(
    model: Model, records: Sequence[Data], unknowns: Unknowns, free: Mask
) -> tuple[Model, list[Data]]:
    """The model and records with the marked entries no longer fixed."""
    fixed = joined([unknowns.flat, *unknowns.x0]).fixed & ~free
    params, start = {}, 0
    for name, param in model._params.items():
        params[name] = replaced(
            param, fixed=fixed[start : start + param.value.size].reshape(param.value.shape)
        )
        start += param.value.size
    states = zip(records, unknowns.x0, fixed[start:].reshape(len(records), -1), strict=True)
    return model._changed(params=params), [
        d._rows(0, len(d), x0=replaced(x0, fixed=own)) for d, x0, own in states
    ]
