"""Times that look like plain numbers, but are the digits of a date or a clock run together."""

from __future__ import annotations

from typing import Any

import numpy as np

from greyfit._base.arrays import Array
from greyfit._io.read.cells import BadCell
from greyfit._io.read.runs import DAY, Runs

# The fields of a layout, as in strftime, with their digits, their range and their seconds.
_FIELDS = {
    "Y": ("yyyy", 1800, 2099, 0),
    "y": ("yy", 0, 99, 0),
    "m": ("mm", 1, 12, 0),
    "d": ("dd", 1, 31, DAY),
    "j": ("ddd", 1, 366, DAY),
    "H": ("hh", 0, 23, 3600),
    "M": ("mm", 0, 59, 60),
    "S": ("ss", 0, 60 - 1e-9, 1),
}
_LAYOUTS = ("YmdHMS", "YmdHM", "YmdH", "Ymd", "Yj", "Ym", "ymdHMS", "ymd", "HMS", "HM")


def _seconds(times: Array, layout: str, runs: Runs) -> Array | None:
    """Since the first row of each run, if every time is valid in this layout."""
    values: dict[str, Any] = {"m": 1}
    seconds, rest = np.zeros(len(times)), times
    for field in reversed(layout):
        digits, low, high, unit = _FIELDS[field]
        rest, value = np.divmod(rest, 10 ** len(digits))
        if not (low <= value.min() and value.max() <= high) or (unit != 1 and (value % 1).any()):
            return None
        values[field], seconds = value, seconds + unit * (value - low)
    if rest.any():
        return None
    if layout[0] == "H":
        return np.asarray(runs.since_first(seconds + runs.turns(seconds, DAY)))
    years = values["Y"] if "Y" in values else 2000 + values["y"]
    months = (12 * (years - 1970) + values["m"] - 1).astype(int).astype("M8[M]")
    first, after = (
        month.astype("M8[s]").astype(float) for month in (months, months + np.timedelta64(1, "M"))
    )
    if "d" in layout and (first + seconds >= after).any():
        return None
    return np.asarray(runs.since_first(first) + runs.since_first(seconds))


def _misleads(times: Array, seconds: Array, layout: str, runs: Runs) -> bool:
    """Whether the plain numbers would be wrong, and the layout is no accident."""
    plain, clock = runs.steps(times), runs.steps(seconds)
    plain, clock = plain[clock != 0], clock[clock != 0]
    if layout.startswith("Ymd"):
        return "M" in layout or bool((plain * _FIELDS[layout[-1]][3] != clock).any())
    # Fewer digits fit by chance, as 40, 50, 100 do. So the clock must be even where they jump.
    if len(clock) < (2 if times[0] >= 10_000 else 19):
        return False
    is_even = np.mean(abs(clock - np.median(clock)) <= 0.25 * np.median(clock)) > 0.9
    return bool(is_even and plain.max() * clock.min() > 1.5 * clock.max() * plain.min())


def _are_day_numbers(times: Array, runs: Runs, longest: float) -> bool:
    """Whether they fall in this century as Excel counts days, and their step is a round number of
    seconds but not of their own unit."""

    def is_round(value: float, digits: int) -> bool:
        return abs(float(f"{value:.{digits}g}") / value - 1) < 2e-4

    if len(times) < 3 or not 36_526 <= times.min() < times.max() < 73_051:
        return False
    step = float(np.median(np.diff(times[runs.rows[0]]))) if len(times[runs.rows[0]]) > 1 else 0
    return 0 < step < longest and is_round(DAY * step, 2) and not is_round(step, 3)


def unpacked(times: Array, runs: Runs, is_asked: bool) -> Array | None:
    """Their seconds since the first row of each run, or None if they are plain numbers.

    Numbers that would mislead are unpacked only if that `is_asked` for, and refused otherwise.
    """
    found, sample = {}, times[:: len(times) // 100 + 1]
    for layout in _LAYOUTS:
        # Hours of the 19th century are less likely than Unix times from 2027 on.
        if _seconds(sample, layout, Runs()) is None or (layout == "YmdH" and times[0] < 1.9e9):
            continue
        seconds = _seconds(times, layout, runs)
        is_date = is_asked and layout.startswith("Ymd")
        if seconds is not None and (is_date or _misleads(times, seconds, layout, runs)):
            found["".join(_FIELDS[field][0] for field in layout)] = seconds
            if layout.startswith("Ymd"):
                break
    # Months such as 202412, 202501 pass for hhmmss too, but are less even so.
    spreads = {
        name: np.std(steps := np.diff(each)) / np.mean(abs(steps))
        for name, each in found.items()
        if each.any()
    }
    found = {
        name: each
        for name, each in found.items()
        if spreads.get(name, 0) <= min(spreads.values(), default=0) + 1e-9
    }
    if _are_day_numbers(times, runs, 1 if is_asked else 0.05):
        # Fifteen digits of such a count resolve ten microseconds.
        found["a spreadsheet's count of days"] = runs.since_first(times * DAY).round(4)
    if not found or (is_asked and len(found) == 1):
        return next(iter(found.values()), None)
    remedy = "give time_unit= to read it so" if len(found) == 1 else "write it as hh:mm:ss"
    raise BadCell(
        0,
        f"{times[0]:.15g} looks like {' or '.join(found)}, and not like a plain number; {remedy}, "
        "or pass the times that you mean to Data",
    )
