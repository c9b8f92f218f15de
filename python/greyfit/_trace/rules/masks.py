"""`x[x > 0]`, whose length is unknown, without a branch for each element.

It waits as the whole array and its mask, through arithmetic, until it is summed or stored under the
same mask. Any other use reads its `codes`, and that takes the branches.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from greyfit._trace.array import SymbolArray, as_array, objects
from greyfit._trace.broadcast import where
from greyfit._trace.symbol import REAL


def waiting(whole: SymbolArray, mask: SymbolArray) -> SymbolArray:
    array = SymbolArray(whole.codes, mask.graph, whole.is_mask)
    del array.codes
    array.selection = whole.copy(), mask.copy()
    return array


def resolve(array: SymbolArray) -> Any:
    assert array.selection is not None
    whole, mask = array.selection
    array.codes, array.selection = whole.codes[objects(mask).astype(bool)], None
    return array.codes


def is_waiting(value: Any) -> bool:
    return type(value) is SymbolArray and value.selection is not None


def under(mask: SymbolArray, value: Any) -> Any:
    """The whole array if `value` waits under that mask, a number as it is, and else None."""
    if not is_waiting(value):
        return value if isinstance(value, REAL) else None
    whole, own = value.selection
    is_same = own.shape == mask.shape and own.codes.tobytes() == mask.codes.tobytes()
    return whole if is_same else None


def applied(ufunc: np.ufunc, inputs: tuple[Any, ...], out: Any) -> SymbolArray | None:
    """None unless the result can wait too."""
    mask = next(filter(is_waiting, inputs)).selection[1]
    wholes = [under(mask, value) for value in inputs]
    if ufunc.signature or ufunc.nout > 1 or any(whole is None for whole in wholes):
        return None
    if out is not None and (not is_waiting(out) or under(mask, out) is None):
        return None
    result = waiting(as_array(ufunc(*wholes)), mask)
    if out is not None:
        out.selection = result.selection
    return result if out is None else out


def reduced(function: Any, array: Any) -> Any:
    """For np.sum or np.mean."""
    whole, mask = array.selection
    total = np.sum(where(mask, whole, 0.0))
    return total if function is np.sum else total / np.sum(mask)
