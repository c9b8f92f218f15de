"""What a cell of text is, and columns of such cells as numbers."""

from __future__ import annotations

import contextlib
import datetime
import math
import re
from collections.abc import Iterable
from typing import Any, TypeAlias

import numpy as np

from greyfit._base.arrays import Array, Indices

# A stretch of one column: a list of text, an Arrow array of text, or a NumPy array of numbers.
Cells: TypeAlias = Any

MISSING = frozenset(
    ("", "nan", "na", "n/a", "#n/a", "<na>", "null", "none", "nat", "-", "--", "—", "–")
)
MONTH = r"(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
SHEET_ERROR = r"#(?:n/a|[a-z/0]+[!?])"
_DATUM = re.compile(rf"^[+-]? *[.,]?\d|\b{MONTH}[-/ ]+\d|\d:\d\d:\d\d|^{SHEET_ERROR}")
_WORDS = {"true": 1.0, "false": 0.0}
_OTHER = {".": ",", ",": "."}
_SPACERS = " '’\u00a0\u202f"
# Thousands are set off by the other mark, or by spaces.
_NUMBER = {
    mark: re.compile(
        rf"[+-]? *(?:(?:(?:\d+|[1-9]\d?\d?(?:[{other}]\d{{3}})+|\d{{1,3}}(?:[{_SPACERS}]\d{{3}})+)"
        rf"(?:[{mark}]\d*)?|[{mark}]\d+)(?:[ed][+-]?\d+)?|inf(?:inity)?)"
    )
    for mark, other in _OTHER.items()
}
_TO_PYTHON = {mark: str.maketrans(mark + "d", ".e", _OTHER[mark] + _SPACERS) for mark in _OTHER}


class BadCell(Exception):
    """Its arguments are the row of a cell, and what is wrong. The catcher knows where that is."""


def tidied(cell: str) -> str:
    return cell.strip().lower().replace("\u2212", "-")


def as_text(value: Any) -> str:
    """A spreadsheet's or a frame's cell, as it would be written in a text file."""
    if isinstance(value, datetime.timedelta):
        clock = datetime.timedelta(0, value.seconds, value.microseconds)
        return f"{value.days} days {clock}" if value.days else str(clock)
    if isinstance(value, float):
        # With an exponent, 1.234 cannot be taken for a number with a thousands separator.
        return "" if value != value else re.sub(r"\.\d{3}$", r"\g<0>e0", repr(float(value)))
    if isinstance(value, bytes):
        return value.decode(errors="backslashreplace")
    return "" if value is None else str(value)


def as_list(cells: Cells) -> list[str]:
    if isinstance(cells, np.ndarray):
        return [str(value).removesuffix(".0") for value in cells.tolist()]
    return cells if isinstance(cells, list) else [*cells.to_numpy(zero_copy_only=False)]


class Labels:
    """A column with few different values: those, and the number of each row's among them."""

    def __init__(self) -> None:
        self.known: dict[str, int] = {}
        self.parts: list[Indices] = []

    def numbered(self, cells: Iterable[str]) -> Indices:
        known = self.known
        return np.array([known.setdefault(cell, len(known)) for cell in cells], dtype=np.intp)

    def add(self, cells: Cells) -> None:
        self.parts.append(self.numbered(map(str.strip, as_list(cells))))

    def rows(self) -> Indices:
        return np.concatenate(self.parts)

    def refuse_blanks(self) -> None:
        for text in self.known:
            if text.lower() in ("", "nan", "<na>", "nat"):
                row = (self.rows() == self.known[text]).argmax()
                raise BadCell(row, f"{text!r} names no run; give every row its label")


def is_datum(cell: str) -> bool:
    """Whether it starts like a number, or is a time, a date or a formula's error."""
    return _DATUM.search(tidied(cell)) is not None


def is_word(cell: str) -> bool:
    return not (tidied(cell) in MISSING or is_datum(cell) or tidied(cell) in (*_WORDS, "inf"))


def number(cell: str, mark: str) -> float | None:
    """The cell's value, if it has one under this decimal mark."""
    text = tidied(cell)
    if _NUMBER[mark].fullmatch(text):
        return float(text.translate(_TO_PYTHON[mark]))
    return _WORDS.get(text)


def is_number(cell: str) -> bool:
    return number(cell, ".") is not None or number(cell, ",") is not None


def proven_mark(cells: Iterable[str]) -> str | None:
    """The decimal mark, if some cells can be read with it alone, and none with the other alone."""
    readings = {(number(cell, ".") is None, number(cell, ",") is None) for cell in cells}
    point, comma = (False, True) in readings, (True, False) in readings
    return None if point == comma else ".,"[comma]


class NumberColumn:
    """Converts a column, one stretch after another.

    The first stretch with a mark in it settles the decimal mark. `likely` is the one that the
    file's other columns or its separator suggest; it settles a cell like 1,234 only as a decimal.
    """

    def __init__(self, decimal: str | None, likely: str | None, missing: frozenset[str]) -> None:
        self.mark, self.likely, self.missing = decimal, likely or ".", MISSING | missing
        self.parts: list[Array] = []

    def add(self, cells: Cells) -> None:
        if isinstance(cells, np.ndarray):
            self.parts.append(np.asarray(cells, dtype=float))
            return
        cells = as_list(cells)
        with contextlib.suppress(ValueError):
            self.parts.append(self._plain(cells, self.mark or self.likely))
            return
        distinct = Labels()
        rows = distinct.numbered(cells)
        self.parts.append(self._with_care(list(distinct.known), cells)[rows])

    def values(self) -> Array:
        if len(self.parts) > 1:
            self.parts = [np.concatenate(self.parts)]
        return self.parts[0]

    def _plain(self, cells: list[str], mark: str) -> Array:
        """Quick, but raises a `ValueError` at anything more than digits and this mark."""
        if _OTHER[mark] in (text := "".join(cells)) or "_" in text:
            raise ValueError
        plain = [cell.replace(",", ".") for cell in cells] if mark == "," else cells
        values = np.array([math.nan if c.strip() in self.missing else float(c) for c in plain])
        self.mark = mark if mark in text else self.mark
        return values

    def _with_care(self, distinct: list[str], cells: list[str]) -> Array:
        def fault(index: int, cause: str) -> BadCell:
            return BadCell(cells.index(distinct[index]), f"{distinct[index].strip()!r} {cause}")

        readings = {
            mark: [math.nan if tidied(c) in self.missing else number(c, mark) for c in distinct]
            for mark in self.mark or ".,"
        }
        whole = {mark: np.array(each) for mark, each in readings.items() if None not in each}
        if not whole:
            index = max(each.index(None) for each in readings.values())
            if all(number(distinct[index], mark) is None for mark in ".,"):
                mend = f"add missing=[{distinct[index].strip()!r}] if it means not measured"
                raise fault(index, f"is not a number; correct it, or {mend}")
            cause = "and the cells above it have different decimal marks"
            raise fault(index, f"{cause}; write the column with one, and give that as decimal=")
        if len(whole) == 2:
            if not any("." in cell or "," in cell for cell in distinct):
                return whole["."]
            for index, cell in enumerate(distinct):
                if _OTHER[self.likely] in cell and tidied(cell) not in self.missing:
                    cause = "may have a decimal mark or a thousands separator"
                    raise fault(index, f"{cause}; say which with decimal='.' or ','")
        self.mark = self.likely if len(whole) == 2 else next(iter(whole))
        return whole[self.mark]
