"""Write a file whole or not at all."""

from __future__ import annotations

import contextlib
import os
import stat
import uuid
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO

TEMPORARY = ".greyfit-partial-"


def _inherit(temporary: Path, old: os.stat_result) -> None:
    """The owner, the group and the permissions, as far as this user and this disk allow."""
    for owner in ((-1, old.st_gid), (old.st_uid, -1)) if hasattr(os, "chown") else ():
        with contextlib.suppress(OSError):
            os.chown(temporary, *owner)
    with contextlib.suppress(OSError):
        temporary.chmod(stat.S_IMODE(old.st_mode))


def _sync(folder: Path) -> None:
    """A new name is on the disk only once its folder is. Windows and some disks cannot do that."""
    with contextlib.suppress(OSError):
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)


@contextlib.contextmanager
def replacing(path: Path, *, syncs_folder: bool = True) -> Iterator[BinaryIO]:
    """A file that takes the place of `path` once it is complete and on the disk. A symbolic link
    stays, and leads to it."""
    old = path.stat() if path.exists() else None
    if old and not stat.S_ISREG(old.st_mode):
        # A pipe or a device cannot be replaced.
        with path.open("wb") as file:
            yield file
        return
    target = Path(os.path.realpath(path))
    temporary = target.with_name(TEMPORARY + uuid.uuid4().hex)
    mode = 0o600 if old else 0o666
    try:
        with open(temporary, "xb", opener=lambda name, flags: os.open(name, flags, mode)) as file:
            yield file
            file.flush()
            if old:
                _inherit(temporary, old)
            os.fsync(file.fileno())
        os.replace(temporary, target)
        if syncs_folder:
            _sync(target.parent)
    except OSError as error:
        if error.errno is not None:
            error.filename, error.filename2 = str(path), None
        raise
    finally:
        with contextlib.suppress(OSError):
            temporary.unlink()
