"""How well a point fits: what it leaves of each output, and whether that looks like noise.

Short segments follow smooth data whatever the model, since each has a state of its own. So the
errors are measured against a *baseline* with no model and as much freedom: over a whole record the
output's mean, and on segments a polynomial in each, with a coefficient for each state.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from greyfit._assess.innovations import innovations_and_logarithms, typical_squares
from greyfit._assess.sandwich import loss_derivatives, weighted_errors
from greyfit._base.arrays import Array, Mask
from greyfit._base.statistics import (
    Correlations,
    are_jitter,
    are_white,
    centred,
    serial_correlation,
    slow_drift,
    sums_of_squares,
)
from greyfit._cost.noise_levels import output_jitters
from greyfit._cost.problem import FitProblem
from greyfit._cost.scales import NOISELESS, predicts_measurements
from greyfit._solve.point import Point

# The shares of the baseline's squared errors that fits of 50% and of 10% leave.
POOR, NOTHING = 0.5**2, 0.9**2
# With fewer values, a test of whiteness passes too many wrong fits to vouch for one.
ENOUGH_VALUES = 100
# A filter that removes the variance of so many values has not done so by chance.
CLEARLY_EXPLAINED = 20
# Under a robust loss, a value counts up to this many times the median size.
OUTLYING = 4.5
# In standard deviations. Noise whose size varies along the record comes near 4.
CLEAR_DRIFT = 5.0
# A fine sensor is predicted to a millionth of its spread over one step, so a filter's errors count
# as exact only below this share of the output's jitter.
EXACT_PREDICTION = 0.01
# With more, a polynomial follows any segment that is short enough to need them.
MAX_COEFFICIENTS = 8


@dataclass(frozen=True, eq=False)
class Quality:
    """The arrays have an entry for each output."""

    # The sum of squared errors over the baseline's. NaN if the output is never measured or never
    # varies, or if the model predicts something else, such as its logarithm.
    unexplained: Array
    counts: Array
    # Whether the errors come from arithmetic, and not from noise.
    is_exact: Mask
    # Whether they are clearly no white noise.
    is_correlated: Mask
    is_jitter: Mask
    # Then the errors are those of one step, which the noise bounds however good the model is.
    is_filtered: bool = False

    @property
    def skill(self) -> Array:
        """In percent: 0 for the baseline, and 100 for no errors."""
        return np.asarray(100 * (1 - np.sqrt(self.unexplained)))

    @property
    def poor_outputs(self) -> Mask:
        """A low percentage is no fault if the rest is noise, and the model explains something.
        Outputs with few values vouch for each other, if their errors are mere jitter."""
        vouches = self.is_jitter & ~self.is_correlated
        witnesses = np.where(vouches, vouches.sum(axis=-1, keepdims=True), 1)
        is_noise = ~self.is_correlated & (witnesses * self.counts >= ENOUGH_VALUES)
        explains = self.unexplained < NOTHING
        if self.is_filtered:
            is_noise = ~self.is_correlated
            explains = self.counts * (1 - self.unexplained) > CLEARLY_EXPLAINED
        return (self.unexplained > POOR) & ~(is_noise & explains.any(axis=-1, keepdims=True))

    @property
    def is_poor(self) -> bool:
        return bool(self.poor_outputs.any())


def _weights(problem: FitProblem, record: int) -> Array:
    """The root of each value's weight, and zero for one that is missing."""
    given, y = problem.terms.sqrt_weights, problem.records[record].y
    return np.where(np.isnan(y), 0.0, 1.0 if given is None else given[record])


def _about_the_mean(problem: FitProblem) -> list[Array]:
    records = problem.records
    if not problem.terms.has_row_weights() and not any(data.has_gaps for data in records):
        mean = sum(np.einsum("ka->a", data.y) for data in records) / sum(map(len, records))
    else:
        weights = np.concatenate([_weights(problem, i) for i in range(len(records))]) ** 2
        y = np.concatenate([data.y for data in records])
        mean = np.nansum(weights * y, axis=0) / weights.sum(axis=0)
    return [data.y - mean for data in records]


