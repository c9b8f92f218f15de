"""NumPy's ufunc protocol: broadcasting, reductions and `out`."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np

from greyfit._base.errors import TraceError
from greyfit._trace.array import (
    SymbolArray,
    as_array,
    concrete,
    holds_symbols,
    lift,
    objects,
    stays_whole,
)
from greyfit._trace.broadcast import broadcast, store, summed_into, where
from greyfit._trace.paths import refuse
from greyfit._trace.rules import masks
from greyfit._trace.rules.products import matmul
from greyfit._trace.rules.scalars import RULES
from greyfit._trace.symbol import Symbol, is_condition, node_of


def unsupported(name: str) -> TraceError:
    return refuse(
        f"{name} is not supported on traced values. Write it with arithmetic and NumPy's "
        "elementary functions, or tabulate it for np.interp"
    )


def call_ufunc(ufunc: np.ufunc, method: str, /, *inputs: Any, **options: Any) -> Any:
    if method == "at":
        return _at(ufunc, *inputs)
    out = options.pop("out", None)
    if method == "__call__" and len(inputs) > ufunc.nin:
        inputs, out = inputs[: ufunc.nin], inputs[ufunc.nin :]
    if isinstance(out, tuple) and len(out) == 1:
        out = out[0]
    mask = options.pop("where", True) if method == "__call__" else True
    result: Any
    may_wait = method == "__call__" and mask is True and any(map(masks.is_waiting, inputs))
    if may_wait and (result := masks.applied(ufunc, inputs, out)) is not None:
        return result
    if holds_symbols((*inputs, *options.values())):
        result = _traced(ufunc, method, inputs, options)
    else:
        options = {name: concrete(value) for name, value in options.items()}
        result = lift(getattr(ufunc, method)(*concrete(inputs), **options))
    if mask is not True:
        result = where(mask, result, 0.0 if out is None else out)
    # As a matrix, it keeps the meaning that `*` and `**` have for those.
    if type(result) is SymbolArray and any(isinstance(value, np.matrix) for value in inputs):
        result = np.atleast_2d(objects(result)).view(np.matrix)
    if isinstance(out, tuple):
        return tuple(map(store, out, result))
    return result if out is None else store(out, result)


def _traced(ufunc: np.ufunc, method: str, inputs: tuple[Any, ...], options: dict[str, Any]) -> Any:
    if ufunc is np.matmul:
        return matmul(*inputs)
    if ufunc is np.divmod:
        return tuple(_traced(f, method, inputs, options) for f in (np.floor_divide, np.remainder))
    if ufunc.__name__ not in RULES:
        raise unsupported(ufunc.__name__)
    if method == "outer":
        first, second = map(as_array, inputs)
        return broadcast(_scalar_rule(ufunc), first[(..., *[None] * second.ndim)], second)
    if method == "__call__":
        return broadcast(_scalar_rule(ufunc), *inputs)
    options.pop("dtype", None)
    terms, mask = as_array(inputs[0]), options.pop("where", True)
    if mask is not True:
        neutral = options.get("initial") if ufunc.identity is None else ufunc.identity
        terms = as_array(where(mask, terms, neutral))
    if ufunc.__name__.startswith("logical"):
        terms = as_array(terms != 0.0)
    elif ufunc in (np.add, np.multiply):
        terms = SymbolArray(terms.codes, terms.known_graph)
    may_regroup = ufunc.identity is not None or ufunc in (np.maximum, np.minimum)
    if may_regroup and method != "reduceat" and stays_whole(terms.graph, terms.size, terms):
        return (_reduced if method == "reduce" else _accumulated)(ufunc, terms, **options)
    return lift(getattr(_loop(ufunc), method)(objects(terms), *inputs[1:], **options))


def _reduced(
    ufunc: np.ufunc, terms: Any, axis: Any = 0, keepdims: bool = False, initial: Any = None
) -> Any:
    shape = np.zeros(terms.shape, dtype=bool).any(axis=axis, keepdims=True).shape
    if ufunc is np.add:
        result = summed_into(terms, np.arange(math.prod(shape)).reshape(shape), shape)
    else:
        result = terms
        for place in (place for place, length in enumerate(shape) if length == 1):
            lines = np.moveaxis(result, place, 0)
            while (half := len(lines) // 2) > 0:
                lines = np.concatenate(
                    [ufunc(lines[:half], lines[half : 2 * half]), lines[2 * half :]]
                )
            result = np.moveaxis(lines, 0, place)
    result = result if keepdims else np.squeeze(result, axis)[()]
    return result if initial is None else ufunc(initial, result)


def _accumulated(ufunc: np.ufunc, terms: Any, axis: int = 0) -> Any:
    """In doubling strides, so that the nodes grow with the logarithm of the length."""
    lines, stride = np.moveaxis(terms.copy(), axis, 0), 1
    while stride < len(lines):
        lines[stride:] = ufunc(lines[:-stride], lines[stride:])
        stride *= 2
    return np.moveaxis(lines, 0, axis)


@cache
def _scalar_rule(ufunc: np.ufunc) -> Callable[..., Any]:
    rule, keeps_truth = RULES[ufunc.__name__], "?" * ufunc.nin + "->?" in ufunc.types

    def scalar(*values: Any) -> Any:
        for value in values:
            if type(value) is Symbol:
                graph = value.graph
                result = rule(*[Symbol(graph, node_of(graph, v), is_condition(v)) for v in values])
                is_truth = keeps_truth and all(map(is_condition, values))
                return Symbol(graph, result.node, True) if is_truth else result
        return ufunc(*values).item()

    return scalar


@cache
def _loop(ufunc: np.ufunc) -> Any:
    # Naming an identity, even None, allows a reduction over several axes.
    return np.frompyfunc(_scalar_rule(ufunc), ufunc.nin, 1, identity=None)


def _at(ufunc: np.ufunc, target: Any, indices: Any, *values: Any) -> None:
    if ufunc.__name__ not in RULES or holds_symbols(indices):
        raise unsupported(f"{ufunc.__name__}.at")
    indices = concrete(indices)
    if ufunc in (np.add, np.subtract) and holds_symbols(values):
        places = np.arange(np.size(target)).reshape(np.shape(target))[indices]
        terms = as_array(np.broadcast_to(as_array(values[0]), np.shape(places)))
        if stays_whole(terms.graph, terms.size, terms):
            store(target, ufunc(target, summed_into(terms, places, np.shape(target))))
            return
    result = objects(target).copy()
    _loop(ufunc).at(result, indices, *map(objects, values))
    store(target, lift(result))
