"""The columns that a caller asks for, and how their names are matched."""

from __future__ import annotations

import numbers
import re
import unicodedata
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from greyfit._base.arrays import as_choice, unknown_name
from greyfit._base.errors import InputError
from greyfit._io.read.cells import number, tidied

TIME_UNITS = {"ms": 0.001, "second": 1, "minute": 60, "hour": 3600, "day": 86_400}
_UNIT = re.compile(r"\s*(\([^()]*\)|\[[^\[\]]*\])\s*$")


def folded(name: str) -> str:
    text = "".join(unicodedata.normalize("NFKC", name).casefold().split())
    for ignored in '_"\ufeff\u200b':
        text = text.replace(ignored, "")
    return text.lstrip("/").replace("/", ".")


def matches(column: str | int, available: Sequence[str]) -> list[int]:
    """The places of the closest kind of match: exact, then loose, then loose without a unit."""
    if isinstance(column, int):
        return [column] if column < len(available) else []
    ways: list[tuple[str, Callable[[str], str]]] = [
        (column.strip(), str.strip),
        (folded(column), folded),
        (folded(column), lambda other: folded(_UNIT.sub("", other))),
    ]
    for wanted, form in ways:
        if found := [place for place, other in enumerate(available) if form(other) == wanted]:
            return found
    return []


def _listed(given: Any) -> list[Any]:
    if isinstance(given, str) or not np.iterable(given):
        return [] if given is None else [given]
    return list(given)


def _columns(given: Any, role: str) -> list[str | int]:
    columns = [int(c) if isinstance(c, np.integer) else c for c in _listed(given)]
    if all(c.strip() if isinstance(c, str) else type(c) is int and c >= 0 for c in columns):
        return columns
    rest = "; a sample time is dt" if role == "time" else ", or a list of them"
    raise InputError(f"{role} must be a column's name or its number from 0{rest}, got {given!r}")


@dataclass(frozen=True)
class Request:
    outputs: list[str | int]
    inputs: list[str | int]
    # One column or none.
    time: list[str | int]
    by: list[str | int]
    time_unit: str | None
    fill: str | None
    # What stands for a value that was not measured.
    missing_words: frozenset[str]
    missing_values: list[float]
    decimal: str | None
    dayfirst: bool | None

    @classmethod
    def of(
        cls,
        columns: dict[str, Any],
        time_unit: Any,
        missing: Any,
        fill: Any,
        decimal: Any = None,
        dayfirst: Any = None,
    ) -> Request:
        """`columns` has the arguments `outputs`, `inputs`, `time` and `by`."""
        roles = {role: _columns(given, role) for role, given in columns.items()}
        if not (roles["outputs"] or roles["inputs"] or roles["time"]):
            raise InputError("name the columns to read, as outputs=[...] and inputs=[...]")
        if len(roles["time"]) > 1:
            raise InputError("time must be one column; name the clock's, and its date is found")
        if time_unit is not None and not roles["time"]:
            raise InputError("time_unit is the unit that the times of time= become; give that too")
        for value, name, choices in (
            (time_unit, "time_unit", TIME_UNITS),
            (fill, "fill", ("previous", "linear")),
            (decimal, "decimal", (".", ",")),
        ):
            if value is not None:
                as_choice(value, name, choices)
        marks = _listed(missing)
        if not all(isinstance(mark, str | numbers.Real) for mark in marks):
            raise InputError(f"missing must be a list of numbers and words, got {missing!r}")
        values = [number(m, decimal or ".") if isinstance(m, str) else float(m) for m in marks]
        return cls(
            **roles,
            time_unit=time_unit,
            fill=fill,
            missing_words=frozenset(tidied(mark) for mark in marks if isinstance(mark, str)),
            missing_values=[value for value in values if value is not None],
            decimal=decimal,
            dayfirst=dayfirst,
        )

    @property
    def measured(self) -> list[str | int]:
        """The columns that hold numbers or times."""
        return self.outputs + self.inputs + self.time

    @property
    def names(self) -> list[str]:
        return [column for column in self.measured + self.by if isinstance(column, str)]

    def places(self, available: Sequence[str], source: str) -> list[int]:
        """Where the `measured` columns are, and then those of `by`."""
        wanted, places = self.measured + self.by, list[int]()
        for column in wanted:
            found = matches(column, available)
            if not found:
                raise InputError(f"{source}: {_absence(column, available)}")
            if len(found) > 1:
                both = " and ".join(f"{place} ({available[place].strip()!r})" for place in found)
                raise InputError(
                    f"{source}: {column!r} is ambiguous: it matches the columns numbered {both}. "
                    "Give the number in place of the name"
                )
            other = wanted[places.index(found[0])] if found[0] in places else column
            if other != column:
                raise InputError(
                    f"{source}: {other!r} and {column!r} both match the column "
                    f"{available[found[0]].strip() or found[0]!r}; give each a column of its own"
                )
            places.append(found[0])
        return places


def _absence(column: str | int, available: Sequence[str]) -> str:
    names = [name.strip() for name in available if name.strip()]
    numbered = f"numbered from 0 to {len(available) - 1}"
    if isinstance(column, int):
        return f"there is no column {column}. They are {numbered}: {', '.join(names[:30])}"
    if not names:
        return f"there is no header with {column!r}. Give the columns as integers, {numbered}"
    return unknown_name(column, "column", names)
