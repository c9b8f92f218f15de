"""Run a function on symbols, once for each path through it."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Iterator
from contextlib import AbstractContextManager, contextmanager
from typing import Any

import numpy as np

from greyfit._base.errors import InputError
from greyfit._trace.array import SymbolArray, as_array, as_nodes, as_vector
from greyfit._trace.borrow import lent, preserved
from greyfit._trace.broadcast import where
from greyfit._trace.graph import Graph
from greyfit._trace.memory import Changes, remembered
from greyfit._trace.paths import MAX_PATHS, UNREPEATABLE, Fork, Paths, Refusal, refuse
from greyfit._trace.reach import Reach
from greyfit._trace.report import explain, remembering
from greyfit._trace.slots import Snapshot
from greyfit._trace.source import definition_of
from greyfit._trace.symbol import Symbol

# Beyond this many paths it is quicker to rewrite the function, so that they merge.
FEW_PATHS = 64
# Each run of a rewritten function is slow, since it explores all its regions.
REWRITTEN_PATHS = 320

Arguments = Callable[[], Iterable[Any]]
_Lending = AbstractContextManager[Callable[..., Any]]


@contextmanager
def _unmodified(function: Callable[..., Any]) -> Iterator[Callable[..., Any]]:
    with preserved(function):
        yield function


class _Attempt:
    """One way to trace a function. It leaves its `result`, or else its `error`."""

    def __init__(
        self, graph: Graph, arguments: Arguments, lending: _Lending, most: int, is_vetted: bool
    ) -> None:
        self._graph, self._arguments, self._most = graph, arguments, most
        self.paths = Paths(graph)
        self.result = SymbolArray(np.empty(0))
        self.error: Exception | None = None
        try:
            # A branch that is never taken may divide by zero.
            with lending as self._function, np.errstate(all="ignore"):
                start = Snapshot(Reach(self._function).slots)
                self.result, ends = self._explore(start)
                if not is_vetted:
                    self._vet(start, ends)
        except Exception as error:
            self.error = error

    def _vet(self, start: Snapshot, ends: list[Changes]) -> None:
        culprit = remembered(self._graph, self._function, start, ends, self._again)
        if culprit is not None:
            self.paths = Paths(self._graph)
            self.paths.refusal = remembering(culprit)
            raise self.paths.refusal.error
        # One run alone would freeze the time, or a count that is out of reach, without any sign.
        if len(ends) == 1 and self._again(start) is None:
            raise refuse(UNREPEATABLE)

    def _again(self, start: Snapshot) -> list[Changes] | None:
        try:
            result, ends = self._explore(start)
        except Exception:
            self.paths = Paths(self._graph)
            return None
        return ends if result.codes.tobytes() == self.result.codes.tobytes() else None

    def _explore(self, start: Snapshot) -> tuple[SymbolArray, list[Changes]]:
        paths = self.paths = Paths(self._graph, self._most)
        ends: list[Changes] = []

        def run() -> SymbolArray | Exception:
            start.restore()
            try:
                result = as_vector(self._graph, self._function(*self._arguments()))
            except Exception as error:
                if error not in paths.run.raised:
                    raise
                return error
            ends.append(start.changes())
            return result

        result = paths.explore(run, _merge)
        if isinstance(result, Exception):
            raise result
        return result, ends


def _merge(fork: Fork, yes: SymbolArray | Exception, no: SymbolArray | Exception) -> Any:
    """Where the function raises as it would on numbers, it has no value."""
    if isinstance(yes, Exception):
        return (
            yes
            if isinstance(no, Exception)
            else _merge(fork, no.like(np.full(no.size, math.nan)), no)
        )
    if isinstance(no, Exception):
        return _merge(fork, yes, yes.like(np.full(yes.size, math.nan)))
    if len(yes) != len(no):
        raise refuse(
            f"the results have different lengths on different branches: {len(yes)} where this "
            f"condition holds and {len(no)} where it does not. Return the same number of values on "
            "both",
            fork.place,
        )
    both, differs = yes.copy(), yes.codes.view(np.int64) != no.codes.view(np.int64)
    condition = Symbol(yes.graph, fork.condition, True)
    both.codes[differs] = as_array(where(condition, yes[differs], no[differs])).codes
    return both


def trace(
    graph: Graph,
    function: Callable[..., Any],
    arguments: Arguments,
    role: str,
    *,
    is_vetted: bool = False,
) -> list[int]:
    """The nodes of `function(*arguments())`, flattened, with its branches made selects.

    The arguments are made anew for each run, since functions change them in place. `role` names the
    function in messages. One that `is_vetted` is already known to give the same result each time.
    """

    def attempt(lending: _Lending, most: int = MAX_PATHS) -> _Attempt:
        return _Attempt(graph, arguments, lending, most, is_vetted)

    attempts = [attempt(lent(function, rewrite=False), FEW_PATHS)]
    first: Refusal | None = attempts[0].paths.refusal
    if first is not None and first.rewriting_may_help:
        attempts = [attempt(lent(function, rewrite=True), REWRITTEN_PATHS)]
        if first.is_out_of_paths and attempts[0].error:
            attempts.append(attempt(lent(function, rewrite=False)))
    elif first is None and attempts[0].error and not isinstance(attempts[0].error, InputError):
        attempts.append(attempt(_unmodified(function)))  # the stand-ins may be to blame
    if (error := attempts[0].error) is None or attempts[-1].error is None:
        return as_nodes(graph, attempts[-1].result)
    explained = explain(error, attempts[0].paths, role, definition_of(function))
    if explained is error:
        raise error
    raise explained from error
