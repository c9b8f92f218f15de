"""Merge the paths through one piece of a function where it ends, so that they do not multiply."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from greyfit._trace.array import SymbolArray, as_array
from greyfit._trace.broadcast import where
from greyfit._trace.paths import ACTIVE, Fork, Paths
from greyfit._trace.reach import Reach
from greyfit._trace.rules.masks import is_waiting
from greyfit._trace.slots import MISSING, ArraySlot, Contents, Slot, Snapshot, is_same
from greyfit._trace.symbol import REAL, Symbol, select

# What a path returns, and the new state of each slot that it changes.
_Outcome = tuple[Any, dict[Slot, Any]]


class _UnlikeError(Exception):
    """Two paths end with values that no selection can stand for."""


class _Merger:
    def __init__(self, paths: Paths, before: Snapshot, fork: Fork) -> None:
        self._paths, self._before = paths, before
        self._condition = Symbol(paths.graph, fork.condition, True)
        # So that two names for one new array stay that.
        self._known: dict[tuple[int, int], Any] = {}

    def outcome(self, yes: _Outcome, no: _Outcome) -> _Outcome:
        states = {
            slot: self._state(slot, *(side.get(slot, old) for side in (yes[1], no[1])))
            for slot, old in self._before.states.items()
            if slot in yes[1] or slot in no[1]
        }
        return self._value(yes[0], no[0]), states

    def _state(self, slot: Slot, yes: Any, no: Any) -> Any:
        if not isinstance(slot, ArraySlot):
            return self._items(yes, no)
        if type(slot.array) is not SymbolArray:
            raise _UnlikeError
        codes, differs = yes.copy(), yes.view(np.int64) != no.view(np.int64)
        sides = (slot.array.like(side[differs]) for side in (yes, no))
        codes[differs] = as_array(where(self._condition, *sides)).codes
        return codes

    def _items(self, yes: Any, no: Any) -> Any:
        if len(yes) != len(no) or (isinstance(yes, dict) and list(yes) != list(no)):
            raise _UnlikeError
        if isinstance(yes, dict):
            return {key: self._value(yes[key], no[key]) for key in yes}
        return [a if a is b else self._value(a, b) for a, b in zip(yes, no, strict=True)]

    def _value(self, yes: Any, no: Any) -> Any:
        # Python would raise if it used a variable that is missing.
        if is_same(yes, no) or no is MISSING or yes is MISSING:
            return no if yes is MISSING else yes
        if isinstance(yes, REAL) and isinstance(no, REAL):
            return select(self._condition, yes, no)
        if (id(yes), id(no)) not in self._known:
            self._known[id(yes), id(no)] = self._container(yes, no)
        return self._known[id(yes), id(no)]

    def _container(self, yes: Any, no: Any) -> Any:
        slots = self._before.states
        if is_waiting(yes) or is_waiting(no):
            raise _UnlikeError
        if type(yes) is type(no) is SymbolArray and yes.shape == no.shape:
            both = where(self._condition, yes, no)
            old = [slot.elements for slot in slots if isinstance(slot, ArraySlot)]
            shared = [
                s.codes for s in (yes, no) if any(np.may_share_memory(s.codes, a) for a in old)
            ]
            self._paths.run.frozen += [*shared, as_array(both).codes] if shared else []
            return both
        is_old = any(isinstance(s, Contents) and s.container is v for s in slots for v in (yes, no))
        if type(yes) is type(no) and type(yes) in (tuple, list, dict) and not is_old:
            return type(yes)(self._items(yes, no))
        if callable(yes) and getattr(yes, "__name__", "") == "_greyfit_region":
            return yes
        raise _UnlikeError


def merged(region: Callable[[], Any]) -> Any:
    """What `region()` returns and changes, for all its paths at once. If they cannot be merged, it
    runs as if it were no region."""
    outer = ACTIVE.get()
    if outer is None or (reach := Reach(region)).has_hidden_state:
        return region()
    paths, before = Paths(outer.graph, outer.most, outer), Snapshot(reach.slots)

    def run() -> _Outcome:
        if paths.n_paths > 1:
            before.restore()
        result = region()
        return result, before.changes() if paths.forks else {}

    try:
        result, states = paths.explore(
            run, lambda f, *both: _Merger(paths, before, f).outcome(*both)
        )
    except Exception:
        outer.refusal = outer.refusal or paths.refusal
        if outer.refusal is not None or not paths.n_paths + len(paths.forks) > 1:
            raise
        before.restore()
        return region()
    if paths.n_paths > 1:
        before.restore()
        for slot, state in states.items():
            slot.set(state)
    return result
