"""A Gauss-Newton model whose H is block tridiagonal with a border, as in multiple shooting.

The entries are (parameters, block 0, block 1, …). The blocks are eliminated by a banded Cholesky
factorisation, so a solve is linear in their number. Each block belongs to a record, and borders
only on the shared parameters and that record's own. What remains is therefore an arrow.
"""

from __future__ import annotations

import itertools
from functools import cached_property

import numpy as np

from greyfit._base.arrays import Array, Indices, Mask
from greyfit._optimize.arrow import ArrowMatrix, Places, arrow_model, as_columns
from greyfit._optimize.quadratic import Quadratic


class Bordered(Quadratic):
    def __init__(
        self,
        cost: float,
        gradient: Array,
        corner: tuple[ArrowMatrix, Places],
        rows: Array,
        below: Array,
        firsts: Indices,
    ) -> None:
        """`corner` is H among the parameters. `rows[i]` is block i against the shared ones, its
        record's own, and itself. `below[i]` is block i + 1 against block i. `firsts` has each
        record's first block."""
        self.cost, self.gradient, self.below = cost, gradient, below
        (self.corner, self.places), (count, size, width) = corner, rows.shape
        self.border = rows[:, :, : width - size].reshape(count * size, width - size)
        self.blocks, self.firsts = rows[:, :, width - size :], size * firsts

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

    def _among_params(self, matrix: ArrowMatrix) -> Quadratic:
        return arrow_model(0.0, np.empty(0), matrix, self.places)

    def _spread(self, border: Array, params: Array) -> Array:
        """A border times columns of values for the parameters."""
        if self.places.own.size == 0:
            return np.asarray(border @ params)
        shared, own = self.places.split(params)
        own = np.repeat(own, np.diff(self.firsts, append=len(border)), axis=0)
        by_own = np.einsum("ij,ijk->ik", border[:, len(shared) :], own)
        return np.asarray(border[:, : len(shared)] @ shared + by_own)

    def _gathered(self, border: Array, local: Array) -> Array:
        """Its transpose, times columns of values for the blocks."""
        if self.places.own.size == 0:
            return np.asarray(border.T @ local)
        shared, own = np.split(border, [len(self.places.shared)], axis=1)
        sums = np.add.reduceat(own[..., None] * local[:, None], self.firsts)
        return self.places.joined(shared.T @ local, sums)

    def diagonal(self) -> Array:
        return np.concatenate([self.places.joined(*self.corner.diagonal()), self._bands[0]])

    def times(self, step: Array) -> Array:
        n, columns = self.places.size, as_columns(step)
        params, local = columns[:n], columns[n:]
        lower = self._spread(self.border, params).T + self._bands[0] * local.T
        for d, band in enumerate(self._bands[1:], 1):
            lower[..., d:] += band[:-d] * local[:-d].T
            lower[..., :-d] += band[:-d] * local[d:].T
        upper = self._among_params(self.corner).times(params) + self._gathered(self.border, local)
        return np.concatenate([upper, lower.T]).reshape(step.shape)

    def solve(self, rhs: Array, damping: Array, free: Mask) -> Array:
        from scipy.linalg import solveh_banded

        n, width = self.places.size, self.border.shape[1]
        upper, lower = as_columns(rhs[:n]), rhs[n:]
        # With a unit diagonal, the pivots do not depend on the units.
        scale = free[n:] / np.sqrt(self._bands[0] + damping[n:])
        bands = self._bands * scale
        bands[0] = 1.0
        for d in range(1, len(bands)):
            bands[d, :-d] *= scale[d:]
        columns = scale[:, None] * np.column_stack([self.border, lower])
        try:
            solved = (
                solveh_banded(bands, columns, lower=True, check_finite=False)
                if len(bands) > 1
                else columns
            )
        except np.linalg.LinAlgError:
            return np.full(rhs.shape, np.nan)
        border, by_params, local = columns[:, :width], solved[:, :width], solved[:, width:]
        reduced = ArrowMatrix.product(border, by_params, len(self.places.shared), self.firsts)
        params = self._among_params(self.corner - reduced).solve(
            upper - self._gathered(border, local), damping[:n], free[:n]
        )
        local = scale[:, None] * (local - self._spread(by_params, params))
        return np.concatenate([params, local]).reshape(rhs.shape)
