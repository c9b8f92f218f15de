"""One measured record."""

from __future__ import annotations

import copy
import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import IO, TYPE_CHECKING, Any, TypeAlias, TypedDict, Unpack, overload

from numpy.typing import ArrayLike

from greyfit._api.initial_state import InitialState, as_x0
from greyfit._base.arrays import Array
from greyfit._base.errors import InputError
from greyfit._io.read.request import Request
from greyfit._model.param import ParamLike
from greyfit._model.record import Record, make_record

if TYPE_CHECKING:
    import pandas
    import polars

    from greyfit._io.read.channels import Channels
    from greyfit._io.read.table import Table

    Frame: TypeAlias = pandas.DataFrame | polars.DataFrame

Source: TypeAlias = str | os.PathLike[str] | IO[str] | IO[bytes]
Columns: TypeAlias = str | int | Sequence[str | int]
Marks: TypeAlias = str | float | Sequence[str | float]


# For the overloads, which tell a type checker that `by` makes a list.
class FrameOptions(TypedDict, total=False):
    outputs: Columns
    inputs: Columns
    time: str | int | None
    dt: float | None
    x0: InitialState | None
    t0: float | None
    params: Mapping[str, ParamLike] | None
    time_unit: str | None
    missing: Marks | None
    fill: str | None


class FileOptions(FrameOptions, total=False):
    decimal: str | None
    dayfirst: bool | None
    encoding: str | None
    sheet: str | None


