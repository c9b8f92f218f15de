"""Tell what kind of file it is from its first bytes, and read it."""

from __future__ import annotations

import contextlib
import io
import os
import warnings
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from greyfit._base.arrays import unknown_name
from greyfit._base.errors import InputError
from greyfit._base.extras import require
from greyfit._io.read.delimited import read_delimited
from greyfit._io.read.frames import as_text, read_named
from greyfit._io.read.grid import HEADER_ROWS, find_header, read_grid
from greyfit._io.read.request import Request, Table

# Of a file, and of what a compressed one holds.
MAX_BYTES = 1 << 31
_UNSUPPORTED = {
    b"\xd0\xcf\x11\xe0": "an old Excel file; save it as xlsx or CSV",
    b"MATLAB 7.3": "a MAT file of version 7.3; save it with save(..., '-v7')",
    b"\x1f\x8b": "compressed; unpack it first",
    b"PAR1": "a Parquet file; use Data.from_frame(pandas.read_parquet(path), ...)",
    b"\x93NUMPY": "one array without names; use np.load and Data(y=..., u=...)",
}


@contextlib.contextmanager
def _reading(source: str, kind: str) -> Iterator[None]:
    """The libraries raise many kinds of error on a damaged file."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            yield
    except (InputError, ImportError):
        raise
    except Exception as error:
        raise InputError(f"{source} cannot be read as {kind}: {error}") from error


def _read_arrays(arrays: dict[str, Any], request: Request, source: str) -> Table:
    """A vector may be a row or a column, and a matrix has a channel in each column."""

    def values_at(place: int) -> Any:
        name, array = list(arrays.items())[place]
        array = np.squeeze(array)
        if array.ndim not in (1, 2):
            raise InputError(
                f"{source}: {name!r} has shape {array.shape}, and is no vector or matrix"
            )
        return array

    return read_named(list(arrays), values_at, request, source)


def _flattened(variables: dict[str, Any], prefix: str = "") -> dict[str, Any]:
    """The fields of structures go by dotted names."""
    found: dict[str, Any] = {}
    for name, value in variables.items():
        if isinstance(value, dict):
            found |= _flattened(value, f"{prefix}{name}.")
        elif not name.startswith("__"):
            found[prefix + name] = value
    return found


def _read_workbook(content: bytes, request: Request, sheet: str | None, source: str) -> Table:
    pandas = require("pandas", "Reading an xlsx file")
    require("openpyxl", "Reading an xlsx file")
    with _reading(source, "an xlsx workbook"):
        sheets = pandas.read_excel(
            io.BytesIO(content), None, header=None, dtype=object, na_filter=False, engine="openpyxl"
        )
    if sheet is not None and sheet not in sheets:
        raise InputError(f"{source}: {unknown_name(sheet, 'sheet', sheets)}")
    grids = {
        name: pandas.DataFrame(
            [[as_text(cell) for cell in row] for row in cells.to_numpy().tolist()], dtype=str
        )
        for name, cells in sheets.items()
        if sheet in (None, name) and cells.size
    }
    headers = {
        name: find_header(grid[:HEADER_ROWS].to_numpy().tolist(), request)
        for name, grid in grids.items()
    }
    complete = [
        name for name, (score, _) in headers.items() if score[:2] == (len(request.names), True)
    ]
    if len(complete) > 1:
        raise InputError(
            f"{source}: the sheets {complete} all have these columns; say which with sheet="
        )
    if not headers:
        raise InputError(f"{source} has no cells")
    name = max(headers, key=lambda name: headers[name][0])
    return read_grid(grids[name], headers[name][1], request, f"{source}, sheet {name!r}", None)


def read_file(path: Any, request: Request, encoding: str | None, sheet: str | None) -> Table:
    if not isinstance(path, str | os.PathLike):
        raise InputError(
            f"path must be a string or a Path, got {type(path).__name__}; for a frame use "
            "Data.from_frame"
        )
    file, source = Path(path), os.fspath(path)
    too_large = InputError(
        f"{source} holds more than the limit of {MAX_BYTES >> 30} GiB; load it yourself and pass "
        "arrays to Data"
    )
    if file.stat().st_size > MAX_BYTES:
        raise too_large
    if not file.is_file():
        raise InputError(f"{source} is not a file")
    content = file.read_bytes()
    for start, what in _UNSUPPORTED.items():
        if content.startswith(start):
            raise InputError(f"{source} is {what}")
    if content.startswith(b"MATLAB 5") or file.suffix.lower() == ".mat":
        from scipy.io import loadmat

        with _reading(source, "a MAT file"):
            return _read_arrays(
                _flattened(dict(loadmat(file, appendmat=False, simplify_cells=True))),
                request,
                source,
            )
    if not content.startswith(b"PK\x03\x04"):
        return read_delimited(content, request, encoding, source)
    with _reading(source, "an xlsx or NPZ file"), zipfile.ZipFile(io.BytesIO(content)) as archive:
        if sum(member.file_size for member in archive.infolist()) > MAX_BYTES:
            raise too_large
        if all(name.endswith(".npy") for name in archive.namelist()):
            with np.load(io.BytesIO(content), allow_pickle=False) as arrays:
                return _read_npz(arrays, request, source)
    return _read_workbook(content, request, sheet, source)


def _read_npz(arrays: Any, request: Request, source: str) -> Table:
    """Only what is asked for is unpacked, so a pickled object beside it does no harm."""
    wanted = {arrays.files[place] for place in request.places(arrays.files, source)}
    return _read_arrays(
        {name: arrays[name] for name in arrays.files if name in wanted}, request, source
    )
