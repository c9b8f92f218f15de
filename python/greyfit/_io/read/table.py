"""The wanted columns of a source, as they are collected, and where each cell came from."""

from __future__ import annotations

import contextlib
import itertools
from collections.abc import Callable, Iterator, Mapping, Sequence

import numpy as np

from greyfit._base.arrays import Array
from greyfit._base.errors import InputError, warn
from greyfit._io.read.cells import BadCell, Cells, Labels, NumberColumn, as_list, is_datum
from greyfit._io.read.clocks import ClockColumn, is_clock, lacks_date, stamp_seconds
from greyfit._io.read.dates import changing_dates, date_roles
from greyfit._io.read.packed import unpacked
from greyfit._io.read.request import Request
from greyfit._io.read.runs import Runs


class Table:
    """`sample` gives the first cells of a column as text, and `likely` is the decimal mark that the
    source suggests."""

    def __init__(
        self,
        request: Request,
        source: str,
        names: Sequence[str],
        sample: Callable[[int], Sequence[str]],
        likely: str | None = None,
    ) -> None:
        self.request, self.source, self.names = request, source, [name.strip() for name in names]
        places = request.places(names, source)
        self.measured, self.by = places[: len(request.measured)], places[len(request.measured) :]
        self.numbers = {
            place: NumberColumn(request.decimal, likely, request.missing_words)
            for place in self.measured
        }
        self.decimal = request.decimal or likely or "."
        self.clock: ClockColumn | None = None
        # NumPy's dates or durations, which need no reading.
        self.stamps: Cells = None
        self.date_roles: dict[int, str] = {}
        if request.time and is_clock(cells := sample(time := self.measured[-1])):
            self.clock = ClockColumn()
            if time not in self.measured[:-1]:
                del self.numbers[time]
            if lacks_date(cells[0]):
                others = set(range(len(names))) - set(places)
                firsts = {place: next(iter(sample(place)), "") for place in others}
                self.date_roles = date_roles(self.names, firsts, time)
        self.labels = {place: Labels() for place in (*self.by, *self.date_roles)}
        # The places of all that `add` takes.
        self.columns = sorted({*places, *self.date_roles})
        # The number that the source gives to each row.
        self.lines: list[Sequence[int]] = []
        self.count = 0

    def name(self, place: int) -> str:
        return self.names[place] if place < len(self.names) else ""

    def fault(self, place: int, line: int, cause: str) -> InputError:
        return InputError(
            f"{self.source}, row {line}, column {self.name(place) or place!r}: {cause}"
        )

    def line(self, row: int) -> int:
        return next(itertools.islice(itertools.chain(*self.lines), int(row), None))

    @contextlib.contextmanager
    def locating(self, place: int, line_of: Callable[[int], int] | None = None) -> Iterator[None]:
        """Turns a `BadCell` into an error that says where it is."""
        try:
            yield
        except BadCell as bad:
            row, cause = bad.args
            raise self.fault(place, (line_of or self.line)(row), cause) from None

    def add(self, cells: Mapping[int, Cells], lines: Sequence[int]) -> None:
        for place, column in self.numbers.items():
            with self.locating(place, lines.__getitem__):
                column.add(cells[place])
        if self.clock:
            with self.locating(self.measured[-1], lines.__getitem__):
                self.clock.add(cells[self.measured[-1]])
        for place, labels in self.labels.items():
            labels.add(cells[place])
        self.lines.append(lines)
        self.count += len(lines)

    def add_plain(self, cells: Mapping[int, Cells], lines: Sequence[int], text: str) -> bool:
        """Adds rows that Arrow took from `text`, unless one of them may be no row of data."""
        converted = [self.numbers[i] for i in self.numbers if isinstance(cells[i], np.ndarray)]
        if any(column.mark not in (None, self.decimal) for column in converted):
            return False
        if self.request.time and not self.clock:
            times = cells[self.measured[-1]]
            if np.isnan(times).any() if converted else not all(map(is_datum, as_list(times))):
                return False
        try:
            self.add(cells, lines)
        except InputError:
            for column in self.numbers.values():
                del column.parts[len(self.lines) :]
            return False
        for column in converted if self.decimal in text else ():
            column.mark = self.decimal
        return True

    def runs(self) -> Runs:
        for place in self.by:
            with self.locating(place):
                self.labels[place].refuse_blanks()
        return Runs.by([self.labels[place].rows() for place in self.by])

    def times(self, runs: Runs) -> tuple[Array, bool]:
        """The time of each row, and whether that is seconds by a clock or a calendar."""
        place, unit = self.measured[-1], self.request.time_unit
        with self.locating(place):
            if self.clock:
                columns = [(role, self.labels[i]) for i, role in self.date_roles.items()]
                dates = changing_dates(columns)
                return self.clock.seconds(runs, dates, self.request.dayfirst), True
            stamps = self.stamps
            times = self.numbers[place].values() if stamps is None else stamp_seconds(stamps, runs)
            if times.ndim > 1:
                raise BadCell(
                    0, f"it has {times.shape[1]} columns; name one, by [0] after the name"
                )
            for row in np.flatnonzero(~np.isfinite(times))[:1]:
                what = "empty or NaN" if np.isnan(times[row]) else times[row]
                raise BadCell(row, f"it is {what}; give the row its time, or delete it")
            seconds = unpacked(times, runs, unit is not None) if self.stamps is None else times
        if seconds is None and unit:
            warn(
                f"{self.source}: the times are plain numbers, so they stay as they are. time_unit "
                "changes only clock times and dates."
            )
        return (times, False) if seconds is None else (seconds, True)
