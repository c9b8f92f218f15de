"""Everything that a function can reach and might change, as a list of slots.

The search follows the globals, closures and defaults of the user's own functions. Of an object, a
class or a module it takes the attributes that their code mentions.
"""

from __future__ import annotations

import argparse
import array
import dis
import queue
import sys
from collections import ChainMap, UserDict, UserList, deque
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property, lru_cache, partial
from types import (
    BuiltinMethodType,
    CellType,
    CodeType,
    FunctionType,
    MemberDescriptorType,
    MethodType,
    ModuleType,
    SimpleNamespace,
)
from typing import Any

import numpy as np

from greyfit._trace.array import SymbolArray
from greyfit._trace.rules.native import Standin
from greyfit._trace.slots import (
    MAX_KEPT,
    MISSING,
    ArraySlot,
    Attributes,
    Contents,
    Frame,
    Mention,
    Namespace,
    Slot,
    Variable,
)
from greyfit._trace.source import (
    code_of,
    installed_package,
    is_random,
    is_user_file,
    wrapped_function,
)
from greyfit._trace.symbol import Symbol

ATOMS = frozenset((float, int, str, bool, type(None), np.float64, np.bool_, Symbol))
# With these, code can get at attributes that it does not mention.
_REFLECTION = frozenset(("getattr", "setattr", "vars", "__dict__", "asdict", "astuple", "replace"))
_RECORDS = (SimpleNamespace, argparse.Namespace)
# Their methods change attributes that the user's code does not mention.
_WRAPPERS = (queue.Queue, UserDict, UserList, ChainMap)
_CONSTRUCTORS = ("__init__", "__new__", "__post_init__")


def nested_codes(code: CodeType) -> Iterator[CodeType]:
    yield code
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from nested_codes(constant)


@dataclass(frozen=True)
class _Mentions:
    variables: frozenset[str]
    attributes: frozenset[str]
    imports: frozenset[str]


@lru_cache(maxsize=1024)
def _mentions(code: CodeType) -> _Mentions:
    found: dict[str, set[str]] = {"GLOBAL": set(), "ATTR": set(), "IMPORT_NAME": set()}
    for nested in nested_codes(code):
        found["ATTR"].update(name for name in nested.co_consts if isinstance(name, str))
        for operation, argument in _named_instructions(nested):
            is_global = operation.endswith(("_GLOBAL", "LOAD_NAME"))
            found.get(operation, found["GLOBAL" if is_global else "ATTR"]).add(argument)
    return _Mentions(*map(frozenset, found.values()))


def _named_instructions(code: CodeType) -> Iterator[tuple[str, str]]:
    return ((i.opname, i.argval) for i in dis.get_instructions(code) if i.opcode in dis.hasname)


