"""Columns of clock times, durations and dates."""

from __future__ import annotations

import re
from collections.abc import Sequence
from typing import Any

import numpy as np

from greyfit._base.arrays import Array
from greyfit._io.read.cells import MONTH, BadCell, Cells, Labels, as_list, is_number, tidied
from greyfit._io.read.dates import midnights
from greyfit._io.read.runs import DAY, Runs

_FRACTION = r"(?:[.,](?P<fraction>\d+)|:(?P<milli>\d{1,3}|(?P<micro>\d{6})))?(?![\d:])"
_CLOCKS = (
    re.compile(
        r"(?<![\d:])(?P<hours>\d{1,6}):(?P<minutes>\d\d?)(?::(?P<seconds>\d\d?))?"
        rf"{_FRACTION}(?:[\s\x80-\xff]*(?P<half>[ap])(?:\.?m\.?)?(?![a-z]))?"
    ),
    re.compile(rf"(?<=\d{{8}}[t_ -])(?P<hours>\d\d)(?P<minutes>\d\d)(?P<seconds>\d\d){_FRACTION}"),
)
_LOOKS = re.compile(rf"\d:\d|\d[-/.]\w+[-/.]\d|\b{MONTH},? \d|\d{{8}}[t_ -]\d{{6}}|^\d{{4}}-\d\d$")
_DAYS = re.compile(r"(?:(-?\d{1,4})(?: ?d(?:ays?)?,? ?\+?|\.))?00:00:00")
# No time is written longer.
_WIDTH = 64
_NO_TIME = "cannot be read as a time; correct it, or convert the column and use Data.from_frame"
_SECOND = 10**9


def is_clock(cells: Sequence[str]) -> bool:
    """Whether a column that starts so holds clock times or dates, rather than numbers."""
    return any(_LOOKS.search(tidied(cell)) and not is_number(cell) for cell in cells[:20])


def lacks_date(cell: str) -> bool:
    return _CLOCKS[0].fullmatch(tidied(cell).removeprefix("0 days ")) is not None


