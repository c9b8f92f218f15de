"""What the data say of the unknowns: JᵀJ, the directions that it determines, and the others."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from greyfit._assess.factored import MAX_DENSE, Basis
from greyfit._base.arrays import Array, Mask
from greyfit._cost.problem import FitProblem
from greyfit._optimize.arrow import ArrowMatrix, Places, over_records
from greyfit._optimize.quadratic import Quadratic
from greyfit._solve.point import Point
from greyfit._solve.shooting import MultipleShooting

# An eigenvalue of JᵀJ with unit diagonal that is below this is rounding error.
NULL_EIGENVALUE = 1e-12
# An unknown with this much of a null direction in it is not determined.
NULL_SHARE = 1e-4
PROBES = 16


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


class Information(NamedTuple):
    # JᵀJ of the kept entries of v, with all else that is free eliminated.
    matrix: ArrowMatrix
    # Over v, before the elimination.
    diagonal: Array
    # On segments, the share of `matrix` that comes from the jumps and not from the data.
    of_jumps: ArrowMatrix | None


def information(problem: FitProblem, point: Point, kept: Places, free: Mask) -> Information:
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

    def along_the_basis(quadratic: Quadratic) -> ArrowMatrix:
        products = quadratic.times(basis) / 2
        own = kept.split(per_value[:, None] * products[places])[1]
        # Even in the whole model, what rounding leaves in these rows would count to first order.
        for column in range(n_own if others.any() else 0):
            rows = others & (objective.owners >= 0)
            terms = basis[rows, n_shared + column, None] * products[rows]
            np.add.at(own[:, column], objective.owners[rows], terms)
        corner = basis[:, :n_shared].T @ products[:, :n_shared]
        return ArrowMatrix(corner, own[..., :n_shared], own[..., n_shared:])

    of_jumps = None
    if isinstance(objective, MultipleShooting) and point.is_segmented():
        of_jumps = along_the_basis(objective.of_the_jumps(w))
    diagonal = model.diagonal()[places] * per_value**2 / 2
    return Information(along_the_basis(model), diagonal, of_jumps)


def freedom_of_segments(problem: FitProblem, point: Point) -> float:
    """How many measured values the segments' states use up. That is their number less tr(M²), where
    M is the jumps' own block of the hat matrix. Hutchinson's probes estimate the trace."""
    objective = point.objective(problem)
    if not isinstance(objective, MultipleShooting) or not point.is_segmented():
        return 0.0
    model, n = objective.quadratic(objective.start), problem.unknowns.n_params
    weights, transitions = model.jump_weights[..., None], model.transitions
    if weights.size <= PROBES:
        probes = np.eye(weights.size)
    else:
        probes = np.random.default_rng(0).choice([-1, 1], (weights.size, PROBES)) / PROBES**0.5
    pulls = weights * probes.reshape(*weights.shape[:2], -1)
    forces = transitions.swapaxes(1, 2) @ pulls - np.roll(pulls, 1, axis=0)
    free = (objective.lower < objective.upper) & (model.diagonal() > 0) & ~objective.log
    free[:n] = False
    rhs = np.pad(forces.reshape(weights.size, -1), ((n, 0), (0, 0)))
    moves = model.solve(2 * rhs, np.where(free, 1e-14 * model.diagonal(), 1.0), free)
    moves = moves[n:].reshape(forces.shape)
    jumps = weights * (transitions @ moves - np.roll(moves, -1, axis=0))
    return max(point.count_segment_states() - float(np.nansum(jumps**2)), 0.0)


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


def separated(null: Array, negligible: float = 0.0) -> list[Array]:
    """A basis of the columns' span in which each direction moves few unknowns (reduced echelon
    form). An eigenvector of a repeated eigenvalue mixes those as rounding has it."""
    sizes = np.linalg.norm(null, axis=1)
    rows = (null / np.where(sizes > 0, sizes, 1.0)[:, None]).T
    for i in range(len(rows)):
        pivot = int(np.argmax(np.abs(rows[i])))
        # What is left of a column that the others span is rounding error.
        rows[i] *= 1 / rows[i, pivot] if abs(rows[i, pivot]) > NULL_EIGENVALUE else 0.0
        rows -= np.outer(np.where(np.arange(len(rows)) == i, 0.0, rows[:, pivot]), rows[i])
    return [np.where(np.abs(row) > negligible, row * sizes, 0.0) for row in rows if row.any()]
