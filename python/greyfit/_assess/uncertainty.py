"""How far a fit can be trusted: its covariance, its noise, and what to warn of."""

from __future__ import annotations

import itertools
import math
from dataclasses import dataclass

import numpy as np

from greyfit._assess.covariance import UNEVEN, Covariance, at_bounds, covariance
from greyfit._assess.identifiability import undetermined_combinations
from greyfit._assess.sandwich import correlation_time, weighted_errors
from greyfit._base.arrays import Array
from greyfit._base.statistics import look_white
from greyfit._cost.problem import FitProblem
from greyfit._cost.scales import NOISELESS, output_spreads
from greyfit._solve.point import Point


@dataclass(frozen=True, eq=False)
class Uncertainty:
    covariance: Covariance
    # The standard deviation of each output's errors, at its mean weight.
    noise: Array
    warnings: tuple[str, ...]
    robust: bool
    # That of each value of each record, if the weights go by row.
    row_noise: tuple[Array, ...] = ()


def noise_levels(errors: list[Array]) -> Array:
    joined = np.concatenate(errors)
    counts = np.sum(~np.isnan(joined), axis=0)
    return np.asarray(np.sqrt(np.nansum(joined**2, axis=0) / np.where(counts, counts, np.nan)))


def _relative_sqrt_weights(problem: FitProblem, errors: list[Array]) -> list[Array]:
    """The root of each value's weight over its output's mean weight, and NaN for a zero weight.
    Empty unless the weights go by row."""
    if not problem.terms.has_row_weights():
        return []
    typical = noise_levels(weighted_errors(problem, [0 * part + 1 for part in errors]))
    return [each / typical for each in weighted_errors(problem, [np.ones(e.shape) for e in errors])]


def assess(problem: FitProblem, point: Point, *, robust: bool = False) -> Uncertainty:
    with np.errstate(all="ignore"):
        found, caveat = covariance(problem, point, robust=robust)
        if not math.isfinite(point.cost):
            return Uncertainty(found, np.full(problem.records[0].n_outputs, np.nan), (), robust)
        errors = point.errors(problem)
        if relative := _relative_sqrt_weights(problem, errors):
            errors = [part * scale for part, scale in zip(errors, relative, strict=True)]
        noise = noise_levels(errors) * math.sqrt(
            problem.count_measured() / max(found.degrees_of_freedom, 1)
        )
        row_noise = tuple(noise / np.nan_to_num(scale, nan=1.0) for scale in relative)
        warnings = undetermined_combinations(problem, point, found)
    if warnings:
        warnings[-1] += " Fix a value, or measure more."
    bound = list(itertools.compress(problem.unknowns.names, at_bounds(problem, point)))
    if bound:
        warnings.append(
            f"At a bound: {', '.join(bound[:10])}. There is no standard error there, and the "
            "others take the bound as exact; result.profile(name) gives a one-sided interval."
        )
    if found.degrees_of_freedom < 1:
        warnings.append("There are no more measured values than unknowns, so the noise is unknown.")
    noisy = noise > NOISELESS * output_spreads(problem.records)
    if caveat and (noisy.any() or caveat != UNEVEN):
        warnings.append(caveat)
    errors = [part[:, noisy] for part in errors]
    if noisy.any() and not robust and not look_white(errors, problem.unknowns.n_own):
        warnings.append(
            f"The residuals are autocorrelated, over about {correlation_time(errors):.0f} rows, so "
            "the standard errors may be far too small. result.robust() allows for that."
        )
    return Uncertainty(found, noise, tuple(warnings), robust, row_noise)
