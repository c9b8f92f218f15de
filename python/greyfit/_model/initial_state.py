"""Read the forms in which a model or a record gives its initial state."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from math import isfinite
from typing import Any, TypeAlias

import numpy as np

from greyfit._base.arrays import unknown_name
from greyfit._base.errors import InputError
from greyfit._model.param import (
    FIELDS,
    Param,
    ParamLike,
    as_param,
    check_count,
    entry_names,
    joined,
)

MAX_STATES = 100_000

InitialState: TypeAlias = ParamLike | Sequence[ParamLike] | Mapping[str, ParamLike]


def _state_entries(x0: Any) -> list[tuple[Any, Any]]:
    """The parts of an initial state as (name or None, number, array or Param)."""
    if isinstance(x0, Mapping):
        return list(x0.items())
    if not isinstance(x0, list | tuple) or all(isinstance(x, float) and isfinite(x) for x in x0):
        return [(None, x0)]
    return [(None, part) for part in x0]


def read_x0(x0: Any) -> tuple[Param, tuple[str, ...]]:
    """The initial state as one vector, and the names of the states."""
    parts: list[Param] = []
    names: list[str] = []
    for name, value in _state_entries(x0):
        parts.append(as_param(value, "x0" if name is None else f"x0[{name!r}]"))
        start, shape = len(names), parts[-1].value.shape
        check_count(start + parts[-1].value.size, MAX_STATES, "x0")
        if len(shape) > 1:
            raise InputError(f"x0 must be a vector, got shape {shape}; each Data takes its own x0")
        if name is None:
            names += [f"x[{start + i}]" for i in range(parts[-1].value.size)]
        else:
            names += entry_names(str(name), shape)
    if not names:
        raise InputError("x0 is empty; a model needs at least one state")
    return joined(parts), tuple(names)


def overridden_x0(base: Param, states: tuple[str, ...], x0: Any) -> Param:
    """A record's own initial state. A bare number is estimated, within the model's bounds."""
    if isinstance(x0, Param) and x0.value.shape == base.value.shape:
        return x0
    given, names = read_x0(x0)
    if isinstance(x0, Mapping):
        for name in names:
            if name not in states:
                raise InputError(f"Data's x0: {unknown_name(name, 'state', states)}")
        places = np.array([states.index(name) for name in names])
    elif len(names) == len(states):
        places = np.arange(len(states))
    else:
        raise InputError(
            f"Data's x0 has {len(names)} values, but the model has {len(states)} states"
        )
    bare = np.concatenate(
        [
            np.full(as_param(value, "x0").value.size, not isinstance(value, Param))
            for _, value in _state_entries(x0)
        ]
    )
    fields = {name: getattr(base, name).copy() for name in FIELDS}
    for name, field in fields.items():
        inherited = bare & (name in ("min", "max", "log"))
        field[places] = np.where(inherited, field[places], getattr(given, name))
    try:
        return Param(**fields)
    except InputError as error:
        raise InputError(f"Data's x0: {error}") from None
