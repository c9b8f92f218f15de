"""Piecewise polynomials in one variable and on grids, whose coefficients may be traced."""

from __future__ import annotations

import functools
import itertools
import math
import operator
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from greyfit._base.arrays import Array
from greyfit._trace.array import as_array
from greyfit._trace.broadcast import where
from greyfit._trace.raising import is_guarded, raise_if_guarded
from greyfit._trace.rules.tables import JUMPS, KINKS, SMOOTH, find_cell, look_up, smoothness_of

# A point this close to the end of a table, for its size, has only left it by rounding.
_ROUNDING = 1e-12


def within_bounds(result: Any, x: Any, low: float, high: float) -> Any:
    """For an interpolator that raises outside its table."""
    slack = 0.0 if is_guarded() else _ROUNDING * max(abs(low), abs(high))
    is_outside = (x < low - slack) | (x > high + slack)
    raise_if_guarded(lambda: is_outside, ValueError("a value is outside the interpolation range"))
    return filled(result, is_outside, math.nan)


def filled(result: Any, condition: Any, value: Any) -> Any:
    """The `condition` has the leading axes of the result."""
    condition = as_array(condition)
    return where(condition[(..., *[None] * (np.ndim(result) - condition.ndim))], value, result)


def _rows(table: Any, cell: Any) -> Any:
    """`table[cell]` for a cell that is in range."""
    table = as_array(table)
    if table.ndim == 1:
        return look_up(table, cell)
    row = np.arange(table[0].size).reshape(table.shape[1:])
    return look_up(table.ravel(), as_array(cell)[(..., *[None] * row.ndim)] * row.size + row)


@dataclass(frozen=True, eq=False)
class Pieces:
    """A polynomial between each two `breaks`. The outer ones go on for ever."""

    breaks: Array
    # Powers, from the lowest, × pieces × the shape of a value. They count from each piece's start.
    coefficients: Any
    smoothness: int

    @classmethod
    def of(cls, function: Callable[[Array, int], Array], breaks: Array, degree: int) -> Pieces:
        """From `function(x, n)`, which gives the n-th derivative just after x."""
        breaks = np.unique(breaks)
        powers = range(degree + 1)
        terms = np.array([function(breaks[:-1], n) / math.factorial(n) for n in powers])
        widths = np.diff(breaks)[:-1].reshape(-1, *[1] * (terms.ndim - 2))
        values: Any = sum(terms[n, :-1] * widths**n for n in powers)
        slopes: Any = sum((n * terms[n, :-1] * widths ** (n - 1) for n in powers[1:]), 0 * values)
        after = terms[1, 1:] if degree else slopes
        return cls(breaks, terms, smoothness_of((values, terms[0, 1:]), (slopes, after)))

    def weighted(self, values: Any) -> Pieces:
        """For pieces whose value is a vector of weights, the sum of `values` by those."""
        coefficients = np.tensordot(self.coefficients, as_array(values), 1)
        return Pieces(self.breaks, coefficients, self.smoothness)

    def cell(self, x: Any) -> Any:
        inner = self.breaks[1:-1]
        return find_cell(inner, x, self.smoothness) if len(inner) else np.zeros(np.shape(x), int)

    def at(self, x: Any, nu: int = 0, cell: Any = None) -> Any:
        """The `nu`-th derivative, with the axes of x first."""
        if nu:
            factors = [math.perm(n, nu) for n in range(len(self.coefficients))]
            terms = [f * c for f, c in zip(factors, self.coefficients, strict=True)][nu:]
            smoothness = min(self.smoothness, max(len(terms) - 1, JUMPS))
            return Pieces(self.breaks, terms or [0 * self.coefficients[0]], smoothness).at(x)
        cell = self.cell(x) if cell is None else cell
        offset = as_array(x - look_up(self.breaks, cell))
        offset = offset[(..., *[None] * (np.ndim(self.coefficients[0]) - 1))][()]
        terms = [_rows(coefficient, cell) for coefficient in self.coefficients]
        return functools.reduce(lambda total, term: total * offset + term, reversed(terms))


