"""Process-wide settings: threads and the back end."""

from __future__ import annotations

import functools
import os

import greyfit._core as core
from greyfit._base.arrays import as_count
from greyfit._base.errors import warn

MAX_THREADS = 1024


def set_threads(n: int | None) -> None:
    """Limit the threads that greyfit uses in this process.

    Parameters
    ----------
    n : int or None
        The most threads. None restores the default, which is `GREYFIT_THREADS` if that is set, and
        otherwise follows CPU affinity and container limits.

    Examples
    --------
    >>> import greyfit as gf
    >>> gf.set_threads(1)
    >>> gf.set_threads(None)
    """
    text = os.environ.get("GREYFIT_THREADS", "").strip()
    if n is not None:
        count = as_count(n, "the number of threads", 1, MAX_THREADS)
    elif text:
        count = as_count(int(text) if text.isdecimal() else text, "GREYFIT_THREADS", 1, MAX_THREADS)
    else:
        count = 0
    core.set_threads(count)


def backend() -> str:
    """The back end for problems made from now on: `GREYFIT_BACKEND`, or the fastest."""
    name = os.environ.get("GREYFIT_BACKEND") or core.backends()[0]
    if name != "interpreter":
        _warn_unless_compiled()
    return name


@functools.cache
def _warn_unless_compiled() -> None:
    """The core falls back by itself."""
    if not core.may_compile():
        warn(
            "This system does not let the process make memory executable, so greyfit interprets "
            "models in place of compiling them. The results are the same, but take many times as "
            "long. Set GREYFIT_BACKEND=interpreter to accept that without a warning."
        )


set_threads(None)
