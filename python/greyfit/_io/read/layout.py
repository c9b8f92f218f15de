"""Find the header and the first row of data, from the head of a text file or a sheet."""

from __future__ import annotations

import itertools
import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import TypeAlias

from greyfit._base.errors import InputError
from greyfit._io.read.cells import MISSING, SHEET_ERROR, is_datum, is_number, is_word, tidied
from greyfit._io.read.clocks import is_clock
from greyfit._io.read.request import Request, folded, matches

Row: TypeAlias = Sequence[str]

# How many rows make the head, how many of units may follow the header, and how many show the data.
HEAD_ROWS, UNIT_ROWS, SAMPLE_ROWS = 1000, 3, 20
_COMMENT = re.compile(rf"(?!{SHEET_ERROR})(?:#|%|//)")
_OPEN_QUOTE = re.compile(r'^(?:[^"]*[,;\t| ])?"[^"]*$')
# What instruments write in place of a reading.
_FAULT = re.compile(
    r"[-+*?]{3,}|\W*(?:(?:over|under|out\W*of)\W*(?:load|range|flow)?|ov?ld?|o\.l|err(?:or)?|bad"
    r"|fail(?:ed)?|fault|open|invalid|burn\W*out|time\W*out|no\W*(?:data|value)|missing)\W*"
)


@dataclass(frozen=True)
class Head:
    """The first rows, each as one text, and how to split one of them into cells."""

    texts: Sequence[str]
    cells: Callable[[int], Row]

    def filled(self, rows: Sequence[int]) -> Iterator[tuple[int, Row]]:
        split = ((index, self.cells(index)) for index in rows if self.texts[index].strip())
        return ((index, row) for index, row in split if any(map(str.strip, row)))

    def after(self, index: int) -> Iterator[tuple[int, Row]]:
        return self.filled(range(index + 1, len(self.texts)))


@dataclass(frozen=True)
class Layout:
    # An empty name for each column that has none.
    names: list[str]
    places: list[int]
    # The first row of data, and some from there on.
    start: int
    sample: list[Row]


def is_comment(row: Row) -> bool:
    return _COMMENT.match(tidied(row[0])) is not None


def is_labelled(row: Row, places: Sequence[int]) -> bool:
    """Whether what looks like a comment may be data, with a label such as #1 that is not read."""
    first = row[0].lstrip()
    has_values = holds_values(row, places) or (first[1:].isdecimal() and len(row) > max(places))
    return 0 not in places and bool(re.match(r"(?:#|%|//)[^\s#%/]", first)) and has_values


def holds_values(row: Row, places: Sequence[int]) -> bool:
    """Whether it would pass for a row of data in these columns."""
    cells = [row[place] for place in places if place < len(row)]
    return len(cells) == len(places) and any(map(is_datum, cells)) and not any(map(is_word, cells))


def _names(row: Row) -> list[str]:
    """The cells of a header, without the comment mark that NumPy puts before it."""
    return [row[0].strip().lstrip("#").strip() or row[0].strip(), *map(str.strip, row[1:])]


def _counts_columns(row: Row) -> bool:
    """As pandas and spreadsheets name the columns of a bare array."""
    cells = [cell.strip() for cell in row[not row[0].strip() :]]
    return any(cells == [str(first + i) for i in range(len(cells))] for first in (0, 1))


def find_header(head: Head, request: Request) -> tuple[tuple[int, bool, int], int]:
    """The likeliest row, and its score: the names it has, whether values follow, and its width."""
    best, wanted = ((0, False, 0), 0), [folded(name) for name in request.names]
    is_numeric = any(map(is_datum, request.names))
    # Most rows are not worth splitting.
    worded = re.compile("." if is_numeric else r"[^-+.,;\t 0-9]").search
    texts = ((index, folded(text)) for index, text in enumerate(head.texts) if worded(text))
    rows = [index for index, text in texts if any(name in text for name in wanted)]
    for index, row in head.filled(rows):
        names = _names(row)
        found = [name for name in request.names if matches(name, names)]
        if not found:
            continue
        following = [other for _, other in itertools.islice(head.after(index), UNIT_ROWS + 1)]
        pairs = zip(row, following[-1] if following else (), strict=False)
        if any(map(is_datum, found)) and not any(is_word(a) and is_datum(b) for a, b in pairs):
            # Numbers are names only above all values, and if they are not meant as positions.
            is_position = any(name.isdecimal() and int(name) < len(row) for name in found)
            above = (other for _, other in head.filled(range(index)) if len(other) == len(row))
            if (is_position and not _counts_columns(row)) or any(is_datum(r[-1]) for r in above):
                continue
        leads = any(is_datum(cell) for other in following for cell in other)
        score = len(found), leads, sum(map(bool, names))
        best = max(best, (score, index), key=lambda pair: pair[0])
    return best


def last_values(head: Head, places: Sequence[int]) -> list[Row]:
    """The last few rows of the head that look like data, and so are past any preamble."""
    rows = (row for _, row in head.filled(range(len(head.texts))[::-1]))
    valued = (
        row for row in rows if (holds_values(row, places) if places else any(map(is_datum, row)))
    )
    return list(itertools.islice(valued, 5))


def _valued(sample: Sequence[Row]) -> list[int]:
    """The columns in which most rows have a value."""
    columns = enumerate(itertools.zip_longest(*sample, fillvalue=""))
    return [place for place, cells in columns if 2 * sum(map(is_datum, cells)) > len(cells)]


def _is_reading(cell: str, request: Request) -> bool:
    """Whether it is a value, or says that there is none."""
    text = tidied(cell)
    is_excuse = text in request.missing_words or _FAULT.fullmatch(text) is not None
    return is_excuse or not (is_word(cell) or text in ("", "-"))


