"""Turn columns of text into numbers and times, or say which cell stands in the way."""

from __future__ import annotations

import re
import warnings
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np

from greyfit._base.arrays import Array
from greyfit._base.extras import require

MISSING = frozenset(
    ("", "nan", "na", "n/a", "#n/a", "<na>", "null", "none", "nat", "-", "--", "—", "–")
)
_TRUTHS = {"true": "1", "false": "0"}
_PLAIN = r"[+-]?(?:(?:\d+\.?\d*|\.\d+)(?:e[+-]?\d+)?|inf(?:inity)?)"
_SPACED = r"[+-]?\d{1,3}(?:[ '’\u00a0\u202f]\d{3})+(?:[.,]\d*)?"
_CLOCK = re.compile(r"^(\d+):([0-5]?\d)(?::([0-5]?\d))?(\.\d+)?\s*([ap])?(?:\.?m\.?)?$")
_MONTH = r"(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
_DATE = rf"(?:\d+[-/. ](?:\d+|{_MONTH})[-/. ]\d+|{_MONTH} \d+,? \d+)"
_MIDNIGHT = r"[ t]00:00(?::00(?:\.0+)?)?"
SHEET_ERROR = r"#(?:n/a|[a-z/0]+[!?])"

# Makes the error for the cell at a place in its column.
Fault = Callable[[int, str], Exception]


def _grouped(mark: str) -> str:
    """A whole number whose thousands `mark` could be separating."""
    return rf"[+-]?[1-9]\d{{0,2}}(?:{re.escape(mark)}\d{{3}})+"


def _other(mark: str) -> str:
    return "," if mark == "." else "."


def tidied(cells: Any) -> Any:
    """A pandas series of text without padding, in lower case, with plain minus signs."""
    return cells.str.strip().str.lower().str.replace("\u2212", "-", regex=False)


def is_value(cell: str) -> bool:
    """Whether it starts like a number or a time."""
    return re.match(r"\s*[+\-\u2212]?[.,]?\d", cell) is not None


def is_datum(cell: str) -> bool:
    """Whether it is a value, a date that starts with a word, or a formula's error."""
    worded = rf"\b{_MONTH}[-/ ]+\d|\d:\d\d:\d\d|^\s*{SHEET_ERROR}"
    return is_value(cell) or re.search(worded, cell.lower()) is not None


def holds_values(row: Sequence[str], places: Sequence[int]) -> bool:
    """Whether it would pass for a row of data in these columns."""
    if len(row) <= max(places):
        return False
    given = [row[place] for place in places if row[place].strip().lower() not in MISSING]
    return bool(given) and all(map(is_datum, given))


def proven_marks(cells: Any) -> dict[str, int]:
    """Each decimal mark that some cell can only be read with, and the place of the first such."""
    proofs = {}
    for mark in ".,":
        marked = cells[cells.str.contains(mark, regex=False)]
        decimal = marked.str.fullmatch(
            rf"[+-]?[\d{re.escape(_other(mark))} '’]*{re.escape(mark)}\d*(?:e[+-]?\d+)?"
        )
        proof = marked[decimal & ~marked.str.fullmatch(_grouped(mark))]
        if len(proof):
            proofs[mark] = int(proof.index[0])
    return proofs


