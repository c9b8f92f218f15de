"""The covariance of the estimates, and the directions in which the data say nothing."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from greyfit._assess.factored import MAX_DENSE, Basis, FactoredMatrix
from greyfit._assess.information import directions, freedom_of_segments, information, kept_places
from greyfit._assess.innovations import lagged_covariance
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
from greyfit._optimize.arrow import ArrowMatrix
from greyfit._solve.point import Point

# The most entries of a record's Jacobian that are formed to give each output its own variance.
MAX_JACOBIAN = 20_000_000
# Variances differ if their ratio is above this, and three standard errors from 1.
UNEVEN_RATIO = 1.5
# With fewer values for each unknown of its own, a record's variance is off by over a quarter, and
# its 95% intervals cover less than 93%.
LEAST_VALUES = 30

NO_CURVATURE = (
    "There are no standard errors, because the loss has no positive curvature at these residuals. "
    "In place of abs(e), use gf.losses.Huber with a small scale; or use result.bootstrap()."
)
OWN_LOSS = (
    "There are no standard errors for this loss of your own on segments, or with more than "
    f"{MAX_DENSE} shared parameters or states. Use one of gf.losses, or result.profile(name)."
)
UNEVEN = (
    "The outputs' weighted errors differ in size. The standard errors take the largest for all, "
    'so some are too large. weights="auto" weighs each output by its noise.'
)


@dataclass(frozen=True, eq=False)
class Covariance:
    """Over v, in the model's units."""

    # Within the determined directions, and zero for unknowns that are not free.
    finite: FactoredMatrix
    # The directions that are not determined.
    null: Basis
    undetermined: Mask
    # Unknowns with no variance to give: at a bound, or left out.
    unknown: Mask
    # For each unknown, the increase of the profiled cost at one standard error.
    cost_increases: Array
    degrees_of_freedom: float

    def variances(self) -> Array:
        """Infinite for what is not determined, and NaN for what is unknown."""
        known = np.where(self.unknown, np.nan, self.finite.diagonal())
        return np.where(self.undetermined, np.inf, known)

    def matrix(self) -> Array:
        """With those on its diagonal."""
        matrix, blank = (
            self.finite.part(np.arange(self.finite.size)),
            self.undetermined | self.unknown,
        )
        matrix[blank] = matrix[:, blank] = np.nan
        matrix[self.undetermined, self.undetermined] = np.inf
        return matrix


def at_bounds(problem: FitProblem, point: Point) -> Mask:
    return np.logical_and(
        ~point.pinned, bound_sides(replaced(problem.unknowns.vector, value=point.v))
    )


def _uneven(variances: Array, counts: Array, slack: float) -> bool:
    """Whether any two differ clearly, and by more than a factor `slack` that the fit may have taken
    from one alone. The logarithm of each has a variance of 2 / count."""
    logs, spreads = np.log(variances), 2 / counts
    limits = np.maximum(3 * np.sqrt(spreads + spreads[:, None]), math.log(UNEVEN_RATIO))
    return bool((logs - logs[:, None] > limits + math.log(slack)).any())


def _scaled(
    problem: FitProblem, point: Point, basis: Basis, noisy: ArrowMatrix, sums: Moments, time: float
) -> tuple[FactoredMatrix | None, str]:
    """The covariance with one variance for all errors, and its caveat. `noisy` is the share of JᵀJ
    that has noise, and `time` rows count as one."""
    if not problem.terms.loss.suits_gauss_newton():
        return None, OWN_LOSS
    if not (sums.curvature > 0)[sums.count > 0].all():
        return None, NO_CURVATURE
    # E[ψ²] / E[ψ']² belongs to the squared loss's JᵀJ, of which this one is a share E[ψ² / L].
    scales = sums.score_squares * sums.gauss_newton / sums.curvature**2
    uneven = _uneven(scales, sums.count, 1 + point.count_segment_states() / sums.count.sum())
    scale = time * (
        np.nanmax(scales) if uneven else np.nansum(scales * sums.count) / sums.count.sum()
    )
    spread = noisy * scale
    if problem.terms.quadratic and (time > 1 or not problem.terms.loss.is_plain()):
        share = basis.of_diagonal(problem.terms.quadratic.curvature(len(basis.columns)))
        spread += share * (sums.variance(problem) - scale)
    return basis.in_v(spread), UNEVEN if uneven else ""


def _has_short_records(problem: FitProblem) -> bool:
    """Whether some have parameters of their own, and too few values to tell their own noise."""
    unknowns = problem.unknowns
    if unknowns.n_records == 1 or len(unknowns.varied) == unknowns.n_shared:
        return False
    return min(data.n_measured for data in problem.records) < LEAST_VALUES * unknowns.n_own


class _Spread(NamedTuple):
    finite: FactoredMatrix | None
    cost_increases: Array
    caveat: str = ""
    # The degrees of freedom of an estimate of the noise's spectrum.
    freedom: float = math.inf


