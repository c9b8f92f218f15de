"""Notice when something that a function reads, such as a global, has changed."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from typing import Any

from greyfit._trace.borrow import alone, preserved
from greyfit._trace.reach import Reach
from greyfit._trace.slots import MISSING, ArraySlot, Mention, Slot, Snapshot


class Surroundings:
    """What a function could reach when this was made."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self._function = function
        with alone():
            self._look()

    def _look(self) -> None:
        slots = Reach(self._function).slots
        self._snapshot = Snapshot(slots)
        large = (slot for slot in slots if isinstance(slot, ArraySlot) and not slot.is_kept)
        self._checksums = {slot: slot.checksum() for slot in large}

    def changed(self, call: Callable[[], object]) -> Mention | None:
        """Of something that has changed since the last look, and that a `call` of the function does
        not change itself. A name that has only been defined since does not count."""
        with alone():
            old, changes = self._snapshot.states, self._snapshot.changes()
            changes |= {s: None for s, total in self._checksums.items() if s.checksum() != total}
            if not changes:
                return None
            own: dict[Slot, Any] = {}
            with preserved(self._function), suppress(Exception):
                now = Snapshot(changes)
                call()
                own = now.changes()
            self._look()
        for slot, state in changes.items():
            was_set = not any(value is MISSING for value in slot.values(old[slot]))
            if slot not in own and was_set:
                return slot.mention_of(old[slot], state)
        return None
