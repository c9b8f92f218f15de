"""Evaluate a problem over many points."""

from __future__ import annotations

import contextlib
import os
import warnings
from collections.abc import Callable, Iterator
from dataclasses import astuple
from pathlib import Path
from typing import Any

import numpy as np

from greyfit._arrays import Array
from greyfit._distribute import check_executor, run_tasks, worker_threads
from greyfit._errors import InputError
from greyfit._problem import Problem
from greyfit._progress import Progress
from greyfit._substeps import choose_substeps
from greyfit._sweep.folder import Folder, Manifest
from greyfit._sweep.points import Points, digest, read_points
from greyfit._sweep.result import Lowest, Sweep
from greyfit._varied import freed, marked

# The least operations in a chunk, which hides the cost of a task.
LEAST_WORK = 2e8
# The most operations and numbers in a chunk. Here that is about a second and a megabyte or two.
# On an executor it is more, since a scheduler takes milliseconds over each task.
LOCAL_LIMITS, REMOTE_LIMITS = (3e10, 1 << 17), (2e11, 1 << 24)
MOST_POINTS = 1 << 22
# Within those limits each thread gets this many chunks, so that all finish together.
CHUNKS_PER_THREAD = 32
# A whole number of blocks of lanes.
ALIGN = 32
# Beyond this many numbers, results must go to disk.
MAX_IN_MEMORY = 1 << 30

Chunk = tuple[Array, Array, Array | None]


def _evaluate(shared: tuple[Problem, list[int], bool, bool], ticket: Callable[[], Array]) -> Chunk:
    """Unless all are to be stored, only the values at the lowest cost travel back."""
    problem, places, grad, stored = shared
    values = ticket()
    v = np.empty((len(values), len(problem.names)))
    v[:] = problem.start
    v[:, places] = values
    costs, gradients = problem.value_and_grad(v) if grad else (problem.value(v), None)
    return values if stored else values[[costs.argmin()]], costs, gradients


