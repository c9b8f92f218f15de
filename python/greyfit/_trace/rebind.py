"""Clone a function so that it sees stand-ins for NumPy.

`dx = np.zeros(3); dx[0] = x[1]` cannot be traced through NumPy's protocols, since np.zeros never
sees a symbol. Patching NumPy would affect other threads, so the clone gets its own globals,
closure and defaults instead. The user's objects are left as they were.
"""

from __future__ import annotations

import builtins
from abc import ABCMeta
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import partial
from types import (
    CellType,
    CodeType,
    FunctionType,
    MemberDescriptorType,
    MethodType,
    ModuleType,
    SimpleNamespace,
    new_class,
)
from typing import Any

import numpy as np

from greyfit._trace.array import lift
from greyfit._trace.source import installed_package, is_user_file
from greyfit._trace.standins import BUILTINS, standin, vectorize

# Anything larger is data to be read, and not worth copying or searching.
MAX_COPIED_ITEMS = 4096

_PLAIN = (float, int, str, bool, type(None))
_WRAPPED_MODULES = ("numpy", "scipy", "random")


def code_of(function: Any) -> CodeType | None:
    """The code that runs when `function` is called, if it is written in Python."""
    while isinstance(function, partial | MethodType):
        function = function.func if isinstance(function, partial) else function.__func__
    if callable(function) and not isinstance(function, FunctionType):
        function = type(function).__call__
    return function.__code__ if isinstance(function, FunctionType) else None


def _global_names(code: CodeType) -> Iterator[str]:
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _global_names(constant)


class _Module(ModuleType):
    """A module whose attributes are rebound on first use."""

    def __init__(self, module: ModuleType, rebind: Callable[[Any], Any]) -> None:
        super().__init__(module.__name__)

        def fetch(name: str) -> Any:
            value = vars(self)[name] = rebind(getattr(module, name))
            return value

        vars(self)["__getattr__"] = fetch


