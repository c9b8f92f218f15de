"""Vary parameters and initial states by name, whether or not the model has them fixed."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from greyfit._base.arrays import Mask, unknown_name
from greyfit._base.errors import InputError
from greyfit._model.param import entry_names, replaced, unjoined
from greyfit._model.record import Record
from greyfit._model.spec import ModelSpec
from greyfit._model.unknowns import Unknowns


def entries_of(model: ModelSpec, unknowns: Unknowns, name: str) -> list[str]:
    """The names of the scalars that `name` stands for: an entry, a whole array, or a state."""
    if name in unknowns.all_names:
        return [name]
    if name in model.physical_params:
        return entry_names(name, model.params[name].value.shape)
    if len(unknowns.x0) == 1:
        states = unknowns.all_names[unknowns.params.value.size :]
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
    model: ModelSpec, records: Sequence[Record], unknowns: Unknowns, free: Mask
) -> tuple[ModelSpec, list[Record]]:
    """The model and records with the marked entries no longer fixed."""
    fixed = unknowns.everything().fixed & ~free
    flags = unjoined(model.params, fixed)
    params = {name: replaced(param, fixed=flags[name]) for name, param in model.params.items()}
    fixed_states = fixed[unknowns.params.value.size :].reshape(len(records), -1)
    states = zip(records, unknowns.x0, fixed_states, strict=True)
    return replace(model, params=params), [
        replace(record, x0=replaced(x0, fixed=own)) for record, x0, own in states
    ]