def numbers(cells: Any, decimal: str | None, likely: str | None, fault: Fault) -> Array:
    """`cells` are tidied and indexed from 0. `likely` is the decimal mark that the file's other
    columns or its separator suggest; it settles a cell like 1,234 only as a decimal."""
    missing = cells.isin(MISSING)
    if cells[~missing].isin(_TRUTHS).all():
        cells = cells.replace(_TRUTHS)
    if (spaced := cells.str.fullmatch(_SPACED)).any():
        cells = cells.mask(spaced, cells.str.replace(r"[ '’\u00a0\u202f]", "", regex=True))
    text = cells
    if decimal is None:
        proofs = proven_marks(cells)
        if len(proofs) > 1:
            place = max(proofs.values())
            raise fault(
                place,
                f"{cells[place]!r} and {cells[min(proofs.values())]!r} use different decimal marks",
            )
        decimal = next(iter(proofs), None)
    if decimal is None:
        decimal = likely or "."
        unsure = cells.str.fullmatch(_grouped(_other(decimal)))
        if unsure.any():
            place = int(unsure.argmax())
            raise fault(
                place,
                f"{cells[place]!r} may have a decimal mark or a thousands separator; say which "
                "with decimal='.' or ','",
            )
    if cells.str.contains(_other(decimal), regex=False).any():
        grouped = cells.str.fullmatch(rf"{_grouped(_other(decimal))}(?:{re.escape(decimal)}\d*)?")
        stray = cells.str.contains(_other(decimal), regex=False) & ~grouped
        cells = cells.str.replace(_other(decimal), "", regex=False).mask(stray, "?")
    cells = cells.str.replace(decimal, ".", regex=False)
    wrong = ~(missing | cells.str.fullmatch(_PLAIN))
    if wrong.any():
        place = int(wrong.argmax())
        raise fault(place, f"{text[place]!r} is not a number")
    return np.asarray(cells.mask(missing, "nan").to_numpy(dtype=object).astype(float))


def is_clock(cells: Any) -> bool:
    """Whether the column holds clock times or dates rather than numbers."""
    head = cells[:20]
    looks = head.str.contains(r"\d:\d|\d[-/.]\w+[-/.]\d|\d [a-z]{3,}\.? \d|^[a-z]{3,}\.? \d")
    return bool((looks & ~head.str.fullmatch(rf"{_PLAIN}|{_grouped('.')}(?:,\d*)?")).any())


def _times_of_day(cells: Any, fault: Fault) -> Array:
    parts = cells.str.extract(_CLOCK)
    for place in np.flatnonzero(parts[0].isna())[:1].tolist():
        raise fault(place, f"{cells[place]!r} is not a clock time like those before it")
    first, second, third, fraction = (
        parts[i].fillna("0").astype(float).to_numpy() for i in range(4)
    )
    short, halves = parts[2].isna().to_numpy(), parts[4].notna().to_numpy()
    # Two fields are minutes and seconds if they have a fraction, and else could be either.
    minutes = short & ~halves & parts[3].notna().any()
    if (unsure := short & ~halves & ~minutes).any() and short.all():
        place = int(unsure.argmax())
        raise fault(
            place,
            f"{cells[place]!r} may be hours:minutes or minutes:seconds; write times as hh:mm:ss",
        )
    hours = np.where(
        halves, first % 12 + 12 * (parts[4] == "p").fillna(False).to_numpy(dtype=bool), first
    )
    whole = np.where(minutes, 60 * first + second, 3600 * hours + 60 * second + third)
    # A clock that falls back by most of its dial has gone round.
    dial = 3600 if minutes.all() else 86400
    whole += dial * np.append(0, np.cumsum(np.diff(whole) < -dial / 2))
    return _elapsed(np.round(1e9 * fraction).astype(np.int64) + 10**9 * whole.astype(np.int64))


def _elapsed(nanoseconds: Any) -> Array:
    """Subtracted as integers, so that 0.1 s is the double nearest to 0.1."""
    return np.asarray((nanoseconds - nanoseconds[0]) / 1e9, dtype=float)


def elapsed(stamps: Any) -> Array:
    """Seconds since the first of some NumPy dates or durations; NaN where there is none."""
    if len(stamps) == 0:
        return np.empty(0)
    return np.asarray((stamps - stamps[0]) / np.timedelta64(1, "s"), dtype=float)


