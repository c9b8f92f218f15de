"""Columns that have types: those of pandas and polars frames, Parquet files, and arrays."""

from __future__ import annotations

import contextlib
import functools
from collections.abc import Callable, Sequence
from typing import IO, Any

import numpy as np

from greyfit._base.errors import InputError, warn
from greyfit._base.extras import require
from greyfit._io.read.cells import Cells, as_list, as_text
from greyfit._io.read.request import Request
from greyfit._io.read.table import Table

TRANSPOSED = (
    "looks transposed, for time runs down the rows. If so, load it and pass its .T to Data."
)


def _as_cells(array: Any) -> Cells:
    if array.dtype.kind in "biuf":
        return array
    kind = {"M": str, "m": "m8[us]"}.get(array.dtype.kind, array.dtype)
    return list(map(as_text, array.astype(kind, copy=False).tolist()))


def _upright(arrays: dict[int, Any], names: Sequence[str], source: str) -> dict[int, Any]:
    """A matrix has a channel in each column, unless only its transpose fits the vectors."""
    lengths = {len(array) for array in arrays.values() if array.ndim == 1}
    for place, array in arrays.items():
        if array.ndim == 2 and lengths == {array.shape[1]} != {len(array)}:
            arrays[place] = array.T
        elif array.ndim == 2 and array.shape[1] > len(array) and not lengths:
            warn(f"{source}: {names[place]!r} of shape {array.shape} {TRANSPOSED}")
    if len({len(array) for array in arrays.values()}) > 1:
        shapes = ", ".join(f"{names[place]} {array.shape}" for place, array in arrays.items())
        raise InputError(
            f"{source}: the numbers of rows differ, in {shapes}; each needs one a sample"
        )
    return arrays


def read_named(
    names: Sequence[str], values_at: Callable[[int], Any], request: Request, source: str
) -> Table:
    """`values_at` gives the NumPy array of a column."""
    places, values_at = request.places(names, source), functools.cache(values_at)
    arrays, time = {place: values_at(place) for place in places}, places[len(request.measured) - 1]
    for place, array in arrays.items():
        kinds = "biufOUST" + "mM" * (place not in places[: len(request.outputs + request.inputs)])
        if array.dtype.kind not in {1: kinds, 2: "biuf"}.get(array.ndim, ""):
            raise InputError(
                f"{source}: {names[place]!r} has the shape {array.shape} and the type "
                f"{array.dtype}. Convert it to a vector or a matrix of real numbers"
            )
    arrays = _upright(arrays, names, source)

    def sample(place: int) -> list[str]:
        with contextlib.suppress(ValueError):
            if values_at(place).shape == arrays[time].shape[:1]:
                return as_list(_as_cells(values_at(place)[:20]))
        return []

    table, rows = Table(request, source, names, sample), range(len(arrays[time]))
    # Durations are times of day if they have dates beside them.
    if request.time and arrays[time].dtype.kind in "mM" and not table.date_roles:
        table.clock, table.stamps, arrays[time] = None, arrays[time], np.zeros(len(rows))
    if rows:
        cells = {i: _as_cells(arrays[i] if i in arrays else values_at(i)) for i in table.columns}
        table.add(cells, rows)
    return table


def _from_pandas(column: Any) -> Any:
    if getattr(column.dtype, "tz", None):
        return column.array.tz_convert(None).to_numpy()
    # Nullable numbers would otherwise become objects.
    if column.dtype.kind in "biuf" and (column.hasnans or np.asarray(column).dtype == object):
        return column.to_numpy(dtype=float, na_value=np.nan)
    return np.asarray(column)


def read_frame(frame: Any, request: Request) -> Table:
    if hasattr(frame, "to_series") and hasattr(frame, "columns"):
        return read_named(
            frame.columns, lambda i: frame.to_series(i).to_numpy(), request, "the frame"
        )
    if not (hasattr(frame, "iloc") and hasattr(frame, "columns")):
        raise InputError(f"frame must be a pandas or polars DataFrame, got {type(frame).__name__}")
    labels, index = list(frame.columns), frame.index
    for column in request.measured + request.by:
        if isinstance(column, int) and column in labels and labels.index(column) != column:
            raise InputError(
                f"the frame: {column} is a position, but also the label of the column at "
                f"{labels.index(column)}. Give a label as a string, such as '{column}'"
            )
    names = [str(label) for label in labels]
    levels = [(i, str(name or "index")) for i, name in enumerate(index.names)]
    levels = [(i, name) for i, name in levels if name not in names]

    def values_at(place: int) -> Any:
        if place < len(names):
            return _from_pandas(frame.iloc[:, place])
        return _from_pandas(index.get_level_values(levels[place - len(names)][0]))

    return read_named(names + [name for _, name in levels], values_at, request, "the frame")


def read_parquet(file: IO[bytes], request: Request, source: str) -> Table:
    parquet = require("pyarrow.parquet", "Reading a Parquet file").ParquetFile(file)
    names = parquet.schema_arrow.names
    # That is where pandas keeps an index without a name.
    shown = ["index" if name == "__index_level_0__" else name for name in names]

    # An index that merely counts is kept as a range, and not as a column.
    indices = (parquet.schema_arrow.pandas_metadata or {}).get("index_columns", ())
    ranges = [index for index in indices if isinstance(index, dict) and index["name"]]

    def values_at(place: int) -> Any:
        if place >= len(names):
            return np.arange(*(ranges[0][end] for end in ("start", "stop", "step")))
        column = parquet.read([names[place]], use_threads=False)[0]
        is_coded = hasattr(column.type, "index_type")
        return (column.cast(column.type.value_type) if is_coded else column).to_numpy()

    return read_named(shown + [str(each["name"]) for each in ranges], values_at, request, source)
