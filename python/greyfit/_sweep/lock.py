"""One sweep at a time writes to a folder.

The lock is a POSIX record lock, and not `flock`. So it works across the nodes of an NFS disk, and
ends with its process even if workers that it has forked live on.
"""

from __future__ import annotations

import contextlib
import errno
import os
import sys
import uuid
from collections.abc import Iterator
from pathlib import Path

from greyfit._base.errors import InputError

LOCK = ".greyfit-lock"

# A record lock does not keep out the other threads of its process.
_holders: dict[tuple[int, Path], str] = {}


def _is_taken(descriptor: int, path: Path) -> bool:
    """Takes the lock if it is free. On a disk that has no locks, it always is."""
    try:
        if sys.platform == "win32":
            import msvcrt

            msvcrt.locking(descriptor, msvcrt.LK_NBLCK, 1)
        else:
            os.lockf(descriptor, os.F_TLOCK, 0)
        # The last holder may have removed the file since it was opened.
        return not os.path.samestat(os.fstat(descriptor), path.stat())
    except OSError as error:
        return error.errno in (errno.EACCES, errno.EAGAIN, errno.ENOENT)


@contextlib.contextmanager
def locked(folder: Path) -> Iterator[None]:
    busy = InputError(
        f"another sweep is writing to {folder}. Nothing was changed; wait for it to end, or give "
        "another folder as out."
    )
    path, token = folder.resolve() / LOCK, uuid.uuid4().hex
    if _holders.setdefault((os.getpid(), path), token) != token:
        raise busy
    with contextlib.ExitStack() as release:
        release.callback(_holders.pop, (os.getpid(), path))
        # A finished sweep may be read again from a folder that cannot be written.
        if os.access(folder, os.W_OK):
            descriptor = os.open(path, os.O_RDWR | os.O_CREAT, 0o666)
            release.callback(os.close, descriptor)
            if _is_taken(descriptor, path):
                raise busy
            release.callback(_remove, path)
        yield


def _remove(path: Path) -> None:
    """Windows keeps a file that is open, which does no harm."""
    with contextlib.suppress(OSError):
        path.unlink()
