"""The exponential barrier on the states."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from greyfit._base.arrays import Array, as_floats, unknown_name
from greyfit._base.errors import InputError
from greyfit._model.equations import ModelFunction

# Beyond this exponent the barrier grows as a square.
STEEPEST = 50.0

StateBound: TypeAlias = ArrayLike | Sequence[float | None] | Mapping[str, float] | None


@dataclass(frozen=True, eq=False)
class BarrierSpec:
    lower: StateBound
    upper: StateBound
    weight: float
    sharpness: float

    def residuals(self, states: tuple[str, ...]) -> ModelFunction:
        """The function of (x, u, p) whose squares add up to the barrier."""
        lower, upper = (
            _per_state(self.lower, states, -np.inf),
            _per_state(self.upper, states, np.inf),
        )
        if not (lower <= upper).all():
            raise InputError(f"StateBarrier needs lower <= upper, got {lower} and {upper}")

        def function(x: Any, u: Any, p: Any) -> Any:
            excess = np.concatenate(
                [(x - upper)[np.isfinite(upper)], (lower - x)[np.isfinite(lower)]]
            )
            half, limit = self.sharpness / 2 * excess, STEEPEST / 2
            return (
                self.weight**0.5
                * np.exp(np.minimum(half, limit))
                * (1 + np.maximum(0, half - limit))
            )

        return function


def _per_state(bound: Any, states: tuple[str, ...], default: float) -> Array:
    if isinstance(bound, Mapping):
        for name in bound.keys() - set(states):
            raise InputError(f"StateBarrier: {unknown_name(name, 'state', states)}")
        bound = [bound.get(name) for name in states]
    if isinstance(bound, list | tuple):
        bound = [default if entry is None else entry for entry in bound]
    values = as_floats(default if bound is None else bound, "StateBarrier's bound")
    if values.shape not in ((), (1,), (len(states),)):
        raise InputError(
            f"StateBarrier has bounds of shape {values.shape} for {len(states)} states"
        )
    return np.broadcast_to(values, len(states))
