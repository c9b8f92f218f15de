"""Route a call of a NumPy or SciPy function according to what its arguments hold."""

from __future__ import annotations

from typing import Any

import numpy as np

from greyfit._trace.array import SymbolArray, concrete, holds_symbols, lift, objects, store
from greyfit._trace.functions import FUNCTIONS
from greyfit._trace.symbol import Symbol
from greyfit._trace.ufuncs import call_ufunc, unsupported


def _named(names: str) -> set[Any]:
    return {vars(np)[name] for name in names.split() if name in vars(np)}


_CONVERSIONS = _named("asarray asanyarray ascontiguousarray asfarray")

# These return views or write in place, so even an array of plain floats must not be copied.
_ALIASING = _named(
    "reshape ravel transpose swapaxes moveaxis squeeze expand_dims atleast_1d atleast_2d "
    "atleast_3d flip fliplr flipud split array_split hsplit vsplit fill_diagonal copyto put"
)

# These only move elements or use Python's operators on them, so NumPy's own code serves.
# The list is explicit because many other functions accept objects and then compute something else.
_GENERIC = _named(
    "shape ndim size result_type iterable iscomplexobj isrealobj concatenate stack hstack "
    "vstack dstack column_stack append insert delete block roll tile repeat take pad broadcast_to "
    "broadcast_arrays meshgrid diag diagflat diagonal trace tril triu diff ediff1d outer "
    "inner kron tensordot einsum convolve trapz trapezoid argmax argmin"
) | {np.linalg.multi_dot}


def call_function(function: Any, /, *args: Any, **kwargs: Any) -> Any:
    out = kwargs.pop("out", None)
    if out is not None:
        return store(out, call_function(function, *args, **kwargs))
    if function in _CONVERSIONS and args:
        dtype = args[1] if len(args) > 1 else kwargs.get("dtype")
        if isinstance(args[0], SymbolArray) and (dtype is None or np.dtype(dtype).kind in "fO"):
            return args[0]
        return call_function(np.array, args[0], dtype)
    if function in _ALIASING:
        return _on_objects(function, args, kwargs)
    if not holds_symbols((*args, *kwargs.values())):
        # Leftover memory would make one run differ from the next.
        function = {np.empty: np.zeros, np.empty_like: np.zeros_like}.get(function, function)
        return lift(function(*concrete(args), **{k: concrete(v) for k, v in kwargs.items()}))
    if function in FUNCTIONS:
        return FUNCTIONS[function](*args, **kwargs)
    if function in _GENERIC:
        if "dtype" in kwargs and np.dtype(kwargs["dtype"]).kind == "f":
            del kwargs["dtype"]
        return _on_objects(function, args, kwargs)
    module = ".".join(part for part in function.__module__.split(".") if part[0] != "_")
    raise unsupported(f"{module.replace('numpy', 'np')}.{function.__name__}")


def _on_objects(function: Any, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
    return lift(function(*unwrapped(args), **{k: unwrapped(v) for k, v in kwargs.items()}))


def unwrapped(value: Any) -> Any:
    """`value` with plain object arrays in it, which NumPy does not hand back to us."""
    if type(value) is Symbol:
        return objects(value)
    if isinstance(value, SymbolArray):
        return value.view(np.ndarray)
    if type(value) in (list, tuple):
        return type(value)(map(unwrapped, value))
    return value


def _array_ufunc(self: Any, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
    return call_ufunc(ufunc, method, *inputs, **options)


def _array_function(self: Any, function: Any, types: Any, args: Any, kwargs: Any) -> Any:
    return call_function(function, *args, **kwargs)


# NumPy's two protocols are attached here, since their rules are written in terms of these types.
_TRACED_TYPES: tuple[Any, ...] = (Symbol, SymbolArray)
for _traced_type in _TRACED_TYPES:
    _traced_type.__array_ufunc__ = _array_ufunc
    _traced_type.__array_function__ = _array_function
