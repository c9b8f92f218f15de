"""One measured record."""

from __future__ import annotations

import copy
import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

from numpy.typing import ArrayLike

from greyfit._api.initial_state import InitialState, as_x0
from greyfit._base.arrays import Array
from greyfit._base.errors import InputError
from greyfit._io.read.request import Channels, Request
from greyfit._model.param import ParamLike
from greyfit._model.record import Record, make_record

if TYPE_CHECKING:
    import pandas
    import polars


class Data:
    """One record, with time down the rows. A 1-D array is one channel.

    `y` holds the measured outputs, with NaN where nothing was measured; leave it out to simulate
    only. `u` holds the inputs. Give the sample time `dt` or the times `t`. Rows with the same time
    are replicates.

    Row 0 belongs to the initial state, unless `t0` gives an earlier time for that. `x0` overrides
    the model's initial state for this record. `params` has values that are known for this record
    alone, such as a dose, by the names of the model's parameters.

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
        x0: InitialState | None = None,
        t0: float | None = None,
        params: Mapping[str, ParamLike] | None = None,
    ) -> None:
        self._record = make_record(y, u, dt, t, as_x0(x0), t0, params)

    @property
    def y(self) -> Array:
        """The measured outputs, rows × outputs."""
        return self._record.y

    @property
    def u(self) -> Array:
        """The inputs, rows × inputs."""
        return self._record.u

    @property
    def t(self) -> Array:
        """The time of each row."""
        return self._record.t

    @classmethod
    def read(
        cls,
        path: str | os.PathLike[str],
        *,
        outputs: str | Sequence[str] = (),
        inputs: str | Sequence[str] = (),
        time: str | None = None,
        dt: float | None = None,
        x0: InitialState | None = None,
        decimal: str | None = None,
        dayfirst: bool | None = None,
        encoding: str | None = None,
        sheet: str | None = None,
        t0: float | None = None,
        params: Mapping[str, ParamLike] | None = None,
    ) -> Data:
        """A record from the named columns of a CSV, TSV or xlsx file, or variables of a MAT or NPZ.

        Names match whatever their case, spaces and units in brackets. An empty output cell was not
        measured. Clock times count as seconds from the first row. The layout is detected;
        `decimal`, `dayfirst`, `encoding` and `sheet` settle what a file leaves ambiguous, and the
        error says when one is needed.
        """
        from greyfit._io.read.files import read_file

        request = Request.of(outputs, inputs, time, decimal, dayfirst)
        return _named(
            read_file(path, request, encoding, sheet).channels(), dt=dt, x0=x0, t0=t0, params=params
        )

    @classmethod
    def from_frame(
        cls,
        frame: pandas.DataFrame | polars.DataFrame,
        *,
        outputs: str | Sequence[str] = (),
        inputs: str | Sequence[str] = (),
        time: str | None = None,
        dt: float | None = None,
        x0: InitialState | None = None,
        t0: float | None = None,
        params: Mapping[str, ParamLike] | None = None,
    ) -> Data:
        """A record from the named columns of a pandas or polars frame, as `read` makes one.
        A pandas index goes by its name, or as "index"."""
        from greyfit._io.read.frames import read_frame

        request = Request.of(outputs, inputs, time, None, None)
        return _named(read_frame(frame, request).channels(), dt=dt, x0=x0, t0=t0, params=params)

    def __getitem__(self, rows: slice) -> Data:
        """Consecutive rows, with their times and names. Only a slice from row 0 keeps `x0`
        and `t0`."""
        if (
            not isinstance(rows, slice)
            or len(span := range(len(self))[rows]) == 0
            or span.step != 1
        ):
            raise InputError(
                f"a Data takes a non-empty slice of rows, such as [100:200], got {rows!r}"
            )
        part = copy.copy(self)
        part._record = self._record.rows(span.start, span.stop)
        return part

    def __len__(self) -> int:
        return len(self._record)

    def __repr__(self) -> str:
        record = self._record
        spacing = "uneven times" if record.dt is None else f"dt={record.dt:g}"
        channels = f"outputs {list(record.output_names)}, inputs {list(record.input_names)}"
        spacing += "" if record.t0 is None else f", t0={record.t0:g}"
        channels += f", params {list(record.params)}" * bool(record.params)
        return f"<Data: {len(self):,} rows, {spacing}, {channels}>"


def _named(channels: Channels, **options: Any) -> Data:
    data = Data(y=channels.y, u=channels.u, t=channels.t, **options)
    record = data._record
    data._record = replace(
        record,
        output_names=channels.output_names,
        input_names=channels.input_names,
        time_name=channels.time_name or record.time_name,
    )
    return data


def as_records(data: object) -> list[Record]:
    if isinstance(data, Data):
        return [data._record]
    listed: list[Any] = list(data) if isinstance(data, Sequence) else [data]
    if not listed or not all(isinstance(each, Data) for each in listed):
        raise InputError(
            f"data must be a Data or a non-empty list of them, got {type(data).__name__}; "
            "wrap arrays as Data(y=..., u=..., dt=...)"
        )
    return [each._record for each in listed]
