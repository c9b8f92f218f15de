"""The layout of the vector v: free parameters, then each record's free initial state."""

from __future__ import annotations

import itertools
from collections.abc import Sequence

import numpy as np

from greyfit._arrays import Array
from greyfit._data import Data
from greyfit._model import Model
from greyfit._param import Param, joined, overridden_x0, replaced, taken


class Unknowns:
    def __init__(self, model: Model, records: Sequence[Data | Param]) -> None:
        """A `Param` stands for a record with that initial state."""
        self.flat = model._flat()
        given = [record._x0 if isinstance(record, Data) else record for record in records]
        self.x0 = [
            model.x0 if x0 is None else overridden_x0(model.x0, model.states, x0) for x0 in given
        ]
        everything = joined([self.flat, *self.x0])
        # Start, bounds and log flags of v.
        self.vector = taken(everything, ~everything.fixed)
        self.size = self.vector.value.size
        self.n_params = int((~self.flat.fixed).sum())

        free = np.array([~x0.fixed for x0 in self.x0])
        # For each record and state, the place in v of its initial value, or -1.
        self.x0_places = np.where(free, self.n_params + free.cumsum().reshape(free.shape) - 1, -1)
        self.free_states = tuple(np.flatnonzero(free.any(axis=0)).tolist())
        # Of the parameters and of every record's initial state, fixed or not.
        self.all_names = model._flat_names()
        suffixes = [n[1:] if n == f"x[{i}]" else f".{n}" for i, n in enumerate(model.states)]
        for record in range(len(records)):
            prefix = "x0" if len(records) == 1 else f"x0[{record}]"
            self.all_names += [prefix + suffix for suffix in suffixes]
        self.names = list(itertools.compress(self.all_names, ~everything.fixed))

    def fixed_values(self) -> tuple[float | None, ...]:
        pairs = zip(self.flat.value.tolist(), self.flat.fixed, strict=True)
        return tuple(value if fixed else None for value, fixed in pairs)

    def all_params(self, v: Array) -> Array:
        """Every entry of the parameters at `v`, fixed ones included."""
        values = self.flat.value.copy()
        values[~self.flat.fixed] = v[: self.n_params]
        return values

    def initial_state(self, v: Array, record: int) -> Array:
        places, state = self.x0_places[record], self.x0[record].value.copy()
        state[places >= 0] = v[places[places >= 0]]
        return state

    def fitted_x0(self, v: Array, record: int) -> Param:
        return replaced(self.x0[record], value=self.initial_state(v, record))

    def directions(self, record: int) -> tuple[np.ndarray, np.ndarray]:
        """Which of the engine's directions a record has, and their places in v."""
        places = np.concatenate(
            [np.arange(self.n_params), self.x0_places[record, list(self.free_states)]]
        )
        return np.flatnonzero(places >= 0), places[places >= 0]
