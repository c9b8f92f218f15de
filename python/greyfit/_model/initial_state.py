"""Read the forms in which a model or a record gives its initial state."""

from __future__ import annotations

import copy
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from math import isfinite
from typing import Any, TypeAlias

import numpy as np

from greyfit._base.arrays import Indices, Mask, unknown_name
from greyfit._base.errors import InputError
from greyfit._model.equations import shapes_of
from greyfit._model.param import (
    FIELDS,
    Param,
    ParamLike,
    as_param,
    check_count,
    entry_names,
    joined,
    taken,
)
from greyfit._model.state_function import StateFunction

MAX_STATES = 100_000


@dataclass(frozen=True, eq=False)
class SteadyGuess:
    """What a `Steady` holds."""

    values: Param
    # Of the states, if a dict gave them.
    names: tuple[str, ...] | None

    @classmethod
    def of(cls, guess: Any) -> SteadyGuess:
        if any(callable(part) for _, part in x0_parts(guess)):
            raise InputError("Steady takes numbers as its guess, and no function")
        if isinstance(guess, Mapping):
            # SymPy's x(t) goes by the name x.
            guess = {getattr(key, "name", key): value for key, value in guess.items()}
        start, names = read_x0(guess, {})
        return cls(start.values, names if isinstance(guess, Mapping) else None)

    def in_order(self, states: Sequence[str]) -> SteadyGuess:
        if self.names is None:
            return self
        if sorted(self.names) != sorted(states):
            raise InputError(
                f"Steady's guess has {list(self.names)}, but the states are {list(states)}"
            )
        return SteadyGuess(taken(self.values, list(map(self.names.index, states))), None)


_Entry: TypeAlias = ParamLike | Callable[..., Any]
InitialState: TypeAlias = _Entry | Sequence[_Entry] | Mapping[str, _Entry] | SteadyGuess


@dataclass(frozen=True, eq=False)
class Rule:
    """How some initial states follow from the parameters."""

    # A function of them, or the guess from which the equilibrium is sought.
    source: StateFunction | Param
    # For each state, which of the source's values it takes, or -1.
    picks: Indices

    def identity(self, params: Mapping[str, Param]) -> list[object]:
        source = self.source
        if isinstance(source, Param):
            return [source.value, source.min, source.max, source.fixed, self.picks]
        return [source.graphs.get(shapes_of(params)), self.picks]


@dataclass(frozen=True, eq=False)
class Start:
    """An initial state. Among the `values`, those that a rule gives are fixed placeholders."""

    values: Param
    rules: tuple[Rule, ...] = ()


def confined(rules: Iterable[Rule], states: Mask) -> tuple[Rule, ...]:
    """The rules as far as they give those states."""
    narrowed = (replace(rule, picks=np.where(states, rule.picks, -1)) for rule in rules)
    return tuple(rule for rule in narrowed if rule.picks.max() >= 0)


def x0_parts(x0: Any) -> list[tuple[Any, Any]]:
    """As (name or None, number, array, Param or function)."""
    if isinstance(x0, Mapping):
        return list(x0.items())
    if not isinstance(x0, list | tuple) or all(isinstance(x, float) and isfinite(x) for x in x0):
        return [(None, x0)]
    return [(None, part) for part in x0]


def kept_x0(x0: Any) -> Any:
    """A checked copy for a record, whose functions wait for a model's parameters."""
    parts = x0_parts(x0)
    if isinstance(x0, SteadyGuess):
        return x0
    if not any(callable(part) for _, part in parts):
        read_x0(x0, {})
        return copy.deepcopy(x0)
    kept = [StateFunction(part) if callable(part) else copy.deepcopy(part) for _, part in parts]
    if isinstance(x0, Mapping):
        return dict(zip(x0, kept, strict=True))
    return kept[0] if callable(x0) else kept


