"""Route a call of a NumPy or SciPy function according to what its arguments hold."""

from __future__ import annotations

import itertools
from collections.abc import Callable
from typing import Any

import numpy as np

from greyfit._trace.array import (
    SymbolArray,
    as_array,
    common_graph,
    concrete,
    holds_symbols,
    lift,
    objects,
    stays_whole,
)
from greyfit._trace.broadcast import graph_of, store
from greyfit._trace.paths import ACTIVE, refuse
from greyfit._trace.raising import unswallowed
from greyfit._trace.rules import indexing, masks, stencils
from greyfit._trace.rules.functions import FUNCTIONS, astype
from greyfit._trace.rules.masks import is_waiting
from greyfit._trace.rules.scipy import SCIPY_FUNCTIONS, SCIPY_WITH_ORIGINAL
from greyfit._trace.rules.ufuncs import call_ufunc, unsupported
from greyfit._trace.symbol import INDEXING, Symbol, forwarding


def _named(names: str) -> set[Any]:
    return {vars(np)[name] for name in names.split() if name in vars(np)}


_CONVERSIONS = _named("asarray asanyarray ascontiguousarray asfarray")
# Their arrays are made to be filled in, so those of truth values take traced ones too.
_BLANK = _named("zeros ones full zeros_like ones_like full_like")
_IN_PLACE = _named("put putmask place copyto fill_diagonal")

# These only move elements, so they run on the codes. The list is explicit because any arithmetic
# would spoil a code.
_MOVING = _named(
    "reshape ravel transpose swapaxes moveaxis squeeze expand_dims atleast_1d atleast_2d "
    "atleast_3d flip fliplr flipud split array_split hsplit vsplit fill_diagonal put shape ndim "
    "size result_type iterable iscomplexobj isrealobj concatenate stack hstack vstack dstack "
    "column_stack append insert delete block roll rot90 tile repeat resize broadcast_to "
    "broadcast_arrays meshgrid diag diagflat diagonal tril triu"
) | {np.lib.stride_tricks.sliding_window_view}
_PLACED = _named("roll tile repeat delete insert put split array_split reshape resize pad diag")
_ELEMENT_ARGUMENTS = ("a", "A", "arr", "ary", "array", "v", "values", "constant_values")
_MOVING_PADS = ("constant", "edge", "wrap", "reflect", "symmetric")

# These use Python's operators on the elements, so NumPy's own code serves for objects. Many other
# functions accept objects too, and then compute something else. Large arrays take the rule.
_GENERIC: dict[Any, Callable[..., Any] | None] = {
    **dict.fromkeys(_named("pad trace ediff1d kron") | {np.linalg.multi_dot}),
    **dict.fromkeys(_named("trapz trapezoid"), stencils.trapezoid),
    np.einsum: stencils.einsum,
    np.convolve: stencils.convolve,
    np.correlate: stencils.correlate,
    np.tensordot: stencils.tensordot,
    np.inner: lambda a, b: stencils.tensordot(a, b, (-1, -1) if np.ndim(a) * np.ndim(b) else 0),
}


def public_name(function: Any) -> str:
    parts = itertools.takewhile(lambda part: part[0] != "_", function.__module__.split("."))
    module = ".".join(parts)
    return f"{module}.{function.__name__}"


def _only_moves(function: Any, args: tuple[Any, ...], kwargs: dict[str, Any]) -> bool:
    if function is np.pad:
        mode = args[2] if len(args) > 2 else kwargs.get("mode", "constant")
        return mode in _MOVING_PADS and "reflect_type" not in kwargs
    return function in _MOVING


def _placing(function: Any, args: tuple[Any, ...], kwargs: dict[str, Any]) -> list[Any]:
    """The arguments that say where elements go."""
    named = [value for name, value in kwargs.items() if name not in _ELEMENT_ARGUMENTS]
    return [*args[1:2], *named] if function in _PLACED else []


def _shares(copy: Any = True, ndmin: int = 0, **options: Any) -> bool:
    return not copy and not ndmin