def _dates(cells: Any, dayfirst: bool) -> Array:
    """NaN from where this order of day and month fails."""
    pandas = require("pandas", "Reading dates")
    text, style = cells.str.upper(), "ISO8601"
    if re.match(r"\d{4}[-/.]\d", text[0]):
        text = text.str.replace(r"^(\d{4})[/.](\d+)[/.]", r"\1-\2-", regex=True)
        style = "mixed" if text.str.contains(r"[AP]M").any() else style
    elif re.match(r"\d{1,2}[-/.]\d{1,2}[-/.]\d", text[0]):
        # Spelt out year first, since pandas would quietly swap an impossible day and month.
        order = r"\3-\2-\1" if dayfirst else r"\3-\1-\2"
        text = text.str.replace(r"^(\d+[-/.]\d+[-/.])(\d\d)\b", r"\g<1>20\2", regex=True)
        text = text.str.replace(r"^(\d+)[-/.](\d+)[-/.](\d{4}),?", order, regex=True)
        text = text.mask(text.str.match(r"\d{4}-(?:1[3-9]|[2-9]\d)"), "?")
        style = "mixed" if text.str.contains(r"[AP]M").any() else style
    else:
        style = "mixed"
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        stamps = pandas.to_datetime(text, format=style, errors="coerce", utc=True)
    return elapsed(stamps.dt.tz_localize(None).to_numpy())


def _changing_dates(columns: Iterable[Any]) -> Any:
    """The first column of dates that are not all the same, if there is one."""
    for cells in columns:
        if re.fullmatch(rf"{_DATE}(?:{_MIDNIGHT})?", cells[0]):
            # Some logs give the date only where it changes.
            dates = cells.str.replace(rf"{_MIDNIGHT}$", "", regex=True).mask(cells == "").ffill()
            if dates.nunique() > 1 and dates.str.fullmatch(_DATE).mean() > 0.5:
                return dates
    return None


def _refuse_year_first(cells: Any, seconds: Array, fault: Fault) -> None:
    if not re.match(r"\d\d[-/.]\d\d?[-/.]\d\d\b", cells[0]):
        return
    other = _dates("20" + cells, True)
    if (np.diff(other) > 0).all() and (other != seconds).any():
        place = int((other != seconds).argmax())
        raise fault(
            place,
            f"{cells[place]!r} may have the year first or last; write it with four digits, or if "
            "it is last say dayfirst=True or False",
        )


def clock_seconds(
    cells: Any, dayfirst: bool | None, fault: Fault, beside: Iterable[Any] = ()
) -> Array:
    """Seconds since the first row. The dates of clock times may be in a column `beside` them."""
    cells = cells.str.replace(r"(:\d+),(\d)", r"\1.\2", regex=True).str.replace(
        r"[\u00a0\u202f]", " ", regex=True
    )
    by_clock = None
    if _CLOCK.match(cells[0]):
        by_clock, dates = _times_of_day(cells, fault), _changing_dates(beside)
        if dates is None:
            return by_clock
        cells = dates + " " + cells
    readings = [
        _dates(cells, order) for order in ((True, False) if dayfirst is None else (dayfirst,))
    ]
    # Dates that merely pass midnight with the clock need no order of day and month.
    if by_clock is not None and any(np.array_equal(by_clock, other) for other in readings):
        return by_clock
    whole = [seconds for seconds in readings if np.isfinite(seconds).all()]
    if not whole:
        place = max(int(np.isnan(seconds).argmax()) for seconds in readings)
        raise fault(place, f"{cells[place]!r} is not a date and time")
    rising = [seconds for seconds in whole if (np.diff(seconds) > 0).all()] or whole[:1]
    if len(rising) > 1 and (rising[0] != rising[1]).any():
        place = int((rising[0] != rising[1]).argmax())
        raise fault(
            place,
            f"{cells[place]!r} may have the day or the month first; say which with dayfirst=True "
            "or False",
        )
    if dayfirst is None:
        _refuse_year_first(cells, rising[0], fault)
    return rising[0]
