"""What the data say of the unknowns: JᵀJ, the directions that it determines, and the others."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from greyfit._assess.factored import MAX_DENSE, Basis
from greyfit._base.arrays import Array, Mask
from greyfit._cost.problem import FitProblem
from greyfit._optimize.arrow import ArrowMatrix, Places, over_records
from greyfit._solve.point import Point

# An eigenvalue of JᵀJ with unit diagonal that is below this is rounding error.
NULL_EIGENVALUE = 1e-12
# An unknown with this much of a null direction in it is not determined.
NULL_SHARE = 1e-4


def kept_places(problem: FitProblem, free: Mask) -> Places:
    """The free unknowns that get a covariance. Initial states of more than `MAX_DENSE` entries get
    none."""
    unknowns, is_free = problem.unknowns, np.append(free, False)
    if unknowns.size <= MAX_DENSE:
        return Places(np.flatnonzero(free), unknowns.places[:, :0], unknowns.size)
    end = len(unknowns.varied) if len(unknowns.free_states) > MAX_DENSE else None
    own = unknowns.places[:, unknowns.n_shared : end]
    shared = unknowns.shared_places[free[unknowns.shared_places]]
    return Places(shared, np.where(is_free[own], own, -1), unknowns.size)


def information(
    problem: FitProblem, point: Point, kept: Places, free: Mask
) -> tuple[ArrowMatrix, Array]:
    """JᵀJ of the `kept` entries of v with all else that is free eliminated, and its diagonal over v
    before the elimination."""
    objective, (count, n_own) = point.objective(problem), kept.own.shape
    w, model, places = objective.start, objective.quadratic(objective.start), objective.v_places
    n_shared, per_value = len(kept.shared), 1 / objective.slopes(objective.decode(w))[places]
    # The records do not touch each other, so one column serves the same unknown of them all.
    units = np.eye(n_shared + n_own)
    columns = kept.joined(units[:n_shared], np.tile(units[n_shared:], (count, 1, 1)))
    basis = np.zeros((len(w), len(units)))
    basis[places] = per_value[:, None] * columns
    others = (objective.lower < objective.upper) & (model.diagonal() > 0)
    others[places] &= free & ~columns.any(axis=1)
    if others.any():
        basis = model.eliminated(basis, np.where(others, 1e-14 * model.diagonal(), 1.0), others)
    products = model.times(basis) / 2
    own = kept.split(per_value[:, None] * products[places])[1]
    # What rounding has left in the eliminated rows would count to first order if it were dropped.
    for column in range(n_own if others.any() else 0):
        rows = others & (objective.owners >= 0)
        terms = basis[rows, n_shared + column, None] * products[rows]
        np.add.at(own[:, column], objective.owners[rows], terms)
    corner = basis[:, :n_shared].T @ products[:, :n_shared]
    diagonal = model.diagonal()[places] * per_value**2 / 2
    return ArrowMatrix(corner, own[..., :n_shared], own[..., n_shared:]), diagonal


@dataclass(frozen=True, eq=False)
class Directions:
    # Along these the information is the identity, and along the others it is zero. A record's spare
    # directions are zero.
    whitened: Basis
    null: Basis
    undetermined: Mask

    @property
    def n_null(self) -> int:
        return int(self.null.columns.shape[1] + self.null.local.any(axis=1).sum())


def directions(matrix: ArrowMatrix, diagonal: Array, kept: Places) -> Directions:
    """Each record's block is taken first, and then what it leaves of the shared unknowns."""
    scale = 1 / np.sqrt(np.where(diagonal > 0, diagonal, 1.0))
    own_scale = kept.split(scale)[1]
    spare = np.zeros(len(kept.shared)), (kept.own < 0).astype(float)
    corner, border, blocks = matrix.scaled(*kept.split(scale)).plus_diagonal(*spare).parts()
    values, vectors = np.linalg.eigh(blocks)
    is_null = (values <= NULL_EIGENVALUE)[:, None]
    local = np.where(is_null, 0.0, vectors / np.sqrt(np.abs(values[:, None])))
    local_null = np.where(is_null, vectors, 0.0)
    reduced = local.swapaxes(1, 2) @ border
    values, vectors = np.linalg.eigh(corner - over_records(reduced, reduced))
    columns, is_null = kept.joined(vectors, -local @ reduced @ vectors), values <= NULL_EIGENVALUE
    shares = np.sum(columns[:, is_null] ** 2, axis=1)
    shares += kept.joined(0 * values, np.sum(local_null**2, axis=2))
    columns *= scale[:, None]
    return Directions(
        Basis(
            columns[:, ~is_null] / np.sqrt(values[~is_null]), own_scale[..., None] * local, kept.own
        ),
        Basis(columns[:, is_null], own_scale[..., None] * local_null, kept.own),
        shares > NULL_SHARE**2,
    )
