"""SciPy's interpolators as tables. Each function here reads one kind, and gives its traced call."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from greyfit._trace.array import as_array, concrete, holds_symbols
from greyfit._trace.rules.splines import (
    Pieces,
    filled,
    hermite,
    linear_weights,
    monotone_slopes,
    nearest_weights,
    on_grid,
    spline_weights,
    within_bounds,
)
from greyfit._trace.rules.tables import JUMPS, KINKS, find_cell
from greyfit._trace.rules.ufuncs import unsupported

Call = Callable[..., Any]


def _point(x: Any) -> Any:
    return as_array(x)[()]


def _with_axis(result: Any, x: Any, axis: int) -> Any:
    """SciPy puts the axes of x where the table had its own."""
    count = np.ndim(x)
    return (
        np.moveaxis(result, range(count), range(axis, axis + count)) if axis and count else result
    )


def extrapolating(pieces: Pieces, default: Any, axis: int = 0) -> Call:
    """The call of a `PPoly` or a `BSpline`."""

    def call(x: Any, nu: int = 0, extrapolate: Any = None) -> Any:
        x, (low, high) = _point(x), pieces.breaks[[0, -1]]
        extrapolate = default if extrapolate is None else extrapolate
        result = pieces.at(low + (x - low) % (high - low) if extrapolate == "periodic" else x, nu)
        result = result if extrapolate else filled(result, (x < low) | (x > high), math.nan)
        return _with_axis(result, x, axis)

    return call


def _pieces_of(spline: Any) -> Pieces:
    """Of a `PPoly`, a `BPoly` or a `BSpline`."""
    if hasattr(spline, "t"):
        breaks, degree = spline.t[spline.k : len(spline.t) - spline.k], spline.k
        if breaks[-2] == breaks[-1]:  # a last piece without width goes on beyond the end
            breaks = np.append(breaks, np.nextafter(breaks[-1], math.inf))
    elif spline.x[0] < spline.x[-1]:
        breaks, degree = spline.x, len(spline.c) - 1
    else:
        raise unsupported("a polynomial with falling breakpoints")
    return Pieces.of(lambda x, n: np.moveaxis(spline(x, n), spline.axis, 0), breaks, degree)


def of_polynomial(spline: Any, values: Any = None) -> Call:
    """With `values`, the spline is that through the columns of the identity matrix."""
    pieces = _pieces_of(spline)
    pieces = pieces if values is None else pieces.weighted(values)
    return extrapolating(pieces, spline.extrapolate, spline.axis)


def pchip(x: Any, y: Any, axis: int = 0, extrapolate: Any = None) -> Call:
    x, y = np.asarray(concrete(x), dtype=float), as_array(y)
    if y.shape != x.shape or not (np.diff(x) > 0).all():
        raise ValueError("x must rise strictly, and traced values y must have its shape")
    return extrapolating(hermite(x, y, monotone_slopes(x, y)), extrapolate in (None, True))


def _beyond(pieces: Pieces, x: Any, nu: int, ext: Any) -> Any:
    """FITPACK's ways to go on outside the knots."""
    x, (low, high) = _point(x), pieces.breaks[[0, -1]]
    result = pieces.at(np.clip(x, low, high) if ext in (3, "const") else x, nu)
    if ext in (1, "zeros"):
        return filled(result, (x < low) | (x > high), 0.0)
    return within_bounds(result, x, low, high) if ext in (2, "raise") else result


def splev(x: Any, tck: Any, der: int = 0, ext: Any = 0) -> Any:
    from scipy.interpolate import BSpline

    tck = getattr(tck, "tck", tck)
    if holds_symbols(tck):
        raise unsupported("splev with a traced spline")
    return _beyond(_pieces_of(BSpline(*concrete(tuple(tck)))), x, der, ext)


def of_univariate_spline(spline: Any) -> Call:
    tck = spline._eval_args  # noqa: SLF001
    return lambda x, nu=0, ext=None: splev(x, tck, nu, spline.ext if ext is None else ext)


