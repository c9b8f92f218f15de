"""What a cloned function sees in place of NumPy, SciPy and a few built-ins."""

from __future__ import annotations

import inspect
from collections.abc import Callable
from functools import partial, reduce
from typing import Any, NoReturn

import numpy as np

from greyfit._trace.array import elementwise, lift
from greyfit._trace.dispatch import call_function, unwrapped
from greyfit._trace.paths import refuse
from greyfit._trace.symbol import REAL, Symbol
from greyfit._trace.ufuncs import call_ufunc

_UFUNC_METHODS = ("reduce", "accumulate", "reduceat", "outer", "at")


class _Ufunc:
    """A ufunc that also finds the symbols in lists, which NumPy's dispatch does not look into."""

    def __init__(self, ufunc: np.ufunc) -> None:
        self._ufunc = ufunc

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        return call_ufunc(self._ufunc, "__call__", *args, **kwargs)

    def __getattr__(self, name: str) -> Any:
        if name in _UFUNC_METHODS:
            return partial(self._method, name)
        return getattr(self._ufunc, name)

    def _method(self, name: str, first: Any, *args: Any, **kwargs: Any) -> Any:
        if name in ("reduce", "accumulate"):
            kwargs.update(zip(("axis", "dtype", "out", "keepdims"), args, strict=False))
            args = ()
        return call_ufunc(self._ufunc, name, first, *args, **kwargs)


class _Concatenator:
    """np.r_ or np.c_."""

    def __init__(self, original: Any) -> None:
        self._original = original

    def __getitem__(self, key: Any) -> Any:
        return lift(self._original[unwrapped(key)])


class _Random:
    """A random generator or function. Tracing would freeze one draw into every step."""

    def __call__(self, *args: Any, **kwargs: Any) -> NoReturn:
        raise refuse(
            "random numbers would be drawn once and reused at every step. "
            "Draw them beforehand and pass them in as an input"
        )

    def __getattr__(self, name: str) -> _Random:
        return self


def _generator(factory: Callable[..., Any], seed: Any = None) -> Any:
    # Seeded inside the function, it gives the same numbers on every call: they are constants.
    return _Random() if seed is None else factory(seed)


def vectorize(pyfunc: Callable[..., Any], otypes: Any = None) -> Callable[..., Any]:
    return lambda *args, **kwargs: elementwise(partial(pyfunc, **kwargs), *args)


def _fromiter(iter: Any, dtype: Any, count: int = -1) -> Any:
    items = list(iter)
    return call_function(np.array, items if count < 0 else items[:count], dtype)


def _extremum(builtin: Callable[..., Any], ufunc: np.ufunc) -> Callable[..., Any]:
    def function(*args: Any, **kwargs: Any) -> Any:
        items = list(args[0]) if len(args) == 1 else args
        traced = any(type(item) is Symbol for item in items)
        if traced and kwargs.get("key") is None and all(isinstance(v, REAL) for v in items):
            return reduce(ufunc, items)
        return builtin(items, **kwargs)

    return function


def _isinstance(value: Any, classes: Any) -> bool:
    return isinstance(value, classes) or (
        type(value) is Symbol and isinstance(np.float64(0), classes)
    )


BUILTINS: dict[str, Any] = {
    "min": _extremum(min, np.minimum),
    "max": _extremum(max, np.maximum),
    "isinstance": _isinstance,
}

_SPECIAL = {
    id(min): BUILTINS["min"],
    id(max): BUILTINS["max"],
    id(np.r_): _Concatenator(np.r_),
    id(np.c_): _Concatenator(np.c_),
    id(np.vectorize): vectorize,
    id(np.fromiter): _fromiter,
}


def _module_of(value: Any) -> str:
    return str(getattr(value, "__module__", None) or "")


def _is_random(value: Any) -> bool:
    module = _module_of(type(value))
    return module == "random" or module.startswith("numpy.random")


def standin(value: Any) -> Any:
    """The replacement for a library object, or the object itself if it needs none."""
    if id(value) in _SPECIAL:
        return _SPECIAL[id(value)]
    if isinstance(value, np.ufunc):
        return _Ufunc(value)
    if _is_random(value):
        return _Random()
    if not inspect.isroutine(value):
        return value
    if _is_random(getattr(value, "__self__", None)):
        return _Random()
    module = _module_of(value)
    if module.startswith("numpy.random"):
        return partial(_generator, value) if value.__name__ == "default_rng" else _Random()
    if module.partition(".")[0] in ("numpy", "scipy"):
        return partial(call_function, value)
    return value