def call_function(function: Any, /, *args: Any, **kwargs: Any) -> Any:
    out = kwargs.pop("out", None)
    if out is not None:
        return store(out, call_function(function, *args, **kwargs))
    if function in (np.sum, np.mean) and not kwargs and len(args) == 1 and is_waiting(args[0]):
        return masks.reduced(function, args[0])
    if args and (function in _CONVERSIONS or (function is np.array and _shares(**kwargs))):
        dtype = args[1] if len(args) > 1 else kwargs.get("dtype")
        if type(args[0]) is SymbolArray and (dtype is None or np.dtype(dtype) == args[0].dtype):
            return args[0]
        return call_function(np.array, args[0], dtype)
    if not holds_symbols((*args, *kwargs.values())):
        # Leftover memory would make one run differ from the next.
        function = {np.empty: np.zeros, np.empty_like: np.zeros_like}.get(function, function)
        plain = concrete(args)
        result = function(*plain, **{k: concrete(v) for k, v in kwargs.items()})
        if function in _IN_PLACE and type(args[0]) is SymbolArray and args[0].is_mask:
            args[0][...] = plain[0]
        is_flags = function in _BLANK and result.dtype == bool and ACTIVE.get() is not None
        return as_array(result) if is_flags else lift(result)
    with unswallowed(function.__name__):
        return _traced(function, args, kwargs)


