"""How far a fit can be trusted: its covariance, its noise, and what to warn of."""

from __future__ import annotations

import itertools
import math
from dataclasses import dataclass

import numpy as np

from greyfit._assess.covariance import UNEVEN, Covariance, at_bounds, covariance
from greyfit._assess.identifiability import undetermined_combinations
from greyfit._assess.innovations import innovations, output_noise
from greyfit._assess.quality import Quality
from greyfit._assess.sandwich import correlation_time, weighted_errors
from greyfit._base.arrays import Array
from greyfit._base.statistics import are_fed_back
from greyfit._cost.problem import FitProblem
from greyfit._cost.scales import predicts_measurements
from greyfit._solve.point import Point

# An output whose errors are so many times smaller has a tenth of the say in a fit. The others'
# noise then bends its curve.
UNLIKE = 3.0


@dataclass(frozen=True, eq=False)
class Uncertainty:
    covariance: Covariance
    # The standard deviation of each output's errors, at its mean weight.
    noise: Array
    warnings: tuple[str, ...]
    robust: bool
    # That of each value of each record, if the weights go by row.
    row_noise: tuple[Array, ...] = ()


def root_mean_squares(errors: list[Array]) -> Array:
    joined = np.concatenate(errors)
    counts = np.sum(~np.isnan(joined), axis=0)
    return np.asarray(np.sqrt(np.nansum(joined**2, axis=0) / np.where(counts, counts, np.nan)))


def _relative_sqrt_weights(problem: FitProblem, errors: list[Array]) -> list[Array]:
    """The root of each value's weight over its output's mean weight, and NaN for a zero weight.
    Empty unless the weights go by row."""
    if not problem.terms.has_row_weights():
        return []
    typical = root_mean_squares(weighted_errors(problem, [0 * part + 1 for part in errors]))
    return [each / typical for each in weighted_errors(problem, [np.ones(e.shape) for e in errors])]


def _held_by_bounds(problem: FitProblem, point: Point) -> list[str]:
    """A noise level that has vanished is an answer, and no fault."""
    unknowns, is_held = problem.unknowns, at_bounds(problem, point)
    if problem.is_filtered:
        places = unknowns.all_places[problem.unknowns_at(point.v).vanished_levels()]
        is_held[places[places >= 0]] = False
    return list(itertools.compress(unknowns.names, is_held))


def _has_too_many_own_unknowns(problem: FitProblem) -> bool:
    """Of n values, m estimated for single records take a share m / n out of a filter's variances,
    whose relative standard error is √(2 / n)."""
    unknowns = problem.unknowns
    n_own = unknowns.size - unknowns.n_shared
    return (
        problem.is_filtered and unknowns.n_records > 1 and n_own**2 > 2 * problem.count_measured()
    )


def _is_static(problem: FitProblem) -> bool:
    """Whether no output reads a state. Such a regression may well have past outputs as inputs."""
    equations = problem.model.known_equations(problem.records[0].n_inputs)
    states = range(len(problem.model.states))
    return equations is not None and not set(states).intersection(equations.output.inputs_read())


def _pattern(problem: FitProblem, errors: list[Array], quality: Quality, robust: bool) -> str:
    """Words for errors that are no white noise, or that the inputs answer. A filter allows for
    feedback, and robust errors for autocorrelation."""
    found, is_correlated = [], bool(quality.is_correlated.any()) and not robust
    if is_correlated:
        time = correlation_time([part[:, quality.is_correlated] for part in errors])
        found.append(
            f"autocorrelated over about {time:.0f} rows" if time >= 2 else "autocorrelated"
        )
    if problem.is_filtered:
        return (
            f"The innovations are {found[0]}, so the model misses something, and the standard "
            "errors may be too small. Disturb other states, or add a state for a slow disturbance. "
            "result.robust() gives errors that allow for it."
            if found
            else ""
        )
    noisy = [part[:, ~quality.is_exact] for part in errors]
    is_free_run = predicts_measurements(problem) and not _is_static(problem)
    if is_free_run and are_fed_back(noisy, [data.u for data in problem.records]):
        found.append("correlated with later inputs, as under feedback")
    if not found:
        return ""
    advice = " The standard errors may also be far too small, which result.robust() allows for."
    sizes = root_mean_squares(weighted_errors(problem, errors))[~quality.is_exact]
    first = ""
    if is_correlated and len(sizes) and np.nanmax(sizes) > UNLIKE * np.nanmin(sizes):
        first = ' The outputs\' errors differ much in size, so first try weights="auto".'
    return (
        f"The residuals are {' and '.join(found)}, so the estimates may be biased.{first} If "
        'unmeasured disturbances act on the plant, fit with process_noise="auto".'
        f"{advice * is_correlated}"
    )


def assess(
    problem: FitProblem, point: Point, quality: Quality, *, robust: bool = False
) -> Uncertainty:
    with np.errstate(all="ignore"):
        found, caveat, freedom = covariance(problem, point, robust=robust)
        if not math.isfinite(point.cost):
            return Uncertainty(found, np.full(problem.records[0].n_outputs, np.nan), (), robust)
        errors = point.errors(problem)
        if relative := _relative_sqrt_weights(problem, errors):
            errors = [part * scale for part, scale in zip(errors, relative, strict=True)]
        noise = root_mean_squares(errors) * math.sqrt(problem.count_measured() / max(freedom, 1))
        if problem.is_filtered:
            errors, noise = innovations(problem, point.v), output_noise(problem, point.v)
        row_noise = tuple(noise / np.nan_to_num(scale, nan=1.0) for scale in relative)
        # What a poor fit leaves open says nothing of the model.
        warnings = [] if quality.is_poor else undetermined_combinations(problem, point, found)
    if bound := _held_by_bounds(problem, point):
        warnings.append(
            f"At a bound: {', '.join(bound[:10])}. There is no standard error there, and the "
            "others take the bound as exact; result.profile(name) gives a one-sided interval."
        )
    if freedom < 1:
        warnings.append("There are no more measured values than unknowns, so the noise is unknown.")
    if _has_too_many_own_unknowns(problem):
        advice = (
            "Give known initial states, or gf.Steady for a plant that has been at rest under the "
            "same disturbances."
            if problem.unknowns.free_states
            else "Let the records share more of their parameters, or give those a Prior."
        )
        warnings.append(
            "The records are short for what is estimated in each, so the process noise comes out "
            f"too low, and other estimates may be biased too. {advice}"
        )
    if caveat and not (caveat == UNEVEN and quality.is_exact.all()):
        warnings.append(caveat)
    if not quality.is_poor and (pattern := _pattern(problem, errors, quality, robust)):
        warnings.append(pattern)
    return Uncertainty(found, noise, tuple(warnings), robust, row_noise)
