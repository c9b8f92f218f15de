"""Gauss-Newton models of a cost: c + g·s + s·H s / 2."""

from __future__ import annotations

import abc
import math

import numpy as np

import greyfit._core as core
from greyfit._base.arrays import Array, Mask, dot

# With more unknowns, BLAS starts threads, which would fight the engine's for the cores.
MAX_FOR_BLAS = 48


def product(matrix: Array, columns: Array) -> Array:
    """`columns` is a vector or has columns."""
    if len(matrix) > MAX_FOR_BLAS and columns.size == len(matrix):
        return np.asarray(np.einsum("ij,j", matrix, columns.ravel()).reshape(columns.shape))
    return matrix @ columns


class Quadratic(abc.ABC):
    cost: float
    gradient: Array

    @abc.abstractmethod
    def diagonal(self) -> Array:
        """The diagonal of H."""

    @abc.abstractmethod
    def times(self, step: Array) -> Array:
        """H s, for a vector or for each column."""

    @abc.abstractmethod
    def solve(self, rhs: Array, damping: Array, free: Mask) -> Array:
        """s with (H + diag(damping)) s = rhs in the free entries, and zero in the others.
        `rhs` is a vector or has columns. `damping` is positive. If the system is singular all the
        same, s is NaN."""

    def is_finite(self) -> bool:
        both = np.concatenate([self.gradient, self.diagonal()])
        return math.isfinite(self.cost) and bool(np.isfinite(both).all())

    def eliminated(self, basis: Array, damping: Array, others: Mask) -> Array:
        """Each column of `basis`, with the `others` following it optimally. H along the result is
        the Schur complement."""
        return basis - self.solve(self.times(basis), damping, others)

    def decrease(self, step: Array) -> float:
        return -dot(step, self.gradient + self.times(step) / 2)


class Dense(Quadratic):
    def __init__(self, cost: float, gradient: Array, hessian: Array) -> None:
        self.cost, self.gradient, self.hessian = cost, gradient, hessian

    def diagonal(self) -> Array:
        return self.hessian.diagonal()

    def times(self, step: Array) -> Array:
        return product(self.hessian, step)

    def solve(self, rhs: Array, damping: Array, free: Mask) -> Array:
        # With a unit diagonal, the pivots do not depend on the units.
        scale = np.where(free, 1 / np.sqrt(np.maximum(self.diagonal(), 0) + damping), 0.0)
        if len(scale) > MAX_FOR_BLAS and rhs.size == len(scale):
            found = core.solve_scaled(self.hessian, scale, scale * rhs.ravel())
            # Under next to no damping, rounding may leave the matrix indefinite.
            if found is not None:
                return (scale * found).reshape(rhs.shape)
        matrix = self.hessian * scale * scale[:, None]
        matrix.flat[:: len(scale) + 1] = 1.0
        try:
            return np.asarray((scale * np.linalg.solve(matrix, (scale * rhs.T).T).T).T)
        except np.linalg.LinAlgError:
            return np.full(rhs.shape, np.nan)