def _about_polynomials(problem: FitProblem, horizon: int, record: int) -> Array:
    """By Gram and Schmidt, since each segment may have gaps of its own."""
    y = np.where(_weights(problem, record) > 0, problem.records[record].y, np.nan)
    degree = min(-(-len(problem.model.states) // y.shape[1]), horizon, MAX_COEFFICIENTS) - 1
    padding = (0, -len(y) % horizon), (0, 0)
    # Segments × outputs × rows.
    values = np.pad(y, padding, constant_values=np.nan)
    values = values.reshape(-1, horizon, y.shape[1]).swapaxes(1, 2)
    present = ~np.isnan(values)
    left, basis = np.where(present, values, 0.0), list[Array]()
    for power in range(degree + 1):
        column = present * np.linspace(-1, 1, horizon) ** power
        for other in basis:
            column = column - other * np.sum(other * column, axis=2, keepdims=True)
        norms = np.linalg.norm(column, axis=2, keepdims=True)
        basis.append(column / np.where(norms > 1e-8, norms, np.inf))
        left = left - basis[-1] * np.sum(basis[-1] * left, axis=2, keepdims=True)
    return np.where(np.isnan(y), np.nan, left.swapaxes(1, 2).reshape(-1, y.shape[1])[: len(y)])


def _without_outliers(problem: FitProblem, parts: list[Array]) -> list[Array]:
    """Weighted, and under a robust loss also clipped."""
    loss, parts = problem.terms.loss, weighted_errors(problem, parts)
    if loss.is_plain() or loss.function.n_inputs != parts[0].shape[1]:
        return parts
    return clipped(parts)


def clipped(parts: list[Array]) -> list[Array]:
    columns = (np.abs(column[~np.isnan(column)]) for column in np.concatenate(parts).T)
    limits = np.array([OUTLYING * np.median(each) if len(each) else 0.0 for each in columns])
    limits[limits == 0] = np.inf
    return [np.clip(part, -limits, limits) for part in parts]


def baseline(problem: FitProblem, horizon: int | None) -> Array:
    """Each output's sum of squared errors with no model."""
    if horizon not in problem.baselines:
        if horizon is None:
            errors = _about_the_mean(problem)
        else:
            errors = [_about_polynomials(problem, horizon, i) for i in range(len(problem.records))]
        problem.baselines[horizon] = sums_of_squares(_without_outliers(problem, errors))
    return problem.baselines[horizon]


def _standardised(problem: FitProblem, point: Point, errors: list[Array]) -> list[Array]:
    """Under a loss of (predicted, measured), Pearson's residuals: those are white at the right fit,
    whatever the model predicts and however the noise varies."""
    is_direct, found = predicts_measurements(problem), []
    for record, part in enumerate(errors):
        first, second = loss_derivatives(problem, point.v, record, part + problem.records[record].y)
        slopes, curvatures = (
            each[:, : part.shape[1]] for each in (first, np.einsum("kaa->ka", second))
        )
        sizes = np.abs(slopes * part if is_direct else slopes**2 / curvatures)
        is_used = _weights(problem, record) > 0
        found.append(np.where(is_used, np.copysign(np.sqrt(sizes), slopes), np.nan))
    return found


def are_exact(squares: Array, baselines: Array) -> Mask:
    return np.asarray((squares <= NOISELESS**2 * baselines) | (squares == 0))


def are_correlated(noise: list[Array], correlations: Correlations, n_outputs: int) -> Mask:
    return ~are_white(correlations, n_outputs) | (slow_drift(noise) > CLEAR_DRIFT)


def quality_of(problem: FitProblem, point: Point) -> Quality:
    if not math.isfinite(point.cost):
        nothing = np.zeros(problem.records[0].n_outputs)
        return Quality(nothing + np.inf, nothing, nothing > 0, nothing == 0, nothing > 0)
    errors = point.errors(problem)
    noise = _without_outliers(problem, errors)
    squares, whole = sums_of_squares(noise), baseline(problem, None)
    left = squares
    if problem.is_filtered:
        parts = innovations_and_logarithms(problem, point.v)
        noise, left = [part for part, _ in parts], typical_squares(problem, parts)
    elif problem.terms.loss.curvature is not None:
        noise = _standardised(problem, point, errors)
    correlations = serial_correlation(noise, problem.unknowns.n_own, point.count_segment_states())
    reference = baseline(problem, point.horizon()) if point.is_segmented() else whole
    is_known = (whole > 0) & predicts_measurements(problem)
    unexplained = np.where(is_known, left / reference, np.nan)
    is_exact = are_exact(squares, whole)
    if problem.is_filtered and is_exact.any():
        jitters = output_jitters(problem.records, problem.terms.sqrt_weights)
        is_exact &= squares <= correlations.counts * (EXACT_PREDICTION * jitters) ** 2
    return Quality(
        np.where(is_exact & is_known, squares / whole, unexplained),
        correlations.counts,
        is_exact,
        ~is_exact & are_correlated(noise, correlations, len(whole)),
        are_jitter(noise),
        problem.is_filtered,
    )


def is_clearly_good(problem: FitProblem, point: Point) -> bool:
    """Under the squared loss, a low cost shows without a simulation that no output is poor."""
    if not problem.terms.loss.is_plain() or problem.terms.row_penalties or problem.is_filtered:
        return False
    return bool(point.cost <= POOR * baseline(problem, point.horizon()).min())


def is_poor(problem: FitProblem, point: Point) -> bool:
    return not is_clearly_good(problem, point) and quality_of(problem, point).is_poor


def fit_percentages(problem: FitProblem, point: Point) -> Array:
    """As `Trajectory.fit_percent`, but over all records and at the point's horizon. A value of zero
    weight is left out."""
    if not math.isfinite(point.cost) or not predicts_measurements(problem):
        return np.full(problem.records[0].n_outputs, np.nan)
    errors = np.concatenate(point.errors(problem))
    is_used = np.concatenate([_weights(problem, i) for i in range(len(problem.records))]) > 0
    variation = centred(np.where(is_used, np.concatenate([r.y for r in problem.records]), np.nan))
    shares = np.sum(errors**2, axis=0, where=is_used) / np.sum(variation**2, axis=0)
    return np.where(variation.any(axis=0), 100 * (1 - np.sqrt(shares)), np.nan)
