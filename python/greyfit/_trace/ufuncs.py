"""NumPy's ufunc protocol: broadcasting, reductions and `out`."""

from __future__ import annotations

from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np

from greyfit._base.errors import TraceError
from greyfit._trace.array import concrete, elementwise, holds_symbols, lift, objects, store
from greyfit._trace.paths import refuse
from greyfit._trace.products import matmul
from greyfit._trace.scalars import RULES
from greyfit._trace.symbol import Symbol, node_of, select

_LOGICAL: dict[np.ufunc, np.ufunc] = {
    np.bitwise_and: np.logical_and,
    np.bitwise_or: np.logical_or,
    np.bitwise_xor: np.logical_xor,
    np.invert: np.logical_not,
}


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
    where = options.pop("where", True) if method == "__call__" else True
    if holds_symbols((*inputs, *options.values())):
        result = _traced(_LOGICAL.get(ufunc, ufunc), method, inputs, options)
    else:
        options = {name: concrete(value) for name, value in options.items()}
        result = lift(getattr(ufunc, method)(*concrete(inputs), **options))
    if where is not True:
        result = elementwise(select, where, result, 0.0 if out is None else out)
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
    if method == "__call__" and all(isinstance(value, Symbol | float | int) for value in inputs):
        return _scalar_rule(ufunc)(*inputs)
    options.pop("dtype", None)
    where = options.pop("where", True)
    if where is not True:
        neutral = options.get("initial") if ufunc.identity is None else ufunc.identity
        inputs = (elementwise(select, where, inputs[0], neutral),)
    if method in ("reduce", "accumulate", "reduceat"):
        first = inputs[0] != 0.0 if ufunc.__name__.startswith("logical") else inputs[0]
        operands = [objects(first), *inputs[1:]]
    else:
        operands = [objects(value) for value in inputs]
    return lift(getattr(_loop(ufunc), method)(*operands, **options))


@cache
def _scalar_rule(ufunc: np.ufunc) -> Callable[..., Any]:
    rule = RULES[ufunc.__name__]

    def scalar(*values: Any) -> Any:
        for value in values:
            if type(value) is Symbol:
                graph = value.graph
                return rule(*[Symbol(graph, node_of(graph, v)) for v in values])
        return ufunc(*map(float, values)).item()

    return scalar


@cache
def _loop(ufunc: np.ufunc) -> Any:
    # Naming an identity, even None, allows a reduction over several axes.
    return np.frompyfunc(_scalar_rule(ufunc), ufunc.nin, 1, identity=None)


def _at(ufunc: np.ufunc, target: Any, indices: Any, *values: Any) -> None:
    if ufunc.__name__ not in RULES or holds_symbols(indices):
        raise unsupported(f"{ufunc.__name__}.at")
    result = objects(target).copy()
    _loop(ufunc).at(result, indices, *map(objects, values))
    store(target, lift(result))
