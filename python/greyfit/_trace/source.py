"""Tell the user's code from library code, and quote it."""

from __future__ import annotations

import linecache
import os
import sys
from collections.abc import Iterator
from functools import cache, partial
from types import CodeType, FrameType, FunctionType, MethodType
from typing import Any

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


def code_of(function: Any) -> CodeType | None:
    """The code that runs when `function` is called, if it is written in Python."""
    while isinstance(function, partial | MethodType):
        function = function.func if isinstance(function, partial) else function.__func__
    function = wrapped_function(function) or function
    if callable(function) and not isinstance(function, FunctionType):
        function = type(function).__call__
    return function.__code__ if isinstance(function, FunctionType) else None


def wrapped_function(value: Any) -> Any:
    """The Python function that a cache or one of Numba's decorators runs, or else None."""
    kind = type(value)
    if kind.__module__.startswith("numba."):
        dispatcher = getattr(value, "_dispatcher", value)
        return getattr(dispatcher, "py_func", None)
    return value.__wrapped__ if kind is type(is_user_file) else None


def is_random(value: Any) -> bool:
    module = str(type(value).__module__)
    return module == "random" or module.startswith("numpy.random")


def definition_of(function: Any) -> Place | None:
    code = code_of(function)
    return code and (code.co_filename, code.co_firstlineno)


def user_frames() -> Iterator[FrameType]:
    """The frames of the user's code within the traced function, from the innermost."""
    frame: FrameType | None = sys._getframe(1)  # noqa: SLF001
    while frame is not None and frame.f_code.co_filename != _TRACER:
        if is_user_file(frame.f_code.co_filename):
            yield frame
        frame = frame.f_back


def user_place() -> Place | None:
    """The line that the traced function has reached."""
    places = ((frame.f_code.co_filename, frame.f_lineno) for frame in user_frames())
    first = next(places, None)
    return own_place([first, *places]) if first and installed_package(first[0]) else first


def own_place(places: list[Place]) -> Place:
    """The first that is not within a library which the last one calls, such as pandas."""
    own = (None, installed_package(places[-1][0]))
    return next(place for place in places if installed_package(place[0]) in own)


def text_at(place: Place | None) -> str:
    return linecache.getline(*place).strip() if place else ""


def quote(place: Place | None) -> str:
    """`place` laid out as in a traceback, to be appended to a message."""
    if place is None:
        return ""
    text = text_at(place)
    return f'\n  File "{place[0]}", line {place[1]}' + (f"\n    {text}" if text else "")
