"""What a filter's fit leaves: innovations, which are standard white noise if it is right."""

from __future__ import annotations

import numpy as np

from greyfit._assess.factored import Basis, FactoredMatrix
from greyfit._assess.sandwich import PARZEN_FREEDOM, WINDOW_TIMES, correlation_time, parzen_window
from greyfit._base.arrays import Array
from greyfit._cost.noise_levels import mean_weights
from greyfit._cost.problem import FitProblem


def _first_residual(problem: FitProblem) -> int:
    """The squared penalties come before the filter's; see `RowCost.build`."""
    return sum(part.function.n_outputs for part in problem.terms.row_penalties if part.squared)


def _of_record(problem: FitProblem, v: Array, record: int) -> tuple[Array, Array]:
    """The standardised innovations, and log 2πS of each. NaN where nothing counts."""
    y, weights, first = (
        problem.records[record].y,
        problem.terms.sqrt_weights,
        _first_residual(problem),
    )
    counts = np.isfinite(y) & (weights is None or weights[record] > 0)
    both = np.split(
        problem.engine.residuals(v, record)[:, first : first + 2 * y.shape[1]], 2, axis=1
    )
    return np.where(counts, both[0], np.nan), np.where(counts, np.sqrt(2) * both[1], np.nan)


def innovations(problem: FitProblem, v: Array) -> list[Array]:
    """Prediction minus measurement, in standard deviations."""
    return [_of_record(problem, v, record)[0] for record in range(len(problem.records))]


def filter_log_likelihood(problem: FitProblem, v: Array) -> float:
    """Of the data alone, without the penalties."""
    parts = (_of_record(problem, v, record) for record in range(len(problem.records)))
    return -sum(float(np.nansum(errors**2 + logarithms)) for errors, logarithms in parts) / 2


def output_noise(problem: FitProblem, v: Array) -> Array:
    """The deviation of each output's own noise, at its mean weight."""
    levels = problem.unknowns.all_params(v)[-problem.records[0].n_outputs :]
    return np.asarray(levels / np.sqrt(mean_weights(problem.terms.sqrt_weights, problem.records)))


def lagged_covariance(problem: FitProblem, v: Array, basis: Basis) -> tuple[FactoredMatrix, float]:
    """The covariance from the rows' own scores under Parzen's window, for innovations that are not
    white or not Gaussian; and its degrees of freedom. Along `basis` the information is one."""
    measured, meat, freedom, first = basis.zeros(), basis.zeros(), 0.0, _first_residual(problem)
    for record, errors in enumerate(innovations(problem, v)):
        directions, places = problem.unknowns.directions(record)
        jacobian = problem.engine.jacobian(v, record)[:, first : first + 2 * errors.shape[1]]
        jacobian = jacobian[..., directions] @ basis.of_record(record, places)
        # Half the slope of e² / S + log S for each of the two residuals.
        slopes = np.hstack([errors, (1 - errors**2) / np.sqrt(2)])
        scores = np.einsum("ka,kai->ki", np.nan_to_num(slopes), jacobian)
        lags = min(int(WINDOW_TIMES * correlation_time([slopes])), len(scores) // 2)
        size = 1 << (len(scores) + lags).bit_length()
        gains = np.fft.rfft(parzen_window(size, lags)).real[:, None]
        smoothed = np.fft.irfft(gains * np.fft.rfft(scores, size, axis=0), size, axis=0)
        meat.add_record(record, scores.T @ smoothed[: len(scores)])
        measured.add_record(record, np.einsum("kai,kaj->ij", jacobian, jacobian))
        freedom += PARZEN_FREEDOM * len(scores) / (lags + 1)
    # What the measurements leave of the information is the penalties' share.
    return basis.in_v(meat + (measured.identity() - measured)), freedom
