"""Dense linear algebra without branches."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import reduce
from typing import Any

import numpy as np

from greyfit._trace.array import Objects, as_array, holds_symbols, lift, objects
from greyfit._trace.broadcast import elementwise
from greyfit._trace.graph import LEAST_WHOLE
from greyfit._trace.raising import raise_if_guarded
from greyfit._trace.rules.products import is_zero, matmul
from greyfit._trace.rules.ufuncs import unsupported
from greyfit._trace.symbol import known, select

_Rows = list[list[Any]]

# The entries that count, by how far they are below the diagonal.
_BANDS: dict[str, Callable[[Any], Any]] = {
    "diagonal": lambda below: below == 0,
    "tridiagonal": lambda below: abs(below) <= 1,
    "lower triangular": lambda below: below >= 0,
    "upper triangular": lambda below: below <= 0,
}


def solve(a: Any, b: Any) -> Any:
    if not holds_symbols(a) and np.shape(a)[-1:] >= (LEAST_WHOLE,):
        return matmul(np.linalg.inv(np.asarray(a)), b)
    a, b = _square(a), objects(b)
    right = b[:, None] if b.ndim == 1 else b
    if right.ndim < 2 or right.shape[-2] != a.shape[-1]:
        raise ValueError(f"solve: shapes {a.shape} and {b.shape} do not match")
    batch = np.broadcast_shapes(a.shape[:-2], right.shape[:-2])
    a = np.broadcast_to(a, batch + a.shape[-2:])
    result = np.broadcast_to(right, batch + right.shape[-2:]).copy()
    for index in np.ndindex(batch):
        result[index] = objects(_solve(_rows(np.hstack([a[index], result[index]]))))
    return lift(result[..., 0] if b.ndim == 1 else result)


def scipy_solve(a: Any, b: Any, lower: bool = False, *_: Any, **options: Any) -> Any:
    """A matrix of which only a part counts is first made whole."""
    a, kind = as_array(a), options.get("assume_a") or "general"
    if kind[:3] in ("sym", "her", "pos"):
        a = np.where(np.tri(len(a), dtype=bool) == lower, a, a.T)
    elif kind in _BANDS:
        below = np.subtract.outer(np.arange(len(a)), np.arange(len(a)))
        a = np.where(_BANDS[kind](below), a, 0.0)
    return solve(a.T if options.get("transposed") else a, b)


def solve_triangular(a: Any, b: Any, trans: Any = 0, lower: bool = False, **options: Any) -> Any:
    a = np.where(np.eye(len(a), dtype=bool) & options.get("unit_diagonal", False), 1.0, as_array(a))
    kind = "lower triangular" if lower else "upper triangular"
    return scipy_solve(a, b, assume_a=kind, transposed=trans not in (0, "N"))


def solve_banded(l_and_u: tuple[int, int], ab: Any, b: Any, **options: Any) -> Any:
    (lower, upper), bands = l_and_u, as_array(ab)
    rows, columns = np.indices((bands.shape[1],) * 2)
    band = upper + rows - columns
    is_inside = (band >= 0) & (band <= lower + upper)
    return solve(np.where(is_inside, bands[np.where(is_inside, band, 0), columns], 0.0), b)


def inv(a: Any) -> Any:
    return solve(a, np.eye(_square(a).shape[-1]))


def det(a: Any) -> Any:
    a = _square(a)
    result = np.empty(a.shape[:-2], dtype=object)
    for index in np.ndindex(result.shape):
        result[index] = _det(_rows(a[index]))
    return lift(objects(result)[()])


def matrix_power(a: Any, n: int) -> Any:
    if n == 0:
        return lift(np.broadcast_to(np.eye(_square(a).shape[-1]), np.shape(a)))
    return reduce(matmul, [lift(_square(a).copy()) if n > 0 else inv(a)] * abs(n))


def norm(x: Any, ord: Any = None, axis: Any = None, keepdims: bool = False) -> Any:
    x = as_array(x)
    axes = tuple(range(x.ndim)) if axis is None else tuple(np.atleast_1d(axis).tolist())
    over: dict[str, Any] = {"axis": axes, "keepdims": keepdims}
    if ord is None or (ord, len(axes)) in ((2, 1), ("fro", 2)):
        return np.sqrt(np.sum(x * x, **over))
    if len(axes) == 1 and not isinstance(ord, str):
        if ord in (math.inf, -math.inf):
            return (np.max if ord > 0 else np.min)(abs(x), **over)
        if ord == 0:
            return np.sum(x != 0.0, **over)
        return np.sum(abs(x) ** ord, **over) ** (1 / ord)
    if len(axes) == 2 and ord in (1, -1, math.inf, -math.inf):
        sums = np.sum(abs(x), axis=axes[0] if abs(ord) == 1 else axes[1], keepdims=True)
        return (np.max if ord > 0 else np.min)(sums, **over)
    raise unsupported(f"np.linalg.norm with ord={ord!r} over {len(axes)} axes")


def cross(
    a: Any, b: Any, axisa: int = -1, axisb: int = -1, axisc: int = -1, axis: int | None = None
) -> Any:
    if axis is not None:
        axisa = axisb = axisc = axis
    a, b = np.moveaxis(objects(a), axisa, 0), np.moveaxis(objects(b), axisb, 0)
    if not {len(a), len(b)} <= {2, 3}:
        raise ValueError(f"cross: expected vectors of length 3, not {len(a)} and {len(b)}")
    p, q = [*a, 0.0], [*b, 0.0]
    parts = [elementwise(_cross_term, p[i], q[j], p[j], q[i]) for i, j in ((1, 2), (2, 0), (0, 1))]
    return parts[2] if len(a) == len(b) == 2 else lift(np.stack(parts, axis=axisc))


def _cross_term(a: Any, b: Any, c: Any, d: Any) -> Any:
    return _minus_product(0.0 if is_zero(a) or is_zero(b) else a * b, c, d)


def _square(a: Any) -> Objects:
    matrix = objects(a)
    if matrix.ndim < 2 or matrix.shape[-1] != matrix.shape[-2]:
        raise np.linalg.LinAlgError(f"expected a square matrix, but got shape {matrix.shape}")
    return matrix


def _rows(matrix: Objects) -> _Rows:
    return [[known(value) for value in row] for row in matrix.tolist()]


def _minus_product(total: Any, a: Any, b: Any) -> Any:
    if is_zero(a) or is_zero(b):
        return total
    return -(a * b) if is_zero(total) else total - a * b


def _eliminate(rows: _Rows, *, may_be_singular: bool) -> Any:
    """Make `rows` upper triangular in place; return the sign of the row permutation."""
    sign: Any = 1.0
    for k in range(len(rows)):
        # Partial pivoting: each lower row trades places with row k if its entry is larger.
        for i in range(k + 1, len(rows)):
            if is_zero(rows[i][k]):
                continue
            swap = is_zero(rows[k][k]) or abs(rows[i][k]) > abs(rows[k][k])
            sign = select(swap, -sign, sign) if may_be_singular else sign
            for j in range(k, len(rows[k])):
                upper, lower = rows[k][j], rows[i][j]
                rows[k][j], rows[i][j] = select(swap, lower, upper), select(swap, upper, lower)
        pivot = rows[k][k]
        if may_be_singular:
            pivot = select(pivot == 0.0, 1.0, pivot)
        for row in rows[k + 1 :]:
            if not is_zero(row[k]):
                factor = row[k] / pivot
                for j in range(k + 1, len(row)):
                    row[j] = _minus_product(row[j], factor, rows[k][j])
    return sign


def _solve(rows: _Rows) -> _Rows:
    """The solution for the augmented matrix `rows`."""
    n = len(rows)
    _eliminate(rows, may_be_singular=False)
    singular = np.linalg.LinAlgError("Singular matrix")
    raise_if_guarded(lambda: as_array([rows[k][k] for k in range(n)]) == 0.0, singular)
    for k in reversed(range(n)):
        row = rows[k]
        if is_zero(row[k]):
            raise singular
        for j in range(n, len(row)):
            for i in range(k + 1, n):
                row[j] = _minus_product(row[j], row[i], rows[i][j])
            row[j] = 0.0 if is_zero(row[j]) else row[j] / row[k]
    return [row[n:] for row in rows]


def _det(rows: _Rows) -> Any:
    if len(rows) == 1:
        return rows[0][0]
    if len(rows) > 3:
        sign = _eliminate(rows, may_be_singular=True)
        return math.prod((row[k] for k, row in enumerate(rows)), start=sign)
    # Cofactors are cheaper at this size, and keep the derivative right at a singular matrix.
    total: Any = 0.0
    for j, entry in enumerate(rows[0]):
        minor = _det([row[:j] + row[j + 1 :] for row in rows[1:]])
        total = _minus_product(total, entry if j % 2 else -entry, minor)
    return total
