"""Covariances in memory that is linear in the number of records.

With the shared unknowns given, the records' own are independent. So a covariance is a matrix of low
rank plus a block for each record, and so is a basis in which an arrow matrix is the identity.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from greyfit._base.arrays import Array, Indices
from greyfit._optimize.arrow import ArrowMatrix, Places, over_records

# With up to this many unknowns, a covariance is one dense matrix.
MAX_DENSE = 600


@dataclass(frozen=True, eq=False)
class FactoredMatrix:
    """loading · core · loadingᵀ, plus each record's block at its `own` places in v."""

    core: Array
    # None is the identity.
    loading: Array | None
    blocks: Array
    own: Indices

    @classmethod
    def dense(cls, matrix: Array) -> FactoredMatrix:
        return cls(matrix, None, np.zeros((0, 0, 0)), np.zeros((0, 0), np.intp))

    @property
    def size(self) -> int:
        return len(self.core if self.loading is None else self.loading)

    @cached_property
    def _places(self) -> Places:
        return Places(np.arange(0), self.own, self.size)

    def diagonal(self) -> Array:
        own = self._places.joined(np.zeros(0), self.blocks.diagonal(axis1=1, axis2=2))
        if self.loading is None:
            return self.core.diagonal() + own
        return np.asarray(np.einsum("ij,ij->i", self.loading @ self.core, self.loading) + own)

    def part(self, places: Indices) -> Array:
        """Those rows and columns."""
        if self.loading is None:
            part = self.core[np.ix_(places, places)]
        else:
            part = self.loading[places] @ self.core @ self.loading[places].T
        position = np.full(self.size + 1, -1)
        position[places] = np.arange(len(places))
        at = position[self.own]
        records, rows, columns = np.nonzero((at[..., None] >= 0) & (at[:, None] >= 0))
        part[at[records, rows], at[records, columns]] += self.blocks[records, rows, columns]
        return part


@dataclass(frozen=True, eq=False)
class Basis:
    """Directions in v: some that may move any unknown, and some for each record that move only its
    own. An `ArrowMatrix` can hold a matrix in these coordinates."""

    # Unknowns × directions, and records × own unknowns × directions.
    columns: Array
    local: Array
    own: Indices

    @cached_property
    def _places(self) -> Places:
        return Places(np.arange(0), self.own, len(self.columns))

    def zeros(self) -> ArrowMatrix:
        return ArrowMatrix.zeros(self.columns.shape[1], *self.own.shape)

    def of_record(self, record: int, places: Indices) -> Array:
        """The rows at some of a record's places, in the directions that move them."""
        return np.hstack(
            [self.columns[places], (places[:, None] == self.own[record]) @ self.local[record]]
        )

    def of_diagonal(self, diagonal: Array) -> ArrowMatrix:
        """A diagonal matrix over v, in these coordinates."""
        weighted = diagonal[:, None] * self.columns
        transposed = self.local.swapaxes(1, 2)
        return ArrowMatrix(
            self.columns.T @ weighted,
            transposed @ self._places.split(weighted)[1],
            transposed @ (self._places.split(diagonal)[1][..., None] * self.local),
        )

    def of_arrow(self, matrix: ArrowMatrix, places: Places) -> ArrowMatrix:
        """A matrix over those places of v, in these coordinates."""
        shared, own = places.split(self.columns)
        by_own = matrix.border @ shared + matrix.blocks @ own
        by_shared = matrix.corner @ shared + over_records(matrix.border, own)
        transposed = self.local.swapaxes(1, 2)
        return ArrowMatrix(
            shared.T @ by_shared + over_records(own, by_own),
            transposed @ by_own,
            transposed @ matrix.blocks @ self.local,
        )

    def _along_local(self, coordinates: Array) -> Array:
        return self._places.joined(np.zeros((0, coordinates.shape[2])), self.local @ coordinates)

    def in_v(self, matrix: ArrowMatrix) -> FactoredMatrix:
        """A covariance in these coordinates, as one of the unknowns."""
        corner, border, blocks = matrix.parts()
        core, loading = (corner + corner.T) / 2, self.columns
        if border.any():
            unit = np.eye(len(core))
            core = np.block([[core, unit], [unit, 0 * unit]])
            loading = np.hstack([loading, self._along_local(border)])
        blocks = self.local @ blocks @ self.local.swapaxes(1, 2)
        factored = FactoredMatrix(core, loading, blocks, self.own)
        if factored.size > MAX_DENSE:
            return factored
        return FactoredMatrix.dense(factored.part(np.arange(factored.size)))

    def sandwiched(
        self, bread: ArrowMatrix, meat: ArrowMatrix, least: float
    ) -> FactoredMatrix | None:
        """bread⁻¹ meat bread⁻¹, unless an eigenvalue of the bread's pivots is below `least`."""
        if not bread.is_finite() or np.linalg.eigvalsh(bread.blocks).min(initial=1) < least:
            return None
        inverse = np.linalg.inv(bread.blocks)
        following = -inverse @ bread.border
        schur = bread.corner + over_records(bread.border, following)
        if np.linalg.eigvalsh(schur).min(initial=1) < least:
            return None
        # bread⁻¹ = G schur⁻¹ Gᵀ + inverse, where G = [I; following].
        columns = np.linalg.solve(schur, (self.columns + self._along_local(following)).T).T
        border = meat.border + meat.blocks @ following
        corner = (
            meat.corner + over_records(meat.border, following) + over_records(following, border)
        )
        basis = Basis(np.asarray(columns, float), self.local @ inverse, self.own)
        return basis.in_v(ArrowMatrix(corner, border, meat.blocks))
