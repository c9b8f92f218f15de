"""One measured record."""

from __future__ import annotations

import copy
import hashlib
import math
import os
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from greyfit._arrays import (
    CHUNK_ROWS,
    Array,
    as_floats,
    as_positive,
    first_where,
    not_finite,
    read_only,
)
from greyfit._errors import InputError
from greyfit._param import read_x0

# Smaller arrays are copied, so that a caller may reuse a buffer. Larger ones are only viewed.
COPY_LIMIT_BYTES = 1 << 24


class Data:
    """One record, with time down the rows. A 1-D array is one channel.

    `y` holds the measured outputs, with NaN where nothing was measured; leave it out to simulate
    only. `u` holds the inputs. Give the sample time `dt` or the times `t`. Row 0 belongs to the
    initial state, and `x0` overrides the model's for this record.

    An array of doubles in C order that is larger than 16 MiB is not copied: do not change it
    while the record is in use.
    """

    def __init__(
        self,
        *,
        y: ArrayLike | None = None,
        u: ArrayLike | None = None,
        dt: float | None = None,
        t: ArrayLike | None = None,
        x0: Any = None,
    ) -> None:
        if dt is not None and t is not None:
            raise InputError("give either the sample time dt or the times t, not both")
        given = {"y": y, "u": u, "t": t}
        arrays = {name: _table(value, name) for name, value in given.items() if value is not None}
        rows = _common_length(arrays)
        _check_values(arrays)
        self._y = arrays.get("y", np.empty((rows, 0)))
        self._u = arrays.get("u", np.empty((rows, 0)))
        self._times = _checked_times(arrays["t"]) if "t" in arrays else None
        self._has_time = dt is not None or t is not None
        # The sample time if it is even, else None.
        self._dt: float | None = 1.0 if dt is None else as_positive(dt, "dt")
        if not math.isfinite((self._dt or 1.0) * rows):
            raise InputError(f"dt={dt} is so large that the times overflow")
        if self._times is not None:
            self._dt = _even_spacing(self._times)
        if x0 is not None:
            read_x0(x0)
        self._x0 = copy.deepcopy(x0)
        self._outputs = tuple(f"y[{i}]" for i in range(self._y.shape[1]))
        self._time_name = "time" if self._has_time else "step"
        self._inputs = tuple(f"u[{i}]" for i in range(self._u.shape[1]))

    @property
    def y(self) -> Array:
        """The measured outputs, rows × outputs."""
        return self._y

    @property
    def u(self) -> Array:
        """The inputs, rows × inputs."""
        return self._u

    @property
    def t(self) -> Array:
        """The time of each row."""
        return self._clock(0, len(self)) if self._times is None else self._times

    def _clock(self, start: int, stop: int) -> Array:
        return np.asarray(np.arange(start, stop) * (self._dt or 1.0), dtype=float)

    @classmethod
    def read(
        cls,
        path: str | os.PathLike[str],
        *,
        outputs: str | Sequence[str] = (),
        inputs: str | Sequence[str] = (),
        time: str | None = None,
        dt: float | None = None,
        x0: Any = None,
        decimal: str | None = None,
        dayfirst: bool | None = None,
        encoding: str | None = None,
        sheet: str | None = None,
    ) -> Data:
        """A record from the named columns of a CSV, TSV or xlsx file, or variables of a MAT or NPZ.

        Names match whatever their case, spaces and units in brackets. An empty output cell was not
        measured. Clock times count as seconds from the first row. The layout is detected; the last
        four options settle what a file leaves ambiguous, and the error says when one is needed.
        """
        from greyfit._read.files import read_file
        from greyfit._read.request import Request

        request = Request.of(outputs, inputs, time, decimal, dayfirst)
        return read_file(path, request, encoding, sheet).as_data(dt, x0)

    @classmethod
    def from_frame(
        cls,
        frame: Any,
        *,
        outputs: str | Sequence[str] = (),
        inputs: str | Sequence[str] = (),
        time: str | None = None,
        dt: float | None = None,
        x0: Any = None,
    ) -> Data:
        """A record from the named columns of a pandas or polars frame, as `read` makes one.
        A pandas index goes by its name, or as "index"."""
        from greyfit._read.frames import read_frame
        from greyfit._read.request import Request

        return read_frame(frame, Request.of(outputs, inputs, time, None, None)).as_data(dt, x0)

    def __getitem__(self, rows: slice) -> Data:
        """Consecutive rows, with their times and names. Only a slice from row 0 keeps `x0`."""
        if (
            not isinstance(rows, slice)
            or len(span := range(len(self))[rows]) == 0
            or span.step != 1
        ):
            raise InputError(
                f"a Data takes a non-empty slice of rows, such as [100:200], got {rows!r}"
            )
        return self._rows(span.start, span.stop, x0=None if span.start else self._x0)

    def __len__(self) -> int:
        return len(self._y)

    def __repr__(self) -> str:
        spacing = "uneven times" if self._dt is None else f"dt={self._dt:g}"
        channels = f"outputs {list(self._outputs)}, inputs {list(self._inputs)}"
        return f"<Data: {len(self):,} rows, {spacing}, {channels}>"

    @cached_property
    def _has_gaps(self) -> bool:
        return first_where(self._y, np.isnan) is not None

    @cached_property
    def _measured(self) -> Array:
        """How many values each output has."""
        starts = range(0, len(self), CHUNK_ROWS)
        counts = [np.isfinite(self._y[i : i + CHUNK_ROWS]).sum(axis=0) for i in starts]
        return np.asarray(np.sum(counts, axis=0), dtype=float)

    @cached_property
    def _fingerprint(self) -> str:
        digest = hashlib.sha256(repr((self._y.shape, self._u.shape, self._dt)).encode())
        for array in (self._y, self._u, self._times):
            if array is not None and array.size:
                digest.update(array.data)
        return digest.hexdigest()

    def _rows(self, start: int, stop: int, *, y: Array | None = None, x0: Any = None) -> Data:
        """Some rows as a record of their own, on the same clock, with nothing checked again."""
        part = object.__new__(Data)
        stop = min(stop, len(self))
        part._y, part._u = self._y[start:stop] if y is None else y, self._u[start:stop]
        part._times = None if self._times is None else self._times[start:stop]
        if self._times is None and start > 0:
            part._times = self._clock(start, stop)
        part._dt, part._has_time, part._x0 = self._dt, self._has_time, x0
        part._outputs, part._inputs, part._time_name = self._outputs, self._inputs, self._time_name
        return part


