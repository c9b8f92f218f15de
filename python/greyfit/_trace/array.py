"""Arrays of symbols, and conversions between them, plain arrays and nodes."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from greyfit._base.errors import TraceError
from greyfit._trace.graph import Graph
from greyfit._trace.paths import refuse
from greyfit._trace.symbol import (
    INDEXING,
    REAL,
    Symbol,
    apply,
    forwarding,
    is_condition,
    node_of,
    select,
)

Objects = NDArray[Any]

_ELEMENTS = frozenset((Symbol, float, bool))


class SymbolArray(np.ndarray[Any, np.dtype[Any]]):
    """An object array of symbols and plain floats that behaves like a float array.

    `dispatch.py` connects it to NumPy's ufuncs and functions.
    """

    __array_priority__ = 100.0

    def __getitem__(self, key: Any) -> Any:
        item = super().__getitem__(key if type(key) is int else _plain_key(key))
        # A Python float would raise on 1 / 0 and turn complex on (-1) ** 0.5.
        return np.float64(item) if type(item) is float else item

    def __setitem__(self, key: Any, value: Any) -> None:
        target, values = self.view(np.ndarray), objects(value)
        if values.size == 1 and _is_traced_mask(key):
            mask = objects(key)
            if mask.shape != self.shape[: mask.ndim]:
                raise IndexError(f"a mask of shape {mask.shape} for an array of shape {self.shape}")
            mask = mask.reshape(mask.shape + (1,) * (self.ndim - mask.ndim))
            target[...] = objects(elementwise(select, mask, values.item(), target))
            return
        key = _plain_key(key)
        if values.size == 1:
            target[key] = values.item()
        elif isinstance(target[key], np.ndarray):
            target[key] = values
        else:  # an object array would store the whole sequence as one element
            raise ValueError(f"setting an array element with a sequence of {values.size} values")

    def __repr__(self) -> str:
        return f"SymbolArray({self.tolist()})"

    __str__ = __repr__

    def astype(self, dtype: Any, *args: Any, **options: Any) -> Any:
        if not holds_symbols(self):
            return lift(concrete(self).astype(dtype))
        kind = np.dtype(dtype).kind
        if kind not in _CASTS:
            raise refuse(f"traced values are real numbers, and cannot become {np.dtype(dtype)}")
        cast = _CASTS[kind]
        return lift(objects(elementwise(lambda v: v if is_condition(v) else cast(v), self)))

    def clip(self, min: Any = None, max: Any = None, out: Any = None, **options: Any) -> Any:
        return np.clip(self, min, max, out=out)


_CASTS: dict[str, Callable[[Any], Any]] = {
    "f": lambda value: value,
    "O": lambda value: value,
    "i": np.trunc,
    "u": np.trunc,
    "b": lambda value: apply("ne", value, 0.0) if type(value) is Symbol else bool(value),
}

# These methods of ndarray bypass the protocols, or assume a numeric dtype.
for _name in ("dot", "mean", "var", "std", "round", "any", "all"):
    setattr(SymbolArray, _name, forwarding(getattr(np, _name)))


def _is_traced_mask(key: Any) -> bool:
    return type(key) is not tuple and holds_symbols(key) and all(map(is_condition, _flat(key)))


def _plain_key(key: Any) -> Any:
    if type(key) is tuple:
        return tuple(map(_plain_key, key))
    if not holds_symbols(key):
        return concrete(key)
    if not _is_traced_mask(key):
        raise refuse(INDEXING)
    # The shape of the result depends on the mask, so each of its entries is a branch.
    return objects(key).astype(bool)


def _flat(value: Any) -> list[Any]:
    items: list[Any] = objects(value).ravel().tolist()
    return items


def _element(value: Any) -> Any:
    if type(value) in _ELEMENTS:
        return value
    if isinstance(value, REAL):
        return bool(value) if isinstance(value, np.bool_) else float(value)
    if isinstance(value, np.ndarray) and value.size == 1:
        return _element(value.item())
    raise refuse(_not_a_number(value))


def _not_a_number(value: Any) -> str:
    if isinstance(value, complex | np.complexfloating):
        return "complex numbers cannot be traced. Keep the real and imaginary parts separately"
    found = "None" if value is None else f"the {type(value).__name__} {value!r:.60}"
    return f"expected real numbers, but got {found}"


def objects(value: Any) -> Objects:
    """`value` as a plain object array of symbols, floats and bools; a view where possible."""
    array = np.asarray(value)
    if array.dtype.kind in "fiu":
        return array.astype(float, copy=False).astype(object)
    items = array.ravel().tolist()
    if array.dtype == object and _ELEMENTS.issuperset(map(type, items)):
        return array
    return from_items([_element(item) for item in items], array.shape)


def from_items(items: list[Any], shape: tuple[int, ...]) -> Objects:
    return np.fromiter(items, dtype=object, count=len(items)).reshape(shape)


def elementwise(function: Callable[..., Any], *operands: Any) -> Any:
    """Broadcast a function of scalars."""
    return lift(np.frompyfunc(function, len(operands), 1)(*map(objects, operands)))


def holds_symbols(value: Any) -> bool:
    if type(value) is Symbol:
        return True
    if isinstance(value, np.ndarray):
        if value.dtype != object:
            return False
        value = value.ravel().tolist()
    if isinstance(value, list | tuple):
        types = set(map(type, value))
        return Symbol in types or (not types <= _ELEMENTS and any(map(holds_symbols, value)))
    return False


def concrete(value: Any) -> Any:
    """`value`, which holds no symbols, with numeric arrays in place of its SymbolArrays."""
    if isinstance(value, SymbolArray):
        array = np.asarray(value)
        is_mask = array.size > 0 and all(type(item) is bool for item in array.flat)
        return array.astype(bool if is_mask else float)
    if type(value) in (list, tuple):
        return type(value)(map(concrete, value))
    return value


def lift(value: Any) -> Any:
    """A result from NumPy, with its float arrays made able to hold symbols."""
    if type(value) is np.ndarray:
        if value.dtype.kind in "fO":
            return value.astype(object, copy=False).view(SymbolArray)
    elif type(value) in (list, tuple):
        return type(value)(map(lift, value))
    elif type(value) is float:
        return np.float64(value)
    return value


def store(out: Any, result: Any) -> Any:
    """Honour an `out` argument."""
    if isinstance(out, SymbolArray) or out.dtype == object:
        out.view(SymbolArray)[...] = result
    elif holds_symbols(result):
        raise refuse(
            f"a plain {out.dtype} array cannot take traced values in place. Write `a = a + b` "
            "for `a += b`, or create the array inside the function with np.zeros or np.array"
        )
    else:
        np.copyto(out, concrete(result))
    return out


def as_symbols(graph: Graph, nodes: Iterable[int]) -> SymbolArray:
    symbols = [Symbol(graph, node) for node in nodes]
    return from_items(symbols, (len(symbols),)).view(SymbolArray)


def new_inputs(graph: Graph, n: int) -> SymbolArray:
    return as_symbols(graph, [graph.new_input() for _ in range(n)])


def as_nodes(graph: Graph, values: Any) -> list[int]:
    """The nodes of a scalar or of any nest of sequences and arrays, in row-major order."""
    if type(values) is Symbol or isinstance(values, REAL):
        return [node_of(graph, values)]
    if isinstance(values, np.ndarray):
        values = np.asarray(values).ravel().tolist()
    elif not isinstance(values, list | tuple | range | Iterator):
        advice = ". Is a `return` or an `else` missing?" if values is None else ""
        raise TraceError(_not_a_number(values) + advice)
    return [node for value in values for node in as_nodes(graph, value)]
