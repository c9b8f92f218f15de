"""A Gauss-Newton model whose H is block tridiagonal with a dense border, as in multiple shooting.

The entries are (shared ones, block 0, block 1, …). The blocks are eliminated by a banded Cholesky
factorisation, so a solve is linear in their number.
"""

from __future__ import annotations

import itertools
from functools import cached_property

import numpy as np

from greyfit._base.arrays import Array, Mask
from greyfit._optimize.quadratic import Dense, Quadratic


class Bordered(Quadratic):
    def __init__(
        self, cost: float, gradient: Array, corner: Array, rows: Array, below: Array
    ) -> None:
        """`corner` is H among the shared entries. `rows[i]` is block i against those and then
        against itself. `below[i]` is block i + 1 against block i."""
        self.cost, self.gradient, self.corner, self.below = cost, gradient, corner, below
        self.n_shared, (count, size, _) = len(corner), rows.shape
        self.border = rows[:, :, : self.n_shared].reshape(count * size, self.n_shared)
        self.blocks = rows[:, :, self.n_shared :]

    @cached_property
    def _bands(self) -> Array:
        """LAPACK's lower band storage: entry (j + d, j) is at [d, j]."""
        count, size, _ = self.blocks.shape
        bands = np.zeros((2 * size, count, size))
        for i, j in itertools.product(range(size), repeat=2):
            bands[size + i - j, :-1, j] = self.below[:, i, j]
            if i >= j:
                bands[i - j, :, j] = self.blocks[:, i, j]
        return bands.reshape(2 * size, -1)[: count * size]

    def diagonal(self) -> Array:
        return np.concatenate([self.corner.diagonal(), self._bands[0]])

    def times(self, step: Array) -> Array:
        shared, local = step[: self.n_shared], step[self.n_shared :]
        lower = (self.border @ shared).T + self._bands[0] * local.T
        for d, band in enumerate(self._bands[1:], 1):
            lower[..., d:] += band[:-d] * local[:-d].T
            lower[..., :-d] += band[:-d] * local[d:].T
        return np.concatenate([self.corner @ shared + self.border.T @ local, lower.T])

    def solve(self, rhs: Array, damping: Array, free: Mask) -> Array:
        from scipy.linalg import solveh_banded

        n = self.n_shared
        # With a unit diagonal, the pivots do not depend on the units.
        scale = free[n:] / np.sqrt(self._bands[0] + damping[n:])
        bands = self._bands * scale
        bands[0] = 1.0
        for d in range(1, len(bands)):
            bands[d, :-d] *= scale[d:]
        columns = scale[:, None] * np.column_stack([self.border, rhs[n:]])
        try:
            solved = (
                solveh_banded(bands, columns, lower=True, check_finite=False)
                if len(bands) > 1
                else columns
            )
        except np.linalg.LinAlgError:
            return np.full(rhs.shape, np.nan)
        reduced = columns[:, :n].T @ solved
        corner = Dense(0.0, np.empty(0), self.corner - reduced[:, :n])
        shared = corner.solve(
            rhs[:n] - reduced[:, n:].reshape(rhs[:n].shape), damping[:n], free[:n]
        )
        local = solved[:, n:].reshape(rhs[n:].shape) - solved[:, :n] @ shared
        return np.concatenate([shared, (scale * local.T).T])
