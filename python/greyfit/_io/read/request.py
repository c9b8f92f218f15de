"""The columns that a caller asks for, how their names are matched, and what was found."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from greyfit._base.arrays import Array, as_choice, unknown_name
from greyfit._base.errors import InputError

_UNIT = re.compile(r"\s*(\([^()]*\)|\[[^\[\]]*\])\s*$")


def _folded(name: str) -> str:
    return re.sub(r"[\s_\ufeff\u200b]", "", unicodedata.normalize("NFKC", name)).casefold()


def matches(name: str, available: Sequence[str]) -> list[int]:
    """The places of the closest kind of match: exact, then loose, then loose without a unit."""
    ways: list[tuple[str, Callable[[str], str]]] = [
        (name.strip(), str.strip),
        (_folded(name), _folded),
        (_folded(name), lambda other: _folded(_UNIT.sub("", other))),
    ]
    for wanted, form in ways:
        if found := [place for place, other in enumerate(available) if form(other) == wanted]:
            return found
    return []


def unused(width: int, places: Sequence[int]) -> list[int]:
    """The other columns, from the nearest to the last of `places`, which is the time's."""
    return sorted(set(range(width)) - set(places), key=lambda i: (abs(i - places[-1]), i))


def _packed_clock(times: Array) -> str | None:
    """The layout, if rising times are the digits of a clock run together."""
    for layout, scale in (("yyyymmddhhmmss", 1), ("yyyymmddhhmm", 100), ("hhmmss", 1)):
        dated = layout != "hhmmss"
        low, high = (1.97e13, 2.1e13) if dated else (0, 240_000)
        if not low / scale <= times[0] <= times[-1] < high / scale:
            continue
        month, day, hour, minute = (scale * times // 100**i % 100 for i in (4, 3, 2, 1))
        second = scale * times % 100
        if not ((hour < 24) & (minute < 60) & (second < 60)).all():
            continue
        if dated:
            if ((month >= 1) & (month <= 12) & (day >= 1) & (day <= 31)).all():
                return layout
        # A few small times, like 40, 50, 100, fit by chance.
        elif len(times) >= (3 if times[0] >= 10_000 else 20):
            plain, clock = np.diff(times), np.diff(3600 * hour + 60 * minute + second)
            is_even = np.mean(abs(clock - np.median(clock)) <= 0.25 * np.median(clock)) > 0.9
            if is_even and plain.max() * clock.min() > 1.5 * clock.max() * plain.min():
                return layout
    return None


def _look_like_day_numbers(times: Array) -> bool:
    """Whether they fall in this century as Excel counts days, and their step is a round number of
    seconds but not of their own unit."""

    def is_round(value: float, digits: int) -> bool:
        return abs(float(f"{value:.{digits}g}") / value - 1) < 2e-4

    if len(times) < 3 or not 36_526 <= times[0] < times[-1] < 73_051:
        return False
    step = float(np.median(np.diff(times)))
    return step < 0.05 and is_round(86_400 * step, 2) and not is_round(step, 3)


@dataclass(frozen=True)
class Request:
    outputs: list[str]
    inputs: list[str]
    time: str | None
    decimal: str | None
    dayfirst: bool | None

    @classmethod
    def of(cls, outputs: Any, inputs: Any, time: Any, decimal: Any, dayfirst: Any) -> Request:
        def names(given: Any, role: str) -> list[str]:
            listed = (
                []
                if given is None
                else [given]
                if isinstance(given, str) or not np.iterable(given)
                else list(given)
            )
            if not all(isinstance(name, str) and name.strip() for name in listed):
                raise InputError(f"{role} must be a column name or a list of them, got {given!r}")
            return listed

        if decimal is not None:
            as_choice(decimal, "decimal", ".,")
        if time is not None and not isinstance(time, str):
            raise InputError(
                f"time must be the name of a column, got {time!r}; a sample time is dt"
            )
        request = cls(names(outputs, "outputs"), names(inputs, "inputs"), time, decimal, dayfirst)
        if not request.names:
            raise InputError("name the columns to read, as outputs=[...] and inputs=[...]")
        return request

    @property
    def names(self) -> list[str]:
        return self.outputs + self.inputs + ([] if self.time is None else [self.time])

    def places(self, available: Sequence[str], source: str) -> list[int]:
        """Where each of `names` is."""
        places: list[int] = []
        for name in self.names:
            found = matches(name, available)
            if not found:
                listed = [other.strip() for other in available if other.strip()]
                raise InputError(f"{source}: {unknown_name(name, 'column', listed)}")
            if len(found) > 1:
                both = " and ".join(
                    f"column {place + 1} ({available[place].strip()!r})" for place in found
                )
                raise InputError(f"{source}: {name!r} is ambiguous: it matches {both}")
            if found[0] in places and (other := self.names[places.index(found[0])]) != name:
                raise InputError(
                    f"{source}: {other!r} and {name!r} both match column {found[0] + 1} "
                    f"({available[found[0]].strip()!r}), so one of them has no column of its own"
                )
            places.append(found[0])
        return places


@dataclass(frozen=True, eq=False)
class Channels:
    """The arrays of a record, and their names in the source."""

    y: Array | None
    u: Array | None
    t: Array | None
    output_names: tuple[str, ...]
    input_names: tuple[str, ...]
    time_name: str | None


@dataclass(frozen=True)
class Table:
    """The columns of a request, in its order. Each has one channel or several."""

    request: Request
    source: str
    labels: list[str]
    columns: list[Array]
    # From the number of a row of data to words for where it is in the source.
    where: Callable[[int], str]
    # Whether the times were written as a clock's or as dates.
    has_clock: bool = False

    def _fault(self, index: int, row: int, cause: str) -> InputError:
        return InputError(
            f"{self.source}, {self.where(row)}, column {self.labels[index]!r}: {cause}"
        )

    def _check_repeats(self, times: Array) -> None:
        """Replicates share a time, and so do the two sides of a step. But a logger's clock that
        ticks more slowly than it samples would pass for those."""
        is_suspect = is_repeat = np.diff(times) == 0
        if is_repeat.any() and not self.has_clock:
            inputs = self.columns[len(self.request.outputs) : -1]
            table = np.column_stack([times, *(column.reshape(len(times), -1) for column in inputs)])
            changes = np.flatnonzero(is_repeat & np.diff(table, axis=0).any(axis=1))
            is_suspect = np.isin(
                np.arange(len(is_repeat)), changes[1:][np.diff(times[changes]) == 0]
            )
        for row in np.flatnonzero(is_suspect)[:1] + 1:
            cause = (
                f"the time {times[row]:.12g} repeats, as if the clock were coarser than the "
                "sampling; give dt= in place of time=. For replicates, pass the times to Data"
            )
            raise self._fault(-1, int(row), cause)

    def _check(self) -> None:
        if len({len(column) for column in self.columns}) > 1:
            shapes = ", ".join(
                f"{label} {column.shape}"
                for label, column in zip(self.labels, self.columns, strict=True)
            )
            raise InputError(f"{self.source}: the numbers of rows differ, in the shapes {shapes}")
        if len(self.columns[0]) == 0:
            raise InputError(f"{self.source} has no rows of data")
        for index, column in enumerate(self.columns):
            is_output = index < len(self.request.outputs)
            wrong = np.argwhere(np.isinf(column) if is_output else ~np.isfinite(column))
            if len(wrong):
                value = column[tuple(wrong[0])]
                cause = (
                    "it is empty or NaN, which only an output may be"
                    if np.isnan(value)
                    else f"it is {value}"
                )
                raise self._fault(index, int(wrong[0][0]), cause)
            if np.isnan(column).all():
                raise InputError(f"{self.source}: column {self.labels[index]!r} has no values")
        if self.request.time is not None:
            times = self.columns[-1].reshape(len(self.columns[-1]), -1)[:, 0]
            for row in np.flatnonzero(np.diff(times) < 0)[:1] + 1:
                cause = f"times must increase, but {times[row]:.12g} follows {times[row - 1]:.12g}"
                raise self._fault(-1, int(row), cause)
            self._check_repeats(times)
            if layout := _packed_clock(times):
                cause = (
                    f"{times[0]:.15g} looks like a clock's {layout}, and not like seconds; write "
                    "the times with hh:mm:ss, or pass the times that you mean to Data"
                )
                raise self._fault(-1, 0, cause)
            if _look_like_day_numbers(times):
                cause = (
                    f"{times[0]:.12g} looks like a spreadsheet's count of days, and not like "
                    "seconds; format the column as dates, or pass the times that you mean to Data"
                )
                raise self._fault(-1, 0, cause)

    def channels(self) -> Channels:
        self._check()
        request, rows = self.request, len(self.columns[0])
        tables = [column.reshape(rows, -1) for column in self.columns]
        labels = [
            [label] if table.shape[1] == 1 else [f"{label}[{i}]" for i in range(table.shape[1])]
            for label, table in zip(self.labels, tables, strict=True)
        ]
        outputs = slice(len(request.outputs))
        inputs = slice(outputs.stop, outputs.stop + len(request.inputs))
        y, u = (np.hstack(tables[part]) if tables[part] else None for part in (outputs, inputs))
        output_names, input_names = (
            tuple(name for own in labels[part] for name in own) for part in (outputs, inputs)
        )
        t, time_name = (None, None) if request.time is None else (tables[-1], self.labels[-1])
        return Channels(y, u, t, output_names, input_names, time_name)
