"""The places that hold a function's surroundings, and snapshots of what is in them."""

from __future__ import annotations

import array
import dis
import operator
from abc import ABC, abstractmethod
from collections import deque
from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from types import CodeType, MemberDescriptorType, ModuleType
from typing import Any

import numpy as np

from greyfit._trace.array import SymbolArray
from greyfit._trace.source import Place

# Anything larger is data to be read. It is not searched, and an array is lent out read-only.
MAX_KEPT = 1 << 16


class _Missing:
    """What an empty slot holds."""


MISSING = _Missing()


@dataclass(frozen=True)
class Mention:
    """How the user's code gets at a slot."""

    code: CodeType | None
    # The name to look for in that code, and the name to show.
    name: str
    text: str

    def then(self, attribute: str) -> Mention:
        return Mention(self.code, attribute, f"{self.text or 'self'}.{attribute}")

    def place(self) -> Place | None:
        if self.code is None:
            return None
        # The code may name only the object, and leave the attribute to a method.
        names = (self.name, *reversed(self.text.split(".")))
        uses = (i for name in names for i in dis.get_instructions(self.code) if i.argval == name)
        lines = (use.positions.lineno for use in uses if use.positions)
        return self.code.co_filename, next(filter(None, lines), self.code.co_firstlineno)


def is_same(a: Any, b: Any) -> bool:
    return a is b or (type(a) is type(b) and isinstance(a, float | int | str) and bool(a == b))


def _are_same(a: Any, b: Any) -> bool:
    return len(a) == len(b) and (all(map(operator.is_, a, b)) or all(map(is_same, a, b)))


class Slot(ABC):
    """Its state is a shallow copy of what it holds."""

    # Whether stand-ins go into it.
    is_lent = True

    def __init__(self, mention: Mention) -> None:
        self.mention = mention

    @abstractmethod
    def get(self) -> Any: ...

    @abstractmethod
    def set(self, state: Any) -> None: ...

    def values(self, state: Any) -> Iterable[Any]:
        return state.values() if isinstance(state, dict) else state

    def mapped(self, state: Any, change: Callable[[Any], Any]) -> Any:
        if isinstance(state, dict):
            return {key: change(value) for key, value in state.items()}
        return list(map(change, state))

    def holds(self, state: Any) -> bool:
        now = self.get()
        return _are_same(now, state) and _are_same(self.values(now), self.values(state))

    def mention_of(self, old: Any, new: Any) -> Mention:
        """Of what differs between two states."""
        return self.mention


class Variable(Slot):
    """One value, as a list of one."""

    def __init__(self, mention: Mention, *access: Callable[..., Any], is_global: bool = False):
        super().__init__(mention)
        self._read, self._write, self._delete = access
        self.is_global = is_global

    @classmethod
    def of(cls, mention: Mention, owner: object, name: str) -> Variable:
        return cls(mention, *(partial(f, owner, name) for f in (getattr, setattr, delattr)))

    @classmethod
    def in_dict(cls, mention: Mention, namespace: dict[str, Any], name: str) -> Variable:
        access = (namespace.__getitem__, namespace.__setitem__, namespace.__delitem__)
        return cls(mention, *(partial(f, name) for f in access), is_global=True)

    @classmethod
    def in_slot(cls, mention: Mention, owner: object, member: MemberDescriptorType) -> Variable:
        access = (member.__get__, member.__set__, member.__delete__)
        return cls(mention, *(partial(f, owner) for f in access))

    def get(self) -> list[Any]:
        try:
            return [self._read()]
        except (KeyError, AttributeError, ValueError):
            return [MISSING]

    def set(self, state: list[Any]) -> None:
        if state[0] is not MISSING:
            self._write(state[0])
        elif self.get()[0] is not MISSING:
            self._delete()


