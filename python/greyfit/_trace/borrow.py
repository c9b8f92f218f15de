"""Lend a function stand-ins for what it reaches, and put everything back afterwards.

`dx = np.zeros(3); dx[0] = x[1]` cannot be traced through NumPy's protocols, since np.zeros never
sees a symbol. Nothing of the user's is copied to mend that, so identity, aliasing and `super()`
stay as they are. The stand-ins go into the very slots that held the originals, and behave like
those for any thread that is not tracing.
"""

from __future__ import annotations

import builtins
import os
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

from greyfit._trace.paths import ACTIVE
from greyfit._trace.reach import ATOMS, Reach
from greyfit._trace.rewrite import needs_rewriting, rewritten
from greyfit._trace.rules.native import BUILTINS
from greyfit._trace.rules.standins import standin
from greyfit._trace.slots import MAX_KEPT, MISSING, Mention, Slot, Snapshot, Variable

# One thread at a time looks at the user's slots.
_lock = threading.RLock()


def _renew_lock() -> None:
    global _lock
    _lock = threading.RLock()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_renew_lock)


@contextmanager
def alone() -> Iterator[None]:
    with _lock:
        yield


@contextmanager
def preserved(function: Callable[..., Any]) -> Iterator[Reach]:
    """Whatever the function changes meanwhile is undone."""
    with alone():
        reach = Reach(function)
        before = Snapshot(reach.slots)
        try:
            yield reach
        finally:
            before.restore()


class _Lender:
    def __init__(self, reach: Reach) -> None:
        self._reach = reach
        # Each entry keeps its original alive, so that the id is not reused.
        self._lent: dict[int, tuple[Any, Any]] = {}

    def standin(self, value: Any) -> Any:
        if type(value) in ATOMS or value is MISSING:
            return value
        if id(value) not in self._lent:
            self._lent[id(value)] = value, self._make(value)
            self._lent.setdefault(id(self._lent[id(value)][1]), (None, self._lent[id(value)][1]))
        return self._lent[id(value)][1]

    def _make(self, value: Any) -> Any:
        if isinstance(value, tuple) and len(value) <= MAX_KEPT:
            items = [self.standin(item) for item in value]
            is_same = all(new is old for new, old in zip(items, value, strict=True))
            return value if is_same else tuple.__new__(type(value), items)
        if type(value) is partial:
            function, args = self.standin(value.func), self.standin(value.args)
            is_same = function is value.func and args is value.args
            keywords = {name: self.standin(item) for name, item in value.keywords.items()}
            return value if is_same else partial(function, *args, **keywords)
        return standin(value)

    def lend(self, slot: Slot) -> None:
        state = slot.get()
        if isinstance(slot, Variable) and slot.is_global and state[0] is MISSING:
            slot.set([BUILTINS.get(slot.mention.name, MISSING)])
        elif slot.is_lent:
            lent = slot.mapped(state, self.standin)
            if not slot.holds(lent):
                slot.set(lent)

    def importer(self, original: Callable[..., Any]) -> Callable[..., Any]:
        """For `import` within a function. A module's own code runs as it always would."""

        def lending_import(*args: Any, **kwargs: Any) -> Any:
            token = ACTIVE.set(None)
            try:
                module = original(*args, **kwargs)
            finally:
                ACTIVE.reset(token)
            file = sys._getframe(1).f_code.co_filename  # noqa: SLF001
            return self.standin(module) if ACTIVE.get() and self._reach.is_users(file) else module

        return lending_import


@contextmanager
def lent(function: Callable[..., Any], *, rewrite: bool) -> Iterator[Callable[..., Any]]:
    """Gives the function to call. With `rewrite`, its branches merge, and it may index lists."""
    with preserved(function) as reach:
        lender, nowhere = _Lender(reach), Mention(None, "", "")
        swaps: dict[Slot, Any] = {}
        if reach.has_imports:
            swaps[Variable.of(nowhere, builtins, "__import__")] = lender.importer(__import__)
        for each in reach.functions:
            if rewrite or needs_rewriting(each.__code__):
                swaps[Variable.of(nowhere, each, "__code__")] = rewritten(each.__code__)
        before = Snapshot(swaps)
        try:
            for slot in reach.slots:
                lender.lend(slot)
            for slot, value in swaps.items():
                slot.set([value])
            yield lender.standin(function)
        finally:
            before.restore()
