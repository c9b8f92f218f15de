"""The container of a saved result: a ZIP of one JSON document and one array, under a checksum."""

from __future__ import annotations

import hashlib
import io
import json
import math
import zipfile
from pathlib import Path
from typing import Any

import numpy as np

from greyfit._base.arrays import Array
from greyfit._base.atomic import replacing
from greyfit._base.errors import InputError

FORMAT, VERSION = "greyfit-result", 2
DOCUMENT, NUMBERS = "result.json", "numbers.f64"
MAX_BYTES, MAX_DOCUMENT_BYTES = 1 << 31, 1 << 27
# The ZIP's comment, which ends the file, is the SHA-256 of all before it, in hexadecimal.
CHECKSUM_BYTES = 64


def checksum(content: bytes | memoryview) -> bytes:
    return hashlib.sha256(content).hexdigest().encode()


def write_archive(path: Path, document: dict[str, Any]) -> None:
    """Arrays in `document` become {"at": first number, "shape": …}, since JSON has no infinity."""
    arrays: list[Array] = []
    count = 0

    def refer(array: Any) -> dict[str, Any]:
        nonlocal count
        arrays.append(np.asarray(array, dtype="<f8"))
        count += arrays[-1].size
        return {"at": count - arrays[-1].size, "shape": list(arrays[-1].shape)}

    text = json.dumps(
        {"format": FORMAT, "version": VERSION, **document}, default=refer, allow_nan=False
    ).encode()
    if len(text) > MAX_DOCUMENT_BYTES or len(text) + 8 * count > MAX_BYTES - 1024:
        raise InputError(
            "the result is too large to save; shorten its history with del result.history[1:-1]"
        )
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w") as archive:
        archive.writestr(zipfile.ZipInfo(DOCUMENT), text)
        archive.writestr(zipfile.ZipInfo(NUMBERS), b"".join(array.tobytes() for array in arrays))
        archive.comment = bytes(CHECKSUM_BYTES)
    content = buffer.getbuffer()[:-CHECKSUM_BYTES]
    with replacing(path) as file:
        file.write(content)
        file.write(checksum(content))


def _member(archive: zipfile.ZipFile, name: str, limit: int) -> bytes:
    info = archive.getinfo(name)
    if info.compress_type != zipfile.ZIP_STORED or info.file_size > limit:
        raise ValueError(f"{name} is compressed or larger than {limit:,} bytes")
    return archive.read(info)


class Archive:
    def __init__(self, path: Path) -> None:
        if path.stat().st_size > MAX_BYTES:
            raise InputError(
                f"{path} is larger than the {MAX_BYTES:,} bytes that a saved result can be"
            )
        content = path.read_bytes() if path.is_file() else b""
        if not content.startswith(b"PK"):
            raise InputError(f"{path} is not a saved greyfit result")
        try:
            with zipfile.ZipFile(io.BytesIO(content)) as archive:
                self.document = json.loads(_member(archive, DOCUMENT, MAX_DOCUMENT_BYTES))
                kind, version = self.document["format"], self.document["version"]
                if kind == FORMAT and type(version) is int and version > VERSION:
                    raise InputError(
                        f"{path} has format {version}, which is newer than this greyfit, whose "
                        f"format is {VERSION}; upgrade greyfit to read it"
                    )
                if kind != FORMAT or type(version) is not int or version < 1:
                    raise ValueError(f"it says that it is {kind!r}, version {version!r}")
                self.version: int = version
                if checksum(memoryview(content)[:-CHECKSUM_BYTES]) != content[-CHECKSUM_BYTES:]:
                    raise ValueError("its checksum does not match")
                self.numbers = np.frombuffer(_member(archive, NUMBERS, MAX_BYTES), dtype="<f8")
        except InputError:
            raise
        except Exception as error:  # zipfile and json raise many kinds on damaged bytes
            raise InputError(
                f"{path} is truncated, altered or not a saved greyfit result: {error}"
            ) from error

    def array(self, reference: Any, *shape: int | None) -> Array:
        """`shape` is checked if it is given; None stands for any size."""
        start, sizes = reference["at"], reference["shape"]
        if not all(type(n) is int and 0 <= n <= len(self.numbers) for n in (start, *sizes)):
            raise ValueError("an array lies outside the file")
        if shape and (
            len(shape) != len(sizes)
            or any(a not in (None, b) for a, b in zip(shape, sizes, strict=True))
        ):
            raise ValueError(f"an array has shape {sizes} where {list(shape)} belongs")
        return self.numbers[start : start + math.prod(sizes)].reshape(sizes).astype(float)
