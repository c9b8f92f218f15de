"""Gather what each record says of the parameters and of its start into tables over the records."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from greyfit._base.arrays import Array, Indices, Mask
from greyfit._model.functions import TracedFunctions
from greyfit._model.initial_state import Rule, Start
from greyfit._model.param import FIELDS, Param, stacked, with_fields
from greyfit._model.record import Record
from greyfit._model.spec import ModelSpec
from greyfit._model.state_function import StateFunction


@dataclass(frozen=True, eq=False)
class GivenValues:
    """The values that records have for some entries of the model's shared parameters."""

    entries: Indices
    # Records × entries. NaN where a record leaves one to the model.
    values: Array

    def table(self, entries: Any, count: int, records: Any) -> Array:
        """For any of the model's `count` entries."""
        columns = np.full(count, -1)
        columns[self.entries] = np.arange(len(self.entries))
        columns = columns[entries]
        return np.where(columns >= 0, self.values[records][..., columns], np.nan)

    def without(self, dropped: Mask) -> GivenValues:
        return GivenValues(self.entries[~dropped], self.values[:, ~dropped])


def params_of_records(
    model: ModelSpec, records: Sequence[Record]
) -> tuple[dict[str, Param], GivenValues]:
    """The parameters by name, with an axis of records where they are per record. A shared one that
    every record gives is fixed, since nothing is left to estimate."""
    own = [model.record_params(record) for record in records]
    named, start = dict(model.params), 0
    entries, columns = [np.empty(0, np.intp)], [np.empty((len(records), 0))]
    mentioned = set().union(*own)
    for name, param in model.params.items():
        size = param.value.size
        if param.per_record:
            named[name] = stacked([each.get(name, param) for each in own])
        elif name in mentioned:
            blank = np.full(size, np.nan)
            table = np.array([each[name].value.ravel() if name in each else blank for each in own])
            entries.append(start + np.arange(size))
            columns.append(table)
            if not np.isnan(table).any():
                named[name] = with_fields(param, fixed=np.ones(param.value.shape, dtype=bool))
        start += size
    return named, GivenValues(np.concatenate(entries), np.column_stack(columns))


def grouped_rules(model: ModelSpec, starts: Sequence[Start]) -> tuple[tuple[Rule, Indices], ...]:
    """Each distinct rule, with the records that follow it. Its function is traced here."""
    groups: dict[Hashable, tuple[Rule, list[int]]] = {}
    twins: dict[int, StateFunction] = {}
    for record, start in enumerate(starts):
        for rule in start.rules:
            source = rule.source
            if isinstance(source, Param):
                identity: Hashable = np.array([getattr(source, name) for name in FIELDS]).tobytes()
            else:
                identity = key = id(source.function or source)
                if isinstance(model.functions, TracedFunctions) and twins.get(key) is not source:
                    source.graph(model.physical_params, twins.get(key))
                twins.setdefault(key, source)
            groups.setdefault((identity, rule.picks.tobytes()), (rule, []))[1].append(record)
    return tuple((rule, np.array(records)) for rule, records in groups.values())
