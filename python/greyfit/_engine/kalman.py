"""The equations of the extended Kalman filter, on lists of traced values.

A matrix is a list of rows. Plain zeros and ones cost nothing, so a sparse Jacobian gives short
code. The covariance P changes only by congruences and by sums of squares, which keep it positive.
No step divides by a variance of the state, so the derivatives also hold where one is zero.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from greyfit._trace.symbol import Symbol, select

Vector: TypeAlias = Sequence[Any]
Matrix: TypeAlias = Sequence[Sequence[Any]]

# A correlation may exceed one by this much, since that is rounding and not the integrator's error.
ROUNDING = 1e-12


def _is(value: Any, number: float) -> bool:
    return type(value) is not Symbol and bool(value == number)


def dot(a: Iterable[Any], b: Iterable[Any], start: Any = 0.0) -> Any:
    for first, second in zip(a, b, strict=True):
        if not (_is(first, 0) or _is(second, 0)):
            term = second if _is(first, 1) else first if _is(second, 1) else first * second
            start = term if _is(start, 0) else start + term
    return start


def lower_triangle(n: int) -> list[tuple[int, int]]:
    """The entries of P in the order in which the filter carries them."""
    return [(i, j) for i in range(n) for j in range(i + 1)]


def symmetric(entries: Vector, n: int) -> Matrix:
    at = dict(zip(lower_triangle(n), entries, strict=True))
    return [[at[max(i, j), min(i, j)] for j in range(n)] for i in range(n)]


def packed(covariance: Matrix) -> list[Any]:
    return [covariance[i][j] for i, j in lower_triangle(len(covariance))]


def variance_along(direction: Vector, covariance: Matrix) -> Any:
    """c P cᵀ."""
    return np.maximum(dot(direction, (dot(row, direction) for row in covariance)), 0.0)


def transformed(jacobian: Matrix, covariance: Matrix, added: Vector) -> Matrix:
    """F P Fᵀ + diag(added)."""
    left = [[dot(row, column) for column in covariance] for row in jacobian]
    places = lower_triangle(len(added))
    entries = [dot(left[i], jacobian[j], added[i] if i == j else 0.0) for i, j in places]
    return symmetric(entries, len(added))


def covariance_rates(jacobian: Matrix, covariance: Matrix, intensities: Vector) -> list[Any]:
    """P' = A P + P Aᵀ + diag(intensities), packed."""
    return [
        dot([2.0], [dot(jacobian[i], covariance[i])], intensities[i])
        if i == j
        else dot(jacobian[j], covariance[i], dot(jacobian[i], covariance[j]))
        for i, j in lower_triangle(len(intensities))
    ]


def made_positive(covariance: Matrix) -> Matrix:
    """An integrator's error may leave P indefinite. So it is eliminated as for Cholesky's factor,
    with each variance held above zero and each partial correlation within ±1. Only what that takes
    away is applied to P, and a positive P passes to the bit."""
    n = len(covariance)
    mended = {(i, j): covariance[i][j] for i, j in lower_triangle(n)}
    left = {(i, j): value * (1 + ROUNDING) if i == j else value for (i, j), value in mended.items()}
    for j in range(n):
        pivot = np.maximum(left[j, j], 0.0)
        mended[j, j] = mended[j, j] - np.minimum(0.0, left[j, j])
        column = {}
        for i in range(j + 1, n):
            limit = np.sqrt(pivot * np.maximum(left[i, i], 0.0))
            is_beyond, clipped = abs(left[i, j]) > limit, np.copysign(limit, left[i, j])
            column[i] = select(is_beyond, clipped, left[i, j])
            mended[i, j] = select(is_beyond, mended[i, j] + (clipped - left[i, j]), mended[i, j])
        inverse = 1 / select(pivot > 0, pivot, 1.0)
        for i in column:
            for k in range(j + 1, i + 1):
                left[i, k] = left[i, k] - column[i] * inverse * column[k]
    return symmetric(list(mended.values()), n)


class Update(NamedTuple):
    # What the measurements have added to the state, and its covariance after them.
    correction: Vector
    covariance: Matrix
    # For each output its innovation e, given the outputs before it, and the variance S of that.
    innovations: Vector
    variances: Vector


def measured(
    covariance: Matrix, jacobian: Matrix, errors: Vector, noises: Vector, present: Vector
) -> Update:
    """Takes the outputs one at a time, which needs no inverse and lets any be missing. `errors` are
    measurement minus prediction, and `noises` are variances.

    With the gain k = P cᵀ / S, Joseph's form is P ← (I - k c) P (I - k c)ᵀ + k R kᵀ.
    """
    n, innovations, variances = len(covariance), [], []
    correction: Vector = [0.0] * n
    for row, error, noise, is_present in zip(jacobian, errors, noises, present, strict=True):
        # An output may be undefined where it is not measured.
        c = [select(is_present, entry, 0.0) if type(entry) is Symbol else entry for entry in row]
        innovation = select(is_present, error - dot(c, correction), 0.0)
        spread = [dot(each, c) for each in covariance]
        variance = np.maximum(dot(c, spread), 0.0) + noise
        inverse = select(is_present, 1 / variance, 0.0)
        gain = [dot([each], [inverse]) for each in spread]
        correction = [dot([k], [innovation], old) for k, old in zip(gain, correction, strict=True)]
        once = [[covariance[i][j] - gain[i] * spread[j] for j in range(n)] for i in range(n)]
        rest = [noise * gain[i] - dot(once[i], c) for i in range(n)]
        covariance = symmetric([once[i][j] + rest[i] * gain[j] for i, j in lower_triangle(n)], n)
        innovations.append(innovation)
        variances.append(variance)
    return Update(correction, covariance, innovations, variances)
