"""The rows of a text file or a sheet: which are data, and which would be misread."""

from __future__ import annotations

import collections
import re
from collections.abc import Iterable, Sequence

from greyfit._base.errors import InputError
from greyfit._io.read.cells import is_datum, is_word, proven_mark, tidied
from greyfit._io.read.layout import Layout, Row, is_comment, is_labelled
from greyfit._io.read.request import Request
from greyfit._io.read.table import Table

FOOTER_ROWS = 20
_SUMMARY = re.compile(r"(?:sum|total|mean|average|avg|median|std|stdev)\W*")


class Body:
    """Sorts rows, and hands those of data to a table.

    `separator` is that of a text file, whose rows may be cut short. Between spaces, an empty cell
    leaves no trace.
    """

    def __init__(
        self,
        layout: Layout,
        request: Request,
        source: str,
        separator: str | None,
        likely: str | None,
    ) -> None:
        names, sample = layout.names, layout.sample
        self.layout, self.request, self.separator = layout, request, separator
        self.measured = layout.places[: len(request.measured)]
        self.table = Table(
            request,
            source,
            names,
            lambda place: [row[place] for row in sample if place < len(row)],
            proven_mark(cell for row in sample for cell in row[:50]) or likely,
        )
        # How many cells most rows have, how many may be filled, and how many a row must have.
        self.usual = sorted(map(len, sample))[len(sample) // 2] if sample else len(names)
        named = [place + 1 for place, name in enumerate(names) if name]
        self.width = max([*named, *(place + 1 for place in layout.places)]) if named else self.usual
        self.least = min(self.width, self.usual) if separator else 0
        # Of rows that were passed over: how many of data precede them, their number, their cells.
        self.empty: list[tuple[int, int, Row]] = []
        self.note: tuple[int, int, Row] | None = None
        self.labelled: list[tuple[int, str]] = []
        self.last: collections.deque[tuple[int, Row]] = collections.deque(maxlen=FOOTER_ROWS)

    def add(self, rows: Iterable[tuple[int, Row]]) -> None:
        lines: list[int] = []
        columns: dict[int, list[str]] = {place: [] for place in self.table.columns}
        key, is_timed = self.measured[-1], bool(self.request.time)
        for line, row in rows:
            is_plain = len(row) == self.least == self.width and row[key][-1:].isdigit()
            if not is_plain or not row[0][:1].isalnum():
                count = self.table.count + len(lines)
                if not any(map(str.strip, row)):
                    self.empty += [] if is_timed else [(count, line, row)]
                    continue
                if is_comment(row):
                    if not is_labelled(row, self.measured):
                        continue
                    self.labelled.append((line, row[0].strip()))
                cells = [row[place] for place in self.measured if place < len(row)]
                if is_timed and not any(map(is_datum, cells)):
                    # With no time and no value it is no sample. But it may head another table.
                    texts, names = [cell.strip() for cell in row], self.layout.names
                    if count and texts != names and (set(texts) - {""}) & set(names):
                        self.note = self.note or (count, line, row)
                    continue
                self._check_width(line, row)
            lines.append(line)
            self.last.append((line, row))
            for place, column in columns.items():
                column.append(row[place] if place < len(row) else "")
        if lines:
            self.table.add(columns, lines)

    def _check_width(self, line: int, row: Row) -> None:
        filled = max(place for place, cell in enumerate(row, 1) if cell.strip())
        if filled > self.width or (self.separator == " " and filled != self.width):
            raise InputError(
                f"{self.table.source}, row {line}: the row has {filled} cells and the header "
                f"{self.width}, so the columns cannot be told apart. Give every column a name and "
                "every row a value, and quote a cell that holds the separator"
            )
        if len(row) < self.least:
            cause = (
                f"the row has {len(row)} cells and most have {self.least}, so a value may be cut "
                "short or in the wrong column. Complete the row, or delete it"
            )
            raise self.table.fault(len(row), line, cause)

    def finished(self) -> Table:
        table = self.table
        if self.note and self.note[0] < table.count:
            cause = "may head another table. Split the file there, or start the line with '# '"
            raise table.fault(0, self.note[1], f"{self.note[2][0].strip()!r} {cause}")
        if 0 < len(self.labelled) < table.count:
            line, label = self.labelled[0]
            raise table.fault(
                0,
                line,
                f"{label!r} may label a sample or start a comment. Delete the mark to keep the "
                "row, or start the line with '# ' to skip it",
            )
        if table.count and not self.request.time:
            self._refuse_footer(*zip(*self.last, strict=True))
            self._refuse_empty_rows()
        return table

    def _refuse_empty_rows(self) -> None:
        """A row of separators may have been written for a sample, and so may an empty line, if
        there is nothing but outputs. Double spacing is neither."""
        count, outputs = self.table.count, self.measured[: len(self.request.outputs)]
        within = [each for each in self.empty if 0 < each[0] < count]
        rows = self.layout.sample
        is_bare = not any(c.strip() for r in rows for i, c in enumerate(r) if i not in outputs)
        is_double_spaced = [each[0] for each in within] == list(range(1, count))
        for _, line, row in within:
            is_hollow = len(row) > 1 or (not self.separator and not is_bare)
            if (is_bare or is_hollow) and not (is_double_spaced and count > 1 + is_hollow):
                cause = (
                    "the row is empty, and with no times it may be a missed sample or a stray row"
                )
                raise self.table.fault(self.measured[0], line, f"{cause}. Write NaN, or delete it")

    def _refuse_footer(self, lines: Sequence[int], rows: Sequence[Row]) -> None:
        """With no times to show it up, a total under the data would pass for a sample."""
        for place in sorted(set(range(self.width)) - set(self.layout.places)):
            cells = [row[place].strip() if place < len(row) else "" for row in rows]
            if not is_word(cells[-1]) or cells[-1] in cells[:-1]:
                continue
            words = list(map(is_word, cells))
            ends_count = place == 0 and all(words[words.index(True) :]) and is_datum(cells[0])
            named = [i for i, cell in enumerate(cells) if i and _SUMMARY.fullmatch(tidied(cell))]
            if ends_count or (named and place < max(self.measured)):
                at = words.index(True) if ends_count else named[0]
                cause = "looks like the label of a summary. Delete the row, or the label"
                raise self.table.fault(place, lines[at], f"{cells[at]!r} {cause}")
