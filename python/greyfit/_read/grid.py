"""Find the header and the data in a sheet of text cells."""

from __future__ import annotations

import functools
from collections.abc import Sequence
from typing import Any

import numpy as np

from greyfit._errors import InputError
from greyfit._read import cells as text
from greyfit._read.request import Request, Table, matches

# How far down the header may be, and how many rows of units may follow it.
HEADER_ROWS, UNIT_ROWS = 200, 2
COMMENT_MARKS = ("#", "%", "//")


def header_names(row: Sequence[str]) -> list[str]:
    """The cells of a header, without the comment mark that NumPy puts before it."""
    first = row[0].strip() if len(row) else ""
    return [
        first.lstrip("#").strip() if first.startswith("#") and first != "#" else first,
        *row[1:],
    ]


def find_header(
    rows: Sequence[Sequence[str]], request: Request
) -> tuple[tuple[int, bool, int], int]:
    """The most likely header and its score: the names it has, whether values follow, its width."""
    best = (-1, False, 0), 0
    filled = [(index, row) for index, row in enumerate(rows) if any(cell.strip() for cell in row)]
    for order, (index, row) in enumerate(filled):
        if all(text.is_value(cell) or not cell.strip() for cell in row) and not any(
            n in row for n in request.names
        ):
            continue
        names = header_names(row)
        found = sum(bool(matches(name, names)) for name in request.names)
        following = [other for _, other in filled[order + 1 : order + 2 + UNIT_ROWS]]
        leads = any(text.is_value(cell) for other in following for cell in other)
        best = max(
            best,
            ((found, leads, sum(bool(name.strip()) for name in names)), index),
            key=lambda pair: pair[0],
        )
    return best


def _is_units(row: Sequence[str], places: Sequence[int], n_outputs: int) -> bool:
    """Whether a row under the header has words and no values. A note beside outputs that were not
    measured is a row of data."""
    cells = [cell.strip().lower() for cell in row]
    if any(text.is_value(cell) and cell != "1" and not cell.startswith("1/") for cell in cells):
        return False
    words = {
        i
        for i, cell in enumerate(cells)
        if cell not in (*text.MISSING, "1", "true", "false", "inf")
    }
    lacks_input = any(cells[place] in text.MISSING for place in places[n_outputs:])
    bracketed = any(cells[place][0] in "[(" for place in words)
    return bool(words) and (lacks_input or bracketed or not words.isdisjoint(places))


def read_grid(
    grid: Any,
    header: int,
    request: Request,
    source: str,
    likely: str | None,
    *,
    aligned: bool = True,
) -> Table:
    """`grid` is a pandas frame of text, with a row for each of the source's.

    `likely` is the decimal mark that the format suggests. Unless `aligned`, an empty cell leaves no
    trace, as between spaces.
    """
    names = header_names(grid.iloc[header].tolist())
    places, body = request.places(names, source), grid.iloc[header + 1 :]
    first = body[0].str.lstrip()
    is_comment = first.str.startswith(COMMENT_MARKS) & ~first.str.match(r"#(?:N/A|[A-Z/0]+[!?])")
    filled = np.column_stack(
        [(body[column].str.strip() != "").to_numpy(dtype=bool) for column in body]
    )
    kept = np.flatnonzero(filled.any(axis=1) & ~is_comment.to_numpy(dtype=bool))
    for _ in range(UNIT_ROWS):
        if len(kept) > 1 and _is_units(body.iloc[kept[0]].tolist(), places, len(request.outputs)):
            kept = kept[1:]
    lines = kept + header + 2
    width = max(place for place, name in enumerate(names) if name.strip()) + 1

    wrong = filled[kept, width:].any(axis=1) if aligned else filled[kept].sum(axis=1) != width
    for row in np.flatnonzero(wrong)[:1]:
        count = np.flatnonzero(filled[kept[row]])[-1] + 1
        raise InputError(
            f"{source}, row {lines[row]}, column {count}: the row has {count} cells and the header "
            f"{width}, so the columns cannot be told apart. Is a separator used within a cell?"
        )
    blanks = np.flatnonzero(~filled.any(axis=1))
    blanks = blanks[(blanks > kept[0]) & (blanks < kept[-1])] if len(kept) else blanks[:0]
    only_outputs = set(np.flatnonzero(filled[kept].any(axis=0))) <= set(
        places[: len(request.outputs)]
    )
    if only_outputs and len(blanks) and not (np.diff(kept) == 2).all():
        raise InputError(
            f"{source}, row {blanks[0] + header + 2}, column {names[places[0]].strip()!r}: the row "
            "is empty, and with no other column it may be a missed sample or a stray line. Write "
            "NaN in it, or delete it."
        )

    def fault(place: int, row: int, cause: str) -> InputError:
        return InputError(f"{source}, row {lines[row]}, column {names[place].strip()!r}: {cause}")

    def column(place: int, rows: Any = kept) -> Any:
        return text.tidied(body[place].iloc[rows].reset_index(drop=True))

    proofs = {
        mark
        for place in range(min(width, 50))
        for mark in text.proven_marks(column(place, kept[:1000]))
    }
    likely = proofs.pop() if len(proofs) == 1 else likely
    columns = []
    for order, place in enumerate(places):
        cells, at = column(place), functools.partial(fault, place)
        if request.time is not None and order == len(places) - 1 and text.is_clock(cells):
            columns.append(text.clock_seconds(cells, request.dayfirst, at))
        else:
            columns.append(text.numbers(cells, request.decimal, likely, at))
    return Table(
        request,
        source,
        [names[p].strip() for p in places],
        columns,
        lambda row: f"row {lines[row]}",
    )