class Reach:
    """The slots of one function. They hold no values: see `Snapshot`."""

    def __init__(self, function: Callable[..., Any], root: CodeType | None = None) -> None:
        """`root` is the code that is being traced, if that is not the function's."""
        self._root = root or code_of(function)
        self._package = installed_package(self._root.co_filename) if self._root else None
        self.slots: list[Slot] = []
        self.functions: list[FunctionType] = []
        self.has_imports = False
        # Whether it reaches an iterator or a random generator, which no snapshot can turn back.
        self.has_hidden_state = False
        self._names: set[str] = set()
        self._reflects = False
        # Each entry keeps its object alive, so that the id is not reused.
        self._seen: dict[object, object] = {}
        self._owners: list[Attributes] = []
        self._pending: list[tuple[Any, Mention]] = [(function, Mention(self._root, "", ""))]
        while self._pending:
            self._visit(*self._pending.pop())
            if not self._pending:
                self._follow_attributes()

    def is_users(self, file: str | None) -> bool:
        return bool(
            file and is_user_file(file) and installed_package(file) in (None, self._package)
        )

    def _is_new(self, key: object, value: object) -> bool:
        is_new = key not in self._seen
        self._seen[key] = value
        return is_new

    def _follow(self, values: Iterable[Any], mention: Mention) -> None:
        self._pending += [(value, mention) for value in values if type(value) not in ATOMS]

    def _add(self, slot: Slot) -> None:
        self.slots.append(slot)
        if isinstance(slot, Attributes):
            self._owners.append(slot)
        elif slot.is_lent:
            self._follow(slot.values(slot.get()), slot.mention)

    def _follow_attributes(self) -> None:
        """Each function that is found may mention more of them."""
        for owner in self._owners:
            is_open = self._reflects and owner.is_lent and not owner.is_shared
            new = (self._names | (owner.namespace.keys() if is_open else set())) - owner.names
            owner.names |= new
            for name in new & owner.namespace.keys():
                self._follow([owner.namespace[name]], owner.mention.then(name))

    def _visit(self, value: Any, mention: Mention) -> None:
        if value is MISSING or not self._is_new(id(value), value):
            return
        if isinstance(value, FunctionType):
            self._visit_function(value, mention)
        elif type(value) in (np.ndarray, SymbolArray):
            self.slots.append(ArraySlot(mention, value))
            if value.dtype == object and value.size <= MAX_KEPT:
                self._follow(value.flat, mention)
        elif _is_frame(value) and value.size <= MAX_KEPT:
            self.slots.append(Frame(mention, value))
        elif isinstance(value, ModuleType):
            if self._is_users_module(value):
                self._add(Attributes(mention, value))
        elif isinstance(value, type):
            self._visit_class(value, mention)
            for base in filter(self._is_users_class, value.__mro__):
                self._follow([vars(base).get(name) for name in _CONSTRUCTORS], mention)
        else:
            self._follow(_parts(value), mention)
            self.has_hidden_state |= isinstance(value, Iterator) or is_random(value)
            if isinstance(value, list | dict | deque | set | array.array | bytearray):
                self._add(Contents(mention, value))
            if isinstance(value, _WRAPPERS):
                self._names |= vars(value).keys()
            if isinstance(value, _RECORDS) or self._is_users_class(type(value)):
                self._visit_instance(value, mention)
            elif not isinstance(value, Standin) and type(getattr(value, "__dict__", None)) is dict:
                # A library's own code would not know what to do with stand-ins.
                self._add(Attributes(mention, value, is_lent=False))

    def _visit_function(self, function: FunctionType, mention: Mention) -> None:
        code, namespace = function.__code__, function.__globals__
        if code is not self._root and not self.is_users(code.co_filename):
            self._follow([getattr(function, "__wrapped__", None)], mention)
            return
        mentions = _mentions(code)
        self.functions.append(function)
        self._names |= mentions.attributes
        self._reflects |= not _REFLECTION.isdisjoint(mentions.attributes | mentions.variables)
        self.has_imports |= bool(mentions.imports)
        self._follow(map(sys.modules.get, sorted(mentions.imports)), mention)
        for name in sorted(mentions.variables):
            if self._is_new((id(namespace), name), namespace):
                self._add(Variable.in_dict(Mention(code, name, name), namespace, name))
        if "globals" in mentions.variables and self._is_new((id(namespace), ""), namespace):
            self.slots.append(Namespace(Mention(code, "globals", "globals()"), namespace))
        cells: Iterable[CellType] = function.__closure__ or ()
        for name, cell in zip(code.co_freevars, cells, strict=True):
            if self._is_new(id(cell), cell):
                self._add(Variable.of(Mention(code, name, name), cell, "cell_contents"))
        defaults = Mention(code, "", f"a default argument of {code.co_name}")
        if function.__defaults__:
            self._add(Variable.of(defaults, function, "__defaults__"))
        self._follow([function.__kwdefaults__], defaults)
        self._add(Attributes(Mention(code, "", code.co_name), function))

    def _is_users_module(self, module: ModuleType | None) -> bool:
        if module is None or vars(module).get("__name__") == "__main__":
            return module is not None
        file = vars(module).get("__file__")
        return bool(file and file.endswith(".py") and self.is_users(file))

    def _is_users_class(self, cls: type) -> bool:
        """One that was made by `exec` has no module."""
        module = sys.modules.get(cls.__module__)
        is_homeless = module is None or cls.__module__ == "builtins"
        return self._is_users_module(module) or (is_homeless and bool(cls.__flags__ & 1 << 9))

    def _visit_class(self, cls: type, mention: Mention) -> None:
        for base in filter(self._is_users_class, cls.__mro__):
            if self._is_new((id(base), "class"), base):
                self._add(Attributes(Mention(mention.code, base.__name__, base.__name__), base))
                special = (m for name, m in vars(base).items() if name.endswith("__"))
                methods = [m for m in special if isinstance(m, FunctionType)]
                self._follow([m for m in methods if m.__name__ not in _CONSTRUCTORS], mention)

    def _visit_instance(self, instance: Any, mention: Mention) -> None:
        self._visit_class(type(instance), mention)
        if isinstance(getattr(instance, "__dict__", None), dict):
            self._add(Attributes(mention, instance))
        for base in filter(self._is_users_class, type(instance).__mro__):
            for name, member in vars(base).items():
                if isinstance(member, MemberDescriptorType):
                    self._add(Variable.in_slot(mention.then(name), instance, member))


def _is_frame(value: Any) -> bool:
    pandas = sys.modules.get("pandas")
    return type(value) in (getattr(pandas, "Series", None), getattr(pandas, "DataFrame", None))


def _parts(value: Any) -> Iterable[Any]:
    """What an object that never changes leads to."""
    if isinstance(value, tuple):
        return value if len(value) <= MAX_KEPT else ()
    if isinstance(value, Standin):
        return value.reaches
    if isinstance(value, MethodType):
        return value.__func__, value.__self__
    if isinstance(value, BuiltinMethodType) and not isinstance(value.__self__, ModuleType):
        return (value.__self__,)
    if isinstance(value, staticmethod | classmethod):
        return (value.__func__,)
    if isinstance(value, property):
        return value.fget, value.fset
    if isinstance(value, partial):
        return value.func, value.args, value.keywords
    if isinstance(value, cached_property):
        return (value.func,)
    return (value.pyfunc,) if isinstance(value, np.vectorize) else (wrapped_function(value),)
