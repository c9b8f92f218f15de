"""Run a function on symbols, once for each path through it."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from typing import Any, NoReturn

import numpy as np

from greyfit._base.errors import InputError
from greyfit._trace.array import as_nodes
from greyfit._trace.graph import Graph
from greyfit._trace.paths import ACTIVE, Paths
from greyfit._trace.rebind import Clone, code_of
from greyfit._trace.report import explain

_Arguments = Callable[[], Iterable[Any]]


def trace(
    graph: Graph, function: Callable[..., Any], make_arguments: _Arguments, role: str
) -> list[int]:
    """The nodes of `function(*make_arguments())`, flattened, with its branches made selects.

    The arguments are made anew for each run, since functions change them in place.
    The first path runs twice, to catch a function that remembers earlier calls.
    `role` names the function in messages.
    """
    paths = Paths(graph)
    try:
        clone = Clone(function).function
    except Exception:  # it reaches something that resists copying; the original may still trace
        return _trace_unmodified(paths, function, make_arguments, role)
    try:
        return _explore(paths, clone, make_arguments)
    except Exception as error:
        if not isinstance(error, InputError) and paths.refusal is None:
            try:  # the stand-ins may be to blame
                return _explore(Paths(graph), function, make_arguments)
            except Exception:
                pass
        _fail(error, paths, function, role)


def _trace_unmodified(
    paths: Paths, function: Callable[..., Any], make_arguments: _Arguments, role: str
) -> list[int]:
    try:
        return _explore(paths, function, make_arguments)
    except Exception as error:
        _fail(error, paths, function, role)


def _fail(error: Exception, paths: Paths, function: Callable[..., Any], role: str) -> NoReturn:
    code = code_of(function)
    definition = (code.co_filename, code.co_firstlineno) if code else None
    explained = explain(error, paths, role, definition)
    if explained is error:
        raise error
    raise explained from error


def _explore(paths: Paths, function: Callable[..., Any], make_arguments: _Arguments) -> list[int]:
    token = ACTIVE.set(paths)
    try:
        with np.errstate(all="ignore"):  # a branch that is never taken may divide by zero
            while True:
                result = as_nodes(paths.graph, function(*make_arguments()))
                if paths.refusal is not None:
                    raise paths.refusal[0]
                merged = paths.finish_run(result)
                if merged is not None:
                    return merged
    finally:
        ACTIVE.reset(token)