def _chunk_size(problem: Problem, count: int, grad: bool, executor: Any) -> int:
    work, (most_work, most_numbers) = (
        problem._work() * (4 if grad else 1),
        LOCAL_LIMITS if executor is None else REMOTE_LIMITS,
    )
    size = max(count / (CHUNKS_PER_THREAD * worker_threads(executor)), LEAST_WORK / work)
    size = min(size, most_work / work, most_numbers / (len(problem.names) + 2), MOST_POINTS)
    return max(int(size) // ALIGN, 1) * ALIGN


def _fingerprint(problem: Problem, points: Points, grad: bool) -> str:
    unknowns = problem._unknowns
    parts: list[Any] = [grad, problem.names, unknowns.flat.value, *(x0.value for x0 in unknowns.x0)]
    parts += [data._fingerprint for data in problem._records] + list(problem._roots or ())
    parts += astuple(problem._springs) if problem._springs else ()
    if (sparsity := problem._sparsity) is not None:
        parts += [sparsity.weight, sparsity.places, sparsity.sizes, sparsity.groups]
    if problem._model._untraced:
        # Code that cannot be traced is known only by what it gives.
        parts += [problem._cost, problem.value(problem.start)]
    else:
        parts.append(problem._stage)
    return digest(parts + points.identity)


def _check_substeps(problem: Problem, places: list[int], lowest: Lowest) -> None:
    """They were chosen at the problem's start, and the best point may be far from there."""
    scheme, v = problem._model._scheme, problem.start
    if scheme is None or not problem._model._auto_substeps or not lowest.values:
        return
    v[places] = lowest.values
    vector = problem._unknowns.vector
    if ((v < vector.min) | (v > vector.max) | (vector.log & (v <= 0))).any():
        return
    wanted = choose_substeps(*problem._fitted(v), budget=0)[0]._scheme
    if wanted is not None and wanted.substeps > scheme.substeps:
        warnings.warn(
            f"The sweep took the {scheme.substeps} substeps that suit the model's own values, but "
            f"its best point needs {wanted.substeps}. Give substeps as a number.",
            RuntimeWarning,
            stacklevel=3,
        )


def sweep(
    problem: Problem,
    points: Any,
    *,
    grad: bool = False,
    out: str | os.PathLike[str] | None = None,
    executor: Any = None,
    progress: bool | None = None,
) -> Sweep:
    """The cost, and with `grad` the gradient, at many points.

    `points` is a dict of name → values for a grid, a design from `greyfit.designs`, or an array
    with a row for each point, laid out as `problem.names`. Whatever is not swept keeps its value.

    `out` is a folder that takes each finished chunk, so that the same call resumes where it was
    stopped. `executor` is a `concurrent.futures.Executor` or a Dask `Client`.
    """
    if not isinstance(problem, Problem):
        raise InputError(f"sweep takes a Problem(model, data), got {type(problem).__name__}")
    check_executor(executor)
    source, grad = read_points(problem, points), bool(grad)
    swept = marked(problem._unknowns, source.names)
    if not set(source.names) <= set(problem.names):
        problem = problem._with_free(
            *freed(problem._model, problem._records, problem._unknowns, swept)
        )
    position = {name: place for place, name in enumerate(problem.names)}
    places = [position[name] for name in source.names]
    manifest = Manifest(
        "" if out is None else _fingerprint(problem, source, grad),
        list(source.shape),
        _chunk_size(problem, source.count, grad, executor),
        source.names,
        problem.names if grad else None,
        {name: axis.shape[1] for name, axis in source.axes.items()} if source.axes else None,
    )
    lowest, store = Lowest(), _store(out, manifest, source)
    manifest = store.manifest if isinstance(store, Folder) else manifest
    # The numbers of the chunks that have been handed out and are not finished.
    numbers: dict[int, int] = {}
    done = _finished(store, lowest) if isinstance(store, Folder) else set()

    def tickets() -> Iterator[Callable[[], Array]]:
        for order, index in enumerate(i for i in range(manifest.chunks) if i not in done):
            numbers[order] = index
            yield source.ticket(*manifest.span(index))

    shared = (problem, places, grad, out is not None)
    if executor is None and manifest.chunks == 1:
        chunks: Any = ((order, _evaluate(shared, ticket)) for order, ticket in enumerate(tickets()))
    else:
        chunks = run_tasks(_evaluate, shared, tickets(), executor)
    resumed = sum(stop - start for start, stop in map(manifest.span, done))
    with (
        contextlib.closing(chunks),
        Progress(progress).counting(source.count, "points", resumed) as advance,
    ):
        for order, (values, costs, gradients) in chunks:
            start, stop = manifest.span(index := numbers.pop(order))
            if isinstance(store, Folder):
                store.write(index, values, costs, gradients)
            else:
                store[1][start:stop] = costs
                if store[2] is not None:
                    store[2][start:stop] = gradients
            lowest.see(start, values, costs)
            advance(stop - start)
    _check_substeps(problem, places, lowest)
    return Sweep(manifest, lowest, store)


def _store(
    out: Any, manifest: Manifest, source: Points
) -> Folder | tuple[Points, Array, Array | None]:
    if out is not None:
        if not isinstance(out, str | os.PathLike):
            raise InputError(f"out must be the path of a folder, got {out!r}")
        return Folder.claim(Path(out).absolute(), manifest)
    names = manifest.gradient_names
    if source.count * (1 + len(names or ())) > MAX_IN_MEMORY:
        raise InputError(
            f"the results of {source.count:,} points are too many for memory; give a folder as out"
        )
    return (
        source,
        np.empty(source.count),
        None if names is None else np.empty((source.count, len(names))),
    )


def _finished(folder: Folder, lowest: Lowest) -> set[int]:
    """The chunks that are on disk and whole."""
    manifest, done = folder.manifest, set()
    for index in folder.present():
        if (table := folder.read(index)) is not None:
            values = np.column_stack([table[name] for name in manifest.value_columns()])
            lowest.see(manifest.span(index)[0], values, table["cost"])
            done.add(index)
    return done
