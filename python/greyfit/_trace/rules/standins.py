"""What a traced function sees in place of NumPy, SciPy, `math` and the objects that they make."""

from __future__ import annotations

import builtins
import inspect
import io
from collections.abc import Callable, Iterator
from functools import cache, partial
from types import ModuleType
from typing import Any, NoReturn

import numpy as np

from greyfit._trace.array import SymbolArray, holds_symbols, lift
from greyfit._trace.broadcast import elementwise
from greyfit._trace.paths import ACTIVE, refuse
from greyfit._trace.rules import native
from greyfit._trace.rules.dispatch import call_function, on_codes
from greyfit._trace.rules.native import BUILTINS, TYPES, Standin
from greyfit._trace.rules.scipy import traceable
from greyfit._trace.rules.ufuncs import call_ufunc
from greyfit._trace.slots import MAX_KEPT
from greyfit._trace.source import is_random, wrapped_function
from greyfit._trace.symbol import IN_NUMBA

_LIBRARIES = ("numpy", "scipy", "math", "random", "bisect", "numba")
_UFUNC_METHODS = ("reduce", "accumulate", "reduceat", "outer", "at")
_RANDOM = (
    "random numbers would be drawn once and reused at every step. Draw them beforehand and pass "
    "them in as an input"
)
_ITERATOR = (
    "it would have to remember earlier calls, through an iterator. Pass those values in as an "
    "input, or index an array by the time"
)


class _Function(Standin):
    """Follows its `rule` within a trace."""

    def __init__(self, original: Any, rule: Callable[..., Any]) -> None:
        super().__init__(original)
        self.rule = rule

    def __call__(self, /, *args: Any, **kwargs: Any) -> Any:
        return (self.original if ACTIVE.get() is None else self.rule)(*args, **kwargs)

    def __get__(self, owner: Any, kind: type | None = None) -> Any:
        """As an attribute of a class, it binds if the original does."""
        is_bound = owner is not None and hasattr(type(self.original), "__get__")
        return partial(self, owner) if is_bound else self

    def __instancecheck__(self, value: Any) -> bool:
        return native.is_instance(value, self.original)

    def __subclasscheck__(self, kind: type) -> bool:
        return issubclass(kind, self.original)


class _Unwrapped(_Function):
    """The Python function behind a cache or one of Numba's decorators."""

    def __init__(self, original: Any, function: Callable[..., Any]) -> None:
        is_cache, results = hasattr(original, "cache_clear"), dict[Any, Any]()

        # The real cache would keep traced values. But a result may be changed, and asked for again.
        def cached(*args: Any, **kwargs: Any) -> Any:
            if holds_symbols((*args, *kwargs.values())):
                return function(*args, **kwargs)
            key = args, tuple(kwargs.items())
            if key not in results:
                results[key] = function(*args, **kwargs)
            return results[key]

        def jitted(*args: Any, **kwargs: Any) -> Any:
            token = IN_NUMBA.set(True)
            try:
                return function(*args, **kwargs)
            finally:
                IN_NUMBA.reset(token)

        rule = _vectorize(jitted) if hasattr(original, "nin") else jitted
        super().__init__(original, cached if is_cache else rule)
        self.reaches = function, results


class _Ufunc(_Function):
    """It also finds the symbols in lists, which NumPy's dispatch does not look into."""

    def __getattr__(self, name: str) -> Any:
        member = super().__getattr__(name)
        return _Function(member, partial(self._method, name)) if name in _UFUNC_METHODS else member

    def _method(self, name: str, first: Any, *args: Any, **kwargs: Any) -> Any:
        if name in ("reduce", "accumulate"):
            kwargs.update(zip(("axis", "dtype", "out", "keepdims"), args, strict=False))
            args = ()
        return call_ufunc(self.original, name, first, *args, **kwargs)


class _Concatenator(Standin):
    """np.r_ or np.c_."""

    def __getitem__(self, key: Any) -> Any:
        if ACTIVE.get() is None:
            return self.original[key]
        parts = key if type(key) is tuple else (key,)
        if not holds_symbols(parts):
            return lift(self.original[tuple(map(_plain, parts))])
        return on_codes(self.original.__getitem__, parts)


def _plain(value: Any) -> Any:
    return np.asarray(value) if type(value) is SymbolArray else value


class _Stateful(Standin):
    """A source of values that tracing would draw once, and freeze into every step."""

    def __init__(self, original: Any, reason: str) -> None:
        super().__init__(original)
        self.reason = reason

    def _refuse(self, *args: Any, **kwargs: Any) -> NoReturn:
        raise refuse(self.reason)

    def __getattr__(self, name: str) -> Any:
        member = super().__getattr__(name)
        return _Function(member, self._refuse) if callable(member) else member

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        return _Function(self.original, self._refuse)(*args, **kwargs)

    def __iter__(self) -> Any:
        return self.__getattr__("__iter__")()

    def __next__(self) -> Any:
        return self.__getattr__("__next__")()


class _Module(ModuleType):
    def __init__(self, module: ModuleType) -> None:
        super().__init__(module.__name__)
        known: dict[str, Any] = {}

        def fetch(name: str) -> Any:
            value = getattr(module, name)
            if ACTIVE.get() is None:
                return value
            if name not in known or known[name][0] is not value:
                known[name] = value, standin(value)
            return known[name][1]

        vars(self)["__getattr__"] = fetch


