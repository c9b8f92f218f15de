"""Dates: the order of their fields, and the columns that hold them beside a clock."""

from __future__ import annotations

import contextlib
import datetime
import re
import warnings
from collections.abc import Mapping, Sequence

import numpy as np

from greyfit._base.arrays import Array
from greyfit._base.extras import require
from greyfit._io.read.cells import MONTH, Labels, tidied

_DATE = re.compile(
    rf"(\d+[-/. ](?:\d+|{MONTH})[-/. ]\d+|{MONTH} \d+,? \d+)(?:[ t]00:00(?::00(?:\.0+)?)?)?"
)
_PACKED = re.compile(r"(?:19|20)\d\d(?:0[1-9]|1[0-2])[0-3]\d")
_NAMES = {
    "date": r"(?:date|datum|fecha)(?:[\W_].*)?|(?:yy)?yymmdd|ddmm(?:yy)?yy|mmdd(?:yy)?yy",
    "year": r"year|yr|yy|yyyy|jahr|année|año|anno",
    "month": r"month|mon|mo|mm|monat|mois|mes|mese",
    "day": r"day|doy|jday|julian(?:.?day)?|day.?of.?(?:year|month)",
    # These have other meanings too, unless there is a month.
    "day of a month": r"dy|dd|tag|jour|día|dia|giorno",
}
_DURATION = re.compile(r"elapsed|duration|total|test|step|run|since|relative|uptime", re.IGNORECASE)


def midnights(dates: Sequence[str], dayfirst: bool | None) -> dict[str, Array]:
    """Their seconds since 1970, for each field that may come first; NaN where there is no date."""
    pandas = require("pandas", "Reading dates")
    text = pandas.Series(dates, dtype=object).str.upper()
    text = text.str.replace(r"^(\d{4})(\d\d)(\d\d)(?:[T_ -]|$)", r"\1-\2-\3 ", regex=True)
    text = text.str.replace(r"^(\d{4})[/.](\d+)[/.]", r"\1-\2-", regex=True)
    text = text.str.replace(r"(\d)[-_,] ?00:00:00", r"\1 00:00:00", regex=True).str.strip()
    # The name of a zone tells nothing if it is the same throughout.
    if (zone := re.search(r" [A-Z]{3,5}$", text[0])) and text.str.endswith(zone[0]).all():
        text = text.str.removesuffix(zone[0])
    spelt, short = {"year": text}, r"^(\d\d?)[-/.](\d\d?)[-/.](\d\d)\b,?"
    if re.match(r"\d\d?[-/.]\d\d?[-/.]\d", text[0]):
        # Spelt out year first, since pandas would quietly swap an impossible day and month.
        long = text.str.replace(short, r"\1-\2-20\3", regex=True).str
        spelt = {
            order: long.replace(r"^(\d+)[-/.](\d+)[-/.](\d{4}),?", fields, regex=True)
            for order, fields in (("day", r"\3-\2-\1"), ("month", r"\3-\1-\2"))
            if dayfirst is None or bool(dayfirst) == (order == "day")
        }
        if dayfirst is None and re.match(r"\d\d[-/.]\d\d?[-/.]\d\d\b", text[0]):
            spelt["year"] = text.str.replace(short, r"20\1-\2-\3", regex=True)
    found = {}
    for order, each in spelt.items():
        style = "ISO8601" if re.match(r"\d{4}-\d", each[0]) else "mixed"
        each = each.str.replace(r" (?:UTC|GMT)(?=[+-])", "", regex=True)
        with warnings.catch_warnings(action="ignore"):
            stamps = pandas.to_datetime(each, format=style, errors="coerce", utc=True)
        since = stamps.dt.tz_localize(None).to_numpy() - np.datetime64(0, "s")
        found[order] = since / np.timedelta64(1, "s")
    return found


def _role(name: str, cell: str) -> str | None:
    if _DATE.fullmatch(cell):
        return "maybe"
    name = re.sub(r"\s*[(\[].*", "", name.casefold())
    named = (role for role, names in _NAMES.items() if re.fullmatch(names, name))
    return None if ":" in cell else next(named, "maybe" if _PACKED.fullmatch(cell) else None)


def date_roles(names: Sequence[str], cells: Mapping[int, str], clock: int) -> dict[int, str]:
    """What the columns with these first cells may tell of the date of the one at `clock`.

    A duration has no date, and a date belongs to the nearest column that has times of day.
    """
    timed = [place for place, cell in cells.items() if re.match(r"\s*\d+:\d\d", cell)]
    clocks = [place for place in {clock, *timed} if not _DURATION.search(names[place])]
    roles = {
        place: role
        for place in sorted(cells, key=lambda place: abs(place - clock))
        if (role := _role(names[place], tidied(cells[place])))
    }
    if not roles or clock not in clocks:
        return {}
    nearest = next(iter(roles))
    if min(clocks, key=lambda place: abs(place - nearest - 0.1)) != clock:
        return {}
    day = "day" if "month" in roles.values() else ""
    return {place: day if role == "day of a month" else role for place, role in roles.items()}


def changing_dates(columns: Sequence[tuple[str, Labels]]) -> Labels | None:
    """The date of each row, from columns with their roles, unless it is the same throughout."""
    for role, column in columns:
        texts = [_whole_date(tidied(text)) for text in column.known]
        rows = column.rows()
        # Some logs give the date only where it changes.
        is_given = np.array([bool(text) for text in texts])[rows]
        rows = rows[np.maximum.accumulate(np.arange(len(rows)) * is_given)]
        is_date = np.array([bool(_DATE.fullmatch(text)) for text in texts])[rows]
        is_dated = role == "date" or (
            role == "maybe" and is_date.mean() > 0.9 and ":" not in "".join(texts)
        )
        if is_dated and len(set(texts) - {""}) > 1:
            return _relabelled([text or texts[0] for text in texts], rows)
    parts = {role: column for role, column in reversed(columns) if role in ("year", "month", "day")}
    if "day" not in parts or all(len(column.known) == 1 for column in parts.values()):
        return None
    texts_of = {role: list(column.known) for role, column in parts.items()}
    if "year" not in parts and len(texts_of.get("month", "")) == 1:
        del parts["month"]
    keys, rows = np.unique([part.rows() for part in parts.values()], axis=1, return_inverse=True)
    fields = (
        {role: texts_of[role][i] for role, i in zip(parts, key, strict=True)} for key in keys.T
    )
    return _relabelled([_joined_date(each) for each in fields], rows.ravel())


def _relabelled(texts: Sequence[str], rows: np.ndarray) -> Labels:
    dates = Labels()
    dates.parts = [dates.numbered(texts)[rows]]
    return dates


def _whole_date(text: str) -> str:
    if _PACKED.fullmatch(text) or re.fullmatch(r"\d{6}", text):
        return f"{text[:-4]}-{text[-4:-2]}-{text[-2:]}"
    return match[1] if (match := _DATE.fullmatch(text)) else text and f"({text})"


def _joined_date(fields: Mapping[str, str]) -> str:
    """Without a month, the day counts through the year. A month needs a year, for February."""
    with contextlib.suppress(ValueError, OverflowError):
        year, month, day = (int(float(fields.get(role, "1"))) for role in ("year", "month", "day"))
        if "year" in fields or "month" not in fields:
            first = datetime.date(year + 2000 * (year < 100), month, 1)
            return str(first + datetime.timedelta(day - 1))
    return f"({' '.join(fields.values())})"
