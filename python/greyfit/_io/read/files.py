"""Tell what kind of file it is from its first bytes, and hand it to its reader."""

from __future__ import annotations

import bz2
import contextlib
import gzip
import io
import lzma
import os
import warnings
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any

from greyfit._base.errors import InputError
from greyfit._base.extras import require
from greyfit._io.read.delimited import read_delimited
from greyfit._io.read.frames import read_parquet
from greyfit._io.read.request import Request
from greyfit._io.read.table import Table
from greyfit._io.read.variables import read_hdf5, read_mat, read_numpy
from greyfit._io.read.workbook import read_workbook

# Of what has to be unpacked in memory. Text is read in blocks, and has no limit.
MAX_BYTES = 1 << 31
_UNPACKERS: dict[bytes, Any] = {
    b"\x1f\x8b": gzip.open,
    b"BZh": bz2.open,
    b"\xfd7zXZ\0": lzma.open,
    b"\x28\xb5\x2f\xfd": lambda file: require("pyarrow", "Reading Zstandard").input_stream(
        memoryview(file.read()), "zstd"
    ),
}
_READERS = {
    b"MATLAB 5": ("a MAT file", read_mat),
    b"MATLAB 7": ("a MAT file of version 7.3", read_hdf5),
    b"\x89HDF\r\n\x1a\n": ("HDF5", read_hdf5),
    b"\x93NUMPY": ("an NPY file", read_numpy),
    b"PAR1": ("Parquet", read_parquet),
}
_UNSUPPORTED = {
    b"\xd0\xcf\x11\xe0": "an old or an encrypted Excel file; save it as plain xlsx or CSV",
    b"ARROW1": "a Feather file; use Data.from_frame(pandas.read_feather(path), ...)",
    b"TDSm": "a TDMS file; load it with npTDMS, and use Data.from_frame",
}


@contextlib.contextmanager
def _reading(source: str, kind: str) -> Iterator[None]:
    """The libraries raise many kinds of error on a damaged file, and warn of what they skip."""
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="openpyxl|scipy")
            yield
    except (InputError, ImportError, Warning):
        raise
    except Exception as error:
        raise InputError(
            f"{source} cannot be read as {kind}: {error}. Export it again, or load it yourself and "
            "pass the arrays to Data"
        ) from error


def _check_size(size: int, source: str) -> None:
    if size > MAX_BYTES:
        cause = f"holds more than the limit of {MAX_BYTES >> 30} GiB"
        raise InputError(f"{source} {cause}; unpack it, or load it yourself and use Data")


def _read_open(
    file: IO[Any], request: Request, encoding: str | None, sheet: str | None, source: str
) -> Table | list[Table]:
    if isinstance(file.read(0), str):
        with _reading(source, "text (give its path, or open it as binary)"):
            return read_delimited(file, request, encoding, source)
    if not getattr(file, "seekable", bool)() or file.tell():
        file = io.BytesIO(content := file.read(MAX_BYTES + 1))
        _check_size(len(content), source)
    start = file.read(8)
    file.seek(0)
    for mark, what in _UNSUPPORTED.items():
        if start.startswith(mark):
            raise InputError(f"{source} is {what}")
    for mark, unpack in _UNPACKERS.items():
        if start.startswith(mark):
            with _reading(source, "a compressed file"):
                return _read_open(unpack(file), request, encoding, sheet, source)
    for mark, (kind, read) in _READERS.items():
        # MAT files of version 4 have no mark.
        if start.startswith(mark) or (
            read is read_mat and source.endswith(".mat") and b"\0" in start
        ):
            with _reading(source, kind):
                return read(file, request, source)
    if not start.startswith(b"PK\x03\x04"):
        return read_delimited(file, request, encoding, source)
    with _reading(source, "an xlsx, NPZ or zip file"), zipfile.ZipFile(file) as archive:
        names = [name for name in archive.namelist() if name[-1] != "/" and "__MACOSX" not in name]
        if len(names) == 1 and not names[0].endswith(".npy"):
            return _read_open(archive.open(names[0]), request, encoding, sheet, source)
        _check_size(sum(member.file_size for member in archive.infolist()), source)
        file.seek(0)
        if all(name.endswith(".npy") for name in names):
            return read_numpy(file, request, source)
        if "[Content_Types].xml" in names:
            return read_workbook(file, request, sheet, source)
    raise InputError(
        f"{source} holds several files: {', '.join(names[:10])}. Pass one of them, as "
        "zipfile.ZipFile(path).open(name), or if it is a spreadsheet, save it as xlsx or CSV"
    )


def read_file(
    path: Any, request: Request, encoding: str | None, sheet: str | None
) -> Table | list[Table]:
    if not isinstance(path, str | os.PathLike):
        if not callable(getattr(path, "read", None)):
            raise InputError(
                f"path must be a string, a Path or an open file, got {type(path).__name__}; for a "
                "frame use Data.from_frame"
            )
        return _read_open(path, request, encoding, sheet, str(getattr(path, "name", "the file")))
    file = Path(path) if os.path.exists(path) else Path(os.path.expanduser(path))
    if file.exists() and not file.is_file():
        raise InputError(
            f"{path} is not a file; name one, or read it with pandas for Data.from_frame"
        )
    with file.open("rb") as opened:
        return _read_open(opened, request, encoding, sheet, os.fspath(path))