def _traced(function: Any, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
    if "dtype" in kwargs and function not in FUNCTIONS and np.dtype(kwargs["dtype"]).kind == "f":
        del kwargs["dtype"]
    if _only_moves(function, args, kwargs):
        if holds_symbols(_placing(function, args, kwargs)):
            raise refuse(INDEXING)
        return on_codes(function, *args, **kwargs)
    if rule := FUNCTIONS.get(function) or SCIPY_FUNCTIONS.get(public_name(function)):
        return rule(*args, **kwargs)
    if taking := SCIPY_WITH_ORIGINAL.get(public_name(function)):
        return taking(function, *args, **kwargs)
    if function not in _GENERIC:
        raise unsupported(public_name(function).replace("numpy", "np"))
    arrays = [as_array(arg) for arg in args if type(arg) is SymbolArray]
    graph, rule = graph_of(*arrays), _GENERIC[function]
    if rule and graph and stays_whole(graph, max(array.size for array in arrays), *arrays):
        result = rule(*args, **kwargs)
        if result is not NotImplemented:
            return result
    return lift(function(*_unwrapped(args), **{k: _unwrapped(v) for k, v in kwargs.items()}))


def _unwrapped(value: Any) -> Any:
    """`value` with plain object arrays in it, which NumPy does not hand back to us."""
    if type(value) in (Symbol, SymbolArray):
        return objects(value) if holds_symbols(value) else concrete(value)
    return type(value)(map(_unwrapped, value)) if type(value) in (list, tuple) else value


def on_codes(function: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Any:
    """For a function that only moves elements about."""
    arrays: list[SymbolArray] = []

    def encoded(value: Any) -> Any:
        if type(value) in (list, tuple):
            return type(value)(map(encoded, value))
        if type(value) is slice and holds_symbols((value.start, value.stop, value.step)):
            raise unsupported("a slice")
        if type(value) is SymbolArray or holds_symbols(value):
            arrays.append(as_array(value))
            return arrays[-1].codes
        return value

    def decoded(value: Any) -> Any:
        if type(value) in (list, tuple):
            return type(value)(map(decoded, value))
        if not isinstance(value, np.ndarray | np.float64):
            return value
        if value.dtype != float:
            raise refuse("traced values need an array of floats, as from np.zeros(n)")
        return SymbolArray(np.asarray(value), common_graph(arrays), is_mask).like(value)

    if function in (np.put, np.fill_diagonal) and type(args[0]) is not SymbolArray:
        store(args[0], args)
    if function is np.insert:
        args = (as_array(args[0]), *args[1:])
    result = function(*encoded(args), **{k: encoded(v) for k, v in kwargs.items()})
    is_mask = bool(arrays) and all(array.is_mask for array in arrays)
    if is_mask:  # joined with plain numbers, truth values become numbers
        sample = function(*_as_false(args), **{k: _as_false(v) for k, v in kwargs.items()})
        parts = sample if type(sample) in (list, tuple) else [sample]
        is_mask = all(getattr(part, "dtype", None) == np.dtype(bool) for part in parts)
    return decoded(result)


def _as_false(value: Any) -> Any:
    if type(value) in (list, tuple):
        return type(value)(map(_as_false, value))
    is_traced = type(value) is SymbolArray or holds_symbols(value)
    return np.zeros(as_array(value).shape, bool) if is_traced else value


def _array_ufunc(self: Any, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
    return call_ufunc(ufunc, method, *inputs, **options)


def _array_function(self: Any, function: Any, types: Any, args: Any, kwargs: Any) -> Any:
    return call_function(function, *args, **kwargs)


def _moving_method(name: str) -> Callable[..., Any]:
    return lambda self, *args, **kwargs: self.like(getattr(self.codes, name)(*args, **kwargs))


def _other_attribute(self: SymbolArray, name: str) -> Any:
    """Those of a plain array."""
    if name == "codes":
        return masks.resolve(self)
    if name.startswith("_") or not hasattr(np.ndarray, name):
        raise AttributeError(f"an array has no attribute {name!r}")
    if holds_symbols(self) and name not in ("flags", "strides", "itemsize", "nbytes"):
        raise unsupported(f"an array's .{name}")
    return getattr(concrete(self), name)


def _times_from_the_right(self: SymbolArray, other: Any) -> Any:
    return other * objects(self) if isinstance(other, np.matrix) else np.multiply(other, self)


class _Flat:
    """Unlike `ravel`, it writes through to an array of any layout."""

    def __init__(self, array: SymbolArray) -> None:
        self._array = array

    def __len__(self) -> int:
        return self._array.size

    def __iter__(self) -> Any:
        return iter(self._array.ravel())

    def __getitem__(self, key: Any) -> Any:
        return self._array.flatten()[key]

    def __setitem__(self, key: Any, value: Any) -> None:
        flat = self._array.flatten()
        flat[key] = value
        self._array[...] = flat.reshape(self._array.shape)


def _sort_in_place(self: SymbolArray, axis: int = -1) -> None:
    self[...] = call_function(np.sort, self, axis)


# The methods and NumPy's protocols are attached here, since their rules are written in terms of
# these types.
_FORWARDED = (
    "sum prod mean var std min max any all cumsum cumprod dot round trace argmax argmin take "
    "repeat searchsorted conj conjugate clip"
)
_ARRAY_MEMBERS: dict[str, Any] = {
    **{name: forwarding(getattr(np, name)) for name in _FORWARDED.split()},
    **{
        n: _moving_method(n)
        for n in ["reshape", "ravel", "flatten", "transpose", "swapaxes", "squeeze", "diagonal"]
    },
    "T": property(_moving_method("transpose")),
    "flat": property(_Flat, lambda self, value: _Flat(self).__setitem__(..., value)),
    "real": property(lambda self: self),
    "imag": property(np.zeros_like),
    "astype": astype,
    "clip": lambda self, min=None, max=None, out=None: np.clip(self, min, max, out=out),
    "fill": lambda self, value: indexing.put(self, ..., value),
    "sort": _sort_in_place,
    "view": lambda self, *kind: _other_attribute(self, "view")(*kind) if kind else self[...],
    "__getitem__": indexing.get,
    "__setitem__": indexing.put,
    "__getattr__": _other_attribute,
    "__rmul__": _times_from_the_right,
}
for _name, _member in _ARRAY_MEMBERS.items():
    setattr(SymbolArray, _name, _member)
_TRACED_TYPES: tuple[Any, ...] = (Symbol, SymbolArray)
for _traced_type in _TRACED_TYPES:
    _traced_type.__array_ufunc__ = _array_ufunc
    _traced_type.__array_function__ = _array_function
