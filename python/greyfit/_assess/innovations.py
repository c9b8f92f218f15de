"""What a filter's fit leaves: innovations, which are standard white noise if it is right."""

from __future__ import annotations

import math

import numpy as np

from greyfit._assess.factored import Basis, FactoredMatrix
from greyfit._assess.sandwich import correlation_time, lagged_meat, weighted_errors
from greyfit._base.arrays import Array, Indices
from greyfit._cost.noise_levels import mean_weights
from greyfit._cost.problem import FitProblem
from greyfit._optimize.arrow import over_records

# An error of so many deviations at a record's start shows that its initial state is far off.
SURPRISE = 5.0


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


def innovations_and_logarithms(problem: FitProblem, v: Array) -> list[tuple[Array, Array]]:
    return [_of_record(problem, v, record) for record in range(len(problem.records))]


def innovations(problem: FitProblem, v: Array) -> list[Array]:
    """Prediction minus measurement, in standard deviations."""
    return [errors for errors, _ in innovations_and_logarithms(problem, v)]


def filter_log_likelihood(problem: FitProblem, v: Array) -> float:
    """Of the data alone, without the penalties."""
    parts = innovations_and_logarithms(problem, v)
    return -sum(float(np.nansum(errors**2 + logarithms)) for errors, logarithms in parts) / 2


def typical_squares(problem: FitProblem, parts: list[tuple[Array, Array]]) -> Array:
    """Each output's sum of squared weighted errors, were all predictions as sure as their geometric
    mean. The error after a long gap then counts like any other."""
    errors, logarithms = map(np.concatenate, zip(*parts, strict=True))
    weights = np.concatenate(weighted_errors(problem, [0 * part + 1 for part, _ in parts])) ** 2
    counts = np.maximum(np.sum(errors == errors, axis=0), 1)
    variances = np.exp(np.nansum(logarithms + np.log(weights), axis=0) / counts) / (2 * math.pi)
    return np.asarray(variances * np.nansum(errors**2, axis=0))


def rows_to_last_surprise(problem: FitProblem, v: Array) -> Indices:
    """For each record, the rows up to and with the last of its outputs' first values that is far
    off, or 0. An error counts in the output's typical deviation, however unsure the filter was."""
    parts = innovations_and_logarithms(problem, v)
    every = np.concatenate([logarithms for _, logarithms in parts])
    typical = np.nansum(every, axis=0) / np.maximum(np.sum(every == every, axis=0), 1)
    found = []
    for errors, logarithms in parts:
        first = np.argmax(errors == errors, axis=0), np.arange(len(typical))
        sizes = np.abs(errors[first]) * np.exp((logarithms[first] - typical) / 2)
        found.append(np.max(first[0] + 1, where=sizes > SURPRISE, initial=0))
    return np.array(found)


def output_noise(problem: FitProblem, v: Array) -> Array:
    """The deviation of each output's own noise, at its mean weight."""
    levels = problem.unknowns.all_params(v)[-problem.records[0].n_outputs :]
    return np.asarray(levels / np.sqrt(mean_weights(problem.terms.sqrt_weights, problem.records)))


def lagged_covariance(
    problem: FitProblem, v: Array, basis: Basis, pooled: bool
) -> tuple[FactoredMatrix, float]:
    """The covariance for innovations that are not white or not Gaussian, and its degrees of
    freedom. Along `basis` the information is one. `pooled` records are too short for a spectrum."""
    measured, meat, freedom, first = basis.zeros(), basis.zeros(), 0.0, _first_residual(problem)
    by_record = innovations(problem, v)
    for record, errors in enumerate(by_record):
        directions, places = problem.unknowns.directions(record)
        jacobian = problem.engine.jacobian(v, record)[:, first : first + 2 * errors.shape[1]]
        jacobian = jacobian[..., directions] @ basis.of_record(record, places)
        measured.add_record(record, over_records(jacobian, jacobian))
        if not pooled:
            # Half the slope of e² / S + log S for each of the two residuals.
            scores = np.hstack([errors, (1 - errors**2) / np.sqrt(2)])
            own_meat, own_freedom = lagged_meat(scores, jacobian, jacobian)
            meat.add_record(record, own_meat)
            freedom += own_freedom
    if pooled:
        meat = measured * correlation_time(by_record)
    # What the measurements leave of the information is the penalties' share.
    return basis.in_v(meat + (measured.identity() - measured)), freedom or math.inf