_module = cache(_Module)


def _generator(factory: Callable[..., Any], seed: Any = None) -> Any:
    # Seeded inside the function, it gives the same numbers on every call: they are constants.
    return _Stateful(factory(), _RANDOM) if seed is None else factory(seed)


def _vectorize(pyfunc: Callable[..., Any], otypes: Any = None) -> Callable[..., Any]:
    return lambda *args, **kwargs: elementwise(partial(pyfunc, **kwargs), *args)


def _fromiter(iter: Any, dtype: Any, count: int = -1) -> Any:
    items = list(iter)
    return call_function(np.array, items if count < 0 else items[:count], dtype)


def _poly1d(c_or_r: Any, *args: Any, **kwargs: Any) -> Any:
    if args or kwargs or not holds_symbols(c_or_r):
        return call_function(np.poly1d, c_or_r, *args, **kwargs)
    return partial(call_function, np.polyval, c_or_r)


def _quiet(function: Any, /, *args: Any, **kwargs: Any) -> Any:
    if "raise" in (*args, *kwargs.values()):
        raise refuse(
            "compiled code gives NaN or infinity where np.errstate or np.seterr would raise. "
            "Test the argument with an `if` or np.where"
        )
    return function(*args, **kwargs)


def _call_library(function: Any, /, *args: Any, **kwargs: Any) -> Any:
    """Its result may be a sparse matrix or a spline."""
    options = {name: _original(value) for name, value in kwargs.items()}
    return traceable(call_function(function, *_original(args), **options))


def _original(value: Any) -> Any:
    """A library needs its own classes and matrices. What it only calls stays a stand-in."""
    if type(value) in (list, tuple):
        return type(value)(map(_original, value))
    if isinstance(value, _Function):
        return value.original if isinstance(value.original, type) else value
    return value.original if isinstance(value, Standin) and not callable(value) else value


_SPECIAL = {
    **{id(getattr(builtins, name)): value for name, value in BUILTINS.items()},
    **{id(kind): value for kind, value in TYPES.items()},
    id(np.r_): _Concatenator(np.r_),
    id(np.c_): _Concatenator(np.c_),
    id(np.vectorize): _Function(np.vectorize, _vectorize),
    **{id(each): _Function(each, partial(_quiet, each)) for each in (np.errstate, np.seterr)},
    id(np.poly1d): _Function(np.poly1d, _poly1d),
    id(np.fromiter): _Function(np.fromiter, _fromiter),
}


def _module_of(value: Any) -> str:
    return str(getattr(value, "__module__", None) or "")


def _lent_array(array: Any) -> Any:
    """It shares the array's memory, so that all its views stay views."""
    if array.dtype != float:
        return lift(array) if array.dtype.kind == "f" else array
    codes = array.view()
    codes.flags.writeable = array.flags.writeable and array.size <= MAX_KEPT
    return SymbolArray(codes)


def _of_routine(value: Any) -> Any:
    module, owner = _module_of(value), getattr(value, "__self__", None)
    if is_random(owner):
        return _Stateful(value, _RANDOM)
    if module.startswith("numpy.random"):
        is_factory = value.__name__ == "default_rng"
        return (
            _Function(value, partial(_generator, value))
            if is_factory
            else _Stateful(value, _RANDOM)
        )
    if module == "math":
        return _Function(value, partial(native.math_function, value.__name__))
    if module == "_bisect" and value.__name__.startswith("bisect_"):
        return _Function(value, partial(native.bisect, value.__name__[len("bisect_") :], value))
    if owner is not None and (lent := traceable(owner)) is not owner:
        return _Function(value, getattr(lent, value.__name__))
    if module.partition(".")[0] in ("numpy", "scipy"):
        return _Function(value, partial(_call_library, value))
    return value


def standin(value: Any) -> Any:
    """The replacement for a library's object, or the object itself if it needs none."""
    if id(value) in _SPECIAL:
        return _SPECIAL[id(value)]
    if type(value) is np.ndarray:
        return _lent_array(value)
    if isinstance(value, ModuleType):
        is_library = value.__name__.partition(".")[0] in _LIBRARIES and type(value) is not _Module
        return _module(value) if is_library else value
    if isinstance(value, np.ufunc):
        return _Ufunc(value, partial(call_ufunc, value, "__call__"))
    if (function := wrapped_function(value)) is not None:
        return _Unwrapped(value, function)
    if type(value) is np.vectorize and value.signature is None and not value.excluded:
        return _Function(value, _vectorize(standin(value.pyfunc)))
    if isinstance(value, type):
        is_known = _module_of(value).startswith(("scipy.sparse", "scipy.interpolate"))
        return _Function(value, partial(_call_library, value)) if is_known else value
    if is_random(value):
        return _Stateful(value, _RANDOM)
    if isinstance(value, Iterator) and not isinstance(value, io.IOBase | Standin):
        return _Stateful(value, _ITERATOR)
    is_routine = inspect.isroutine(value) and not isinstance(value, Standin)
    return _of_routine(value) if is_routine else traceable(value)