@dataclass(frozen=True, eq=False)
class _Reading:
    start: Start
    names: tuple[str, ...]
    is_named: bool
    # The entries that were given as plain numbers.
    bare: Mask


def _read(x0: Any, params: Mapping[str, Param]) -> _Reading:
    if isinstance(x0, SteadyGuess):
        states = np.arange(x0.values.value.size)
        start = Start(
            Param(x0.values.value, fixed=True),
            confined([Rule(x0.values, states)], ~x0.values.fixed),
        )
        known = x0.names or tuple(f"x[{i}]" for i in states)
        return _Reading(start, known, x0.names is not None, np.zeros(len(states), dtype=bool))
    values: list[Param] = []
    names: list[str] = []
    bare: list[bool] = []
    spans, is_named = [], isinstance(x0, Mapping)
    for key, part in x0_parts(x0):
        pieces, first = [(key, part)], len(names)
        function = StateFunction(part) if callable(part) else part
        if isinstance(function, StateFunction):
            pieces = function.probe(params)
            if part is not x0 and pieces[0][0] is not None:
                raise InputError("only a function for the whole of x0 may return a dict")
            is_named |= pieces[0][0] is not None
            pieces = [(key or name, Param(value, fixed=True)) for name, value in pieces]
        for name, value in pieces:
            values.append(as_param(value, "x0" if name is None else f"x0[{name!r}]"))
            shape, size = values[-1].value.shape, values[-1].value.size
            check_count(len(names) + size, MAX_STATES, "x0")
            if len(shape) > 1:
                raise InputError(
                    f"x0 must be a vector, got shape {shape}; each Data takes its own x0"
                )
            bare += [not isinstance(value, Param)] * size
            numbered = [f"x[{len(names) + i}]" for i in range(size * (name is None))]
            names += numbered if name is None else entry_names(str(name), shape)
        if isinstance(function, StateFunction):
            spans.append((function, first, len(names)))
    if not names:
        raise InputError("x0 is empty; a model needs at least one state")
    states = np.arange(len(names))
    rules = tuple(
        Rule(function, np.where((first <= states) & (states < end), states - first, -1))
        for function, first, end in spans
    )
    return _Reading(Start(joined(values), rules), tuple(names), is_named, np.array(bare))


def read_x0(x0: Any, params: Mapping[str, Param]) -> tuple[Start, tuple[str, ...]]:
    """The initial state, and the names of the states."""
    reading = _read(x0, params)
    return reading.start, reading.names


def overridden_x0(
    base: Start, states: tuple[str, ...], x0: Any, params: Mapping[str, Param]
) -> Start:
    """A record's own initial state. A bare number is estimated, within the model's bounds."""
    if isinstance(x0, Start):
        return x0
    if isinstance(x0, Param) and x0.value.shape == base.values.value.shape:
        return Start(x0)
    given = _read(x0.in_order(states) if isinstance(x0, SteadyGuess) else x0, params)
    if given.is_named:
        for name in given.names:
            if name not in states:
                raise InputError(f"Data's x0: {unknown_name(name, 'state', states)}")
        places = np.array([states.index(name) for name in given.names])
    elif len(given.names) == len(states):
        places = np.arange(len(states))
    else:
        raise InputError(
            f"Data's x0 has {len(given.names)} values, but the model has {len(states)} states"
        )
    fields = {name: getattr(base.values, name).copy() for name in FIELDS}
    for name, field in fields.items():
        inherited = given.bare & (name in ("min", "max", "log"))
        field[places] = np.where(inherited, field[places], getattr(given.start.values, name))
    sources = np.full(len(states), -1)
    sources[places] = np.arange(len(places))
    own = [replace(rule, picks=np.append(rule.picks, -1)[sources]) for rule in given.start.rules]
    try:
        return Start(Param(**fields), (*confined(base.rules, sources < 0), *own))
    except InputError as error:
        raise InputError(f"Data's x0: {error}") from None