def _interp1d_call(table: Any, y: Any) -> Call:
    """Its kind is private, but the class is frozen as legacy code."""
    knots, kind = np.asarray(table.x, dtype=float), table._kind  # noqa: SLF001
    if kind in ("nearest", "nearest-up", "previous", "next"):
        edges = {"previous": knots[1:], "next": knots[:-1]}.get(
            kind, knots[1:] / 2 + knots[:-1] / 2
        )

        def steps(x: Any) -> Any:
            if kind in ("previous", "nearest-up"):
                return on_grid(y, [(find_cell(edges, x, JUMPS), [1.0])])
            return on_grid(y, [(len(edges) - find_cell(-edges[::-1], -x, JUMPS), [1.0])])

        return steps
    if kind == "linear":
        kept = np.flatnonzero(np.diff(knots) > 0)
        slopes = (y[kept + 1] - y[kept]) / np.diff(knots)[kept].reshape(-1, *[1] * (y.ndim - 1))
        terms, breaks = [y[kept], slopes], np.append(knots[kept], knots[-1])
        if holds_symbols(y):
            return Pieces(breaks, terms, KINKS if len(breaks) == len(knots) else JUMPS).at
        return Pieces.of(lambda _, n: np.asarray(terms[n]), breaks, 1).at
    from scipy.interpolate import make_interp_spline

    degree, is_traced = table._spline.k, holds_symbols(y)  # noqa: SLF001
    if degree == 0:
        return lambda x: on_grid(y, [(find_cell(knots[1:], x, JUMPS), [1.0])])
    pieces = _pieces_of(
        make_interp_spline(knots, np.eye(len(y)) if is_traced else concrete(y), degree)
    )
    return (pieces.weighted(y) if is_traced else pieces).at


def of_interp1d(table: Any, values: Any = None, fill: Any = None) -> Call:
    """With `values`, the table holds their places. `fill` stands in for its own fill value."""
    y = np.moveaxis(table.y, table.axis, 0)
    inside = _interp1d_call(table, as_array(y) if values is None else values.ravel()[y.astype(int)])
    low, high, fill = table.x[0], table.x[-1], table.fill_value if fill is None else fill

    def call(x: Any) -> Any:
        result = inside(x := _point(x))
        if isinstance(fill, str):
            kind = table._kind  # noqa: SLF001
            is_lost = x < low if kind == "previous" else x > high if kind == "next" else False
            result = filled(result, is_lost, math.nan)
        elif table.bounds_error:
            result = within_bounds(result, x, low, high)
        else:
            below, above = fill if isinstance(fill, tuple) else (fill, fill)
            result = filled(filled(result, x < low, below), x > high, above)
        return _with_axis(result, x, table.axis)

    return call


def of_regular_grid(table: Any, values: Any = None, fill: Any = None) -> Call:
    """With `values`, the table holds their places. `fill` stands in for its own fill value."""
    fill = table.fill_value if fill is None else fill
    grid = [np.asarray(axis, dtype=float) for axis in table.grid]
    known = table.values if values is None else values.ravel()[table.values.astype(int)]

    def call(xi: Any, method: str | None = None) -> Any:
        method = method or table.method
        if isinstance(xi, tuple) and len(xi) == len(grid):
            points = [_point(x) for x in np.broadcast_arrays(*map(as_array, xi))]
        else:
            rows = as_array(xi).reshape(-1, len(grid)) if np.ndim(xi) <= 1 else as_array(xi)
            points = [rows[..., axis] for axis in range(len(grid))]
        spline = getattr(table, "_spline", None) if method == table.method else None
        if method in ("linear", "slinear", "nearest"):
            weights = nearest_weights if method == "nearest" else linear_weights
            result = on_grid(known, list(map(weights, grid, points)))
        elif spline is not None and values is None:
            result = on_grid(spline.c, list(map(spline_weights, spline.t, spline.k, points)))
        else:
            raise unsupported(f"a grid with method={method!r} and these values")
        for axis, x in zip(grid, points, strict=True):
            if table.bounds_error:
                result = within_bounds(result, x, axis[0], axis[-1])
            elif fill is not None:
                result = filled(result, (x < axis[0]) | (x > axis[-1]), fill)
        return result

    return call


def of_bivariate_spline(spline: Any) -> Call:
    knots, degrees = spline.get_knots(), spline.degrees
    counts = [len(each) - degree - 1 for each, degree in zip(knots, degrees, strict=True)]
    coefficients = spline.get_coeffs().reshape(counts)

    def call(x: Any, y: Any, dx: int = 0, dy: int = 0, grid: bool = True) -> Any:
        points = [as_array(x).reshape(-1, 1), as_array(y).reshape(1, -1)] if grid else [x, y]
        points = [np.clip(_point(p), t[0], t[-1]) for p, t in zip(points, knots, strict=True)]
        return on_grid(coefficients, list(map(spline_weights, knots, degrees, points, (dx, dy))))

    return call
