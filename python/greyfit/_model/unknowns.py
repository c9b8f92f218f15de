"""The layout of the vector v: free parameters, then each record's free initial state."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from greyfit._base.arrays import Array
from greyfit._model.equations import Shapes
from greyfit._model.param import Param, flat_names, joined, replaced, taken
from greyfit._model.record import Record
from greyfit._model.spec import ModelSpec


@dataclass(frozen=True, eq=False)
class Unknowns:
    # Every entry of the parameters, and each record's initial state, fixed or not.
    params: Param
    x0: list[Param]
    # The start, bounds and log flags of v.
    vector: Param
    # How many entries of v are parameters.
    n_params: int
    # For each record and state, the place in v of its initial value, or -1.
    x0_places: NDArray[np.intp]
    # The states whose initial value is free in any record.
    free_states: tuple[int, ...]
    # The names are made only if someone asks, since a large matrix has many.
    named_shapes: Shapes
    states: tuple[str, ...]

    @classmethod
    def of(cls, model: ModelSpec, records: Sequence[Record]) -> Unknowns:
        return cls.starting_at(model, [model.initial_state(record) for record in records])

    @classmethod
    def starting_at(cls, model: ModelSpec, x0: list[Param]) -> Unknowns:
        """For records with these initial states."""
        params = model.flat_params()
        everything, n_params = joined([params, *x0]), int((~params.fixed).sum())
        free = np.array([~state.fixed for state in x0])
        return cls(
            params=params,
            x0=x0,
            vector=taken(everything, ~everything.fixed),
            n_params=n_params,
            x0_places=np.where(free, n_params + free.cumsum().reshape(free.shape) - 1, -1),
            free_states=tuple(np.flatnonzero(free.any(axis=0)).tolist()),
            named_shapes=model.named_shapes(),
            states=model.states,
        )

    @cached_property
    def all_names(self) -> list[str]:
        names, states = flat_names(self.named_shapes), self.states
        suffixes = [n[1:] if n == f"x[{i}]" else f".{n}" for i, n in enumerate(states)]
        for record in range(len(self.x0)):
            prefix = "x0" if len(self.x0) == 1 else f"x0[{record}]"
            names += [prefix + suffix for suffix in suffixes]
        return names

    @cached_property
    def names(self) -> list[str]:
        """Of the entries of v."""
        return list(itertools.compress(self.all_names, ~self.everything().fixed))

    @property
    def size(self) -> int:
        return self.vector.value.size

    def everything(self) -> Param:
        """The entries that `all_names` names."""
        return joined([self.params, *self.x0])

    def fixed_values(self) -> tuple[float | None, ...]:
        values = np.full(self.params.value.size, None)
        values[self.params.fixed] = self.params.value[self.params.fixed]
        return tuple(values.tolist())

    def all_params(self, v: Array) -> Array:
        """Every entry of the parameters at `v`, fixed ones included."""
        values = self.params.value.copy()
        values[~self.params.fixed] = v[: self.n_params]
        return values

    def initial_state(self, v: Array, record: int) -> Array:
        places, state = self.x0_places[record], self.x0[record].value.copy()
        state[places >= 0] = v[places[places >= 0]]
        return state

    def fitted_x0(self, v: Array, record: int) -> Param:
        return replaced(self.x0[record], value=self.initial_state(v, record))

    def directions(self, record: int) -> tuple[NDArray[np.intp], NDArray[np.intp]]:
        """Which of the engine's directions a record has, and their places in v."""
        places = np.concatenate(
            [np.arange(self.n_params), self.x0_places[record, list(self.free_states)]]
        )
        return np.flatnonzero(places >= 0), places[places >= 0]
