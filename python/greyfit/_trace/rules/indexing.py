"""Reading and writing elements, also where the index or the mask is traced."""

from __future__ import annotations

import math
from collections import deque
from typing import Any

import numpy as np

from greyfit._trace.array import (
    SymbolArray,
    as_array,
    as_whole,
    common_graph,
    concrete,
    holds_symbols,
    objects,
)
from greyfit._trace.broadcast import where
from greyfit._trace.paths import ACTIVE, FEW_ELEMENTS, refuse
from greyfit._trace.raising import modelled, raise_if_guarded
from greyfit._trace.rules import masks
from greyfit._trace.rules.tables import look_up
from greyfit._trace.slots import MAX_KEPT
from greyfit._trace.symbol import INDEXING, REAL, Symbol, is_native_number, is_whole_number, select

_NO_KEY = object()
_HASHED = (dict, set, frozenset)
_CONTAINERS = (list, tuple, range, deque, np.ndarray, *_HASHED)
_TOO_LARGE = (
    f"an array from outside the function with more than {MAX_KEPT:,} elements is too large to be "
    "changed and put back. Make it within the function"
)
_FROZEN = (
    "this array is one of two that an earlier branch chose between, so it cannot be changed in "
    "place. Change a copy of it, or choose with np.where"
)


def _is_traced_mask(key: Any) -> bool:
    return type(key) is not tuple and holds_symbols(key) and as_array(key).is_mask


def _entries(key: Any) -> list[Any]:
    """A mask's entries are branches, since the shape of the result depends on them."""
    entries = key if type(key) is tuple else (key,)
    return [objects(e).astype(bool) if _is_traced_mask(e) else e for e in entries]


def _whole_numbers(index: Any) -> Any:
    index = as_array(index)
    if not is_whole_number(as_whole(index.graph, index)):
        raise refuse("a traced value that is used as an index must be whole. Write int(value)")
    return index[()]


def _flat_index(shape: tuple[int, ...], entries: list[Any]) -> Any:
    """Where in row-major order the elements are that a traced key names; -1 if out of range."""
    traced = [holds_symbols(entry) for entry in entries]
    zeros = [
        np.zeros(np.shape(e), int) if t else concrete(e)
        for e, t in zip(entries, traced, strict=True)
    ]
    flat = np.arange(math.prod(shape)).reshape(shape)[tuple(zeros)]
    is_advanced = [not isinstance(e, slice) and e is not None and e is not ... for e in zeros]
    advanced = [entry for entry, yes in zip(zeros, is_advanced, strict=True) if yes]
    if any(np.asarray(entry).dtype == bool for entry in advanced):
        raise refuse(INDEXING)
    used = sum(entry is not None and entry is not ... for entry in zeros)
    spans = [len(shape) - used if entry is ... else int(entry is not None) for entry in zeros]
    # NumPy puts the axes of the indices where they stand if they are neighbours, and else first.
    first, depth = is_advanced.index(True), max(map(np.ndim, advanced))
    are_neighbours = all(is_advanced[first : first + len(advanced)])
    before = sum(spans[:first]) + sum(e is None for e in zeros[:first]) if are_neighbours else 0
    is_outside: Any = False
    for place in (place for place, is_traced in enumerate(traced) if is_traced):
        axis, index = sum(spans[:place]), _whole_numbers(entries[place])
        if np.ndim(index):
            index = index[(..., *[None] * (np.ndim(flat) - before - depth))]
        is_outside = (index < -shape[axis]) | (index >= shape[axis]) | (index != index) | is_outside
        flat = flat + where(index < 0, index + shape[axis], index) * math.prod(shape[axis + 1 :])
    raise_if_guarded(lambda: is_outside, IndexError("index is out of bounds"))
    return where(is_outside, -1.0, flat)


def get(array: SymbolArray, key: Any) -> Any:
    if type(key) is int or type(key) is slice:
        return array.like(array.codes[key])
    if _is_traced_mask(key) and np.shape(key) == array.shape and array.size > FEW_ELEMENTS:
        return masks.waiting(array, as_array(key))
    entries = _entries(key)
    if not holds_symbols(entries):
        return array.like(array.codes[concrete(tuple(entries))])
    table = array.like(np.append(array.codes, math.nan))
    found = as_array(look_up(table, _flat_index(array.shape, entries)))
    return SymbolArray(found.codes, found.graph, array.is_mask)[()]


