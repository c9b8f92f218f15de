"""Many independent fits of one model: one for each record, or for each bootstrap sample."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Callable, Iterable, Sequence
from typing import Any, TypeVar

import numpy as np

from greyfit._arrays import Array, as_count
from greyfit._covariance import errors_at
from greyfit._data import Data, as_records
from greyfit._descent import Point, descend
from greyfit._distribute import check_executor, run_tasks
from greyfit._errors import InputError
from greyfit._fit import choose_optimizer, set_up
from greyfit._model import Model
from greyfit._optimize.monitor import Monitor
from greyfit._problem import Problem
from greyfit._progress import Progress
from greyfit._records import root_weights
from greyfit._result import Result
from greyfit._sandwich import correlation_time
from greyfit._search import Plan, Search
from greyfit._statistics import centred, look_white

T = TypeVar("T")

# Bootstrap samples per task, and the length of a block of residuals in correlation times.
SAMPLES_PER_TASK, BLOCK_TIMES = 8, 3


def _in_order(
    task: Callable[[Any, Any], T],
    shared: tuple[Any, ...],
    items: Sequence[Any],
    executor: Any,
    progress: bool | None,
    unit: str,
) -> list[T]:
    """The last of `shared` is a monitor. After Ctrl-C the exception has the finished `.results`."""
    results: list[Any] = [None] * len(items)
    tasks = run_tasks(task, shared, items, executor, shared[-1].halt)
    try:
        with contextlib.closing(tasks), Progress(progress).counting(len(items), unit) as advance:
            for index, result in tasks:
                results[index] = result
                advance(1)
    except KeyboardInterrupt as interrupt:
        vars(interrupt)["results"] = results
        raise
    return results


def _fit_one(
    shared: tuple[Problem, Plan, Monitor], item: tuple[list[Data], list[Array] | None]
) -> Result:
    template, plan, limits = shared
    monitor = Monitor(limits.max_iter, limits.max_time, None)
    monitor.halt = limits.halt
    search = Search(template._on(*item), plan, monitor)
    search.prepare()
    search.run()
    return Result._of(search)


def fit_each(
    model: Model,
    datasets: Iterable[Data | Sequence[Data]],
    *,
    executor: Any = None,
    progress: bool | None = None,
    **options: Any,
) -> list[Result]:
    """A separate `fit` of the model to each of `datasets`, in parallel or on an `executor`.

    The `options` are those of `fit`, without `callback`; `max_time` is for each fit. A black-box
    term takes its scales from all the data sets. After Ctrl-C, the `KeyboardInterrupt` has
    `.results`, with None for the fits that had not finished.
    """
    if isinstance(datasets, Data) or not isinstance(datasets, Iterable):
        raise InputError("datasets must be a list with a Data, or a list of them, for each fit")
    sets = [as_records(data) for data in datasets]
    if not sets:
        return []
    if "callback" in options:
        raise InputError("fit_each takes no callback")
    check_executor(executor)
    # Checked on all the records together, so that a bad one stops the run before it starts.
    weights = options.pop("weights", None)
    automatic = isinstance(weights, str) and weights == "auto"
    everything = [data for records in sets for data in records]
    problem, plan, monitor = set_up(
        model, everything, weights="auto" if automatic else None, **options
    )
    for index, records in enumerate(sets):
        if not any(data._measured.any() for data in records):
            raise InputError(f"nothing was measured in data set {index}: y is all NaN")
    items = [(records, None if automatic else root_weights(weights, records)) for records in sets]
    template = problem._on([everything[0]._rows(0, 2, y=np.zeros(everything[0].y[:2].shape))])
    return _in_order(_fit_one, (template, plan, monitor), items, executor, progress, "fits")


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


def _refit_samples(
    shared: tuple[Problem, Point, list[Array], int, int, Monitor], samples: range
) -> list[Array]:
    problem, point, errors, block, seed, monitor = shared
    optimizer, found = choose_optimizer(None, problem), []
    # Fitted errors are smaller than the noise, by the freedom that the fit used up.
    inflation = math.sqrt(problem._count_measured() / max(point.freedom(problem), 1))
    roots = problem._roots or [np.ones(1)] * len(errors)
    for sample in samples:
        rng, records = np.random.default_rng([seed, sample]), []
        for data, error, root in zip(problem._records, errors, roots, strict=True):
            root = np.where(root > 0, root, np.nan)
            noise = np.nan_to_num(_resampled(rng, error * root, block) / root)
            records.append(
                data._rows(0, len(data), y=data.y + error - inflation * noise, x0=data._x0)
            )
        with np.errstate(all="ignore"):
            end = descend(
                problem._on(records, problem._roots),
                point,
                optimizer,
                monitor.quiet(monitor.max_iter),
            )
        found.append(problem._unknowns.all_params(end.v) * (1.0 if end.status.success else np.nan))
    return found


def bootstrap(
    problem: Problem, point: Point, samples: Any, seed: Any, executor: Any, progress: bool | None
) -> dict[str, Array]:
    count, seed = as_count(samples, "samples", 1, 10**7), as_count(seed, "seed", 0)
    check_executor(executor)
    if not math.isfinite(point.cost):
        raise InputError("a fit with an infinite cost has no residuals to resample")
    errors = errors_at(problem, point)
    block = 1 if look_white(errors) else math.ceil(BLOCK_TIMES * correlation_time(errors))
    tasks = [
        range(start, min(start + SAMPLES_PER_TASK, count))
        for start in range(0, count, SAMPLES_PER_TASK)
    ]
    shared = (problem, point, errors, block, seed, Monitor(1000, None, None))
    parts = _in_order(
        _refit_samples, shared, tasks, executor, progress, f"× {SAMPLES_PER_TASK} fits"
    )
    values = [problem._model._values(flat) for part in parts for flat in part]
    return {name: np.array([sample[name] for sample in values]) for name in problem._model.params}
