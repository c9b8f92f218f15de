"""The Gauss-Newton model of multiple shooting, whose solves are linear in the number of segments.

Over (parameters, state 0, state 1, …), H is block tridiagonal in the states, with a dense border
for the parameters. The states are eliminated by a banded Cholesky factorisation.
"""

from __future__ import annotations

import itertools
from functools import cached_property

import numpy as np

from greyfit._arrays import Array, Mask
from greyfit._optimize.quadratic import Dense, Quadratic


class Bordered(Quadratic):
    def __init__(
        self, cost: float, gradient: Array, corner: Array, rows: Array, below: Array
    ) -> None:
        """`corner` is the parameters' block. `rows[i]` is segment i's states against the parameters
        and then against themselves. `below[i]` is segment i + 1's states against segment i's."""
        self.cost, self.gradient, self.corner, self.below = cost, gradient, corner, below
        self.n_params, (count, nx, _) = len(corner), rows.shape
        self.border = rows[:, :, : self.n_params].reshape(count * nx, self.n_params)
        self.blocks = rows[:, :, self.n_params :]

    @cached_property
    def _bands(self) -> Array:
        """LAPACK's lower band storage: entry (j + d, j) is at [d, j]."""
        count, nx, _ = self.blocks.shape
        bands = np.zeros((2 * nx, count, nx))
        for i, j in itertools.product(range(nx), repeat=2):
            bands[nx + i - j, :-1, j] = self.below[:, i, j]
            if i >= j:
                bands[i - j, :, j] = self.blocks[:, i, j]
        return bands.reshape(2 * nx, -1)[: count * nx]

    def diagonal(self) -> Array:
        return np.concatenate([self.corner.diagonal(), self._bands[0]])

    def times(self, step: Array) -> Array:
        params, states = step[: self.n_params], step[self.n_params :]
        lower = (self.border @ params).T + self._bands[0] * states.T
        for d, band in enumerate(self._bands[1:], 1):
            lower[..., d:] += band[:-d] * states[:-d].T
            lower[..., :-d] += band[:-d] * states[d:].T
        return np.concatenate([self.corner @ params + self.border.T @ states, lower.T])

    def solve(self, rhs: Array, damping: Array, free: Mask) -> Array:
        from scipy.linalg import solveh_banded

        n = self.n_params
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
        params = corner.solve(
            rhs[:n] - reduced[:, n:].reshape(rhs[:n].shape), damping[:n], free[:n]
        )
        states = solved[:, n:].reshape(rhs[n:].shape) - solved[:, :n] @ params
        return np.concatenate([params, (scale * states.T).T])
