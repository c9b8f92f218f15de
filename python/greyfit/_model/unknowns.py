"""The layout of the vector v: free parameters, then each record's free initial state.

A record's derivatives are for its *directions*: the shared parameters that are free, then its own,
then the states that are free in any record. A direction that is known in a record has the place -1.
"""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from greyfit._base.arrays import Array, Indices, Mask, unknown_name
from greyfit._base.errors import InputError
from greyfit._model.equations import Shapes
from greyfit._model.initial_state import Rule, Start, confined
from greyfit._model.learned import OMEGA
from greyfit._model.param import (
    Param,
    flat_names,
    for_each_record,
    joined,
    stacked,
    taken,
    unjoined,
    with_fields,
)
from greyfit._model.record import Record
from greyfit._model.record_values import GivenValues, grouped_rules, params_of_records
from greyfit._model.spec import ModelSpec


@dataclass(frozen=True, eq=False)
class Unknowns:
    model: ModelSpec
    # By name, fixed or not. One that is per record has a leading axis for the records.
    named: dict[str, Param]
    # Records × states.
    x0: Param
    # Of the shared parameters, by some records.
    given: GivenValues
    # Each with the records that follow it.
    rules: tuple[tuple[Rule, Indices], ...] = ()

    @classmethod
    def of(cls, model: ModelSpec, records: Sequence[Record]) -> Unknowns:
        starts = [model.initial_state(record) for record in records]
        named, given = params_of_records(model, records)
        x0 = stacked([start.values for start in starts])
        return cls(model, named, x0, given, grouped_rules(model, starts))

    @property
    def n_records(self) -> int:
        return len(self.x0.value)

    @cached_property
    def params(self) -> Param:
        """Every entry of `named`."""
        return joined(self.named.values())

    @cached_property
    def everything(self) -> Param:
        """The entries that `all_names` names."""
        return joined([self.params, self.x0])

    @cached_property
    def vector(self) -> Param:
        """The start, bounds and log flags of v."""
        return taken(self.everything, ~self.everything.fixed)

    @cached_property
    def all_places(self) -> Indices:
        """Of `everything` in v."""
        return np.where(self.everything.fixed, -1, np.cumsum(~self.everything.fixed) - 1)

    @property
    def size(self) -> int:
        return self.vector.value.size

    @cached_property
    def n_params(self) -> int:
        """How many entries of v are parameters."""
        return int((~self.params.fixed).sum())

    @cached_property
    def x0_places(self) -> Indices:
        """For each record and state, the place in v of its initial value, or -1."""
        return self.all_places[self.params.value.size :].reshape(self.x0.value.shape)

    @cached_property
    def free_states(self) -> tuple[int, ...]:
        return tuple(np.flatnonzero(~self.x0.fixed.all(axis=0)).tolist())

    @cached_property
    def derived(self) -> Mask:
        """Records × states: the initial values that a rule gives."""
        derived = np.zeros(self.x0.value.shape, dtype=bool)
        for rule, records in self.rules:
            derived[records] |= rule.picks >= 0
        return derived & self.x0.fixed

    @cached_property
    def _sources(self) -> tuple[Indices, Indices]:
        """For each entry of the model's parameters, where among `params` the first record has it,
        and how far on the next one."""
        firsts, strides, start = [np.empty(0, np.intp)], [np.empty(0, np.intp)], 0
        for name, param in self.model.params.items():
            firsts.append(start + np.arange(param.value.size))
            strides.append(np.full(param.value.size, param.value.size * param.per_record))
            start += self.named[name].value.size
        return np.concatenate(firsts), np.concatenate(strides)

    def sources(self, entries: Any, records: Any = slice(None)) -> Indices:
        """Where among `params` some records have some entries of the model's parameters."""
        firsts, strides = self._sources
        numbers = np.arange(self.n_records)[records] if isinstance(records, slice) else records
        return np.asarray(firsts[entries] + np.multiply.outer(numbers, strides[entries]))

    def param_table(self, entries: Any, records: Any = slice(None)) -> tuple[Array, Indices]:
        """Records × those entries: their starting values, and their places in v."""
        sources = self.sources(entries, records)
        values, places = self.params.value[sources], self.all_places[sources]
        if len(self.given.entries):
            given = self.given.table(entries, len(self._sources[0]), records)
            is_given = ~np.isnan(given)
            values, places = np.where(is_given, given, values), np.where(is_given, -1, places)
        return values, places

    @cached_property
    def _kinds(self) -> tuple[Indices, Indices, Indices]:
        firsts, strides = self._sources
        is_free, own = ~self.params.fixed[firsts], np.flatnonzero(strides)
        is_free[own] = ~self.params.fixed[self.sources(own)].all(axis=0)
        differs = strides > 0
        differs[self.given.entries] = True
        kinds = is_free & (strides == 0), is_free & (strides > 0), ~is_free & differs
        return np.flatnonzero(kinds[0]), np.flatnonzero(kinds[1]), np.flatnonzero(kinds[2])

    @cached_property
    def varied(self) -> Indices:
        """The entries of the model's parameters that are directions."""
        return np.concatenate(self._kinds[:2])

    @property
    def n_shared(self) -> int:
        """Of the directions."""
        return len(self._kinds[0])

    @property
    def n_own(self) -> int:
        """The other directions."""
        return int(self.places.shape[1]) - self.n_shared

    @property
    def known(self) -> Indices:
        """The entries that no record estimates, and whose value is each record's own."""
        return self._kinds[2]

    @cached_property
    def places(self) -> Indices:
        """Records × directions."""
        states = self.x0_places[:, list(self.free_states)]
        return np.column_stack([self.param_table(self.varied)[1], states])

    @cached_property
    def shared_places(self) -> Indices:
        return np.asarray(self.all_places[self._sources[0][self._kinds[0]]])

    def directions(self, record: int) -> tuple[Indices, Indices]:
        """Which of the directions a record has, and their places in v."""
        places = self.places[record]
        return np.flatnonzero(places >= 0), places[places >= 0]

    def _marked(self, places: Any) -> Mask:
        """Over v. The spare last entry takes the place -1."""
        marked = np.zeros(self.size + 1, dtype=bool)
        marked[places] = True
        return marked[:-1]

    def moved_by(self, directions: int | Sequence[int]) -> Mask:
        """The entries of v that those directions are, in any record."""
        return self._marked(self.places[:, directions])

    def fixed_values(self) -> tuple[float | None, ...]:
        """For each entry of the model's parameters its value, if that is one for all and fixed."""
        values = self.params.value[self._sources[0]].astype(object)
        values[self.varied] = values[self.known] = None
        return tuple(values.tolist())

    @property
    def shapes(self) -> Shapes:
        """Of the physical parameters, of each weight of a black-box term, and of the levels."""
        model = self.model
        shapes = [(name, self.named[name].value.shape) for name in model.physical_params]
        weights = model.learned.entry_names(model.equation_names()) if model.learned else []
        levels = [(name, self.named[name].value.shape) for name in model.level_names]
        return (*shapes, *((name, ()) for name in weights), *levels)

    @cached_property
    def level_entries(self) -> Indices:
        """Where among `params` the noise levels are."""
        count = sum(self.named[name].value.size for name in self.model.level_names)
        return np.arange(self.params.value.size - count, self.params.value.size)

    def vanished_levels(self) -> Indices:
        """Those of `level_entries` that start at zero or, for an output, at its floor."""
        entries = self.level_entries
        is_of_output = np.arange(len(entries)) >= len(entries) - len(self.model.output_names)
        value, floor = self.params.value[entries], self.params.min[entries]
        return entries[value <= np.where(is_of_output, floor, 0.0)]

    @cached_property
    def is_level(self) -> Mask:
        """Over v."""
        return self._marked(self.all_places[self.level_entries])

    @cached_property
    def all_names(self) -> list[str]:
        """They are made only if someone asks, since a large matrix has many."""
        names, states = flat_names(self.shapes), self.model.states
        suffixes = [n[1:] if n == f"x[{i}]" else f".{n}" for i, n in enumerate(states)]
        for record in range(self.n_records):
            prefix = "x0" if self.n_records == 1 else f"x0[{record}]"
            names += [prefix + suffix for suffix in suffixes]
        return names

    @cached_property
    def names(self) -> list[str]:
        """Of the entries of v."""
        return list(itertools.compress(self.all_names, ~self.everything.fixed))

    def entries(self, name: str, kind: str = "name") -> Indices:
        """Where among `everything` a parameter is, or a state of all records, or one entry."""
        numbers, states = np.arange(self.everything.value.size), self.model.states
        x0 = numbers[self.params.value.size :].reshape(self.n_records, -1)
        x0 = x0[0] if self.n_records == 1 else x0
        if name in self.named:
            return unjoined(self.named, numbers)[name]
        if name in self.all_names:
            return np.array(self.all_names.index(name))
        if name == "x0":
            return x0
        if name in states:
            return x0[..., states.index(name)]
        known = [*self.model.physical_params, *self.all_names]
        raise InputError(unknown_name(name, kind, dict.fromkeys(known)))

    def typical_sizes(self) -> Array:
        """For each of `params` in ω, or in a model without physics, the size at which it matters.
        NaN for the others."""
        sizes, model = np.full(self.params.value.size, np.nan), self.model
        sizes[: len(model.matrix_sizes)] = model.matrix_sizes
        if model.learned is not None:
            sizes[self.entries(OMEGA)] = model.learned.sizes
        return sizes

    @cached_property
    def is_omega(self) -> Mask:
        """Over v."""
        return self._marked(self.all_places[self.entries(OMEGA)] if self.model.learned else [])

    def all_params(self, v: Array) -> Array:
        """Every entry of `named` at `v`, fixed ones included."""
        values = self.params.value.copy()
        values[~self.params.fixed] = v[: self.n_params]
        return values

    def by_name(self, flat: Array) -> dict[str, Any]:
        """The physical parameters at the start of `flat`, as floats and arrays."""
        parts = unjoined({name: self.named[name] for name in self.model.physical_params}, flat)
        return {name: part.copy() if part.ndim else float(part) for name, part in parts.items()}

    def record_params(self, v: Array, record: int) -> Array:
        """The model's parameters as a record has them at `v`."""
        values, places = self.param_table(slice(None), record)
        values[places >= 0] = v[places[places >= 0]]
        return values

    def start_of(self, record: int) -> Start:
        rules = [rule for rule, records in self.rules if _has(records, record)]
        return Start(taken(self.x0, record), confined(rules, self.derived[record]))

    def own_params(self, record: int) -> dict[str, Param]:
        """Those that are per record."""
        own = (name for name, param in self.model.physical_params.items() if param.per_record)
        return {name: taken(self.named[name], record) for name in own}

    def _with_field(self, field: str, flat: Any) -> Unknowns:
        parts = unjoined(self.named, flat)
        named = {n: with_fields(p, **{field: parts[n]}) for n, p in self.named.items()}
        x0 = flat[self.params.value.size :].reshape(self.x0.value.shape)
        return replace(self, named=named, x0=with_fields(self.x0, **{field: x0}))

    def at(self, v: Array, x0: Array) -> Unknowns:
        """Starting from `v`. `x0` are the initial states there, with those that rules give."""
        x0 = np.where(np.isfinite(x0), x0, self.x0.value)
        return self._with_field("value", np.append(self.all_params(v), x0))

    def unshared(self, records: Indices) -> Unknowns:
        """For some of the records, which may repeat. Each has its own copy of every parameter that
        any record estimates or gives."""
        values, places = self.param_table(slice(None), records)
        table = taken(self.params, self.sources(slice(None), records))
        table = with_fields(table, value=values, fixed=places < 0)
        entries = unjoined(self.model.params, np.arange(values.shape[1]))
        differs, params, named = np.zeros(values.shape[1], dtype=bool), {}, dict(self.named)
        differs[self.varied] = differs[self.known] = True
        for name, own in entries.items():
            if differs[own].any():
                params[name], named[name] = (
                    for_each_record(self.model.params[name]),
                    taken(table, np.s_[:, own]),
                )
        followers = ((rule, np.flatnonzero(np.isin(records, own))) for rule, own in self.rules)
        return Unknowns(
            replace(self.model, params=self.model.params | params),
            named,
            taken(self.x0, records),
            GivenValues(np.empty(0, np.intp), np.empty((len(records), 0))),
            tuple((rule, own) for rule, own in followers if len(own)),
        )

    def freed(self, free: Mask) -> Unknowns:
        """With the marked ones of `everything` as unknowns. Records keep their own values of a
        shared parameter, unless that would leave it nothing to act on."""
        is_marked = free[self._sources[0][self.given.entries]]
        given = self.given.without(is_marked & ~np.isnan(self.given.values).any(axis=0))
        return replace(self._with_field("fixed", self.everything.fixed & ~free), given=given)


def _has(rising: Indices, number: int) -> bool:
    return bool(rising[min(int(np.searchsorted(rising, number)), len(rising) - 1)] == number)
