"""Find the line at which a function first goes otherwise on symbols than on numbers."""

from __future__ import annotations

import sys
from collections.abc import Callable, Iterable
from contextlib import suppress
from types import CodeType, FrameType
from typing import Any, NamedTuple

import numpy as np

from greyfit._base.arrays import Array
from greyfit._trace.array import SymbolArray, as_nodes, as_vector, new_inputs
from greyfit._trace.borrow import lent, preserved
from greyfit._trace.evaluate import evaluate
from greyfit._trace.graph import Graph
from greyfit._trace.paths import Paths
from greyfit._trace.source import Place, is_user_file
from greyfit._trace.symbol import REAL

_MOST_EVENTS = 2000
_MOST_ELEMENTS = 10_000


class _Event(NamedTuple):
    code: CodeType
    line: int
    # The numbers in each variable before that line, and those that it returns.
    values: dict[str, SymbolArray]


class _Guided(Paths):
    """Takes only the path that one point takes."""

    def __init__(self, graph: Graph, point: Array) -> None:
        super().__init__(graph)
        self._point = point

    def value(self, values: Any) -> Array:
        return evaluate(self.graph.finish(as_nodes(self.graph, values)), self._point[None])[0]  # type: ignore[no-any-return]

    def decide(self, condition: int) -> bool:
        return bool(evaluate(self.graph.finish([condition]), self._point[None])[0, 0])


def _events(graph: Graph, call: Callable[[], Any]) -> list[_Event]:
    events: list[_Event] = []

    def watch(frame: FrameType, kind: str, result: Any) -> Any:
        if len(events) == _MOST_EVENTS or not is_user_file(frame.f_code.co_filename):
            return None
        if kind in ("line", "return"):
            values = {}
            for name, value in (frame.f_locals | {"return": result}).items():
                with suppress(Exception):
                    if _is_numeric(value) and np.size(value) <= _MOST_ELEMENTS:
                        values[name] = as_vector(graph, value)
            events.append(_Event(frame.f_code, frame.f_lineno, values))
        return watch

    before = sys.gettrace()
    sys.settrace(watch)
    try:
        with suppress(Exception), np.errstate(all="ignore"):
            call()
    finally:
        sys.settrace(before)
    return events


def _is_numeric(value: Any) -> bool:
    if isinstance(value, list | tuple):
        return all(map(_is_numeric, value))
    return isinstance(value, (*REAL, np.ndarray, SymbolArray))


def first_difference(
    function: Callable[..., Any], point: Array, make: Callable[[Any], Iterable[Any]]
) -> Place | None:
    """`make` gives the arguments for a vector of inputs."""
    graph = Graph()
    paths, inputs = _Guided(graph, point), new_inputs(graph, len(point))
    with preserved(function):
        real = _events(graph, lambda: function(*make(point)))
    with lent(function, rewrite=False) as traced:
        events = _events(
            graph, lambda: paths.explore(lambda: traced(*make(inputs)), lambda *_: None)
        )
    # A cache or Numba hides some functions from the real run.
    codes = {event.code for event in real}
    events = [event for event in events if event.code in codes]
    for number, (plain, event) in enumerate(zip(real, events, strict=False)):
        is_alike = plain[:2] == event[:2]
        for name in plain.values.keys() & event.values.keys() if is_alike else ():
            expected, found = plain.values[name].codes, paths.value(event.values[name])
            is_alike = is_alike and found.shape == expected.shape
            is_alike = is_alike and np.allclose(found, expected, 1e-6, 0.0, equal_nan=True)
            if not is_alike and name == "return":
                return plain.code.co_filename, plain.line
        if not is_alike:
            last = real[max(number - 1, 0)]
            return last.code.co_filename, last.line
    return None