class ClockColumn:
    """Takes each cell apart into its clock and the rest, which is a date, days or nothing.

    Cells that differ only in their digits have the clock in the same place, so a pattern is matched
    once for all of them. The rest seldom changes, and is read once for each value.
    """

    def __init__(self) -> None:
        self.typed: list[Any] = []
        # For each row, the clock in nanoseconds, and whether it has just two fields.
        self.clocks: list[Any] = []
        self.short: list[Any] = []
        # The cells with 00:00:00 in place of their clocks.
        self.rests = Labels()
        # How many digits have been seen after a third colon.
        self.milli_digits = 0
        self.has_fractions = False

    def cell(self, row: int) -> str:
        return _decoded(np.concatenate(self.typed)[row])

    def add(self, cells: Cells) -> None:
        text = _as_bytes(cells)
        letters = text.view(np.uint8).reshape(len(text), -1)
        digits = letters - np.uint8(ord("0"))
        shapes = letters - digits * (digits < 10)
        clocks, rests = np.zeros((2, len(text)), dtype=np.int64)
        short, left = np.zeros(len(text), dtype=bool), np.arange(len(text))
        while len(left):
            shape, is_alike = shapes[0].tobytes().lower().decode("latin-1"), _like_first(shapes)
            rows, left, shapes = left[is_alike], left[~is_alike], shapes[~is_alike]
            clock = next(filter(None, (pattern.search(shape) for pattern in _CLOCKS)), None)
            if clock:
                clocks[rows] = _nanoseconds(clock, digits.take(rows, axis=0))
                short[rows] = not (clock["seconds"] or clock.groupdict().get("half"))
                self.milli_digits = max(self.milli_digits, len(clock["milli"] or ""))
                self.has_fractions |= bool(clock["fraction"])
            elif ":" in shape or not re.search(r"\d[-/., ]+\w|[a-z] \d", shape):
                clocks[rows] = -1
            for row in rows[clocks[rows] < 0][:1]:
                raise BadCell(row, f"{_decoded(text[row])!r} {_NO_TIME}")
            start, stop, midnight = (*clock.span(), b"00:00:00") if clock else (0, 0, b"")
            rest = letters.take(rows, axis=0)
            rest[:, start:stop] = 0
            changes = np.append(0, np.flatnonzero(rest[1:] != rest[:-1]) // rest.shape[1] + 1)
            changes = np.unique(changes)
            new = (cell[:start] + midnight + cell[stop:] for cell in text[rows[changes]].tolist())
            numbers = self.rests.numbered(_decoded(cell).lower() for cell in new)
            rests[rows] = np.repeat(numbers, np.diff(changes, append=len(rows)))
        self.typed.append(text)
        self.clocks.append(clocks)
        self.short.append(short)
        self.rests.parts.append(rests)

    def seconds(self, runs: Runs, beside: Labels | None, dayfirst: bool | None) -> Array:
        """Since the first row of each run. The dates may be in other columns, `beside` this one."""
        clocks, short = np.concatenate(self.clocks), np.concatenate(self.short)
        if 0 < self.milli_digits < 3:
            cause = "has a fourth field that may or may not be milliseconds"
            raise BadCell(0, f"{self.cell(0)!r} {cause}; write the fraction after a point")
        durations = [match for text in self.rests.known if (match := _DAYS.fullmatch(text))]
        if len(durations) < len(self.rests.known):
            return self._dated(self._readings(clocks, self.rests, runs, dayfirst), runs)
        # Two fields are minutes and seconds if they have fractions.
        in_minutes = short.any() and self.has_fractions
        if in_minutes:
            clocks = np.where(short, clocks // _SECOND // 60 * _SECOND + clocks % _SECOND, clocks)
        elif short.all() and beside is None:
            cause = "may be hours:minutes or minutes:seconds; write the times as hh:mm:ss"
            raise BadCell(0, f"{self.cell(0)!r} {cause}")
        if any(int(match[1] or 0) for match in durations):
            days = np.array([int(match[1] or 0) for match in durations])[self.rests.rows()]
            return _elapsed(DAY * days, clocks, runs)
        turns = runs.turns(clocks / _SECOND, 3600 if in_minutes and short.all() else DAY)
        # A duration never goes round, and one of over a day has no date.
        by_clock = _elapsed(turns * (not durations[0][1]), clocks, runs)
        if beside is None or clocks.max() > DAY * _SECOND:
            return by_clock
        # Dates that merely pass midnight with the clock need no order of day and month.
        readings = self._readings(clocks, beside, runs, dayfirst)
        if any(np.array_equal(by_clock, each) for each in readings.values()):
            return by_clock
        if any(np.isfinite(each).all() and runs.rise(each) for each in readings.values()):
            return self._dated(readings, runs)
        for row in np.flatnonzero((runs.steps(beside.rows()) != 0) != (runs.steps(turns) != 0))[:1]:
            raise BadCell(
                row,
                f"{self.cell(row)!r} has a date in other columns that cannot be read, or does not "
                "go with the clock. Sort the rows, split the runs with by=, or "
                "join date and time in a frame, for Data.from_frame",
            )
        return by_clock

    def _readings(
        self, clocks: Any, dates: Labels, runs: Runs, dayfirst: bool | None
    ) -> dict[str, Array]:
        rows, orders = dates.rows(), midnights(list(dates.known), dayfirst)
        return {order: _elapsed(days[rows], clocks, runs) for order, days in orders.items()}

    def _dated(self, readings: dict[str, Array], runs: Runs) -> Array:
        """The one order of day, month and year under which all dates exist, and rise."""
        whole = [order for order, each in readings.items() if np.isfinite(each).all()]
        if not whole:
            row = max(int(np.isnan(each).argmax()) for each in readings.values())
            raise BadCell(row, f"{self.cell(row)!r} {_NO_TIME}")
        first, *others = [order for order in whole if runs.rise(readings[order])] or whole[:1]
        for order in others:
            for row in np.flatnonzero(readings[order] != readings[first])[:1]:
                remedy = "say which with dayfirst=True or False"
                if order == "year":
                    remedy = f"write the year with four digits, or if it is last, {remedy}"
                cause = f"may have the {first} or the {order} first"
                raise BadCell(row, f"{self.cell(row)!r} {cause}; {remedy}")
        return readings[first]


def stamp_seconds(stamps: Any, runs: Runs) -> Array:
    """Of NumPy's dates or durations, since the first row of each run. NaT becomes NaN."""
    if np.datetime_data(stamps.dtype)[0] in ("Y", "M"):
        stamps = stamps.astype(f"{stamps.dtype.kind}8[s]")
    return np.asarray(runs.since_first(stamps - stamps[:1]) / np.timedelta64(1, "s"))


def _as_bytes(cells: Cells) -> Any:
    """A NumPy array of them, made without a Python string for each if Arrow has them."""
    if not isinstance(cells, list | np.ndarray):
        import pyarrow.compute as arrow

        width = arrow.max(arrow.binary_length(cells)).as_py()
        if 0 < width <= _WIDTH:
            padded = arrow.ascii_rpad(cells, width, "\0")
            return np.frombuffer(padded.buffers()[2], f"S{width}", len(cells))
    return np.array([cell.strip().encode(errors="replace")[:_WIDTH] for cell in as_list(cells)])


def _decoded(cell: bytes) -> str:
    return " ".join(cell.decode(errors="replace").split())


def _like_first(shapes: Any) -> Any:
    is_alike = np.ones(len(shapes), dtype=bool)
    flat = shapes.reshape(-1)
    is_alike[np.flatnonzero(flat != np.tile(shapes[0], len(shapes))) // shapes.shape[1]] = False
    return is_alike


def _nanoseconds(clock: re.Match[str], digits: Any) -> Any:
    """Since midnight, or -1 where a field is too large. Two fields count as hours and minutes."""

    def field(name: str) -> Any:
        value, places = np.zeros(len(digits), dtype=np.int32), range(*clock.span(name))[:9]
        for place in places:
            value = 10 * value + digits[:, place]
        return value.astype(np.int64) * (10 ** (9 - len(places)) if name == "fraction" else 1)

    hours, minutes, seconds = field("hours"), field("minutes"), field("seconds")
    if half := clock.groupdict().get("half"):
        hours = hours % 12 + 12 * (half == "p")
    fraction = field("fraction") + field("milli") * (10**3 if clock["micro"] else 10**6)
    whole = 3600 * hours + 60 * minutes + seconds
    return np.where((minutes < 60) & (seconds < 60), _SECOND * whole + fraction, -1)


def _elapsed(seconds: Any, nanoseconds: Any, runs: Runs) -> Array:
    """Subtracted in whole numbers, so that 0.1 s is the double nearest to 0.1."""
    return np.asarray((1e9 * runs.since_first(seconds) + runs.since_first(nanoseconds)) / 1e9)
