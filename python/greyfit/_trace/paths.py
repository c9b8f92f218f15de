"""Walk every path through a function's branches, depth first, and merge the results."""

from __future__ import annotations

from collections.abc import Callable
from contextvars import ContextVar
from dataclasses import dataclass, field
from typing import Any, TypeVar

from greyfit._base.errors import TraceError
from greyfit._trace.constraints import PathConstraints
from greyfit._trace.graph import ARITY, Graph
from greyfit._trace.source import Place, quote, user_place

T = TypeVar("T")

MAX_PATHS = 4096
# An array of up to so many elements may take a branch for each.
FEW_ELEMENTS = 6
MAX_DECISIONS_PER_PATH = 300
MAX_DECISIONS = 60_000  # over all paths, so that long paths are refused as quickly as short ones

_TOO_MANY = (
    f"there are too many branches on traced values (the limits are {MAX_PATHS:,} paths and "
    f"{MAX_DECISIONS:,} decisions in all). An `if` doubles the paths unless both of its sides end "
    "alike, with the same lists and only other numbers, and the source is in a file or a notebook. "
    "Use np.where(condition, a, b), np.minimum, np.maximum or np.clip, which do not branch"
)
_ENDLESS = (
    f"one call takes more than {MAX_DECISIONS_PER_PATH} decisions on traced values. A `while` "
    "loop on a state or parameter has no fixed length: use `for _ in range(n)` with a fixed n. "
    "For many separate branches, use np.where(condition, a, b)"
)
UNREPEATABLE = (
    "the function behaved differently when it was called again with the same arguments. "
    "It must not draw random numbers or remember earlier calls: make such values inputs or states"
)


@dataclass(frozen=True)
class Refusal:
    error: TraceError
    place: Place | None
    # Whether the function may trace once its source is rewritten, or with more paths allowed.
    rewriting_may_help: bool = False
    is_out_of_paths: bool = False


@dataclass
class Run:
    """What one call of the function has met."""

    # The errors that were raised as they would be on numbers.
    raised: list[Exception] = field(default_factory=list)
    # Arrays that must not change, because a merged branch has a copy in place of one of them.
    frozen: list[Any] = field(default_factory=list)


@dataclass
class Fork:
    condition: int
    place: Place | None
    taken: bool
    # The merged result of the other side, once that has been explored.
    other_side: list[Any] = field(default_factory=list)


class Paths:
    """The state of one trace, or of one region within it: which way each branch goes."""

    def __init__(self, graph: Graph, most: int = MAX_PATHS, outer: Paths | None = None) -> None:
        self.graph, self.most, self.outer = graph, most, outer
        self.forks: list[Fork] = []
        self.refusal: Refusal | None = None
        self.n_paths = 1
        self._n_decisions = 0
        self.start_run()

    def start_run(self) -> None:
        self.depth = 0
        self.run: Run = self.outer.run if self.outer else Run()
        self.constraints: PathConstraints = (
            self.outer.constraints.copy() if self.outer else PathConstraints(self.graph)
        )

    def decide(self, condition: int) -> bool:
        """Which way this run goes at a branch on the node `condition`."""
        known = self.constraints.value(condition)
        if known is not None:
            return known
        self._n_decisions += 1
        if self.n_paths > self.most or self._n_decisions > MAX_DECISIONS:
            raise refuse(_TOO_MANY, rewriting_may_help=True, is_out_of_paths=True)
        if self.depth == MAX_DECISIONS_PER_PATH:
            raise refuse(_ENDLESS, rewriting_may_help=True)
        if self.depth == len(self.forks):
            place = user_place()
            # Repeating the last choice at a line stays in a loop, and so exposes an endless one.
            earlier = (fork.taken for fork in reversed(self.forks) if fork.place == place)
            self.forks.append(Fork(condition, place, next(earlier, True)))
        fork = self.forks[self.depth]
        if fork.condition != condition:
            raise refuse(UNREPEATABLE)
        self.depth += 1
        self.constraints.assume(condition, fork.taken)
        return fork.taken

    def explore(self, call: Callable[[], T], merge: Callable[[Fork, T, T], T]) -> T:
        """Run `call` once for each path. `merge` gets the results where a condition holds and where
        it does not."""
        token = ACTIVE.set(self)
        try:
            while True:
                self.start_run()
                result = call()
                if self.depth != len(self.forks):
                    refuse(UNREPEATABLE)
                if self.refusal is not None:
                    raise self.refusal.error
                while self.forks and self.forks[-1].other_side:
                    fork = self.forks.pop()
                    sides = [result, *fork.other_side]
                    count = len(self.graph.nodes)
                    result = merge(fork, *(sides if fork.taken else sides[::-1]))
                    _record(self.graph, count, fork.place)
                if not self.forks:
                    return result
                self.forks[-1].other_side.append(result)
                self.forks[-1].taken = not self.forks[-1].taken
                self.n_paths += 1
        finally:
            ACTIVE.reset(token)

    def last_branch(self) -> str:
        """A description of the latest decision on this run, for messages."""
        if not self.depth or not self.forks:
            return ""
        fork = self.forks[min(self.depth, len(self.forks)) - 1]
        side = "true" if fork.taken else "false"
        return f"\nThis happens on the branch where this comparison is {side}:{quote(fork.place)}"


ACTIVE: ContextVar[Paths | None] = ContextVar("greyfit_trace", default=None)


def refuse(message: str, place: Place | None = None, **remedies: bool) -> TraceError:
    """An error to raise, which fails the trace even if the user's code catches it.

    Otherwise `try: gamma(x) / except ValueError: 0` would quietly trace as zero.
    """
    error = TraceError(message)
    paths = ACTIVE.get()
    if paths is not None and paths.refusal is None:
        paths.refusal = Refusal(error, place or user_place(), **remedies)
    return error


def record_origins(graph: Graph, first: int) -> None:
    """Credit the operations from node `first` on to the user's current line."""
    if first < len(graph.nodes) and ACTIVE.get() is not None:
        _record(graph, first, user_place())


def _record(graph: Graph, first: int, place: Place | None) -> None:
    if place is not None:
        nodes, origins = graph.nodes, graph.origins
        for index in range(first, len(nodes)):
            if nodes[index][0] in ARITY:
                origins[index] = place
