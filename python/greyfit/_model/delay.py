"""The dead times of a model's inputs."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np

from greyfit._base.arrays import as_positive, unknown_name
from greyfit._base.errors import InputError
from greyfit._model.equations import shapes_of
from greyfit._model.param import Param, entry_names, flat_names, joined, replaced, unjoined

DelayLike: TypeAlias = float | str | Sequence[float | str] | None
# A length of time, or the name of an entry of the parameters. A tuple has one for each input.
Delay: TypeAlias = float | str | tuple[float | str, ...]


@dataclass(frozen=True)
class DelayGroups:
    """The inputs, grouped by their delay. Group 0 has none."""

    of_inputs: tuple[int, ...]
    # For each group, the entry of the parameters that is its delay, or else None and its length.
    entries: tuple[int | None, ...] = (None,)
    lengths: tuple[float, ...] = (0.0,)

    @classmethod
    def of(cls, delay: Delay | None, params: Mapping[str, Param], n_inputs: int) -> DelayGroups:
        if delay is None:
            return cls((0,) * n_inputs)
        each = delay if isinstance(delay, tuple) else (delay,) * n_inputs
        if n_inputs == 0:
            raise InputError(
                "delay is the dead time of the inputs, but the data has none; give Data its u. A "
                "delay of a state is not supported"
            )
        if len(each) != n_inputs:
            raise InputError(f"delay has {len(each)} entries, but the data has {n_inputs} inputs")
        distinct, names = list(dict.fromkeys([0.0, *each])), flat_names(shapes_of(params))
        return cls(
            tuple(map(distinct.index, each)),
            tuple(names.index(one) if isinstance(one, str) else None for one in distinct),
            tuple(0.0 if isinstance(one, str) else one for one in distinct),
        )

    def parameters(self) -> list[int]:
        return [entry for entry in self.entries if entry is not None]


def read_delay(delay: Any, params: dict[str, Param]) -> tuple[Delay | None, dict[str, Param]]:
    """Also the parameters, in which a delay without a lower bound has that of zero."""
    if delay is None:
        return None, params
    if isinstance(delay, str) and delay in params and params[delay].value.ndim:
        delay = entry_names(delay, params[delay].value.shape)
    is_list = isinstance(delay, list | tuple) or np.ndim(delay) == 1
    names, flat = flat_names(shapes_of(params)), joined(params.values())
    each, lowest = [], flat.min.copy()
    for one in delay if is_list else [delay]:
        if isinstance(one, Param):
            raise InputError("to estimate a delay, put it in params and give delay its name")
        if not isinstance(one, str):
            each.append(as_positive(one, "delay, unless a parameter's name,", or_zero=True) + 0.0)
            continue
        if one not in names:
            raise InputError(f"in delay, {unknown_name(one, 'parameter', names)}")
        if lowest[entry := names.index(one)] == -math.inf:
            lowest[entry] = 0.0
            as_positive(flat.value[entry].item(), f"the delay {one!r}", or_zero=True)
        each.append(one)  # type: ignore[arg-type]
    bounds = unjoined(params, lowest)
    params = {name: replaced(param, min=bounds[name]) for name, param in params.items()}
    return (tuple(each) if is_list else each[0] or None), params
