"""The covariance of the estimates, and the directions in which the data say nothing."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from greyfit._assess.sandwich import (
    Moments,
    by_output,
    correlation_time,
    moments,
    sandwich,
    weighted_errors,
)
from greyfit._base.arrays import Array, Mask
from greyfit._cost.problem import FitProblem
from greyfit._model.param import bound_sides, replaced
from greyfit._solve.point import Point
from greyfit._solve.shooting import MultipleShooting

# An eigenvalue of JᵀJ with unit diagonal that is below this is rounding error.
NULL_EIGENVALUE = 1e-12
# An unknown with this much of a null direction in it is not determined.
NULL_SHARE = 1e-4
# With more unknowns than this, the initial states are eliminated and get no covariance.
MAX_KEPT = 600
# The most entries of a record's Jacobian that are formed to give each output its own variance.
MAX_JACOBIAN = 20_000_000
# Variances differ if their ratio is above this, and three standard errors from 1.
UNEVEN_RATIO = 1.5

NO_CURVATURE = (
    "There are no standard errors, because the loss has no positive curvature at these residuals. "
    "In place of abs(e), use gf.losses.Huber with a small scale; or use result.bootstrap()."
)
OWN_LOSS = (
    "There are no standard errors for a loss of your own on segments, or with more than "
    f"{MAX_KEPT} unknowns. Use one of gf.losses, or result.profile(name)."
)
UNEVEN = (
    "The outputs' weighted errors differ in size. The standard errors take the largest for all, "
    'so some are too large. weights="auto" weighs each output by its noise.'
)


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
    # For each unknown, the increase of the profiled cost at one standard error.
    cost_increases: Array
    degrees_of_freedom: float

    def matrix(self) -> Array:
        """With an infinite variance for what is not determined, and NaN for what is unknown."""
        matrix, blank = self.finite.copy(), self.undetermined | self.unknown
        matrix[blank] = matrix[:, blank] = np.nan
        matrix[self.undetermined, self.undetermined] = np.inf
        return matrix


def at_bounds(problem: FitProblem, point: Point) -> Mask:
    return np.logical_and(
        ~point.pinned, bound_sides(replaced(problem.unknowns.vector, value=point.v))
    )


def _information(problem: FitProblem, point: Point, kept: Mask, free: Mask) -> tuple[Array, Array]:
    """JᵀJ of the `kept` entries of v with all else that is free eliminated, and its diagonal
    before the elimination."""
    objective = point.objective(problem)
    w, model = objective.start, objective.quadratic(objective.start)
    places = objective.v_places if isinstance(objective, MultipleShooting) else np.arange(len(w))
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


def _uneven(variances: Array, counts: Array) -> bool:
    """Whether any two differ clearly. The logarithm of each has a variance of 2 / count."""
    logs, spreads = np.log(variances), 2 / counts
    limits = np.maximum(3 * np.sqrt(spreads + spreads[:, None]), math.log(UNEVEN_RATIO))
    return bool((logs - logs[:, None] > limits).any())


def _scaled(problem: FitProblem, bread: Array, sums: Moments, time: float) -> tuple[Array, str]:
    """The covariance as a multiple of Gauss-Newton's inverse, and its caveat. `time` rows count
    as one."""
    if not problem.terms.loss.squared:
        return np.full(bread.shape, np.nan), OWN_LOSS
    if not (sums.curvature > 0)[sums.count > 0].all():
        return np.full(bread.shape, np.nan), NO_CURVATURE
    # E[ψ²] / E[ψ']² belongs to the squared loss's JᵀJ, of which this one is a share E[ψ² / L].
    scales = sums.score_squares * sums.gauss_newton / sums.curvature**2
    uneven = _uneven(scales, sums.count)
    scale = time * (
        np.nanmax(scales) if uneven else np.nansum(scales * sums.count) / sums.count.sum()
    )
    finite = scale * bread
    if problem.terms.quadratic and (time > 1 or not problem.terms.loss.is_plain()):
        share = bread * problem.terms.quadratic.curvature(len(bread)) @ bread
        finite += (sums.variance(problem) - scale) * share
    return finite, UNEVEN if uneven else ""


def covariance(problem: FitProblem, point: Point, *, robust: bool) -> tuple[Covariance, str]:
    """Also why the variances are missing or only upper bounds, if they are. With `robust`, the
    errors may be correlated in time."""
    n, bound = len(point.v), at_bounds(problem, point)
    free = ~point.pinned & ~bound
    kept = free & (np.arange(n) < (n if n <= MAX_KEPT else problem.unknowns.n_params))
    finite, increases, undetermined = np.zeros((n, n)), np.full(n, np.nan), np.zeros(n, dtype=bool)
    freedom = point.degrees_of_freedom(problem)
    nothing = Covariance(finite, np.zeros((n, 0)), undetermined, ~point.pinned, increases, freedom)
    if not math.isfinite(point.cost) or not kept.any():
        return nothing, ""
    information, diagonal = _information(problem, point, kept, free)
    if not np.isfinite(information).all():
        return nothing, ""
    scale = 1 / np.sqrt(np.where(diagonal > 0, diagonal, 1.0))
    eigenvalues, vectors = np.linalg.eigh(information * scale * scale[:, None])
    determined = eigenvalues > NULL_EIGENVALUE
    null = np.zeros((n, int((~determined).sum())))
    null[kept] = scale[:, None] * vectors[:, ~determined]
    undetermined[kept] = np.linalg.norm(vectors[:, ~determined], axis=1) > NULL_SHARE
    # Along these columns the information is the identity.
    whitened = np.zeros((n, int(determined.sum())))
    whitened[kept] = scale[:, None] * vectors[:, determined] / np.sqrt(eigenvalues[determined])
    freedom = freedom + int(bound.sum()) + null.shape[1]
    if freedom < 1:
        unknown = ~point.pinned & ~undetermined
        return Covariance(finite, null, undetermined, unknown, increases, freedom), ""

    plain, whole = problem.terms.loss.is_plain(), not point.is_segmented() and n <= MAX_KEPT
    inflation = problem.count_measured() / freedom
    if whole and (robust or not plain):
        bread, finite = sandwich(problem, point.v, whitened, robust)
        caveat = NO_CURVATURE if np.isnan(bread).all() else ""
        increases = finite.diagonal() / bread.diagonal()
    else:
        errors, bread = point.errors(problem), whitened @ whitened.T
        sums = moments(problem, errors)
        time = correlation_time(weighted_errors(problem, errors)) if robust else 1.0
        finite, caveat = _scaled(problem, bread, sums, time)
        width = problem.unknowns.n_params + len(problem.unknowns.free_states)
        if caveat == UNEVEN and whole and max(e.size for e in errors) * width <= MAX_JACOBIAN:
            finite, caveat = by_output(problem, point.v, whitened, sums), ""
        if plain or caveat == UNEVEN:
            increases = finite.diagonal() / bread.diagonal()
        else:
            increases = np.full(n, time * sums.cost_increase())
    finite, increases = inflation * finite, inflation * increases
    return Covariance(finite, null, undetermined, ~point.pinned & ~kept, increases, freedom), caveat
