"""From a table's columns to the arrays of its records: fill values, gaps, and the order of time."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from greyfit._base.arrays import Array
from greyfit._base.errors import InputError, warn
from greyfit._io.read.cells import BadCell
from greyfit._io.read.request import TIME_UNITS
from greyfit._io.read.table import Table

# What loggers and archives write for no value: nines, the limits of integers, and a few others.
_NINES = [float("9" * whole + "." + "9" * part) for whole in range(2, 11) for part in range(5)]
_LIMITS = [-32767, -32768, 32767, 65535, -(2**31), 2**31 - 1, 2**32 - 1]
_FILL_VALUES = np.array([*_NINES[1:], *np.negative(_NINES), *_LIMITS, -999.25, -6999, -7999, -8888])
# Instruments that speak SCPI write 9.9e37, netCDF 9.97e36, and climate models 1e20.
_HUGE = 1e20


@dataclass(frozen=True, eq=False)
class Channels:
    """The arrays of a record, and their names in the source. A name may be empty."""

    y: Array | None
    u: Array | None
    t: Array | None
    output_names: tuple[str, ...]
    input_names: tuple[str, ...]
    time_name: str
    # Whether the times are a clock's, and are in seconds only for want of a `time_unit`.
    is_in_default_seconds: bool
    # Which run of the table it is.
    label: str


def _likely_fill_value(values: Array) -> float | None:
    """The lowest or the highest value, if it is a customary one and stands apart from the rest."""
    for value in (np.fmin.reduce(values), np.fmax.reduce(values)):
        if abs(value) < _HUGE and not (abs(_FILL_VALUES - value) < 1e-7 * abs(value)).any():
            continue
        if abs(value) >= _HUGE:
            # SCPI has two such marks, which differ by a thousandth.
            share = abs(values[~np.isnan(values)] / value)
            if ((share < 1e-6) | (abs(share - 1) < 0.01)).all():
                return float(value)
            continue
        rest = values[(abs(values) != abs(value)) & ~np.isnan(values)]
        if len(rest) == 0:
            return float(value)
        low, high = rest.min(), rest.max()
        gap = max(low - value, value - high)
        # A signal of two levels may well switch to 999 or 65535.
        if value <= -999 < 0 <= low or (gap > high - low and (low < high or value < 0)):
            return float(value)
    return None


def _measured(table: Table, place: int, values: Array, name: str) -> Array:
    """One channel, with NaN for what the caller has declared missing."""
    marks = np.array(table.request.missing_values)
    if len(marks):
        with np.errstate(over="ignore"):
            values = np.where(np.isin(values, [marks, marks.astype(np.float32)]), np.nan, values)
    for row in np.flatnonzero(np.isinf(values))[:1]:
        raise BadCell(row, f"it is {values[row]}; add missing=['{values[row]}'] if not measured")
    if np.isnan(values).all():
        return values
    if (value := _likely_fill_value(values)) is not None:
        rows, typed = np.flatnonzero(values == value), repr(value).removesuffix(".0")
        warn(
            f"{table.source}, column {name or place!r}: {typed} is in {len(rows):,} of its rows, "
            f"from row {table.line(rows[0])}, and looks like a fill value. If it means not "
            f"measured, add missing=[{typed}]."
        )
    return values


def _filled(table: Table, values: Array, times: Array, rows: Any, name: str | int) -> Array:
    """An input in one run."""
    gaps, fill = np.isnan(values), table.request.fill
    if not gaps.any():
        return values
    first = int(np.arange(table.count)[rows][gaps.argmax()])
    if gaps.all():
        raise BadCell(first, "the input has no value in this whole run; add one, or delete the run")
    if fill is None:
        remedy = "add fill='previous' to hold the last value, or fill='linear'"
        raise BadCell(first, f"it is empty or missing, which only an output may be; {remedy}")
    if gaps[0]:
        warn(
            f"{table.source}, row {table.line(first)}, column {name!r}: the input has no value "
            f"yet, so the first {gaps.argmin():,} of its rows take the first that it has."
        )
    if fill == "linear":
        return np.where(gaps, np.interp(times, times[~gaps], values[~gaps]), values)
    return values[np.maximum.accumulate(np.where(gaps, gaps.argmin(), np.arange(len(gaps))))]


def _check_order(table: Table, rows: Any, times: Array, u: Array | None, has_clock: bool) -> None:
    """Replicates share a time, and so do the two sides of a step. But a logger's clock that ticks
    more slowly than it samples would pass for those, and it repeats itself often."""

    def row(index: int) -> int:
        return int(np.arange(table.count)[rows][index])

    def typed(index: int) -> str:
        return repr(table.clock.cell(row(index))) if table.clock else f"{times[index]:.15g}"

    steps = np.diff(times)
    for at in np.flatnonzero(steps < 0)[:1]:
        cause = f"times must increase, but {typed(at + 1)} follows {typed(at)}"
        raise BadCell(row(at + 1), f"{cause}; sort the rows, or split the runs with by=")
    repeats = np.flatnonzero(steps == 0)
    if not has_clock or len(repeats) <= len(times) / 10:
        repeats = repeats[:0] if u is None else repeats[(u[repeats] != u[repeats + 1]).any(axis=1)]
        repeats = repeats[1:][np.diff(times[repeats]) == 0]
    for at in repeats[:1] + 1:
        raise BadCell(
            row(at),
            f"the time {typed(at)} repeats, as if the clock were coarser than the sampling; give "
            "dt= in place of time=. For several runs give by=, and for replicates pass the times "
            "to Data",
        )


def _channels(table: Table, places: list[int]) -> list[tuple[int, str, Array]]:
    """The place, the name and the values of each. A column of a matrix holds several."""
    found = []
    for place in places:
        matrix, label = table.numbers[place].values().reshape(table.count, -1), table.name(place)
        names = [label] if matrix.shape[1] == 1 else [f"{label}[{i}]" for i in range(len(matrix.T))]
        with table.locating(place):
            own = [
                (place, n, _measured(table, place, v, n))
                for n, v in zip(names, matrix.T, strict=True)
            ]
        if all(np.isnan(values).all() for _, _, values in own):
            raise InputError(
                f"{table.source}: column {label or place!r} has no values; leave it out"
            )
        found += own
    return found


def _side_by_side(columns: list[Array]) -> Array | None:
    """In pieces that stay in the cache."""
    if not columns:
        return None
    matrix = np.empty((len(columns[0]), len(columns)))
    for start in range(0, len(matrix), 4096):
        matrix[start : start + 4096].T[:] = [column[start : start + 4096] for column in columns]
    return matrix


def records_of(table: Table) -> list[Channels]:
    if table.count == 0:
        raise InputError(f"{table.source} has no rows of data; is it the right one?")
    request, runs, records = table.request, table.runs(), []
    n_outputs, n_inputs = len(request.outputs), len(request.inputs)
    outputs = _channels(table, table.measured[:n_outputs])
    inputs = _channels(table, table.measured[n_outputs : n_outputs + n_inputs])
    times, has_clock = table.times(runs) if request.time else (np.arange(float(table.count)), False)
    time_name = table.name(table.measured[-1]) if request.time else ""
    if has_clock:
        unit = request.time_unit or "second"
        times, time_name = (
            times / TIME_UNITS[unit],
            f"{time_name or 'time'} ({unit.removesuffix('s')}s from the start)",
        )
    keys = [
        (table.name(i) or i, list(table.labels[i].known), table.labels[i].rows()) for i in table.by
    ]
    for rows in runs.rows:
        t, filled = times[rows], []
        for place, name, values in inputs:
            with table.locating(place):
                filled.append(_filled(table, values[rows], t, rows, name or place))
        y, u = _side_by_side([values[rows] for _, _, values in outputs]), _side_by_side(filled)
        with table.locating(table.measured[-1]):
            _check_order(table, rows, t, u, has_clock)
        records.append(
            Channels(
                y,
                u,
                t if request.time else None,
                tuple(name for _, name, _ in outputs),
                tuple(name for _, name, _ in inputs),
                time_name,
                has_clock and request.time_unit is None,
                ", ".join(f"{name}={texts[codes[rows[0]]]}" for name, texts, codes in keys),
            )
        )
    return records
