"""How far a fit can be trusted: its covariance, its noise, and what to warn of."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from greyfit._arrays import Array
from greyfit._covariance import UNEVEN, Covariance, at_bounds, covariance, errors_at
from greyfit._descent import Point
from greyfit._identifiability import undetermined_combinations
from greyfit._problem import Problem
from greyfit._sandwich import correlation_time, counted
from greyfit._segment_start import output_spreads
from greyfit._statistics import look_white

# Errors below this share of an output's spread come from arithmetic and not from noise.
NOISELESS = 1e-6


@dataclass(frozen=True, eq=False)
class Trust:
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


def _relative_roots(problem: Problem, errors: list[Array]) -> list[Array]:
    """The root of each value's weight over its output's mean weight, and NaN for a zero weight.
    Empty unless the weights go by row."""
    if problem._roots is None or all(roots.ndim < 2 for roots in problem._roots):
        return []
    typical = noise_levels(counted(problem, [0 * part + 1 for part in errors]))
    return [roots / typical for roots in counted(problem, [np.ones(e.shape) for e in errors])]


def assess(problem: Problem, point: Point, *, robust: bool = False) -> Trust:
    with np.errstate(all="ignore"):
        found, caveat = covariance(problem, point, robust=robust)
        if not math.isfinite(point.cost):
            return Trust(found, np.full(problem._records[0].y.shape[1], np.nan), (), robust)
        errors = errors_at(problem, point)
        if relative := _relative_roots(problem, errors):
            errors = [part * roots for part, roots in zip(errors, relative, strict=True)]
        noise = noise_levels(errors) * math.sqrt(problem._count_measured() / max(found.freedom, 1))
        row_noise = tuple(noise / np.nan_to_num(roots, nan=1.0) for roots in relative)
        warnings = undetermined_combinations(problem, point, found)
    if warnings:
        warnings[-1] += " Fix a value, or measure more."
    bound = [name for name, at in zip(problem.names, at_bounds(problem, point), strict=True) if at]
    if bound:
        warnings.append(
            f"At a bound: {', '.join(bound[:10])}. There is no standard error there, and the "
            "others take the bound as exact; result.profile(name) gives a one-sided interval."
        )
    if found.freedom < 1:
        warnings.append("There are no more measured values than unknowns, so the noise is unknown.")
    noisy = noise > NOISELESS * output_spreads(problem)
    if caveat and (noisy.any() or caveat != UNEVEN):
        warnings.append(caveat)
    errors = [part[:, noisy] for part in errors]
    if noisy.any() and not robust and not look_white(errors):
        warnings.append(
            f"The residuals are autocorrelated, over about {correlation_time(errors):.0f} rows, so "
            "the standard errors may be far too small. result.robust() allows for that."
        )
    return Trust(found, noise, tuple(warnings), robust, row_noise)
