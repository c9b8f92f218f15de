"""One measured record."""

from __future__ import annotations

import copy
import hashlib
import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from greyfit._base.arrays import (
    CHUNK_ROWS,
    Array,
    as_floats,
    as_positive,
    first_where,
    not_finite,
    read_only,
)
from greyfit._base.errors import InputError
from greyfit._model.initial_state import InitialState, read_x0

# Smaller arrays are copied, so that a caller may reuse a buffer. Larger ones are only viewed.
COPY_LIMIT_BYTES = 1 << 24


@dataclass(frozen=True, eq=False)
class Record:
    """What a `Data` holds. Its arrays have been checked, and are read-only."""

    # Rows × channels.
    y: Array
    u: Array
    # The time of each row, unless that is its number times `dt`.
    times: Array | None
    # The sample time if it is even.
    dt: float | None
    # Whether a sample time or times were given.
    has_time: bool
    # What overrides the model's initial state.
    x0: InitialState | None
    output_names: tuple[str, ...]
    input_names: tuple[str, ...]
    time_name: str

    def __len__(self) -> int:
        return len(self.y)

    @property
    def n_inputs(self) -> int:
        return int(self.u.shape[1])

    @property
    def n_outputs(self) -> int:
        return int(self.y.shape[1])

    @property
    def t(self) -> Array:
        return self._clock(0, len(self)) if self.times is None else self.times

    def _clock(self, start: int, stop: int) -> Array:
        return np.asarray(np.arange(start, stop) * (self.dt or 1.0), dtype=float)

    @cached_property
    def has_gaps(self) -> bool:
        return first_where(self.y, np.isnan) is not None

    @cached_property
    def n_measured(self) -> int:
        starts = range(0, len(self), CHUNK_ROWS)
        return sum(int(np.isfinite(self.y[i : i + CHUNK_ROWS]).sum()) for i in starts)

    @cached_property
    def fingerprint(self) -> str:
        digest = hashlib.sha256(repr((self.y.shape, self.u.shape, self.dt)).encode())
        for array in (self.y, self.u, self.times):
            if array is not None and array.size:
                digest.update(array.data)
        return digest.hexdigest()

    def rows(self, start: int, stop: int, x0: InitialState | None = None) -> Record:
        """Some rows as a record of their own, on the same clock. Without `x0`, they keep the
        record's initial state if they start at row 0."""
        stop = min(stop, len(self))
        times = None if self.times is None else self.times[start:stop]
        if self.times is None and start > 0:
            times = self._clock(start, stop)
        x0 = self.x0 if x0 is None and start == 0 else x0
        return replace(self, y=self.y[start:stop], u=self.u[start:stop], times=times, x0=x0)


def make_record(
    y: ArrayLike | None,
    u: ArrayLike | None,
    dt: float | None,
    t: ArrayLike | None,
    x0: InitialState | None,
) -> Record:
    if dt is not None and t is not None:
        raise InputError("give either the sample time dt or the times t, not both")
    given = {"y": y, "u": u, "t": t}
    arrays = {name: _table(value, name) for name, value in given.items() if value is not None}
    rows = _common_length(arrays)
    _check_values(arrays)
    outputs, inputs = (arrays.get(name, np.empty((rows, 0))) for name in ("y", "u"))
    times = _checked_times(arrays["t"]) if "t" in arrays else None
    sample_time = 1.0 if dt is None else as_positive(dt, "dt")
    if not math.isfinite(sample_time * rows):
        raise InputError(f"dt={dt} is so large that the times overflow")
    if x0 is not None:
        read_x0(x0)
    has_time = dt is not None or t is not None
    return Record(
        y=outputs,
        u=inputs,
        times=times,
        dt=sample_time if times is None else _even_spacing(times),
        has_time=has_time,
        x0=copy.deepcopy(x0),
        output_names=tuple(f"y[{i}]" for i in range(outputs.shape[1])),
        input_names=tuple(f"u[{i}]" for i in range(inputs.shape[1])),
        time_name="time" if has_time else "step",
    )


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
