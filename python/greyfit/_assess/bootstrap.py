"""Refit a problem to its fitted outputs plus resampled residuals.

A loss of (predicted, measured) says that the noise depends on the prediction, so a residual does
not belong in another row. There each row gets a random weight instead (Rubin's Bayesian bootstrap).
A quadratic penalty counts as a measurement, as in the standard errors, so it gets noise too.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from greyfit._assess.sandwich import correlation_time, moments
from greyfit._base.arrays import Array
from greyfit._base.errors import InputError
from greyfit._base.executors import ExecutorLike, run_in_order
from greyfit._base.progress import Progress
from greyfit._base.statistics import centred, look_white
from greyfit._cost.cohort import Cohort, cohort_size, suits_cohort
from greyfit._cost.panel import Panel
from greyfit._cost.problem import FitProblem
from greyfit._model.param import unjoined
from greyfit._model.record import Record
from greyfit._optimize.levenberg_marquardt import MarquardtMethod
from greyfit._solve.descents import descend
from greyfit._solve.method_choice import default_optimizer, fills_a_thread
from greyfit._solve.minimise import minimise
from greyfit._solve.monitor import Limits, Monitor
from greyfit._solve.point import Point

# Samples per task, if they are fitted in turn and at most if side by side.
SAMPLES_IN_TURN, SAMPLES_SIDE_BY_SIDE = 8, 256
# The length of a block of residuals, in correlation times.
BLOCK_TIMES = 3
MAX_ITER = 1000


@dataclass(frozen=True, eq=False)
class _Resampling:
    """What all samples share."""

    problem: FitProblem
    point: Point
    errors: list[Array]
    block: int
    # Fitted errors are smaller than the noise by this factor, for the freedom that the fit used up.
    inflation: float
    # Of each of the quadratic penalty's means.
    deviations: Array
    seed: int
    monitor: Monitor


class _Sample(NamedTuple):
    records: Sequence[Record]
    sqrt_weights: list[Array] | None
    penalty_means: Array


def _penalty_deviations(problem: FitProblem, point: Point, errors: list[Array]) -> Array:
    if (penalty := problem.terms.quadratic) is None:
        return np.empty(0)
    with np.errstate(all="ignore"):
        found = np.sqrt(moments(problem, point.v, errors).variance(problem)) / penalty.sqrt_weights
    # A term may have no weight, and a loss no curvature.
    return np.where(np.isfinite(found), found, 0.0)


def _drawn_means(shared: _Resampling, rng: np.random.Generator, truth: Array | None) -> Array:
    """The penalty's means, measured anew. Without a `truth` for v, they keep their centres."""
    if (penalty := shared.problem.terms.quadratic) is None:
        return np.empty(0)
    centres = penalty.means if truth is None else truth[penalty.places]
    return centres + shared.inflation * shared.deviations * rng.normal(size=len(centres))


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


def _with_new_noise(shared: _Resampling, rng: np.random.Generator) -> _Sample:
    problem, records = shared.problem, []
    sqrt_weights = problem.terms.sqrt_weights or [np.ones(1)] * len(shared.errors)
    for data, error, scale in zip(problem.records, shared.errors, sqrt_weights, strict=True):
        scale = np.where(scale > 0, scale, np.nan)
        noise = np.nan_to_num(_resampled(rng, error * scale, shared.block) / scale)
        records.append(replace(data, y=data.y + error - shared.inflation * noise))
    return _Sample(records, problem.terms.sqrt_weights, _drawn_means(shared, rng, shared.point.v))


def _with_new_weights(shared: _Resampling, rng: np.random.Generator) -> _Sample:
    problem, drawn = shared.problem, []
    given = problem.terms.sqrt_weights or [np.ones(1)] * len(problem.records)
    for data, sqrt_weights in zip(problem.records, given, strict=True):
        blocks = (np.arange(len(data)) + rng.integers(shared.block)) // shared.block
        weights = rng.exponential(size=blocks[-1] + 1)[blocks, None]
        drawn.append(np.sqrt(weights) * sqrt_weights * np.ones(data.y.shape))
    return _Sample(problem.records, drawn, _drawn_means(shared, rng, None))


def _is_cohort(problem: FitProblem, point: Point) -> bool:
    return suits_cohort(problem) and point.segments is None and not point.pinned.all()


def _refit_alone(shared: _Resampling, sample: _Sample) -> tuple[Array, bool]:
    problem, terms = shared.problem, replace(shared.problem.terms, sqrt_weights=sample.sqrt_weights)
    if terms.quadratic is not None:
        terms = replace(terms, quadratic=replace(terms.quadratic, means=sample.penalty_means))
    problem = FitProblem.of(problem.model, sample.records, terms, problem.unknowns)
    end = minimise(
        problem, shared.point, default_optimizer(problem), shared.monitor.quiet(MAX_ITER)
    )
    return end.v, end.status.success


def _refit_side_by_side(shared: _Resampling, samples: list[_Sample]) -> list[tuple[Array, bool]]:
    records = [data for sample in samples for data in sample.records]
    sqrt_weights = [part for sample in samples for part in sample.sqrt_weights or ()]
    cohort = Cohort.repeating(shared.problem, len(samples), records, sqrt_weights)
    cohort = replace(cohort, penalty_means=np.array([each.penalty_means for each in samples]))
    start, pinned = np.tile(shared.point.v[:, None], len(samples)), shared.point.pinned
    found = descend(Panel(cohort), start, pinned, MarquardtMethod().tolerance, shared.monitor)
    return [
        (v, found.is_finished(i) and found.endings.status(i).success)
        for i, v in enumerate(found.v.T)
    ]


def _refit_samples(shared: _Resampling, numbers: range) -> list[Array]:
    problem = shared.problem
    is_of_errors = problem.terms.loss.function.n_inputs == problem.records[0].n_outputs
    draw = _with_new_noise if is_of_errors else _with_new_weights
    samples = (draw(shared, np.random.default_rng([shared.seed, number])) for number in numbers)
    with np.errstate(all="ignore"):
        if _is_cohort(problem, shared.point):
            ends = _refit_side_by_side(shared, list(samples))
        else:
            ends = [_refit_alone(shared, sample) for sample in samples]
    return [problem.unknowns.all_params(v) * (1.0 if success else np.nan) for v, success in ends]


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
    is_cohort = _is_cohort(problem, point)
    size = min(cohort_size(problem.records), SAMPLES_SIDE_BY_SIDE) if is_cohort else SAMPLES_IN_TURN
    tasks = [range(start, min(start + size, count)) for start in range(0, count, size)]
    inflation = math.sqrt(problem.count_measured() / max(point.degrees_of_freedom(problem), 1))
    deviations, monitor = _penalty_deviations(problem, point, errors), Monitor(Limits(MAX_ITER))
    shared = _Resampling(problem, point, errors, block, inflation, deviations, seed, monitor)
    parts = run_in_order(
        _refit_samples,
        shared,
        tasks,
        executor,
        shared.monitor.halt,
        progress,
        f"× {size} fits",
        on_threads=not is_cohort and fills_a_thread(problem),
    )
    table = np.array([flat for part in parts for flat in part])
    entries = unjoined(problem.unknowns.named, np.arange(table.shape[1]))
    return {name: table[:, entries[name]] for name in model.physical_params}