def put(array: SymbolArray, key: Any, value: Any) -> None:
    if masks.is_waiting(value) and _is_traced_mask(key) and np.shape(key) == array.shape:
        whole = masks.under(as_array(key), value)
        key, value = (key, value) if whole is None else (..., where(key, whole, array))
    paths, values = ACTIVE.get(), as_array(value)
    if paths and any(np.may_share_memory(array.codes, frozen) for frozen in paths.run.frozen):
        raise refuse(_FROZEN)
    if not array.codes.flags.writeable and getattr(array.codes.base, "size", 0) > MAX_KEPT:
        raise refuse(_TOO_LARGE)
    if array.is_mask and not values.is_mask:
        values = as_array(values != 0.0)
    if values.size == 1 and _is_traced_mask(key):
        mask = as_array(key)
        if mask.shape != array.shape[: mask.ndim]:
            raise IndexError(f"a mask of shape {mask.shape} for an array of shape {array.shape}")
        mask = mask[(..., *[None] * (array.ndim - mask.ndim))]
        key, values = ..., as_array(where(mask, values, array))
    elif type(key) is not int and holds_symbols(key := tuple(_entries(key))):
        flat = _flat_index(array.shape, list(key))
        places = np.arange(array.size).reshape(array.shape)
        key, new = ..., np.broadcast_to(values, np.shape(flat))
        # With an index out of range, the function has no value.
        values = as_array(where(np.any(flat < 0), math.nan, array))
        for place, each in zip(objects(flat).flat, objects(new).flat, strict=True):
            values = as_array(where(places == place, each, values))
    if values.size > 1 and not isinstance(array.codes[concrete(key)], np.ndarray):
        raise ValueError(f"setting an array element with a sequence of {values.size} values")
    if holds_symbols(values):
        array.known_graph = common_graph([array, values])
    array.codes[concrete(key)] = values.codes.reshape(-1)[0] if values.size == 1 else values.codes


def _place_in(container: Any, key: Symbol) -> Any:
    """The plain key or index, by a branch for each. Beyond the ends, the function has no value."""
    if isinstance(container, _HASHED):
        known = (each for each in container if isinstance(each, REAL) and key == each)
        return next(known, _NO_KEY)
    place = _flat_index((len(container),), [Symbol(key.graph, key.node)])
    for number in range(len(container)):
        if place == number:
            return number
    raise modelled(IndexError("index is out of range"))


def _holds_numbers(container: Any) -> bool:
    return not isinstance(container, dict) and all(isinstance(each, REAL) for each in container)


class _Indexed:
    """A container of Python's or NumPy's that takes traced keys."""

    def __init__(self, container: Any) -> None:
        self._container = container

    def __getitem__(self, key: Any) -> Any:
        container = self._container
        if isinstance(container, np.ndarray) and holds_symbols(key):
            return get(as_array(container), key)
        if type(key) is not Symbol:
            return container[key]
        if _holds_numbers(container):
            found = get(as_array(list(container)), Symbol(key.graph, key.node))
            return found.item() if all(map(is_native_number, container)) else found
        if (place := _place_in(container, key)) is not _NO_KEY:
            return container[place]
        # A default may be made, and counted or kept, for this very key.
        if hasattr(container, "__missing__"):
            return container[key]
        raise modelled(KeyError(key))

    def __setitem__(self, key: Any, value: Any) -> None:
        container = self._container
        if type(key) is not Symbol or not isinstance(container, list | deque):
            container[key] = value
        elif isinstance(value, REAL) and _holds_numbers(container):
            place = _flat_index((len(container),), [Symbol(key.graph, key.node)])
            for number, old in enumerate(list(container)):
                container[number] = select(place == number, value, select(place < 0, math.nan, old))
        else:
            container[_place_in(container, key)] = value

    def __contains__(self, key: Any) -> bool:
        if type(key) is Symbol and isinstance(self._container, _HASHED):
            return _place_in(self._container, key) is not _NO_KEY
        return key in self._container

    def get(self, key: Any, *default: Any, **options: Any) -> Any:
        place = _place_in(self._container, key) if type(key) is Symbol else key
        return self._container.get(place, *default, **options)


def indexed(container: Any) -> Any:
    """What rewritten code takes items from, looks for them in, or stores them in."""
    is_plain = isinstance(container, _CONTAINERS)
    return _Indexed(container) if is_plain and ACTIVE.get() is not None else container