class Data:
    """One record of an experiment, with time down the rows. A 1-D array is one channel.

    `len(data)` counts the rows, and `data[100:200]` is a record of those. An array of doubles in C
    order that is larger than 16 MiB is not copied, so do not change it while the record is in use.

    Parameters
    ----------
    y : array_like, optional
        The measured outputs, with NaN where nothing was measured. Leave it out to simulate only.
    u : array_like, optional
        The inputs.
    dt : float, optional
        The sample time.
    t : array_like, optional
        The time of each row, in place of `dt`. Rows with the same time are replicates.
    x0 : optional
        This record's initial state, in any form that `Model` takes. It overrides the model's.
    t0 : float, optional
        The time of the initial state, if that is before the first row.
    params : dict, optional
        Values of the model's parameters that are known for this record alone, such as a dose.

    Examples
    --------
    >>> import numpy as np
    >>> import greyfit as gf
    >>> gf.Data(y=[np.nan, 2.1, 1.4], u=[1, 0, 0], t=[0, 1, 2.5])
    <Data: 3 rows, uneven times, outputs ['y[0]'], inputs ['u[0]']>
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

    @overload
    @classmethod
    def read(cls, path: Source, *, by: Columns, **options: Unpack[FileOptions]) -> list[Data]: ...

    @overload
    @classmethod
    def read(cls, path: Source, *, by: None = None, **options: Unpack[FileOptions]) -> Data: ...

    @classmethod
    def read(
        cls,
        path: Source,
        *,
        outputs: Columns = (),
        inputs: Columns = (),
        time: str | int | None = None,
        dt: float | None = None,
        x0: InitialState | None = None,
        decimal: str | None = None,
        dayfirst: bool | None = None,
        encoding: str | None = None,
        sheet: str | None = None,
        t0: float | None = None,
        params: Mapping[str, ParamLike] | None = None,
        by: Columns | None = None,
        time_unit: str | None = None,
        missing: Marks | None = None,
        fill: str | None = None,
    ) -> Data | list[Data]:
        """A record from some columns of a file.

        The format, the encoding, the separator and the header are detected. What a file leaves
        ambiguous raises an error that names the argument which settles it.

        Parameters
        ----------
        path : str, Path or open file
            Delimited text, which may be compressed, or xlsx, Parquet, MAT, HDF5, NPZ or NPY.
        outputs, inputs : str, int or list of them
            The columns, by name or by number from 0. A name matches whatever its case, its spaces
            and a unit in brackets. An empty cell of an output was not measured.
        time : str or int, optional
            The column of times. Numbers stay as they are. Clock times and dates count from the
            record's first row.
        dt : float, optional
            The sample time, in place of `time`.
        x0, t0, params : optional
            As for `Data`. Every record gets the same.
        decimal : {".", ","}, optional
            The decimal mark.
        dayfirst : bool, optional
            Whether 01/02/2025 is the first of February.
        encoding : str, optional
            That of a text file.
        sheet : str, optional
            The name of a workbook's sheet.
        by : str, int or list of them, optional
            Rows that agree in these columns make one record.
        time_unit : {"ms", "second", "minute", "hour", "day"}, optional
            The unit that clock times and dates become, by default seconds. With it, packed dates
            such as 20200331 are read as dates.
        missing : list of numbers and words, optional
            What the file has where nothing was measured, such as -9999 or "OVER".
        fill : {"previous", "linear"}, optional
            How gaps in the inputs are closed. Without it they are an error.

        Returns
        -------
        Data or list of Data
            With `by`, a list in the order in which the records first appear. A MAT file's cell
            arrays of experiments give a list too.

        Examples
        --------
        >>> import io
        >>> import greyfit as gf
        >>> log = io.StringIO("Time;Heater (%);Temp\\n10:00:00;50;20,5\\n10:01:30;;-9999\\n")
        >>> data = gf.Data.read(
        ...     log, time="time", inputs="heater", outputs="temp",
        ...     time_unit="minute", missing=[-9999], fill="previous",
        ... )
        >>> print(data.t, data.u[:, 0], data.y[:, 0])
        [0.  1.5] [50. 50.] [20.5  nan]
        """
        from greyfit._io.read.files import read_file

        columns = {"outputs": outputs, "inputs": inputs, "time": time, "by": by}
        request = Request.of(columns, time_unit, missing, fill, decimal, dayfirst)
        tables = read_file(path, request, encoding, sheet)
        return _from_tables(tables, by, dt=dt, x0=x0, t0=t0, params=params)

    @overload
    @classmethod
    def from_frame(
        cls, frame: Frame, *, by: Columns, **options: Unpack[FrameOptions]
    ) -> list[Data]: ...

    @overload
    @classmethod
    def from_frame(
        cls, frame: Frame, *, by: None = None, **options: Unpack[FrameOptions]
    ) -> Data: ...

    @classmethod
    def from_frame(
        cls,
        frame: Frame,
        *,
        outputs: Columns = (),
        inputs: Columns = (),
        time: str | int | None = None,
        dt: float | None = None,
        x0: InitialState | None = None,
        t0: float | None = None,
        params: Mapping[str, ParamLike] | None = None,
        by: Columns | None = None,
        time_unit: str | None = None,
        missing: Marks | None = None,
        fill: str | None = None,
    ) -> Data | list[Data]:
        """A record from some columns of a pandas or polars frame.

        Parameters
        ----------
        frame : DataFrame
            A level of a pandas index counts as a column. Without a name, it goes by "index".
        outputs, inputs, time, dt, x0, t0, params, by, time_unit, missing, fill : optional
            As for `Data.read`.

        Returns
        -------
        Data or list of Data
            With `by`, a list in the order in which the records first appear.

        Examples
        --------
        >>> import pandas
        >>> import greyfit as gf
        >>> frame = pandas.DataFrame({"run": list("aabb"), "t": [0, 1, 0, 2], "y": [5, 4, 7, 3]})
        >>> gf.Data.from_frame(frame, time="t", outputs="y", by="run")[1]
        <Data run=b: 2 rows, dt=2, outputs ['y'], inputs []>
        """
        from greyfit._io.read.frames import read_frame

        columns = {"outputs": outputs, "inputs": inputs, "time": time, "by": by}
        table = read_frame(frame, Request.of(columns, time_unit, missing, fill))
        return _from_tables(table, by, dt=dt, x0=x0, t0=t0, params=params)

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
        return f"<{f'Data {record.label}'.strip()}: {len(self):,} rows, {spacing}, {channels}>"


def _named(channels: Channels, **options: Any) -> Data:
    def named(names: Sequence[str], defaults: Sequence[str]) -> tuple[str, ...]:
        return tuple(name or default for name, default in zip(names, defaults, strict=True))

    data = Data(y=channels.y, u=channels.u, t=channels.t, **options)
    record = data._record
    data._record = replace(
        record,
        output_names=named(channels.output_names, record.output_names),
        input_names=named(channels.input_names, record.input_names),
        time_name=channels.time_name or record.time_name,
        is_in_default_seconds=channels.is_in_default_seconds,
        label=channels.label,
    )
    return data


def _from_tables(tables: Table | list[Table], by: object, **options: Any) -> Data | list[Data]:
    from greyfit._io.read.channels import records_of

    listed = tables if isinstance(tables, list) else [tables]
    records = [_named(channels, **options) for table in listed for channels in records_of(table)]
    return records if by is not None or isinstance(tables, list) else records[0]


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