def as_records(data: Any) -> list[Data]:
    records = list(data) if isinstance(data, Sequence) else [data]
    if not records or not all(isinstance(record, Data) for record in records):
        raise InputError(
            f"data must be a Data or a non-empty list of them, got {type(data).__name__}; "
            "wrap arrays as Data(y=..., u=..., dt=...)"
        )
    return records


def _table(value: Any, name: str) -> Array:
    array = as_floats(value, name)
    if array.ndim not in (1, 2) or len(array) == 0:
        raise InputError(f"{name} must have a row for each sample, got shape {array.shape}")
    if array.nbytes <= COPY_LIMIT_BYTES:
        array = array.copy()
    return read_only(array[:, None] if array.ndim == 1 else array)


def _common_length(arrays: dict[str, Array]) -> int:
    if not arrays:
        raise InputError("Data needs y, u or t, to know how long the record is")
    lengths = {len(array) for array in arrays.values()}
    if len(lengths) == 1:
        return lengths.pop()
    shapes = " but ".join(f"{name} has shape {array.shape}" for name, array in arrays.items())
    fix = "Each needs one row per sample"
    for name, array in arrays.items():
        if array.shape[1] == max(lengths) > 1:
            fix = f"{name} looks transposed: time runs down the rows, so pass {name}.T"
    if "u" in arrays and max(lengths) - len(arrays["u"]) == 1:
        fix += "; if u lacks the last sample, repeat its last row"
    raise InputError(f"the numbers of rows differ: {shapes}. {fix}")


def _check_values(arrays: dict[str, Array]) -> None:
    for name, array in arrays.items():
        at = first_where(array, np.isinf if name == "y" else not_finite)
        if at is not None:
            what = "NaN" if np.isnan(array[at]) else str(array[at])
            fix = {
                "y": "mark a missing measurement with NaN",
                "u": "inputs must be finite, so fill the gap or split the record",
                "t": "times must be finite",
            }[name]
            raise InputError(f"{name} has {what} at row {at[0]}, column {at[1]}; {fix}")


def _checked_times(table: Array) -> Array:
    if table.shape[1] != 1:
        raise InputError(f"t must be one column of times, got shape {table.shape}")
    times = table[:, 0]
    for start in range(0, len(times), CHUNK_ROWS):
        backward = np.flatnonzero(np.diff(times[start : start + CHUNK_ROWS + 1]) <= 0)
        if backward.size:
            row = start + int(backward[0]) + 1
            raise InputError(
                f"t must be strictly increasing, but row {row} has {times[row]} after "
                f"{times[row - 1]}; put the rows in order and drop repeated times"
            )
    return times


def _even_spacing(times: Array) -> float | None:
    """The sample time, if the times are even but for their own rounding."""
    if len(times) == 1:
        return 1.0
    dt = float(times[-1] - times[0]) / (len(times) - 1)
    slack = 4 * np.finfo(float).eps * max(abs(times[0]), abs(times[-1]))
    for start in range(0, len(times), CHUNK_ROWS):
        if np.abs(np.diff(times[start : start + CHUNK_ROWS + 1]) - dt).max(initial=0) > slack:
            return None
    return dt
