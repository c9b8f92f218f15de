"""Walk every path through a function's branches, depth first, and merge the results."""

from __future__ import annotations

from contextvars import ContextVar
from dataclasses import dataclass

from greyfit._base.errors import TraceError
from greyfit._trace.constraints import PathConstraints
from greyfit._trace.graph import Graph
from greyfit._trace.source import Place, quote, user_place

MAX_PATHS = 4096
MAX_DECISIONS_PER_PATH = 300
MAX_DECISIONS = 60_000  # over all paths, so that long paths are refused as quickly as short ones

_TOO_MANY = (
    f"there are too many branches on traced values (the limits are {MAX_PATHS:,} paths and "
    f"{MAX_DECISIONS:,} decisions in all), since each independent `if` doubles the paths. "
    "Use np.where(condition, a, b), np.minimum, np.maximum or np.clip, which do not branch"
)
_ENDLESS = (
    f"one call takes more than {MAX_DECISIONS_PER_PATH} decisions on traced values. A `while` "
    "loop on a state or parameter has no fixed length: use `for _ in range(n)` with a fixed n. "
    "For many separate branches, use np.where(condition, a, b)"
)
_UNREPEATABLE = (
    "the function behaved differently when it was called again with the same arguments. "
    "It must not draw random numbers or remember earlier calls: make such values inputs or states"
)


@dataclass
class _Fork:
    condition: int
    place: Place | None
    taken: bool
    other_side: list[int] | None = None  # its merged result, once it has been explored


class Paths:
    """The state of one trace: which way each branch goes on the current run."""

    def __init__(self, graph: Graph) -> None:
        self.graph = graph
        self.forks: list[_Fork] = []
        self.refusal: tuple[TraceError, Place | None] | None = None
        self._first_result: list[int] | None = None
        self._n_paths = 1
        self._n_decisions = 0
        self._start_run()

    def _start_run(self) -> None:
        self._depth = 0
        self._constraints = PathConstraints(self.graph)

    def decide(self, condition: int) -> bool:
        """Which way this run goes at a branch on the node `condition`."""
        known = self._constraints.value(condition)
        if known is not None:
            return known
        self._n_decisions += 1
        if self._n_paths > MAX_PATHS or self._n_decisions > MAX_DECISIONS:
            raise refuse(_TOO_MANY)
        if self._depth == MAX_DECISIONS_PER_PATH:
            raise refuse(_ENDLESS)
        if self._depth == len(self.forks):
            place = user_place()
            # Repeating the last choice at a line stays in a loop, and so exposes an endless one.
            earlier = (fork.taken for fork in reversed(self.forks) if fork.place == place)
            self.forks.append(_Fork(condition, place, next(earlier, True)))
        fork = self.forks[self._depth]
        if fork.condition != condition:
            raise refuse(_UNREPEATABLE)
        self._depth += 1
        self._constraints.assume(condition, fork.taken)
        return fork.taken

    def finish_run(self, result: list[int]) -> list[int] | None:
        """Take one run's result. Return the merged whole, or None if another run is needed."""
        if self._depth != len(self.forks):
            raise refuse(_UNREPEATABLE)
        if self._first_result is None:
            # One run alone would freeze a remembered value into a constant, without any sign.
            self._first_result = result
            self._start_run()
            return None
        if self._n_paths == 1 and result != self._first_result:
            raise refuse(_UNREPEATABLE)
        while self.forks:
            fork = self.forks[-1]
            if fork.other_side is None:
                fork.other_side, fork.taken = result, not fork.taken
                self._n_paths += 1
                self._start_run()
                return None
            sides = (result, fork.other_side) if fork.taken else (fork.other_side, result)
            result = self._merge(fork, *sides)
            self.forks.pop()
        return result

    def _merge(self, fork: _Fork, if_true: list[int], if_false: list[int]) -> list[int]:
        if len(if_true) != len(if_false):
            error = TraceError(
                f"the results have different lengths on different branches: {len(if_true)} where "
                f"this condition holds and {len(if_false)} where it does not. "
                "Return the same number of values on both"
            )
            self.refusal = error, fork.place
            raise error
        first = len(self.graph.nodes)
        merged = [
            a if a == b else self.graph.add(("select", fork.condition, a, b))
            for a, b in zip(if_true, if_false, strict=True)
        ]
        _record(self.graph, first, fork.place)
        return merged

    def last_branch(self) -> str:
        """A description of the latest decision on this run, for messages."""
        if not self._depth or not self.forks:
            return ""
        fork = self.forks[min(self._depth, len(self.forks)) - 1]
        side = "true" if fork.taken else "false"
        return f"\nThis happens on the branch where this comparison is {side}:{quote(fork.place)}"


ACTIVE: ContextVar[Paths | None] = ContextVar("greyfit_trace", default=None)


def refuse(message: str) -> TraceError:
    """An error to raise, which fails the trace even if the user's code catches it.

    Otherwise `try: math.sqrt(x) / except ValueError: 0` would quietly trace as zero.
    """
    error = TraceError(message)
    paths = ACTIVE.get()
    if paths is not None and paths.refusal is None:
        paths.refusal = error, user_place()
    return error


def record_origins(graph: Graph, first: int) -> None:
    """Credit the operations from node `first` on to the user's current line."""
    if ACTIVE.get() is not None:
        _record(graph, first, user_place())


def _record(graph: Graph, first: int, place: Place | None) -> None:
    if place is not None:
        nodes, origins = graph.nodes, graph.origins
        for index in range(first, len(nodes)):
            if nodes[index][0] != "const":
                origins[index] = place
