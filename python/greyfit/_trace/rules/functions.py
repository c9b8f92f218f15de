"""NumPy functions whose own code would branch on symbols or force them into floats."""

from __future__ import annotations

import math
import sys
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from greyfit._trace.array import SymbolArray, as_array, concrete, holds_symbols, lift, objects
from greyfit._trace.broadcast import store, where
from greyfit._trace.paths import FEW_ELEMENTS, refuse
from greyfit._trace.rules import stencils
from greyfit._trace.rules.linalg import cross, det, inv, matrix_power, norm, solve
from greyfit._trace.rules.products import dot
from greyfit._trace.rules.tables import digitize, interp, searchsorted
from greyfit._trace.rules.ufuncs import call_ufunc, unsupported
from greyfit._trace.symbol import Symbol

# Any, since NumPy's own annotations know nothing of traced arrays.
_symbols: Callable[[Any], Any] = as_array


def astype(array: Any, dtype: Any, *args: Any, copy: bool = True, **options: Any) -> Any:
    if not copy and np.dtype(dtype) == array.dtype:
        return array
    if not holds_symbols(array):
        return lift(concrete(array).astype(dtype))
    kind = np.dtype(dtype).kind
    if kind not in "fOiub":
        raise refuse(f"traced values are real numbers, and cannot become {np.dtype(dtype)}")
    if kind == "b":
        return array.copy() if array.is_mask else array != 0.0
    numbers: Any = SymbolArray(array.codes.copy(), array.known_graph)
    return as_array(np.trunc(numbers)) if kind in "iu" and not array.is_mask else numbers


def _array(object: Any, dtype: Any = None, *, ndmin: int = 0, **options: Any) -> Any:
    array = as_array(object)
    array = array.like(np.array(array.codes, ndmin=ndmin))
    return array if dtype is None else astype(array, dtype)


def _full(shape: Any, fill_value: Any, dtype: Any = None, order: Any = None) -> Any:
    return _array(np.broadcast_to(_symbols(fill_value), shape), dtype)


def _full_like(a: Any, fill_value: Any, dtype: Any = None, *, shape: Any = None) -> Any:
    like = a if type(a) is np.ndarray else _symbols(a)
    return _full(like.shape if shape is None else shape, fill_value, dtype or like.dtype)


def _filled_like(value: float) -> Callable[..., Any]:
    return lambda a, dtype=None, **options: _full_like(a, value, dtype, **options)


def _linspace(start: Any, stop: Any, num: int = 50, endpoint: bool = True) -> Any:
    start = _symbols(start)
    return start + np.multiply.outer(np.linspace(0, 1, num, endpoint), _symbols(stop) - start)


def _reduction(ufunc: np.ufunc, *positional: str) -> Callable[..., Any]:
    def function(a: Any, *args: Any, **options: Any) -> Any:
        options = {"axis": None, **dict(zip(("axis", *positional), args, strict=False)), **options}
        return call_ufunc(ufunc, "reduce", _symbols(a), **options)

    return function


def _accumulation(ufunc: np.ufunc) -> Callable[..., Any]:
    def function(a: Any, axis: int | None = None, dtype: Any = None) -> Any:
        a = _symbols(a)
        return ufunc.accumulate(a.ravel() if axis is None else a, axis=axis or 0)

    return function


