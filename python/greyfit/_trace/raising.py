"""Operations that raise on some numbers, such as `math.sqrt`, or an index that is out of range.

Within a `try` that is a branch, on one side of which the error is really raised. Anywhere else the
function has no value there, and the graph gives NaN.
"""

from __future__ import annotations

import dis
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import lru_cache
from types import CodeType
from typing import Any

import numpy as np

from greyfit._trace.paths import ACTIVE, refuse
from greyfit._trace.source import user_frames


@lru_cache(maxsize=256)
def _guarded_spans(code: CodeType) -> list[range]:
    """Where an exception could be caught. Generators have a handler too, which catches nothing."""
    bytecode: Any = dis.Bytecode(code)
    if all(instruction.opname != "PUSH_EXC_INFO" for instruction in bytecode):
        return []
    return [range(entry.start, entry.end) for entry in bytecode.exception_entries]


def is_guarded() -> bool:
    frames = user_frames() if ACTIVE.get() is not None else ()
    return any(frame.f_lasti in span for frame in frames for span in _guarded_spans(frame.f_code))


def modelled(error: Exception) -> Exception:
    """An error to raise where numbers would cause it too. It is no failure of the trace."""
    if (paths := ACTIVE.get()) is not None:
        paths.run.raised.append(error)
    return error


def raise_if_guarded(condition: Callable[[], Any], error: Exception) -> None:
    """`condition` gives where the operation fails."""
    if is_guarded() and np.any(condition()):
        raise modelled(error)


@contextmanager
def unswallowed(name: str) -> Iterator[None]:
    """For a call on traced values. It may fail where numbers would not, so no `except` may take the
    failure for the function's own."""
    try:
        yield
    except Exception as error:
        paths = ACTIVE.get()
        if paths is not None and error not in paths.run.raised and is_guarded():
            refuse(
                f"{name} is not supported on traced values with these arguments "
                f"({type(error).__name__}: {error}). Write it with NumPy's elementary functions"
            )
        raise