def _is_units(row: Row, below: Sequence[Row], places: Sequence[int], request: Request) -> bool:
    """Whether a row under the header describes the columns. A note beside outputs that were not
    measured is a row of data, and so is a word that a logger writes in place of a value."""
    valued = {*places, *_valued(below)}
    cells = {place: tidied(row[place]) if place < len(row) else "" for place in valued}
    # A unit may start with a digit, as 1/s does. So may a damaged number, but not in all columns.
    is_text = [
        not (is_number(c) or is_clock([c]) or c in MISSING or "#" in c) for c in cells.values()
    ]
    if len(cells) > 1 and all(is_text) and any(map(is_datum, cells.values())):
        return True
    words = {place for place, cell in cells.items() if is_word(cell) or cell.startswith("1/")}
    doubtful = ("1", "none", "n/a", "na", "--")
    if any(_is_reading(c, request) and c not in doubtful and c[:2] != "1/" for c in cells.values()):
        return False
    if request.time:
        return not is_number(cells[places[-1]]) or not words.isdisjoint(places)
    last = below[UNIT_ROWS - 1 :]
    if any(is_word(a) and a == b for other in last for a, b in zip(row, other, strict=False)):
        return False
    # Every sample has its inputs, and whatever counts the rows.
    keys = {*places[len(request.outputs) :], *({0} & valued - {*places})}
    lacks_key = any(cells[place] in MISSING for place in keys) and any(
        is_word(cell) or cell.strip() == "-" for cell in row
    )
    is_bracketed = any(cell.lstrip().startswith(("(", "[")) for cell in row)
    return lacks_key or is_bracketed or not words.isdisjoint({0, *places})


def _first_values(head: Head, places: Sequence[int], request: Request) -> tuple[int, Row]:
    """With no name to go by: the first row that is like the last ones, and the names above it."""
    sample = last_values(head, places) or last_values(head, ())
    if not sample:
        return len(head.texts), next((_names(row) for _, row in head.after(-1)), [])
    key, width = (_valued(sample) or [len(sample[0]) - 1])[0], min(map(len, sample))
    has_numbers = 2 * sum(is_number(row[key]) for row in sample if key < len(row)) > len(sample)

    def is_alike(row: Row) -> bool:
        if len(row) < max(width, key + 1) or re.match(r"(?:#|%|//)\s", row[0].lstrip()):
            return False
        cell = row[key]
        return is_number(cell) == has_numbers if is_datum(cell) else _is_reading(cell, request)

    def has_gaps_only(row: Row) -> bool:
        is_count = len(row) > 2 and _counts_columns(row)
        is_whole = len(row) >= max(width, key + 1) and not (is_comment(row) or is_count)
        words = (is_word(row[place]) for place in {*_valued(sample), *places} if place < len(row))
        return is_whole and not row[key].strip() and not any(words)

    above = list(itertools.takewhile(lambda pair: not is_alike(pair[1]), head.after(-1)))
    while above and has_gaps_only(above[-1][1]):
        above.pop()
    titles = [row for _, row in above[-1 - UNIT_ROWS :] if len(row) >= width]
    names = next((row for row in titles if all(map(is_word, row[1:width]))), None)
    start = above[-1][0] + 1 if above else 0
    return start, _names(names or titles[-1]) if titles else [""] * max(map(len, sample))


def _has_row_names(head: Head, header: int) -> bool:
    """R quotes those, and leaves their column out of the header."""
    rows, width = list(itertools.islice(head.after(header), SAMPLE_ROWS)), len(head.cells(header))
    is_quoted = all(head.texts[index].startswith('"') for index in (header, *dict(rows)))
    is_quoted = is_quoted and not any(is_clock(row[:1]) for _, row in rows)
    return is_quoted and bool(rows) and all(len(row) == width + 1 and row[-1] for _, row in rows)


def _refuse_count(index: int, first: Row, second: Row, source: str) -> None:
    if _counts_columns(first) and not all(cell.strip().isdecimal() for cell in second):
        raise InputError(
            f"{source}, row {index + 1}: {', '.join(first[:3])}, … may be names or values. If they "
            "are names, give the columns as strings; if not, write one as a decimal"
        )


def find_layout(head: Head, request: Request, source: str) -> Layout:
    (found, leads, _), header = find_header(head, request)
    if found == len(request.names) > 0 or (found and leads):
        names, start = _names(head.cells(header)), header + 1
        names = [""] * _has_row_names(head, header) + names
    else:
        numbers = [column for column in request.measured if isinstance(column, int)]
        start, titles = _first_values(head, numbers, request)
        names = list(titles)
    if not names:
        raise InputError(f"{source} has no header and no rows of data; is it the right file?")
    places = request.places(names, source)
    measured = places[: len(request.measured)]
    rows = (
        (index, row)
        for index, row in head.after(start - 1)
        if not is_comment(row) or is_labelled(row, measured) or row[0].strip() == "%"
    )
    sample = list(itertools.islice(rows, SAMPLE_ROWS))
    for _ in range(UNIT_ROWS if request.names else 0):
        below = [row for _, row in sample[1:]]
        is_whole = bool(below) and not _OPEN_QUOTE.search(head.texts[sample[0][0]])
        if is_whole and _is_units(sample[0][1], below, measured, request):
            start = sample.pop(0)[0] + 1
    if len(names) > 2 and not any(names) and len(sample) > 1:
        _refuse_count(*sample[0], sample[1][1], source)
    return Layout(names, places, start, [row for _, row in sample])
