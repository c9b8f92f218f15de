"""Find the header and the data in a sheet of text cells."""

from __future__ import annotations

import functools
import re
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

import greyfit._io.read.cells as text
from greyfit._base.errors import InputError
from greyfit._io.read.request import Request, Table, matches, unused

# How far down the header may be, and how many rows of units may follow it.
HEADER_ROWS, UNIT_ROWS = 200, 2
COMMENT_MARKS = ("#", "%", "//")
FOOTER_ROWS = 20
_SUMMARY = re.compile(r"(?:sum|total|mean|average|avg|median|std|stdev)\W*")

# Makes the error for a column and a row of the body.
Fault = Callable[[int, int, str], Exception]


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
    if any(text.is_datum(cell) and cell != "1" and not cell.startswith("1/") for cell in cells):
        return False
    words = {
        i
        for i, cell in enumerate(cells)
        if cell not in (*text.MISSING, "1", "true", "false", "inf")
    }
    lacks_input = any(cells[place] in text.MISSING for place in places[n_outputs:])
    bracketed = any(cells[place][0] in "[(" for place in words)
    return bool(words) and (lacks_input or bracketed or not words.isdisjoint(places))


def _comments(body: Any, filled: Any, places: Sequence[int], fault: Fault) -> Any:
    """Which rows are comments. In a column that is not read, `#1` may be a sample's label."""
    first = text.tidied(body[0])
    marked = first.str.startswith(COMMENT_MARKS) & ~first.str.match(text.SHEET_ERROR)
    comments = np.array(marked, dtype=bool)
    if 0 in places or not comments.any():
        return comments

    def is_data(row: Any) -> bool:
        return text.holds_values(body.iloc[row].tolist(), places)

    attached = np.array(first.str.match(r"(?:#|%|//)[^\s#%/]"), dtype=bool)
    labelled = np.flatnonzero(comments & attached).tolist()
    doubtful = next(filter(is_data, labelled), None)
    if doubtful is None:
        return comments
    if not any(map(is_data, np.flatnonzero(filled.any(axis=1) & ~comments))):
        return comments & ~attached
    raise fault(
        0,
        doubtful,
        f"{first.iloc[doubtful]!r} may label a sample or start a comment. Delete the mark to keep "
        "the row, or start the line with '# ' to skip it.",
    )


def _refuse_short_rows(sizes: Any, kept: Any, width: int, fault: Fault) -> None:
    """Columns that most rows leave off, such as notes, may be left off."""
    usual = min(width, np.sort(sizes[kept])[len(kept) // 2])
    for row in kept[sizes[kept] < usual][:1]:
        raise fault(
            sizes[row],
            row,
            f"the row has {sizes[row]} cells and most have {usual}, so a value may be cut short or "
            "in the wrong column. Complete the row, or delete it.",
        )


def _refuse_footer(body: Any, kept: Any, width: int, places: Sequence[int], fault: Fault) -> None:
    """With no times to show it up, a total under the data would pass for a sample."""
    rows = kept[-FOOTER_ROWS:]
    for place in unused(width, places):
        cells = text.tidied(body[place].iloc[rows]).tolist()
        words = [cell not in text.MISSING and not text.is_datum(cell) for cell in cells]
        if not words[-1] or cells[-1] in cells[:-1]:
            continue
        start = words.index(True)
        ends_count = place == 0 and all(words[start:]) and text.is_datum(cells[0])
        named = [i for i, cell in enumerate(cells) if i and _SUMMARY.fullmatch(cell)]
        if ends_count or (named and place < max(places)):
            at = start if ends_count else named[0]
            raise fault(
                place,
                rows[at],
                f"{cells[at]!r} looks like the label of a summary, and not of a sample. Delete "
                "the row, or the label.",
            )


def read_grid(
    grid: Any,
    header: int,
    request: Request,
    source: str,
    likely: str | None,
    *,
    aligned: bool = True,
    sizes: Any = None,
) -> Table:
    """`grid` is a pandas frame of text, with a row for each of the source's.

    `likely` is the decimal mark that the format suggests. Unless `aligned`, an empty cell leaves no
    trace, as between spaces. `sizes` counts the cells in each row of a text file under the header.
    """
    names = header_names(grid.iloc[header].tolist())
    places, body = request.places(names, source), grid.iloc[header + 1 :]

    def fault_at(place: int, row: int, cause: str) -> InputError:
        name = names[place].strip() or int(place) + 1
        return InputError(f"{source}, row {row + header + 2}, column {name!r}: {cause}")

    filled = np.column_stack(
        [(body[column].str.strip() != "").to_numpy(dtype=bool) for column in body]
    )
    kept = np.flatnonzero(filled.any(axis=1) & ~_comments(body, filled, places, fault_at))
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
    if request.time is None and len(kept):
        _refuse_footer(body, kept, width, places, fault_at)
        # An empty line has no cells, but a row of separators may have been written for a sample.
        hollow = blanks if sizes is None else blanks[sizes[blanks] > 1]
        if len(hollow) and not (len(kept) > 2 and (np.diff(kept) == 2).all()):
            raise fault_at(
                places[0],
                hollow[0],
                "the cells of the row are empty, and with no times it may be a missed sample or a "
                "stray row. Write NaN in it, or delete it.",
            )
    if sizes is not None and len(kept):
        _refuse_short_rows(sizes, kept, width, fault_at)

    def fault(place: int, row: int, cause: str) -> InputError:
        return fault_at(place, kept[row], cause)

    def column(place: int, rows: Any = kept) -> Any:
        return text.tidied(body[place].iloc[rows].reset_index(drop=True))

    proofs = {
        mark
        for place in range(min(width, 50))
        for mark in text.proven_marks(column(place, kept[:1000]))
    }
    likely = proofs.pop() if len(proofs) == 1 else likely
    columns, has_clock = [], False
    for order, place in enumerate(places):
        cells, at = column(place), functools.partial(fault, place)
        if request.time is not None and order == len(places) - 1 and text.is_clock(cells):
            beside, has_clock = map(column, unused(width, places)), True
            columns.append(text.clock_seconds(cells, request.dayfirst, at, beside))
        else:
            columns.append(text.numbers(cells, request.decimal, likely, at))
    return Table(
        request,
        source,
        [names[p].strip() for p in places],
        columns,
        lambda row: f"row {lines[row]}",
        has_clock,
    )