class Attributes(Slot):
    """Those attributes of an object, a class or a module that have one of the `names`."""

    def __init__(self, mention: Mention, owner: Any, *, is_lent: bool = True) -> None:
        super().__init__(mention)
        self._owner, self.is_lent = owner, is_lent
        self.namespace: Mapping[str, Any] = vars(owner)
        self.names: set[str] = set()
        self.is_shared = isinstance(owner, type | ModuleType)

    def get(self) -> dict[str, Any]:
        return {name: self.namespace[name] for name in sorted(self.names & self.namespace.keys())}

    def set(self, state: dict[str, Any]) -> None:
        now, owner = self.get(), self._owner
        for name in now.keys() - state.keys():
            type.__delattr__(owner, name) if isinstance(owner, type) else vars(owner).pop(name)
        for name, value in state.items():
            if now.get(name, MISSING) is value:
                continue
            if isinstance(owner, type):
                type.__setattr__(owner, name, value)
            else:
                vars(owner)[name] = value

    def mention_of(self, old: Any, new: Any) -> Mention:
        names = (n for n in old | new if not is_same(old.get(n, MISSING), new.get(n, MISSING)))
        return self.mention.then(next(names, ""))


class Contents(Slot):
    """Of a list, a deque, a set, a dict, or one of Python's own arrays."""

    def __init__(self, mention: Mention, container: Any) -> None:
        super().__init__(mention)
        self.container = container
        self.takes_symbols = isinstance(container, list | dict | deque)
        self.is_lent = self.takes_symbols and len(container) <= MAX_KEPT

    def get(self) -> Any:
        return dict(self.container) if isinstance(self.container, dict) else list(self.container)

    def set(self, state: Any) -> None:
        container = self.container
        if isinstance(container, list):
            container[:] = state
        elif isinstance(container, dict) and list(container) == list(state):
            for key, value in state.items():
                container[key] = value
        elif isinstance(container, array.array):
            container[:] = array.array(container.typecode, state)
        else:
            container.clear()
            (container.update if isinstance(container, dict | set) else container.extend)(state)


class Namespace(Slot):
    """All globals of a function that calls `globals()`. They are restored, but not followed."""

    is_lent = False

    def __init__(self, mention: Mention, namespace: dict[str, Any]) -> None:
        super().__init__(mention)
        self._namespace = namespace

    def get(self) -> dict[str, Any]:
        return {name: value for name, value in self._namespace.copy().items() if name[:1] != "_"}

    def set(self, state: dict[str, Any]) -> None:
        for name in self.get().keys() - state.keys():
            del self._namespace[name]
        self._namespace.update(state)


class ArraySlot(Slot):
    """The elements of an array. Those of one that is only data are not kept."""

    def __init__(self, mention: Mention, array: Any) -> None:
        super().__init__(mention)
        is_traced = type(array) is SymbolArray
        self.array, self.elements = array, array.codes if is_traced else array
        self.is_kept = self.elements.flags.writeable and (is_traced or array.size <= MAX_KEPT)

    def get(self) -> Any:
        return self.elements.copy() if self.is_kept else None

    def set(self, state: Any) -> None:
        if self.is_kept:
            self.elements[...] = state

    def values(self, state: Any) -> Iterable[Any]:
        return ()

    def mapped(self, state: Any, change: Callable[[Any], Any]) -> Any:
        return state

    def holds(self, state: Any) -> bool:
        return not self.is_kept or bool(self.elements.tobytes() == state.tobytes())

    def checksum(self) -> int:
        """For an array of floats, however large."""
        with suppress(TypeError, ValueError):
            return int(self.elements.view(np.uint64).sum())
        return 0


class Frame(Slot):
    """A series or a frame of pandas, as a list of one copy."""

    is_lent = False

    def __init__(self, mention: Mention, frame: Any) -> None:
        super().__init__(mention)
        self._frame = frame

    def get(self) -> list[Any]:
        return [self._frame.copy()]

    def set(self, state: list[Any]) -> None:
        self._frame.__setstate__(state[0].copy().__getstate__())

    def values(self, state: Any) -> Iterable[Any]:
        return ()

    def mapped(self, state: Any, change: Callable[[Any], Any]) -> Any:
        return state

    def holds(self, state: Any) -> bool:
        with suppress(Exception):
            return bool(self._frame.equals(state[0]))
        return False


class Snapshot:
    def __init__(self, slots: Iterable[Slot]) -> None:
        self.states = {slot: slot.get() for slot in slots}

    def changes(self) -> dict[Slot, Any]:
        """The slots that hold something else now, with that state."""
        return {slot: slot.get() for slot, state in self.states.items() if not slot.holds(state)}

    def restore(self) -> None:
        for slot, state in self.states.items():
            if not slot.holds(state):
                slot.set(state)
