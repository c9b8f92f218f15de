"""One measured record."""

from __future__ import annotations

import hashlib
import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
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
from greyfit._model.initial_state import InitialState, Start, kept_x0
from greyfit._model.param import Param, ParamLike, as_param, with_fields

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
    x0: InitialState | Start | None
    output_names: tuple[str, ...]
    input_names: tuple[str, ...]
    time_name: str
    # The time of the initial state, if that is before the first row.
    t0: float | None = None
    # What overrides the model's parameters.
    params: Mapping[str, Param] = field(default_factory=dict)
    # The rows before these, where a delay is to find their inputs.
    past: Record | None = None
    # Whether the times were a clock's, and are in seconds only for want of a `time_unit`.
    is_in_default_seconds: bool = False
    # Which run of a table it is, if it is one of several.
    label: str = ""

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
        return self.times_of(0, len(self))

    def times_of(self, start: int, stop: int) -> Array:
        if self.times is not None:
            return self.times[start:stop]
        return np.asarray(np.arange(start, min(stop, len(self))) * (self.dt or 1.0), dtype=float)

    @property
    def has_gaps(self) -> bool:
        return self.n_measured < self.y.size

    @cached_property
    def has_repeats(self) -> bool:
        """Whether some rows have the same time."""
        return self.dt is None and bool((self.t[1:] == self.t[:-1]).any())

    @property
    def start_time(self) -> float:
        """That of the initial state."""
        if self.t0 is not None:
            return self.t0
        return 0.0 if self.times is None else float(self.times[0])

    @cached_property
    def n_measured(self) -> int:
        return _count_finite(self.y)

    @cached_property
    def fingerprint(self) -> str:
        digest = hashlib.sha256(repr((self.y.shape, self.u.shape, self.dt)).encode())
        for array in (self.y, self.u, self.times):
            if array is not None and array.size:
                digest.update(array.data)
        if self.t0 is not None or self.params:
            given = [(name, self.params[name].value.tolist()) for name in sorted(self.params)]
            digest.update(repr((self.t0, given)).encode())
        return digest.hexdigest()

    def rows(self, start: int, stop: int, x0: InitialState | Start | None = None) -> Record:
        """Some rows as a record of their own, on the same clock. Without `x0`, they keep the
        record's initial state if they start at row 0."""
        times = None if self.times is None and start == 0 else self.times_of(start, stop)
        x0 = self.x0 if x0 is None and start == 0 else x0
        y, u = self.y[start:stop], self.u[start:stop]
        t0, past = (self.t0, self.past) if start == 0 else (None, None)
        return replace(self, y=y, u=u, times=times, x0=x0, t0=t0, past=past)

    def continued(self, start: int, stop: int, x0: InitialState | Start | None = None) -> Record:
        """As `rows`, but a delayed input is still that of the whole record."""
        part = self.rows(start, stop, x0)
        return replace(part, past=self.rows(0, start)) if start else part


def _count_finite(table: Array) -> int:
    starts = range(0, len(table), CHUNK_ROWS)
    return sum(int(np.count_nonzero(np.isfinite(table[i : i + CHUNK_ROWS]))) for i in starts)


def make_record(
    y: ArrayLike | None,
    u: ArrayLike | None,
    dt: float | None,
    t: ArrayLike | None,
    x0: InitialState | None,
    t0: float | None,
    params: Mapping[str, ParamLike] | None,
) -> Record:
    if dt is not None and t is not None:
        raise InputError("give either the sample time dt or the times t, not both")
    given = {"y": y, "u": u, "t": t}
    arrays = {name: _table(value, name) for name, value in given.items() if value is not None}
    rows = _common_length(arrays)
    n_finite = {name: _count_finite(array) for name, array in arrays.items()}
    _check_values({name: array for name, array in arrays.items() if n_finite[name] < array.size})
    outputs, inputs = (arrays.get(name, np.empty((rows, 0))) for name in ("y", "u"))
    times = _checked_times(arrays["t"]) if "t" in arrays else None
    sample_time = 1.0 if dt is None else as_positive(dt, "dt")
    if not math.isfinite(sample_time * rows):
        raise InputError(f"dt={dt} is so large that the times overflow")
    has_time = dt is not None or t is not None
    record = Record(
        y=outputs,
        u=inputs,
        times=times,
        dt=sample_time if times is None else _even_spacing(times),
        has_time=has_time,
        x0=None if x0 is None else kept_x0(x0),
        output_names=tuple(f"y[{i}]" for i in range(outputs.shape[1])),
        input_names=tuple(f"u[{i}]" for i in range(inputs.shape[1])),
        time_name="time" if has_time else "step",
        t0=_checked_t0(t0, 0.0 if times is None else float(times[0])),
        params=_given_params(params),
    )
    vars(record)["n_measured"] = n_finite.get("y", 0)
    return record


def _checked_t0(t0: Any, first: float) -> float | None:
    if t0 is None:
        return None
    time = as_floats(t0, "t0")
    if time.size != 1 or not -math.inf < time.item() <= first:
        raise InputError(
            f"t0 is the time of the initial state, so it must be one finite number that is no "
            f"later than the first row, at {first:g}; got {t0!r}"
        )
    return float(time.item()) if time.item() < first else None


def _given_params(params: Any) -> dict[str, Param]:
    """A bare number is known."""
    if params is None:
        return {}
    if not isinstance(params, Mapping) or not all(isinstance(name, str) for name in params):
        raise InputError(f"Data's params must be a dict from names to values, got {params!r}")
    given = {}
    for name, value in params.items():
        given[name] = param = as_param(value, f"Data's params[{name!r}]")
        if param is not value:
            given[name] = with_fields(param, fixed=np.ones(param.value.shape, dtype=bool))
    return given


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
        backward = np.flatnonzero(np.diff(times[start : start + CHUNK_ROWS + 1]) < 0)
        if backward.size:
            row = start + int(backward[0]) + 1
            raise InputError(
                f"t must not decrease, but row {row} has {times[row]} after {times[row - 1]}; put "
                "the rows in order of time"
            )
    return times


def _even_spacing(times: Array) -> float | None:
    """The sample time, if the times are even but for their own rounding."""
    if len(times) == 1:
        return 1.0
    dt = float(times[-1] - times[0]) / (len(times) - 1)
    slack = 4 * np.finfo(float).eps * max(abs(times[0]), abs(times[-1]))
    for start in range(0, len(times), CHUNK_ROWS):
        steps = np.diff(times[start : start + CHUNK_ROWS + 1])
        if np.abs(steps - dt).max(initial=0) > slack or not steps.all():
            return None
    return dt
