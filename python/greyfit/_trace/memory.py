"""Find out whether a function remembers anything from one call to the next.

Changing its surroundings is no fault in itself: it may use a buffer, fill a cache or count its
calls. So it is traced again from where each path left them, with an unknown in place of every
traced value and of every number that keeps changing. The result must be the same.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from greyfit._trace.array import SymbolArray, as_array
from greyfit._trace.codes import is_traced
from greyfit._trace.graph import Graph
from greyfit._trace.reach import Reach
from greyfit._trace.slots import (
    MISSING,
    ArraySlot,
    Contents,
    Mention,
    Slot,
    Snapshot,
    Variable,
    is_same,
)
from greyfit._trace.symbol import REAL, Symbol

# The new state of each slot that one path has changed.
Changes = dict[Slot, Any]

# How many calls ahead it looks, from how many different ends of each, and how far a list that keeps
# growing is taken ahead.
_CALLS, _ENDS, _GROWTH = 4, 8, 10_000
# How many calls a count in an array is taken ahead.
_FAR = 100_000_007


def _count_traced(value: Any) -> int:
    if isinstance(value, list | tuple):
        return sum(map(_count_traced, value))
    if type(value) is SymbolArray:
        return int(is_traced(value.codes).sum())
    return type(value) is Symbol


def _outline(value: Any) -> Any:
    """Equal for values that differ only in what is traced."""
    if isinstance(value, dict):
        return tuple((_outline(key), _outline(item)) for key, item in value.items())
    if isinstance(value, list | tuple):
        return _count_traced(value), *map(_outline, (*value[:_ENDS], *value[-_ENDS:]))
    if isinstance(value, np.ndarray | SymbolArray):
        array = value.codes if isinstance(value, SymbolArray) else value
        array = np.where(is_traced(array), np.nan, array) if array.dtype == float else array
        return array.tobytes()
    return value if isinstance(value, float | int | str | None) else type(value)


def _distinct(ends: Iterable[Changes]) -> list[Changes]:
    """A few ends, among which each slot takes each of its states."""
    seen: set[Any] = set()
    chosen = []
    for changes in ends:
        outlines = {(slot, _outline(state)) for slot, state in changes.items()}
        if not outlines <= seen:
            chosen.append(changes)
            seen |= outlines
    return chosen[:_ENDS]


class _Search:
    def __init__(
        self,
        graph: Graph,
        function: Callable[..., Any],
        retrace: Callable[[Snapshot], list[Changes] | None],
    ) -> None:
        self._function, self._retrace = function, retrace
        self._calls = 0
        self._unknown = Symbol(graph, graph.add(("input", -1)))

    def _blurred(self, value: Any) -> Any:
        if type(value) is tuple:
            items = tuple(map(self._blurred, value))
            return value if all(map(is_same, items, value)) else items
        return self._unknown if type(value) is Symbol else value

    def _forget_traced(self, slot: Slot) -> None:
        state = slot.get()
        if not isinstance(slot, ArraySlot):
            state = slot.mapped(state, self._blurred)
        elif slot.is_kept and state.dtype == float:
            state[is_traced(state)] = as_array(self._unknown).codes
        if not slot.holds(state):
            slot.set(state)

    def _anything(self, value: Any) -> Any:
        """With an unknown for each number."""
        if type(value) in (list, tuple):
            return type(value)(map(self._anything, value))
        if type(value) is SymbolArray:
            return value.like(np.full(value.shape, as_array(self._unknown).codes))
        return self._unknown if isinstance(value, REAL) else value

    def _ahead(self, old: Any, new: Any) -> Any:
        """A value that changes again and again, after any number of calls."""
        if is_same(old, new):
            return new
        if type(old) is not type(new):
            return self._anything(new)
        if type(new) is dict:
            return {key: self._ahead(old.get(key, MISSING), value) for key, value in new.items()}
        if type(new) not in (list, tuple, SymbolArray):
            return self._anything(new)
        if len(new) > len(old) and type(new) is not SymbolArray:
            added = type(new)(map(self._anything, new[len(old) :]))
            has_grown = self._calls > 2 and len(new) > _GROWTH
            return self._ahead(old, new[: len(old)]) + added * (1 if has_grown else _GROWTH)
        # In a delay line, what is traced spreads, and replaces the first zeros in the end.
        if _count_traced(new) > _count_traced(old):
            return self._anything(new)
        if type(new) is not SymbolArray:
            return type(new)(map(self._ahead, old, new))
        if new.shape != old.shape:
            return self._anything(new)
        is_kept = new.codes.view(np.int64) == old.codes.view(np.int64)
        return new.like(np.where(is_kept, new.codes, as_array(self._unknown).codes))

    def _taken_ahead(self, slot: Slot, old: Any, new: Any) -> Any:
        """The same for the state of a slot."""
        if isinstance(slot, ArraySlot):
            if type(slot.array) is SymbolArray:
                ahead = self._ahead(*(slot.array.like(state.ravel()) for state in (old, new)))
                return ahead.codes.reshape(new.shape)
            # An array of integers cannot hold an unknown.
            return new + (new - old) * np.int64(_FAR) if new.dtype.kind in "iu" else new
        if isinstance(slot, Contents) and not slot.takes_symbols:
            return new
        if isinstance(slot, Variable):
            return [self._ahead(old[0], new[0])]
        return self._ahead(old, new)

    def culprit(self, start: Snapshot, ends: list[Changes], calls: int) -> Mention | None:
        """Of something that the function remembers, if the `ends` of one call lead to another
        result."""
        for changes in _distinct(ends)[: _ENDS if calls < 3 else 1] if calls <= _CALLS else ():
            start.restore()
            self._calls = calls
            for slot, state in changes.items():
                slot.set(self._taken_ahead(slot, start.states[slot], state) if calls > 1 else state)
            slots = Reach(self._function).slots
            for slot in slots:
                self._forget_traced(slot)
            again = Snapshot(slots)
            later = self._retrace(again)
            if later is None:
                slot, state = next(iter(changes.items()))
                return slot.mention_of(start.states[slot], state)
            is_new = [
                c
                for c in later
                if any(_outline(s) != _outline(again.states[k]) for k, s in c.items())
            ]
            if (found := self.culprit(again, is_new, calls + 1)) is not None:
                return found
        return None


def remembered(
    graph: Graph,
    function: Callable[..., Any],
    start: Snapshot,
    ends: list[Changes],
    retrace: Callable[[Snapshot], list[Changes] | None],
) -> Mention | None:
    """What the function remembers, if anything. Its paths led from `start` to the `ends`. `retrace`
    gives the ends from another start, or None if the result is not the same."""
    return _Search(graph, function, retrace).culprit(start, ends, 1) if any(ends) else None
