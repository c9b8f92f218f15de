"""Differences, convolutions and contractions, by slices, so that large arrays stay whole."""

from __future__ import annotations

import functools
import math
import operator
from typing import Any

import numpy as np

from greyfit._trace.array import as_array


def _along(a: Any, axis: int) -> Any:
    """A view with that axis first."""
    array: Any = as_array(a)
    return np.moveaxis(array, axis, 0)


def diff(a: Any, n: int = 1, axis: int = -1, prepend: Any = None, append: Any = None) -> Any:
    lines = _along(a, axis)

    def edge(values: Any) -> Any:
        values = as_array(values)
        return _along(values, axis) if values.ndim else np.broadcast_to(values, lines[:1].shape)

    before, after = ([] if values is None else [edge(values)] for values in (prepend, append))
    result = np.concatenate([*before, lines, *after])
    for _ in range(n):
        result = result[1:] != result[:-1] if result.dtype == bool else result[1:] - result[:-1]
    return np.moveaxis(result, 0, axis)


def _gradient_along(f: Any, spacing: Any, edge_order: int) -> Any:
    """Second order within, also on an uneven grid."""
    if edge_order not in (1, 2) or len(f) <= edge_order:
        raise ValueError("np.gradient takes an edge_order of 1 or 2, and more elements than that")
    widths = spacing
    if np.ndim(spacing):
        widths = diff(spacing).reshape(-1, *[1] * (f.ndim - 1))
    slopes = (f[1:] - f[:-1]) / widths
    if np.ndim(spacing):
        behind, ahead = widths[:-1], widths[1:]
        within = (slopes[:-1] * ahead + slopes[1:] * behind) / (behind + ahead)
    else:
        within = (f[2:] - f[:-2]) / (2.0 * spacing)
    first, last = slopes[:1], slopes[-1:]
    # The slope of a parabola is linear, and its mean over an interval that at the middle.
    if edge_order == 2:
        first, last = 2.0 * first - within[:1], 2.0 * last - within[-1:]
    return np.concatenate([first, within, last])


def gradient(f: Any, *spacings: Any, axis: Any = None, edge_order: int = 1) -> Any:
    axes = list(range(np.ndim(f))) if axis is None else np.atleast_1d(axis).tolist()
    each = spacings if len(spacings) == len(axes) else (spacings or (1.0,)) * len(axes)
    parts = [
        np.moveaxis(_gradient_along(_along(f, axis), spacing, edge_order), 0, axis)
        for axis, spacing in zip(axes, each, strict=True)
    ]
    return parts[0] if len(parts) == 1 else tuple(parts)


def _areas(y: Any, x: Any, dx: Any, axis: int) -> Any:
    """Those of the trapezoids, along the last axis."""
    y = np.moveaxis(_along(y, axis), 0, -1)
    if x is not None:
        dx = diff(x) if np.ndim(x) == 1 else np.moveaxis(diff(x, axis=axis), axis, -1)
    return dx * (y[..., 1:] + y[..., :-1]) / 2.0


def trapezoid(y: Any, x: Any = None, dx: Any = 1.0, axis: int = -1) -> Any:
    return np.sum(_areas(y, x, dx, axis), axis=-1)


def cumulative_trapezoid(
    y: Any, x: Any = None, dx: Any = 1.0, axis: int = -1, initial: Any = None
) -> Any:
    totals = np.cumsum(_areas(y, x, dx, axis), axis=-1)
    if initial is not None:
        totals = np.insert(totals, 0, initial, axis=-1)
    return np.moveaxis(totals, -1, axis)


def convolve(a: Any, v: Any, mode: str = "full") -> Any:
    short, long = sorted((as_array(a), as_array(v)), key=len)
    n, m = len(long), len(short)
    first, count = {"full": (0, n + m - 1), "same": ((m - 1) // 2, n), "valid": (m - 1, n - m + 1)}[
        mode
    ]
    padded = np.concatenate([np.zeros(m - 1), long, np.zeros(m - 1)])
    terms = (short[m - 1 - k] * padded[first + k : first + k + count] for k in range(m))
    return functools.reduce(operator.add, terms)


def correlate(a: Any, v: Any, mode: str = "valid") -> Any:
    """NumPy swaps a shorter first array with the second, which moves the middle of "same"."""
    return correlate(v, a, mode)[::-1] if len(a) < len(v) else convolve(a, as_array(v)[::-1], mode)


def tensordot(a: Any, b: Any, axes: Any = 2) -> Any:
    a, b = as_array(a), as_array(b)
    if isinstance(axes, int):
        axes = range(-axes, 0), range(axes)
    left, right = (np.atleast_1d(side).astype(int).tolist() for side in axes)
    count = len(left)
    a, b = np.moveaxis(a, left, range(-count, 0)), np.moveaxis(b, right, range(count))
    inner = math.prod(b.shape[:count])
    product = a.reshape(-1, inner) @ b.reshape(inner, -1)
    return product.reshape(a.shape[: a.ndim - count] + b.shape[count:])[()]


def einsum(subscripts: Any, *operands: Any, **options: Any) -> Any:
    """As a product of broadcast operands and a sum. NotImplemented for an ellipsis or a list."""
    if not isinstance(subscripts, str) or "." in subscripts:
        return NotImplemented
    given, arrow, kept = subscripts.replace(" ", "").partition("->")
    letters = sorted(set(given) - {","})
    kept = kept if arrow else "".join(letter for letter in letters if given.count(letter) == 1)
    order = [*kept, *(letter for letter in letters if letter not in kept)]
    factors = []
    for own, operand in zip(given.split(","), map(as_array, operands), strict=True):
        # With one operand and no sum, NumPy only moves the codes about.
        codes = np.einsum(f"{own}->{''.join(c for c in order if c in own)}", operand.codes)
        factors.append(operand.like(codes[tuple(slice(None) if c in own else None for c in order)]))
    product = functools.reduce(operator.mul, factors)
    return np.sum(product, axis=tuple(range(len(kept), len(order))))
