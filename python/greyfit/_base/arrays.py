"""Turn what users pass into clean numbers, or say why it cannot be done."""

from __future__ import annotations

import difflib
import math
import numbers
import os
import sys
from collections.abc import Callable, Collection
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from greyfit._base.errors import InputError

Array: TypeAlias = NDArray[np.float64]
Mask: TypeAlias = NDArray[np.bool_]
Indices: TypeAlias = NDArray[np.intp]

# Long records are scanned in pieces, so that a check allocates next to nothing.
CHUNK_ROWS = 1 << 16


def as_floats(value: Any, name: str) -> Array:
    """`value` as aligned doubles in C order, copied only if it has to be."""
    try:
        array = np.asarray(value)
        if value is None or array.dtype.kind not in "biufO":
            raise TypeError(f"got {'None' if value is None else f'values of type {array.dtype}'}")
        # np.require takes as long as a whole gradient on a short record, even with nothing to do.
        if not (array.dtype == np.float64 and array.flags.c_contiguous and array.flags.aligned):
            array = np.require(array, np.float64, ["C", "A"])
    except (TypeError, ValueError, OverflowError) as error:
        raise InputError(f"{name} must be real numbers in a regular array: {error}") from None
    # Importing it takes as long as a small fit, and whoever has a masked array has done so.
    if "numpy.ma" in sys.modules and isinstance(value, np.ma.MaskedArray):
        return np.where(np.ma.getmaskarray(value), np.nan, array)
    return array


def first_where(array: Array, test: Callable[[Array], Mask]) -> tuple[int, ...] | None:
    """The index of the first entry that passes `test`, if any does."""
    for start in range(0, len(array), CHUNK_ROWS):
        passed = test(array[start : start + CHUNK_ROWS])
        if passed.any():
            row, *rest = map(int, np.unravel_index(passed.argmax(), passed.shape))
            return (start + row, *rest)
    return None


def not_finite(array: Array) -> Mask:
    return ~np.isfinite(array)


def dot(a: Array, b: Array) -> float:
    """Long vectors go without BLAS, whose threads would fight the engine's for the cores."""
    return float(a.dot(b) if len(a) < 256 else np.einsum("i,i", a, b))


def read_only(array: NDArray[Any]) -> NDArray[Any]:
    view = array.view()
    view.setflags(write=False)
    return view


def as_count(value: Any, name: str, minimum: int = 1, maximum: int = 2**62) -> int:
    whole = isinstance(value, numbers.Integral) or (isinstance(value, float) and value.is_integer())
    if isinstance(value, bool) or not whole or not minimum <= int(value) <= maximum:
        limit = f"of at least {minimum}" if maximum == 2**62 else f"from {minimum} to {maximum:,}"
        raise InputError(f"{name} must be a whole number {limit}, got {value!r}")
    return int(value)


def as_positive(value: Any, name: str, *, or_zero: bool = False) -> float:
    array = as_floats(value, name)
    number = array.item() if array.size == 1 else math.nan
    if not (math.isfinite(number) and (number > 0 or (or_zero and number == 0))):
        kind = "non-negative" if or_zero else "positive"
        raise InputError(f"{name} must be one {kind}, finite number, got {value!r}")
    return float(number)


def as_choice(value: Any, name: str, choices: Collection[str]) -> str:
    if not isinstance(value, str) or value not in choices:
        raise InputError(f"{name} must be one of {', '.join(map(repr, choices))}, got {value!r}")
    return value


def is_auto(value: object) -> bool:
    """Safe on an array, which `==` would compare entry by entry."""
    return isinstance(value, str) and value == "auto"


def as_path(path: object) -> Path:
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"path must be a string or a Path, got {type(path).__name__}")
    return Path(path)


def unknown_name(name: Any, kind: str, known: Collection[str]) -> str:
    """The message for a name that is not among the `known` ones."""
    close = difflib.get_close_matches(str(name), known, n=1)
    hint = f" Did you mean {close[0]!r}?" if close else ""
    listed = ", ".join(list(known)[:30]) + (", …" if len(known) > 30 else "")
    return f"there is no {kind} {name!r}.{hint} The {kind}s are: {listed or 'none'}"
