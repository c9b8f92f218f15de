"""Tell the user's code from library code, and quote it."""

from __future__ import annotations

import linecache
import os
import sys
from functools import cache
from types import FrameType

import numpy as np

Place = tuple[str, int]  # file, line

_HERE = os.path.dirname(__file__)
_TRACER = os.path.join(_HERE, "tracer.py")
_NUMPY = os.path.dirname(np.__file__)
_OWN = (os.path.dirname(_HERE) + os.sep, _NUMPY + os.sep, "<frozen ")
_STANDARD = os.path.dirname(linecache.__file__) + os.sep


def installed_package(file: str) -> str | None:
    """The top-level package that `file` belongs to, if an installer put it there."""
    for folder in ("site-packages", "dist-packages"):
        _, found, rest = file.rpartition(folder + os.sep)
        if found:
            return rest.split(os.sep)[0]
    return None


@cache
def is_user_file(file: str) -> bool:
    if file.startswith(_OWN):
        return False
    package = installed_package(file)
    # Models get installed too, so other packages count as the user's.
    return package != "scipy" if package else not file.startswith(_STANDARD)


def user_place() -> Place | None:
    """The line that the traced function has reached, in its innermost frame of user code."""
    frame: FrameType | None = sys._getframe(1)  # noqa: SLF001
    while frame is not None:
        file = frame.f_code.co_filename
        if is_user_file(file):
            return file, frame.f_lineno
        if file == _TRACER:
            break
        frame = frame.f_back
    return None


def text_at(place: Place | None) -> str:
    return linecache.getline(*place).strip() if place else ""


def quote(place: Place | None) -> str:
    """`place` laid out as in a traceback, to be appended to a message."""
    if place is None:
        return ""
    text = text_at(place)
    return f'\n  File "{place[0]}", line {place[1]}' + (f"\n    {text}" if text else "")
