"""Disturbances on the states and noise on the outputs, whose levels become parameters."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from greyfit._base.arrays import is_auto, unknown_name
from greyfit._base.errors import InputError
from greyfit._model.equations import Equations
from greyfit._model.param import Param, as_param, replaced

# The filter's code grows with the cube of the states, and is written out number by number.
MAX_STATES = 30
# It is added to each estimated deviation, so that one of zero still has a derivative.
LEAST_DEVIATION = 1e-50


@dataclass(frozen=True)
class NoiseModel:
    # The states that are disturbed, in rising order.
    states: tuple[int, ...]
    # Of the levels, which are the last parameters: one for each such state, then for each output.
    names: tuple[str, ...]
    # The model's, with the levels among their inputs.
    equations: Equations
    # The states whose level the user gave no start.
    unguided: tuple[int, ...] = ()


def level_names(
    states: Sequence[str], disturbed: Sequence[int], outputs: Sequence[str]
) -> list[str]:
    """In the manner of the initial state's: `process_noise.speed`, or `process_noise[1]`."""

    def name(kind: str, label: str, number: int) -> str:
        is_plain = label in (f"x[{number}]", f"y[{number}]")
        return f"{kind}[{number}]" if is_plain else f"{kind}.{label}"

    if len(set(outputs)) < len(outputs):
        outputs = [f"y[{number}]" for number in range(len(outputs))]
    of_states = [name("process_noise", states[state], state) for state in disturbed]
    return of_states + [name("noise", label, number) for number, label in enumerate(outputs)]


def count_covariances(n_states: int) -> int:
    return n_states * (n_states + 1) // 2


def _state_number(key: object, states: Sequence[str]) -> int:
    if isinstance(key, int | np.integer) and not isinstance(key, bool) and 0 <= key < len(states):
        return int(key)
    if isinstance(key, str) and key in states:
        return states.index(key)
    if isinstance(key, str):
        raise InputError(f"in process_noise, {unknown_name(key, 'state', states)}")
    raise InputError(
        f"process_noise takes a state by its name or its number from 0 to {len(states) - 1}, got "
        f"{key!r}. Levels go in a dict, such as {{{states[-1]!r}: 0.1}}"
    )


def _level(value: object, state: str) -> Param:
    name = f"process_noise[{state!r}]"
    param = as_param(value, name)
    if param.value.shape or param.value < 0:
        raise InputError(f"{name} must be one deviation of at least 0, got {param.value}")
    return replaced(param, min=np.maximum(param.min, 0.0))


def read_process_noise(given: object, states: Sequence[str]) -> dict[int, Param | None]:
    """By the numbers of the disturbed states. None is a level that has no starting value."""
    keys = range(len(states)) if is_auto(given) else given
    if isinstance(keys, str | bytes) or not isinstance(keys, Iterable):
        raise InputError(
            "process_noise must be 'auto', a list of states, or a dict from states to deviations, "
            f"got {given!r}"
        )
    if len(states) > MAX_STATES:
        raise InputError(
            f"process_noise takes models of up to {MAX_STATES} states, and this one has "
            f"{len(states)}. Reduce the model, or fit without it and use result.robust()"
        )
    levels: dict[int, Param | None] = {}
    for key in keys:
        if (state := _state_number(key, states)) in levels:
            raise InputError(f"process_noise names the state {states[state]!r} twice")
        levels[state] = _level(given[key], states[state]) if isinstance(given, Mapping) else None
    if not levels:
        raise InputError("process_noise names no state; leave it out to fit without disturbances")
    return dict(sorted(levels.items()))
