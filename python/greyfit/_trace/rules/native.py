"""Python's own numbers: the `math` module, `float` and `int`, and a few other built-ins."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial, reduce
from typing import Any

import numpy as np

from greyfit._trace.array import SymbolArray, as_array, holds_symbols
from greyfit._trace.paths import refuse
from greyfit._trace.raising import raise_if_guarded
from greyfit._trace.rules.scalars import RULES
from greyfit._trace.rules.tables import searchsorted
from greyfit._trace.symbol import (
    REAL,
    SHOWN,
    Symbol,
    is_condition,
    is_native_number,
    is_whole_number,
    node_of,
)

_RENAMED = {"pow": "power", "fabs": "absolute"}
# Where Python raises a ValueError, although the result would be infinite and not NaN.
_POLES = ("log", "log2", "log10", "log1p", "atanh")
_MAY_OVERFLOW = ("exp", "exp2", "expm1", "sinh", "cosh", "pow")
_TOTAL = "fabs floor ceil trunc atan atan2 tanh asinh erf erfc hypot copysign cbrt degrees radians"
_INT_OR_FLOAT = (
    "a traced whole number may be an int or a float, so this test of its type has no answer. "
    "Leave the test out"
)


def _number(value: Any) -> Any:
    return as_array(value).item() if isinstance(value, SymbolArray | np.ndarray) else value


def _native(value: Any, is_bool: bool = False) -> Any:
    return Symbol(value.graph, value.node, is_bool, True) if type(value) is Symbol else value


def _isclose(a: Any, b: Any, *, rel_tol: float = 1e-9, abs_tol: float = 0.0) -> Any:
    return abs(a - b) <= np.maximum(rel_tol * np.maximum(abs(a), abs(b)), abs_tol)


def _hypot(*sides: Any) -> Any:
    return reduce(np.hypot, sides[1:], abs(sides[0]))


_COMPOSED: dict[str, Callable[..., Any]] = {
    "fsum": sum,
    "prod": math.prod,
    "isclose": _isclose,
    "hypot": _hypot,
    "dist": lambda p, q: _hypot(*(a - b for a, b in zip(p, q, strict=True))),
    "remainder": lambda a, b: a - b * np.rint(a / b),
    "modf": lambda x: (x - np.trunc(x), np.trunc(x)),
    "ldexp": lambda x, power: x * 2.0**power,
    "sumprod": lambda p, q: sum(a * b for a, b in zip(p, q, strict=True)),
}


def math_function(name: str, /, *args: Any, **kwargs: Any) -> Any:
    if name in ("fsum", "prod"):
        args = (list(args[0]), *args[1:])
    if not holds_symbols(args):
        return getattr(math, name)(*args, **kwargs)
    if name == "log" and len(args) == 2:
        return math_function(name, args[0]) / math_function(name, args[1])
    if name in _COMPOSED:
        return _native(_COMPOSED[name](*args, **kwargs), name == "isclose")
    rule = RULES.get(_RENAMED.get(name, name)) or RULES.get(name.replace("a", "arc", 1))
    if rule is None:
        raise refuse(
            f"math.{name} is not supported on traced values. Tabulate it beforehand, and use "
            "np.interp or a spline"
        )
    numbers = [_number(arg) for arg in args]
    graph = next(number.graph for number in numbers if type(number) is Symbol)
    result = rule(*[Symbol(graph, node_of(graph, number)) for number in numbers])
    if not result.is_bool and name not in _TOTAL.split():
        # By equality, which unlike an inequality is no switch for error control.
        is_infinite: Callable[[], Any] = lambda: result == math.inf * np.sign(result)  # noqa: E731
        raise_if_guarded(lambda: result != result, ValueError("math domain error"))
        if name in _POLES:
            raise_if_guarded(is_infinite, ValueError("math domain error"))
        elif name in _MAY_OVERFLOW:
            raise_if_guarded(is_infinite, OverflowError("math range error"))
    return _native(result, result.is_bool)


def bisect(
    side: str, original: Callable[..., int], /, a: Any, x: Any, *rest: Any, **more: Any
) -> Any:
    if rest or more or not holds_symbols((a, x)):
        return original(a, x, *rest, **more)
    return _native(searchsorted(a, x, side))


class _Type(type):
    """Stands for the type `original`, but converts traced values too."""

    original: type
    convert: Callable[[Any], Any]

    def __call__(cls, *args: Any, **kwargs: Any) -> Any:
        if len(args) == 1 and not kwargs and (cls.original is type or holds_symbols(args[0])):
            return cls.convert(args[0])
        if args and isinstance(args[0], str) and SHOWN in args[0]:
            raise refuse("a traced value cannot be read back from text. Use round(value, digits)")
        return cls.original(*args, **kwargs)

    def __instancecheck__(cls, value: Any) -> bool:
        return is_instance(value, cls.original)

    def __subclasscheck__(cls, other: type) -> bool:
        return issubclass(getattr(other, "original", other), cls.original)

    def __eq__(cls, other: object) -> bool:
        return other is cls or other is cls.original

    def __hash__(cls) -> int:
        return hash(cls.original)

    def __getattr__(cls, name: str) -> Any:
        is_dtype = name in ("dtype", "__numpy_dtype__")
        return np.dtype(cls.original) if is_dtype else getattr(cls.original, name)


def _type(original: type, convert: Callable[[Any], Any]) -> type:
    return _Type(original.__name__, (), {"original": original, "convert": staticmethod(convert)})


def _as_int(value: Any) -> Any:
    number = _number(value)
    return _native(number if is_whole_number(number) else np.trunc(number))


def _numpy_type(kind: type) -> type:
    return _type(kind, lambda value: as_array(value).astype(kind)[()])


def _plain_types(value: Any) -> list[type]:
    """Those that `value` might have on numbers."""
    if type(value) is not Symbol:
        kind = value.kind if isinstance(value, Standin) else type(value)
        return [np.ndarray if kind is SymbolArray else kind]
    if value.is_bool:
        return [bool if value.is_native else np.bool_]
    kinds: list[type] = [float, int] if value.is_native else [np.float64, np.int64]
    return kinds if is_whole_number(value) else kinds[:1]


def _type_of(value: Any) -> type:
    kind, *others = _plain_types(value)
    if others:
        raise refuse(_INT_OR_FLOAT)
    return TYPES.get(kind, kind)


class Standin:
    """Passes on to `original` whatever it does not do itself."""

    # What of the user's it leads to.
    reaches: tuple[Any, ...] = ()

    def __init__(self, original: Any) -> None:
        self.original, self.kind = original, type(original)

    def __getattr__(self, name: str) -> Any:
        return getattr(vars(self)["original"], name)

    def __eq__(self, other: object) -> bool:
        return other is self.original or getattr(other, "original", None) is self.original

    def __hash__(self) -> int:
        return id(self.original) if type(self.original).__hash__ is None else hash(self.original)


def is_instance(value: Any, classes: Any) -> bool:
    if type(value) not in (Symbol, SymbolArray) and not isinstance(value, Standin):
        return isinstance(value, classes)
    # Users pass either kind of float for a parameter or the time.
    answers = {issubclass(np.float64 if k is float else k, classes) for k in _plain_types(value)}
    if len(answers) > 1:
        raise refuse(_INT_OR_FLOAT)
    return answers.pop()


def is_identical(a: Any, b: Any) -> Any:
    """`a is b`, for rewritten code, in which a merged flag stands for True or False."""
    are_flags = all(_plain_types(side) == [bool] for side in (a, b))
    return a == b if are_flags else a is b


def formatted(template: str, values: Any) -> str:
    """`template % values`, so that a message left in from debugging does no harm."""
    is_traced = holds_symbols(list(values.values()) if isinstance(values, dict) else values)
    return f"{SHOWN}s> {template}" if is_traced else template % values


def decided(value: Any) -> Any:
    """The subject of a `match`, whose `case True` goes by identity."""
    return bool(value) if _plain_types(value) == [bool] else value


def _extremum(builtin: Callable[..., Any], ufunc: np.ufunc, /, *args: Any, **kwargs: Any) -> Any:
    items = list(args[0]) if len(args) == 1 else args
    traced = any(type(item) is Symbol for item in items)
    if traced and kwargs.get("key") is None and all(isinstance(v, REAL) for v in items):
        result = reduce(ufunc, items)
        is_bool, is_native = all(map(is_condition, items)), all(map(is_native_number, items))
        return Symbol(result.graph, result.node, is_bool, is_native)
    return builtin(items, **kwargs)


# By the type that each stands for.
TYPES: dict[type, type] = {
    float: _type(float, lambda value: _native(_number(value))),
    int: _type(int, _as_int),
    **{kind: _numpy_type(kind) for kind in (np.float64, np.int64, np.int32)},
}

BUILTINS: dict[str, Any] = {
    "min": partial(_extremum, min, np.minimum),
    "max": partial(_extremum, max, np.maximum),
    "isinstance": is_instance,
    "float": TYPES[float],
    "int": TYPES[int],
    "type": _type(type, _type_of),
}