def _mean(a: Any, axis: Any = None, dtype: Any = None, *, keepdims: Any = False) -> Any:
    a = _symbols(a)
    total = np.sum(a, axis=axis, keepdims=keepdims)
    return total / (a.size // total.size)


def _var(a: Any, axis: Any = None, *, ddof: float = 0, keepdims: Any = False) -> Any:
    a = _symbols(a)
    total = np.sum((a - _mean(a, axis, keepdims=True)) ** 2, axis=axis, keepdims=keepdims)
    return total / (a.size // total.size - ddof)


def _average(a: Any, axis: int | None = None, weights: Any = None) -> Any:
    if weights is None:
        return _mean(a, axis)
    a, weights = _symbols(a), _symbols(weights)
    if a.shape != weights.shape:
        if axis is None:
            raise TypeError("axis must be given when the shapes of a and weights differ")
        return np.moveaxis(a, axis, -1) @ weights / weights.sum()
    return np.sum(a * weights, axis=axis) / np.sum(weights, axis=axis)


def _where(condition: Any, *choices: Any) -> Any:
    if not choices:
        return np.nonzero(objects(condition).astype(bool))  # branches on every entry
    if_true, if_false = choices
    return where(condition, if_true, if_false)


def _select(condlist: Any, choicelist: Any, default: Any = 0.0) -> Any:
    result = default
    for condition, choice in reversed(list(zip(condlist, choicelist, strict=True))):
        result = _where(condition, choice, result)
    return result


def _piecewise(x: Any, condlist: Any, funclist: Any, *args: Any, **kwargs: Any) -> Any:
    x, conditions = _symbols(x), _symbols(condlist)
    if conditions.ndim == x.ndim:
        conditions = conditions[None]
    pieces = [piece(x, *args, **kwargs) if callable(piece) else piece for piece in funclist]
    default = pieces.pop() if len(pieces) > len(conditions) else 0.0
    return _select(conditions[::-1], pieces[::-1], default)  # here the last match wins


def _clip(a: Any, a_min: Any = None, a_max: Any = None, *, min: Any = None, max: Any = None) -> Any:
    low, high = (min if a_min is None else a_min), (max if a_max is None else a_max)
    result = _array(a)
    if low is not None:
        result = np.maximum(result, low)
    return result if high is None else np.minimum(result, high)


def _round(a: Any, decimals: int = 0) -> Any:
    a, scale = _symbols(a), 10.0 ** abs(decimals)
    if decimals == 0:
        return np.rint(a)
    return np.rint(a * scale) / scale if decimals > 0 else np.rint(a / scale) * scale


def _sinc(x: Any) -> Any:
    x = _symbols(x)
    angle = math.pi * _where(x == 0.0, 1e-20, x)
    return np.sin(angle) / angle


def _isclose(a: Any, b: Any, rtol: float = 1e-5, atol: float = 1e-8) -> Any:
    a, b = _symbols(a), _symbols(b)
    return (abs(a - b) <= atol + rtol * abs(b)) & np.isfinite(b) | (a == b)


def _nan_to_num(x: Any, *, nan: float = 0.0, posinf: Any = None, neginf: Any = None) -> Any:
    x, largest = _symbols(x), sys.float_info.max
    high, low = (largest if posinf is None else posinf), (-largest if neginf is None else neginf)
    return _select([x != x, x == math.inf, x == -math.inf], [nan, high, low], x)


def _polyval(p: Any, x: Any) -> Any:
    x, coefficients = _symbols(x), objects(p)
    result = _full(x.shape, coefficients[0])[()]
    for coefficient in coefficients[1:]:
        result = result * x + coefficient
    return result


def _polyval_rising(x: Any, c: Any) -> Any:
    if np.ndim(c) != 1:
        raise unsupported("polyval with several polynomials")
    return _polyval(_symbols(c)[::-1], x)


def _sort(a: Any, axis: int | None = -1) -> Any:
    result = _array(a).ravel() if axis is None else _array(a)
    lines = np.moveaxis(result, axis or 0, 0)
    for low, high in _merge_exchanges(len(lines)):
        first, second = lines[low], lines[high]
        # NaN goes last.
        swap = (second < first) | (first != first)
        lines[low], lines[high] = _where(swap, second, first), _where(swap, first, second)
    return result


def _merge_exchanges(count: int) -> Iterator[tuple[Any, Any]]:
    """The rounds of Batcher's sorting network, each as the places of the pairs that it compares."""
    run = 1
    while run < count:
        distance = run
        while distance:
            low = np.arange(distance % run, count - distance)
            low = low[(low - distance % run) // distance % 2 == 0]
            low = low[low // (2 * run) == (low + distance) // (2 * run)]
            if len(low):
                yield low, low + distance
            distance //= 2
        run *= 2


def _median(a: Any, axis: int | None = None) -> Any:
    lines = np.moveaxis(_sort(a, axis), axis or 0, 0)
    return (lines[(len(lines) - 1) // 2] + lines[len(lines) // 2]) / 2


def _place_of(extremum: Callable[..., Any], branching: Callable[..., Any]) -> Callable[..., Any]:
    """Branches give a plain integer, which serves anywhere, but only a short array has few."""

    def function(a: Any, axis: int | None = None) -> Any:
        if _symbols(a).size <= FEW_ELEMENTS:
            return branching(objects(a), axis)
        lines = _symbols(a).ravel() if axis is None else np.moveaxis(_symbols(a), axis, -1)
        is_extreme = (lines == extremum(lines, -1, keepdims=True)) | (lines != lines)
        return _min(where(is_extreme, np.arange(lines.shape[-1]), lines.shape[-1]), -1)

    return function


def _along_axis(func1d: Callable[..., Any], axis: int, arr: Any, *args: Any, **more: Any) -> Any:
    lines, axis = np.moveaxis(_symbols(arr), axis, -1), axis % np.ndim(arr)
    results = _symbols([func1d(lines[at], *args, **more) for at in np.ndindex(lines.shape[:-1])])
    own = results.ndim - 1
    results = results.reshape(lines.shape[:-1] + results.shape[1:])
    return np.moveaxis(results, range(-own, 0), range(axis, axis + own))


def _take(a: Any, indices: Any, axis: int | None = None, mode: str = "raise") -> Any:
    a = _symbols(a).ravel() if axis is None else _symbols(a)
    count = a.shape[axis or 0]
    if mode != "raise":
        indices = np.clip(indices, 0, count - 1) if mode == "clip" else np.mod(indices, count)
    return a[(*[slice(None)] * ((axis or 0) % a.ndim), indices)]


def _bincount(x: Any, weights: Any, minlength: int = 0) -> Any:
    sums: Any = SymbolArray(np.zeros(len(np.bincount(concrete(x), minlength=minlength))))
    np.add.at(sums, x, weights)
    return sums


def _putmask(a: Any, mask: Any, values: Any) -> None:
    store(a, where(mask, values, a))


_sum = _reduction(np.add, "dtype", "out", "keepdims")
_max = _reduction(np.maximum, "out", "keepdims")
_min = _reduction(np.minimum, "out", "keepdims")

FUNCTIONS: dict[Any, Callable[..., Any]] = {
    np.array: _array,
    np.copy: _array,
    np.isscalar: lambda element: type(element) is Symbol,
    np.full: _full,
    np.full_like: _full_like,
    np.zeros_like: _filled_like(0.0),
    np.empty_like: _filled_like(0.0),
    np.ones_like: _filled_like(1.0),
    np.linspace: _linspace,
    np.sum: _sum,
    np.prod: _reduction(np.multiply, "dtype", "out", "keepdims"),
    np.max: _max,
    np.amax: _max,
    np.min: _min,
    np.amin: _min,
    np.ptp: lambda a, axis=None: _max(a, axis) - _min(a, axis),
    np.any: _reduction(np.logical_or, "out", "keepdims"),
    np.all: _reduction(np.logical_and, "out", "keepdims"),
    np.count_nonzero: lambda a, axis=None: _sum(_symbols(a) != 0.0, axis),
    np.cumsum: _accumulation(np.add),
    np.cumprod: _accumulation(np.multiply),
    np.mean: _mean,
    np.average: _average,
    np.var: _var,
    np.std: lambda *args, **kwargs: np.sqrt(_var(*args, **kwargs)),
    np.where: _where,
    np.select: _select,
    np.piecewise: _piecewise,
    np.clip: _clip,
    np.round: _round,
    np.around: _round,
    np.fix: lambda x: np.trunc(_symbols(x)),
    np.real: lambda val: _symbols(val)[()],
    np.sinc: _sinc,
    np.isclose: _isclose,
    np.allclose: lambda *args, **kwargs: np.all(_isclose(*args, **kwargs)),
    np.nan_to_num: _nan_to_num,
    np.polyval: _polyval,
    np.polynomial.polynomial.polyval: _polyval_rising,
    np.sort: _sort,
    np.median: _median,
    np.argmax: _place_of(_max, np.argmax),
    np.argmin: _place_of(_min, np.argmin),
    np.apply_along_axis: _along_axis,
    np.interp: interp,
    np.searchsorted: searchsorted,
    np.digitize: digitize,
    np.take: _take,
    np.imag: _filled_like(0.0),
    np.diff: stencils.diff,
    np.gradient: stencils.gradient,
    np.outer: lambda a, b: np.multiply.outer(_symbols(a).ravel(), _symbols(b).ravel()),
    np.bincount: _bincount,
    np.putmask: _putmask,
    np.copyto: lambda dst, src, casting=None, where=True: _putmask(dst, where, src),
    np.dot: dot,
    np.vdot: lambda a, b: dot(_symbols(a).ravel(), _symbols(b).ravel()),
    np.cross: cross,
    np.linalg.solve: solve,
    np.linalg.inv: inv,
    np.linalg.det: det,
    np.linalg.norm: norm,
    np.linalg.matrix_power: matrix_power,
}
