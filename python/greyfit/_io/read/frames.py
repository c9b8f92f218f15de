"""Columns of pandas and polars frames, and of arrays by name."""

from __future__ import annotations

import contextlib
import datetime
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any

import numpy as np

import greyfit._io.read.cells as text
from greyfit._base.arrays import Array
from greyfit._base.errors import InputError
from greyfit._base.extras import require
from greyfit._io.read.request import Request, Table, unused


def as_text(value: Any) -> str:
    """A spreadsheet's or a frame's cell, as it would be written in a text file."""
    if isinstance(value, datetime.timedelta):
        minutes, seconds = divmod(value.total_seconds(), 60)
        return f"{minutes // 60:.0f}:{minutes % 60:02.0f}:{seconds:012.9f}"
    if isinstance(value, float):
        # In this form it cannot be taken for a number with a thousands separator.
        return "" if value != value else f"{value:.17e}"
    return "" if value is None else str(value)


def _cells(array: Any) -> Any:
    pandas = require("pandas", "Reading columns of text")
    values = (array.astype(str) if array.dtype.kind == "M" else array).tolist()
    return text.tidied(pandas.Series([as_text(value) for value in values], dtype=str))


def _column(values: Any, is_time: bool, fault: text.Fault, beside: Iterable[Any]) -> Array:
    array = np.asarray(values)
    if array.dtype.kind in "biuf":
        return array.astype(float)
    if array.dtype.kind in "mM" and is_time and array.ndim == 1:
        return text.elapsed(array)
    if array.dtype.kind not in "OUST" or array.ndim != 1:
        raise fault(0, f"its values are of type {array.dtype}, and not real numbers")
    cells = _cells(array)
    return (
        text.clock_seconds(cells, None, fault, beside)
        if is_time and text.is_clock(cells)
        else text.numbers(cells, None, None, fault)
    )


def _is_clock(array: Any) -> bool:
    return array.dtype.kind in "mM" or (array.dtype.kind in "OUST" and text.is_clock(_cells(array)))


def read_named(
    names: Sequence[str], values_at: Callable[[int], Any], request: Request, source: str
) -> Table:
    places, columns = request.places(names, source), []

    def beside() -> Iterator[Any]:
        shape = np.shape(values_at(places[-1]))
        for place in unused(len(names), places):
            with contextlib.suppress(InputError):
                array = np.asarray(values_at(place))
                if array.dtype.kind in "MOUT" and array.shape == shape:
                    yield _cells(array)

    for order, place in enumerate(places):

        def fault(row: int, cause: str, name: str = names[place]) -> InputError:
            return InputError(f"{source}, row {row}, column {name!r}: {cause}")

        is_time = request.time is not None and order == len(places) - 1
        columns.append(_column(values := values_at(place), is_time, fault, beside()))
    return Table(
        request,
        source,
        [names[place].strip() for place in places],
        columns,
        lambda row: f"row {row}",
        request.time is not None and _is_clock(np.asarray(values)),
    )


def read_frame(frame: Any, request: Request) -> Table:
    if hasattr(frame, "iloc") and hasattr(frame, "columns"):
        names = [str(name) for name in frame.columns]
        index = str(frame.index.name or "index")
        names += [] if index in names else [index]
        return read_named(
            names,
            lambda i: frame.iloc[:, i] if i < frame.shape[1] else frame.index,
            request,
            "the frame",
        )
    if hasattr(frame, "to_series"):
        return read_named(
            frame.columns, lambda i: frame.to_series(i).to_numpy(), request, "the frame"
        )
    raise InputError(f"frame must be a pandas or polars DataFrame, got {type(frame).__name__}")