def _spread(
    problem: FitProblem, point: Point, basis: Basis, noisy: ArrowMatrix, whole: bool, robust: bool
) -> _Spread:
    """`whole` says that the basis has all that moves the records' outputs."""
    loss, pooled = problem.terms.loss, _has_short_records(problem)
    if problem.is_filtered:
        # JᵀJ is Fisher's information, and needs no scale.
        bread = basis.in_v(noisy)
        finite, freedom = (
            lagged_covariance(problem, point.v, basis, pooled) if robust else (bread, math.inf)
        )
        return _Spread(finite, finite.diagonal() / bread.diagonal(), "", freedom)
    plain = loss.is_plain()
    if whole and (robust or not plain) and not (pooled and loss.squared):
        if (found := sandwich(problem, point.v, basis, robust, pooled)) is None:
            return _Spread(None, np.full(len(point.v), np.nan), NO_CURVATURE)
        bread, finite, freedom = found
        return _Spread(finite, finite.diagonal() / bread.diagonal(), "", freedom)
    errors = point.errors(problem)
    sums = moments(problem, point.v, errors)
    time = correlation_time(weighted_errors(problem, errors)) if robust else 1.0
    scaled, caveat = _scaled(problem, point, basis, noisy, sums, time)
    width = problem.unknowns.places.shape[1]
    is_simple = whole and plain and not robust
    if caveat == UNEVEN and is_simple and max(e.size for e in errors) * width <= MAX_JACOBIAN:
        scaled, caveat = by_output(problem, point.v, basis, sums), ""
    bread_diagonal = basis.in_v(basis.zeros().identity()).diagonal()
    if scaled is not None and (plain or caveat == UNEVEN):
        return _Spread(scaled, scaled.diagonal() / bread_diagonal, caveat)
    shares = basis.in_v(noisy).diagonal() / bread_diagonal
    return _Spread(scaled, shares * time * sums.cost_increase(), caveat)


def _left_to_the_penalty(problem: FitProblem, whitened: Basis) -> float:
    """How many of a black box's weights its ridge determines, and not the data: the trace of the
    penalty's share of the information."""
    penalty = problem.terms.quadratic
    if penalty is None or not problem.terms.is_black_box:
        return 0.0
    shares = whitened.of_diagonal(penalty.curvature(len(whitened.columns))).diagonal()
    return float(sum(part.sum() for part in shares))


def covariance(problem: FitProblem, point: Point, *, robust: bool) -> tuple[Covariance, str, float]:
    """Also why the variances are missing or only upper bounds, if they are; and how many measured
    values the fit has not used up. With `robust`, the errors may be correlated in time."""
    n, bound = len(point.v), at_bounds(problem, point)
    free, freedom = ~point.pinned & ~bound, float(problem.count_measured() - (~point.pinned).sum())
    kept = kept_places(problem, free)
    is_kept = kept.joined(np.ones(kept.shared.shape), np.ones(kept.own.shape)) > 0
    none = Basis(np.zeros((n, 0)), np.zeros((0, 0, 0)), np.zeros((0, 0), np.intp))
    zero, increases = none.in_v(none.zeros()), np.full(n, np.nan)
    nothing = Covariance(zero, none, np.zeros(n, dtype=bool), ~point.pinned, increases, freedom)
    if not math.isfinite(point.cost) or not is_kept.any():
        return nothing, "", freedom
    matrix, diagonal, of_jumps = information(problem, point, kept, free)
    if not matrix.is_finite():
        return nothing, "", freedom
    found = directions(matrix, diagonal, kept)
    null, undetermined, freedom = found.null, found.undetermined, freedom + found.n_null
    freedom += int(bound.sum()) - freedom_of_segments(problem, point)
    freedom += _left_to_the_penalty(problem, found.whitened)
    if freedom < 1:
        unknown = ~point.pinned & ~undetermined
        return Covariance(zero, null, undetermined, unknown, increases, freedom), "", freedom

    whole = not point.is_segmented() and len(kept.shared) <= MAX_DENSE and is_kept[free].all()
    basis, noisy = found.whitened, found.whitened.zeros().identity()
    if of_jumps is not None and not robust:
        # The jumps weigh in like measurements, but under white errors they have no noise.
        noisy -= basis.of_arrow(of_jumps, kept)
    finite, increases, caveat, of_noise = _spread(problem, point, basis, noisy, bool(whole), robust)
    inflation, unknown = problem.count_measured() / freedom, ~point.pinned & ~is_kept
    if finite is None:
        everywhere = replace(none, columns=np.ones((n, 1)))
        finite = everywhere.in_v(everywhere.zeros() * np.nan)
    finite = replace(finite, core=inflation * finite.core, blocks=inflation * finite.blocks)
    fields = finite, null, undetermined, unknown, inflation * increases, min(freedom, of_noise)
    return Covariance(*fields), caveat, freedom