# Along one axis of a grid: the first point that counts, and the weights of that and the next ones.
Weights = tuple[Any, Sequence[Any]]


def linear_weights(grid: Array, x: Any) -> Weights:
    if len(grid) == 1:
        return 0, [1.0]
    cell = find_cell(grid[1:-1], x, KINKS) if len(grid) > 2 else 0
    share = (x - look_up(grid, cell)) * look_up(1 / np.diff(grid), cell)
    return cell, [1.0 - share, share]


def nearest_weights(grid: Array, x: Any) -> Weights:
    """Halfway counts for the lower point."""
    middles = (grid[1:] + grid[:-1]) / 2
    return len(middles) - find_cell(-middles[::-1], -x, JUMPS) if len(middles) else 0, [1.0]


def spline_weights(knots: Array, degree: int, x: Any, nu: int = 0) -> Weights:
    """Those of the B-splines that are not zero at x."""
    from scipy.interpolate import BSpline

    # Every (degree + 1)-th B-spline shares a function, since no two of those overlap.
    count, order = len(knots) - degree - 1, degree + 1
    shared = BSpline(knots, np.eye(order)[np.arange(count) % order], degree)
    pieces = Pieces.of(shared.derivative(nu) if nu else shared, knots[degree : count + 1], degree)
    firsts = np.searchsorted(knots, pieces.breaks[:-1], side="right") - order
    places = (firsts[:, None] + np.arange(order)) % order
    own = np.take_along_axis(pieces.coefficients, places[None], axis=2)
    cell = pieces.cell(x)
    each = [Pieces(pieces.breaks, own[..., k], pieces.smoothness) for k in range(order)]
    return look_up(firsts, cell), [piece.at(x, cell=cell) for piece in each]


def on_grid(values: Any, weights: Sequence[Weights]) -> Any:
    """The weighted sum of `values`, whose leading axes are those of the grid."""
    values = as_array(values)
    shape, extra = values.shape[: len(weights)], values.shape[len(weights) :]
    table = values.reshape(-1, *extra)
    strides = [math.prod(shape[axis + 1 :]) for axis in range(len(shape))]
    corner = sum(first * stride for (first, _), stride in zip(weights, strides, strict=True))
    terms = []
    for steps in itertools.product(*(range(len(each)) for _, each in weights)):
        factors = (each[step] for (_, each), step in zip(weights, steps, strict=True))
        weight = as_array(functools.reduce(operator.mul, factors))[(..., *[None] * len(extra))]
        terms.append(weight[()] * _rows(table, corner + int(np.dot(steps, strides))))
    return functools.reduce(operator.add, terms)


def monotone_slopes(x: Array, y: Any) -> Any:
    """Those of Fritsch and Butland, with the ends that SciPy's PCHIP takes."""
    h, secants = np.diff(x), np.diff(y) / np.diff(x)
    if len(x) == 2:
        return np.concatenate([secants, secants])
    behind, ahead = secants[:-1], secants[1:]
    first, second = 2 * h[1:] + h[:-1], h[1:] + 2 * h[:-1]
    is_monotone = behind * ahead > 0
    mean = (
        (first + second) * behind * ahead / where(is_monotone, first * ahead + second * behind, 1.0)
    )

    def end(outer: int, inner: int) -> Any:
        near, far = secants[outer], secants[inner]
        slope = ((2 * h[outer] + h[inner]) * near - h[outer] * far) / (h[outer] + h[inner])
        overshoots = (np.sign(near) != np.sign(far)) & (abs(slope) > 3 * abs(near))
        return where(np.sign(slope) != np.sign(near), 0.0, where(overshoots, 3 * near, slope))

    return np.hstack([end(0, 1), where(is_monotone, mean, 0.0), end(-1, -2)])


def hermite(x: Array, y: Any, slopes: Any) -> Pieces:
    h = np.diff(x)
    secants = np.diff(y) / h
    bend = (slopes[:-1] + slopes[1:] - 2 * secants) / h
    terms = [y[:-1], slopes[:-1], (secants - slopes[:-1]) / h - bend, bend / h]
    return Pieces(x, terms, SMOOTH)
