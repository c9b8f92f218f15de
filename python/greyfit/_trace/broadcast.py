"""Apply a rule for symbols to arrays: to each element, or to whole arrays at once."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from greyfit._trace.array import (
    SymbolArray,
    as_array,
    as_whole,
    concrete,
    from_whole,
    holds_symbols,
    lift,
    objects,
    stays_whole,
)
from greyfit._trace.codes import is_uniform
from greyfit._trace.graph import Graph
from greyfit._trace.paths import refuse
from greyfit._trace.symbol import Symbol, apply, select


def elementwise(function: Callable[..., Any], *operands: Any) -> Any:
    """Broadcast any function of scalars."""
    return lift(np.frompyfunc(function, len(operands), 1)(*map(objects, operands)))


def graph_of(*operands: SymbolArray) -> Graph | None:
    return next((operand.graph for operand in operands if holds_symbols(operand)), None)


def broadcast(rule: Callable[..., Any], *operands: Any) -> Any:
    """Broadcast a function that does not branch, and so may get whole arrays as single symbols."""
    if all(isinstance(operand, Symbol | float | int) for operand in operands):
        return lift(rule(*operands))
    arrays = [as_array(operand) for operand in operands]
    shape, graph = np.broadcast_shapes(*(array.shape for array in arrays)), graph_of(*arrays)
    if graph is None or not stays_whole(graph, math.prod(shape), *arrays):
        return elementwise(rule, *arrays)

    def operand(array: SymbolArray) -> Symbol:
        codes = array.codes
        codes = codes.reshape(-1)[:1] if is_uniform(codes) else np.broadcast_to(codes, shape)
        return as_whole(graph, array.like(codes))

    return from_whole(rule(*map(operand, arrays)), shape)


def where(condition: Any, if_true: Any, if_false: Any) -> Any:
    if holds_symbols(condition):
        return broadcast(select, condition, if_true, if_false)
    yes, no = as_array(if_true), as_array(if_false)
    codes = np.where(concrete(condition), yes.codes, no.codes)
    return SymbolArray(codes, graph_of(yes, no), yes.is_mask and no.is_mask).like(codes[()])


def summed_into(terms: SymbolArray, places: Any, shape: tuple[int, ...]) -> Any:
    """Zeros of that shape, with each of the `terms` added at its place in row-major order."""
    graph = terms.graph
    index = Symbol(graph, graph.array(np.broadcast_to(places, terms.shape).astype(float)))
    return from_whole(apply("put", as_whole(graph, terms), index, math.prod(shape)), shape)[()]


def store(out: Any, result: Any) -> Any:
    """Honour an `out` argument."""
    if type(out) is SymbolArray:
        out[...] = result
    elif out.dtype == object:
        out[...] = objects(result)
    elif holds_symbols(result):
        raise refuse(
            f"a plain {out.dtype} array cannot take traced values in place. Write `a = a + b` "
            "for `a += b`, or create the array with np.zeros"
        )
    else:
        np.copyto(out, concrete(result))
    return out
