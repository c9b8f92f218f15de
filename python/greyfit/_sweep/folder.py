"""A sweep on disk: a manifest, and one Parquet file for each finished chunk."""

from __future__ import annotations

import contextlib
import json
import math
from collections.abc import Callable, Iterator
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import numpy as np

from greyfit._base.arrays import Array
from greyfit._base.atomic import TEMPORARY, replacing
from greyfit._base.errors import InputError
from greyfit._base.extras import require
from greyfit._sweep.lock import locked

FORMAT, VERSION = "greyfit-sweep", 2
# Parquet readers skip names that start with an underscore or a dot.
MANIFEST = "_sweep.json"
MAX_MANIFEST_BYTES = 1 << 24


@dataclass(frozen=True)
class Manifest:
    fingerprint: str
    shape: list[int]
    chunk: int
    # The swept scalars, and the unknowns of the gradient if there is one.
    names: list[str]
    gradient_names: list[str] | None
    # For a grid, each axis's name and how many of `names` it sets.
    axes: dict[str, int] | None
    version: int = VERSION

    @property
    def count(self) -> int:
        return math.prod(self.shape)

    @property
    def chunks(self) -> int:
        return -(-self.count // self.chunk)

    def span(self, index: int) -> tuple[int, int]:
        return index * self.chunk, min((index + 1) * self.chunk, self.count)

    def value_columns(self) -> list[str]:
        return [f"{name} (value)" if name in ("cost", "diverged") else name for name in self.names]

    def gradient_columns(self) -> list[str]:
        return [f"d cost / d {name}" for name in self.gradient_names or ()]

    def columns(self, values: Array, costs: Array, gradients: Array | None) -> dict[str, Any]:
        columns: dict[str, Any] = dict(zip(self.value_columns(), values.T, strict=True))
        columns |= {"cost": costs, "diverged": np.isinf(costs)}
        return columns | dict(
            zip(self.gradient_columns(), () if gradients is None else gradients.T, strict=True)
        )


def _read_manifest(path: Path) -> Manifest:
    try:
        with path.open("rb") as file:
            fields = json.loads(file.read(MAX_MANIFEST_BYTES))
        if fields.pop("format") != FORMAT:
            raise ValueError("it is not a sweep's manifest")
        if (version := fields["version"]) not in range(1, VERSION + 1):
            raise ValueError(f"it has format {version}, and this greyfit reads {VERSION}; upgrade")
        manifest = Manifest(**fields)
        sizes, names = (
            [*manifest.shape, manifest.chunk],
            [*manifest.names, *(manifest.gradient_names or ())],
        )
        if not all(type(size) is int and size > 0 for size in sizes) or not all(
            type(name) is str for name in names
        ):
            raise ValueError("its sizes or names are wrong")
    except (ValueError, TypeError, KeyError, AttributeError, RecursionError) as error:
        raise InputError(f"{path} cannot be read: {error}") from error
    return manifest


class Folder:
    def __init__(self, path: Path, manifest: Manifest) -> None:
        self.path, self.manifest = path, manifest
        self.parquet = require("pyarrow.parquet", "A sweep on disk")

    @classmethod
    @contextlib.contextmanager
    def claimed(
        cls, path: Path, wanted: Manifest, fingerprint_for: Callable[[Folder], str]
    ) -> Iterator[Folder]:
        """The folder of this very sweep, new or begun, and locked. Any other is refused and left
        as it is. `fingerprint_for` gives this sweep's in the format of a begun folder."""
        folder = cls(path, wanted)
        if path.exists() and not path.is_dir():
            raise InputError(f"out={path} is a file; a sweep needs a folder")
        path.mkdir(parents=True, exist_ok=True)
        with locked(path):
            if (path / MANIFEST).exists():
                folder.manifest = _read_manifest(path / MANIFEST)
                if folder.manifest.fingerprint != fingerprint_for(folder):
                    raise InputError(
                        f"{path} holds a different sweep: the model, data, cost, points or grad "
                        "are not the same. Nothing was changed; give another folder as out."
                    )
            elif any(not entry.name.startswith(".") for entry in path.iterdir()):
                raise InputError(
                    f"{path} holds other files and no sweep; give an empty or a new folder as out"
                )
            else:
                with replacing(path / MANIFEST) as file:
                    file.write(json.dumps({"format": FORMAT, **asdict(wanted)}, indent=1).encode())
            for leftover in path.glob(f"{TEMPORARY}*"):
                leftover.unlink(missing_ok=True)
            yield folder

    @classmethod
    def open(cls, path: Path) -> Folder:
        if not (path / MANIFEST).is_file():
            raise InputError(f"{path} is a folder without {MANIFEST}, so it holds no sweep")
        return cls(path, _read_manifest(path / MANIFEST))

    def _file(self, index: int) -> Path:
        return self.path / f"part-{index:09d}.parquet"

    def present(self) -> list[int]:
        """The chunks that have a file."""
        numbers = (file.stem.removeprefix("part-") for file in self.path.glob("part-*.parquet"))
        return sorted(int(n) for n in numbers if n.isdecimal() and int(n) < self.manifest.chunks)

    def _label(self, index: int) -> bytes:
        return f"{self.manifest.fingerprint} {index}".encode()

    def write(self, index: int, values: Array, costs: Array, gradients: Array | None) -> None:
        arrow = require("pyarrow", "A sweep on disk")
        table = arrow.table(
            self.manifest.columns(values, costs, gradients),
            metadata={"greyfit": self._label(index)},
        )
        # Arrow would take the GIL for each piece that it wrote to a Python file.
        buffer = arrow.BufferOutputStream()
        self.parquet.write_table(
            table, buffer, use_dictionary=False, write_statistics=False, write_page_checksum=True
        )
        # A chunk whose name a power cut takes is made again.
        with replacing(self._file(index), syncs_folder=False) as file:
            file.write(buffer.getvalue())

    def read(self, index: int, columns: list[str] | None = None) -> dict[str, Array] | None:
        """None if the chunk is missing or damaged."""
        arrow, (start, stop) = require("pyarrow", "A sweep on disk"), self.manifest.span(index)
        try:
            with self.parquet.ParquetFile(
                self._file(index), page_checksum_verification=True
            ) as file:
                if (file.schema_arrow.metadata or {}).get(b"greyfit") != self._label(index):
                    return None
                table = file.read(columns, use_threads=False)
        except (OSError, arrow.ArrowException):
            return None
        whole = len(table) == stop - start and set(columns or ()) <= set(table.column_names)
        return {name: table[name].to_numpy() for name in table.column_names} if whole else None

    def tables(self, columns: list[str]) -> Iterator[Array]:
        for index in range(self.manifest.chunks):
            found = self.read(index, columns)
            if found is None:
                raise InputError(
                    f"{self._file(index)} is missing or damaged; run the same sweep again to make "
                    "it"
                )
            yield np.column_stack([found[name] for name in columns])

    def _gathered(self, columns: list[str]) -> Array:
        out = np.empty((self.manifest.count, len(columns)))
        for index, table in enumerate(self.tables(columns) if columns else ()):
            out[slice(*self.manifest.span(index))] = table
        return out

    def values(self) -> Array:
        return self._gathered(self.manifest.value_columns())

    def costs(self) -> Array:
        return self._gathered(["cost"])[:, 0]

    def gradients(self) -> Array | None:
        if self.manifest.gradient_names is None:
            return None
        return self._gathered(self.manifest.gradient_columns())
