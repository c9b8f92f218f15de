"""Refit a problem to its fitted outputs plus resampled residuals.

A loss of (predicted, measured) says that the noise depends on the prediction, so a residual does
not belong in another row. There each row gets a random weight instead (Rubin's Bayesian bootstrap).
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from greyfit._assess.sandwich import correlation_time
from greyfit._base.arrays import Array
from greyfit._base.errors import InputError
from greyfit._base.executors import ExecutorLike, run_in_order
from greyfit._base.progress import Progress
from greyfit._base.statistics import centred, look_white
from greyfit._cost.problem import FitProblem
from greyfit._solve.method_choice import default_optimizer
from greyfit._solve.minimise import minimise
from greyfit._solve.monitor import Limits, Monitor
from greyfit._solve.point import Point

# Samples per task, and the length of a block of residuals in correlation times.
SAMPLES_PER_TASK, BLOCK_TIMES = 8, 3
MAX_ITER = 1000


@dataclass(frozen=True, eq=False)
class _Resampling:
    """What all samples share."""

    problem: FitProblem
    point: Point
    errors: list[Array]
    block: int
    seed: int
    monitor: Monitor


def _resampled(rng: np.random.Generator, errors: Array, block: int) -> Array:
    """Blocks of rows, drawn around a circle. An output with gaps draws among its measured rows."""

    def drawn(count: int) -> Any:
        starts = rng.integers(count, size=-(-count // block))
        return ((starts[:, None] + np.arange(block)) % count).ravel()[:count]

    values, present = centred(errors), np.isfinite(errors)
    if present.all():
        return np.asarray(values[drawn(len(values))])
    for column, rows in zip(values.T, present.T, strict=True):
        if rows.any():
            column[rows] = column[rows][drawn(int(rows.sum()))]
    return values


def _with_new_noise(shared: _Resampling, rng: np.random.Generator) -> FitProblem:
    problem, records = shared.problem, []
    # Fitted errors are smaller than the noise, by the freedom that the fit used up.
    freedom = max(shared.point.degrees_of_freedom(problem), 1)
    inflation = math.sqrt(problem.count_measured() / freedom)
    sqrt_weights = problem.terms.sqrt_weights or [np.ones(1)] * len(shared.errors)
    for data, error, scale in zip(problem.records, shared.errors, sqrt_weights, strict=True):
        scale = np.where(scale > 0, scale, np.nan)
        noise = np.nan_to_num(_resampled(rng, error * scale, shared.block) / scale)
        records.append(replace(data, y=data.y + error - inflation * noise))
    return FitProblem.of(problem.model, records, problem.terms, problem.unknowns)


def _with_new_weights(shared: _Resampling, rng: np.random.Generator) -> FitProblem:
    problem, drawn = shared.problem, []
    given = problem.terms.sqrt_weights or [np.ones(1)] * len(problem.records)
    for data, sqrt_weights in zip(problem.records, given, strict=True):
        blocks = (np.arange(len(data)) + rng.integers(shared.block)) // shared.block
        weights = rng.exponential(size=blocks[-1] + 1)[blocks, None]
        drawn.append(np.sqrt(weights) * sqrt_weights * np.ones(data.y.shape))
    terms = replace(problem.terms, sqrt_weights=drawn)
    return FitProblem.of(problem.model, problem.records, terms, problem.unknowns)


def _refit_samples(shared: _Resampling, samples: range) -> list[Array]:
    problem, point, found = shared.problem, shared.point, []
    optimizer = default_optimizer(problem)
    is_of_errors = problem.terms.loss.function.n_inputs == problem.records[0].n_outputs
    for sample in samples:
        rng = np.random.default_rng([shared.seed, sample])
        resampled = (_with_new_noise if is_of_errors else _with_new_weights)(shared, rng)
        with np.errstate(all="ignore"):
            end = minimise(resampled, point, optimizer, shared.monitor.quiet(MAX_ITER))
        found.append(problem.unknowns.all_params(end.v) * (1.0 if end.status.success else np.nan))
    return found


def bootstrap(
    problem: FitProblem,
    point: Point,
    count: int,
    seed: int,
    executor: ExecutorLike | None,
    progress: Progress,
) -> dict[str, Array]:
    if not math.isfinite(point.cost):
        raise InputError("a fit with an infinite cost has no residuals to resample")
    if problem.is_filtered:
        raise InputError("a fit with process_noise has no bootstrap; use result.profile(name)")
    errors, model = point.errors(problem), problem.model
    block = (
        1
        if look_white(errors, problem.unknowns.n_own)
        else math.ceil(BLOCK_TIMES * correlation_time(errors))
    )
    tasks = [
        range(start, min(start + SAMPLES_PER_TASK, count))
        for start in range(0, count, SAMPLES_PER_TASK)
    ]
    shared = _Resampling(problem, point, errors, block, seed, Monitor(Limits(MAX_ITER)))
    unit = f"× {SAMPLES_PER_TASK} fits"
    parts = run_in_order(
        _refit_samples, shared, tasks, executor, shared.monitor.halt, progress, unit
    )
    values = [problem.unknowns.by_name(flat) for part in parts for flat in part]
    return {name: np.array([sample[name] for sample in values]) for name in model.physical_params}
