"""Excel workbooks."""

from __future__ import annotations

import datetime
import itertools
from collections.abc import Iterator
from typing import IO, Any

from greyfit._base.arrays import unknown_name
from greyfit._base.errors import InputError
from greyfit._base.extras import require
from greyfit._io.read.body import Body
from greyfit._io.read.cells import as_text
from greyfit._io.read.layout import HEAD_ROWS, Head, Row, find_header, find_layout, last_values
from greyfit._io.read.request import Request
from greyfit._io.read.table import Table

BLOCK_ROWS = 50_000


def _text(cell: Any, epoch: datetime.datetime) -> str:
    value: Any = "nan" if cell.data_type == "e" else cell.value
    if type(value) not in (int, float):
        return as_text(value)
    if cell.number_format == "General" or not _is_time(cell.number_format) or abs(value) > 1e6:
        return as_text(int(value) if value % 1 == 0 and abs(value) < 1e15 else value)
    # The fifteen digits of a date resolve ten microseconds.
    span = datetime.timedelta(value // 1, round(value % 1 * 86_400, 5 if value > 1000 else 6))
    return as_text(epoch + span if value > 1000 else span)


def _is_time(number_format: str) -> bool:
    from openpyxl.styles.numbers import is_date_format

    return bool(is_date_format(number_format))


def _rows(sheet: Any) -> Iterator[Row]:
    # Some programs write a wrong size.
    sheet.reset_dimensions()
    return ([_text(cell, sheet.parent.epoch) for cell in row] or [""] for row in sheet.iter_rows())


def _head(sheet: Any) -> Head:
    rows = list(itertools.islice(_rows(sheet), HEAD_ROWS))
    width = max(map(len, rows), default=0)
    rows = [[*row, *[""] * (width - len(row))] for row in rows]
    return Head(["\t".join(row) for row in rows], rows.__getitem__)


def read_workbook(file: IO[bytes], request: Request, name: str | None, source: str) -> Table:
    openpyxl = require("openpyxl", "Reading an xlsx file")
    book = openpyxl.load_workbook(file, read_only=True, data_only=True, keep_links=False)
    # It would round dates to milliseconds, and has no public way to leave them as numbers.
    book._date_formats = set()  # noqa: SLF001
    sheets = {sheet.title: sheet for sheet in book.worksheets}
    if name is not None and name not in sheets:
        raise InputError(f"{source}: {unknown_name(name, 'sheet', sheets)}")
    heads = {title: _head(sheet) for title, sheet in sheets.items() if name in (None, title)}
    numbers = [column for column in request.measured if isinstance(column, int)]
    scores = {
        title: find_header(head, request)[0]
        if request.names
        else (0, bool(last_values(head, numbers)), 0)
        for title, head in heads.items()
    }
    complete = [title for title, score in scores.items() if score[:2] == (len(request.names), True)]
    if len(complete) > 1:
        raise InputError(
            f"{source}: the sheets {complete} all have these columns; say which with sheet="
        )
    name = max(scores, key=lambda title: (scores[title], len(heads[title].texts)))
    source = f"{source}, sheet {name!r}"
    layout = find_layout(heads[name], request, source)
    body = Body(layout, request, source, None, None)
    rows = itertools.islice(enumerate(_rows(sheets[name]), 1), layout.start, None)
    while block := list(itertools.islice(rows, BLOCK_ROWS)):
        body.add(block)
    return body.finished()
