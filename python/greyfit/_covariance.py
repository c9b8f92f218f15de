"""The covariance of the estimates, and the directions in which the data say nothing."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from greyfit._arrays import Array, Mask
from greyfit._descent import Point
from greyfit._optimize.shooting import Shooting
from greyfit._param import replaced, touches
from greyfit._problem import Problem
from greyfit._sandwich import correlation_time, sandwich

# An eigenvalue of JᵀJ with unit diagonal that is below this is rounding error.
NULL_EIGENVALUE = 1e-12
# An unknown with this much of a null direction in it is not determined.
NULL_SHARE = 1e-4
# With more unknowns than this, the initial states are eliminated and get no covariance.
MAX_KEPT = 600


@dataclass(frozen=True, eq=False)
class Covariance:
    """Over v, in the model's units."""

    # Within the determined directions, and zero for unknowns that are not free.
    finite: Array
    # Columns that span the directions that are not determined.
    null: Array
    undetermined: Mask
    # Unknowns with no variance to give: at a bound, or left out.
    unknown: Mask
    # For each unknown, the rise of the profiled cost at one standard error.
    rises: Array
    freedom: float

    def matrix(self) -> Array:
        """With an infinite variance for what is not determined, and NaN for what is unknown."""
        matrix, blank = self.finite.copy(), self.undetermined | self.unknown
        matrix[blank] = matrix[:, blank] = np.nan
        matrix[self.undetermined, self.undetermined] = np.inf
        return matrix


def at_bounds(problem: Problem, point: Point) -> Mask:
    return np.logical_and(~point.pinned, touches(replaced(problem._unknowns.vector, value=point.v)))


def _information(problem: Problem, point: Point, kept: Mask, free: Mask) -> tuple[Array, Array]:
    """JᵀJ of the `kept` entries of v with all else that is free eliminated, and its diagonal
    before the elimination."""
    objective = point.objective(problem)
    w, model = objective.start, objective.quadratic(objective.start)
    places = objective.v_places if isinstance(objective, Shooting) else np.arange(len(w))
    others = (objective.lower < objective.upper) & (model.diagonal() > 0)
    others[places] &= free & ~kept
    basis = np.zeros((len(w), int(kept.sum())))
    basis[places[kept], np.arange(basis.shape[1])] = (
        1 / objective.slopes(objective.decode(w))[places[kept]]
    )
    diagonal = model.diagonal() @ basis**2
    if others.any():
        basis = model.eliminated(basis, np.where(others, 1e-14 * model.diagonal(), 1.0), others)
    return basis.T @ model.times(basis) / 2, diagonal / 2


def covariance(problem: Problem, point: Point, *, robust: bool) -> Covariance:
    """With `robust`, the errors may be correlated in time."""
    n, bound = len(point.v), at_bounds(problem, point)
    free = ~point.pinned & ~bound
    kept = free & (np.arange(n) < (n if n <= MAX_KEPT else problem._unknowns.n_params))
    finite, rises, undetermined = np.zeros((n, n)), np.full(n, np.nan), np.zeros(n, dtype=bool)
    nothing = Covariance(
        finite, np.zeros((n, 0)), undetermined, ~point.pinned, rises, point.freedom(problem)
    )
    if not math.isfinite(point.cost) or not kept.any():
        return nothing
    information, diagonal = _information(problem, point, kept, free)
    if not np.isfinite(information).all():
        return nothing
    scale = 1 / np.sqrt(np.where(diagonal > 0, diagonal, 1.0))
    eigenvalues, vectors = np.linalg.eigh(information * scale * scale[:, None])
    firm = eigenvalues > NULL_EIGENVALUE
    null = np.zeros((n, int((~firm).sum())))
    null[kept] = scale[:, None] * vectors[:, ~firm]
    undetermined[kept] = np.linalg.norm(vectors[:, ~firm], axis=1) > NULL_SHARE
    # Along these columns the information is the identity.
    whitened = np.zeros((n, int(firm.sum())))
    whitened[kept] = scale[:, None] * vectors[:, firm] / np.sqrt(eigenvalues[firm])
    freedom = point.freedom(problem) + int(bound.sum()) + null.shape[1]
    if freedom < 1:
        return Covariance(finite, null, undetermined, ~point.pinned & ~undetermined, rises, freedom)

    plain = problem._cost.loss.is_plain()
    if point.is_cut() or n > MAX_KEPT or (plain and not robust):
        errors = problem._weighted(errors_at(problem, point))
        variance = sum(float(np.nansum(part**2)) for part in errors) / freedom
        variance = variance if plain else abs(point.cost) / freedom
        bread = whitened @ whitened.T
        finite = variance * (correlation_time(errors) if robust else 1.0) * bread
    else:
        bread, finite = sandwich(problem, point.v, whitened, robust)
        finite *= problem._count_measured() / freedom
    with np.errstate(all="ignore"):
        rises = finite.diagonal() / bread.diagonal()
    return Covariance(finite, null, undetermined, ~point.pinned & ~kept, rises, freedom)


def outputs_at(problem: Problem, point: Point) -> list[Array]:
    """The predictions for each record, at the point's horizon."""
    found, segments = [], point.segments
    for index, data in enumerate(problem._records):
        if segments is None or not point.is_cut():
            found.append(problem._trajectory(point.v, index)[1])
        else:
            found.append(np.empty(data.y.shape))
            starts = segments.states[segments.table[:, 0] == index]
            problem._engine.stitched(index, point.v, segments.horizon, starts, found[-1])
    return found


def errors_at(problem: Problem, point: Point) -> list[Array]:
    """Prediction minus measurement."""
    return [
        z - data.y for z, data in zip(outputs_at(problem, point), problem._records, strict=True)
    ]