class Clone:
    """Holds a copy of `function` in which everything it can reach is rebound."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self._root = code_of(function)
        self._package = installed_package(self._root.co_filename) if self._root else None
        # Each entry keeps its original alive, so that the id is not reused.
        self._copies: dict[int, tuple[Any, Any]] = {}
        self._globals: dict[int, dict[str, Any]] = {}
        self._classes: dict[type, type] = {}
        self._builtins = {**vars(builtins), **BUILTINS, "__import__": self._import}
        self.function: Callable[..., Any] = self._rebind(function)

    def _import(self, *args: Any, **kwargs: Any) -> Any:
        return self._rebind(builtins.__import__(*args, **kwargs))

    def _is_users(self, file: str) -> bool:
        return is_user_file(file) and installed_package(file) in (None, self._package)

    def _remember(self, original: Any, copy: Any) -> Any:
        self._copies[id(original)] = original, copy
        return copy

    def _rebind(self, value: Any) -> Any:
        if type(value) in _PLAIN:
            return value
        if id(value) not in self._copies:
            self._remember(value, value)  # ends a cycle through containers
            self._remember(value, self._copy(value))
        return self._copies[id(value)][1]

    def _copy(self, value: Any) -> Any:
        if isinstance(value, ModuleType):
            file = vars(value).get("__file__")
            wrapped = value.__name__.partition(".")[0] in _WRAPPED_MODULES
            if wrapped or (file and file.endswith(".py") and self._is_users(file)):
                return _Module(value, self._rebind)
            return value
        if isinstance(value, FunctionType) and (
            value.__code__ is self._root or self._is_users(value.__code__.co_filename)
        ):
            return self._copy_function(value)
        if isinstance(value, MethodType) and self._is_users_function(value.__func__):
            return MethodType(self._rebind(value.__func__), self._rebind(value.__self__))
        if type(value) is partial:
            keywords = {name: self._rebind(item) for name, item in value.keywords.items()}
            return partial(self._rebind(value.func), *map(self._rebind, value.args), **keywords)
        if type(value) is np.vectorize and value.signature is None and not value.excluded:
            return vectorize(self._rebind(value.pyfunc))
        if type(value) is np.ndarray:
            return self._copy_array(value)
        if type(value) in (list, tuple, dict, SimpleNamespace):
            return self._copy_container(value)
        if self._methods(type(value)):
            return self._copy_instance(value)
        return standin(value)

    def _copy_function(self, function: FunctionType) -> FunctionType:
        code, original = function.__code__, function.__globals__
        if id(original) not in self._globals:
            self._globals[id(original)] = {**original, "__builtins__": self._builtins}
        namespace = self._globals[id(original)]
        cells = tuple(CellType() for _ in code.co_freevars)
        clone = FunctionType(code, namespace, function.__name__, None, cells)
        self._remember(function, clone)  # before its names are followed, as it may call itself
        vars(clone).update(vars(function))
        for name in _global_names(code):
            if name in original and name != "__builtins__":
                namespace[name] = self._rebind(original[name])
        for cell, source in zip(cells, function.__closure__ or (), strict=True):
            with suppress(ValueError):  # a cell that is still empty
                cell.cell_contents = self._rebind(source.cell_contents)
        clone.__defaults__ = tuple(map(self._rebind, function.__defaults__ or ()))
        keywords = function.__kwdefaults__ or {}
        clone.__kwdefaults__ = {name: self._rebind(item) for name, item in keywords.items()}
        return clone

    def _copy_array(self, array: Any) -> Any:
        """Lets `A = A0.copy(); A[0, 1] = x[0]` and preallocated buffers work."""
        if array.dtype.kind != "f" or array.size > MAX_COPIED_ITEMS:
            return array
        return lift(array)

    def _copy_container(self, container: Any) -> Any:
        named = vars(container) if type(container) is SimpleNamespace else container
        if len(named) > MAX_COPIED_ITEMS:
            return container
        items = list(named.values() if type(named) is dict else named)
        copies = [self._rebind(item) for item in items]
        if all(copy is item for copy, item in zip(copies, items, strict=True)):
            return container
        if type(named) is not dict:
            return type(container)(copies)
        copy = dict(zip(named, copies, strict=True))
        return copy if named is container else SimpleNamespace(**copy)

    def _is_users_function(self, value: Any) -> bool:
        if isinstance(value, property):
            value = value.fget
        elif isinstance(value, staticmethod | classmethod):
            value = value.__func__
        return isinstance(value, FunctionType) and self._is_users(value.__code__.co_filename)

    def _methods(self, cls: Any) -> dict[str, Any]:
        """The user's methods of `cls`, if it can be subclassed and copied without side effects."""
        if type(cls) not in (type, ABCMeta) or cls.__new__ is not object.__new__:
            return {}
        members = {name: item for base in cls.__mro__[::-1] for name, item in vars(base).items()}
        if "__del__" in members or self._is_users_function(members["__init_subclass__"]):
            return {}
        return {
            name: member
            for name, member in members.items()
            if (name == "__call__" or not name.endswith("__")) and self._is_users_function(member)
        }

    def _copy_instance(self, instance: Any) -> Any:
        cls = type(instance)
        is_new = cls not in self._classes
        if is_new:
            self._classes[cls] = new_class(cls.__name__, (cls,))
        copy = self._remember(instance, object.__new__(self._classes[cls]))
        if is_new:
            for name, member in self._methods(cls).items():
                if isinstance(member, property):
                    member = member.getter(self._rebind(member.fget))
                elif isinstance(member, staticmethod | classmethod):
                    member = type(member)(self._rebind(member.__func__))
                else:
                    member = self._rebind(member)
                setattr(type(copy), name, member)
        for name, item in getattr(instance, "__dict__", {}).items():
            vars(copy)[name] = self._rebind(item)
        for base in cls.__mro__:
            for slot in vars(base).values():
                if isinstance(slot, MemberDescriptorType):
                    with suppress(AttributeError):  # a slot that was never set
                        slot.__set__(copy, self._rebind(slot.__get__(instance)))
        return copy
