"""Evaluate a problem over many points."""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from greyfit._base.arrays import Array
from greyfit._base.errors import warn
from greyfit._base.executors import ExecutorLike, run_tasks, worker_threads
from greyfit._base.progress import Progress
from greyfit._cost.problem import FitProblem
from greyfit._cost.variants import with_freed
from greyfit._sweep.fingerprint import digest, points_identity, problem_identity
from greyfit._sweep.folder import Folder, Manifest
from greyfit._sweep.outcome import BestPoint, MemoryStore, Store, SweepOutcome
from greyfit._sweep.points import Points, marked

# The least operations in a chunk, which hides the cost of a task.
LEAST_WORK = 2e8
# The most operations and numbers in a chunk. Here that is about a second and a megabyte or two.
# On an executor it is more, since a scheduler takes milliseconds over each task.
LOCAL_LIMITS, REMOTE_LIMITS = (3e10, 1 << 17), (2e11, 1 << 24)
MOST_POINTS = 1 << 22
# Within those limits each thread gets this many chunks, so that all finish together.
CHUNKS_PER_THREAD = 32
# A file takes a millisecond to make and to sync, so chunks on disk are so many times as large.
FILE_FACTOR = 4
# A whole number of blocks of lanes.
ALIGN = 32

Chunk = tuple[Array, Array, Array | None]


def _evaluate(shared: tuple[FitProblem, list[int], bool, bool], rows: Callable[[], Array]) -> Chunk:
    """Unless all are to be stored, only the values at the lowest cost travel back."""
    problem, places, grad, stored = shared
    values = rows()
    v = np.empty((len(values), len(problem.unknowns.names)))
    v[:] = problem.start
    v[:, places] = values
    costs, gradients = problem.value_and_grad(v) if grad else (problem.value(v), None)
    return values if stored else values[[costs.argmin()]], costs, gradients


def chunk_size(
    problem: FitProblem,
    count: int,
    grad: bool,
    executor: ExecutorLike | None,
    is_on_disk: bool = False,
) -> int:
    work = problem.engine.work(problem.engine.steps_per_row()) * (4 if grad else 1)
    most_work, most_numbers = LOCAL_LIMITS if executor is None else REMOTE_LIMITS
    size = max(count / (CHUNKS_PER_THREAD * worker_threads(executor)), LEAST_WORK / work)
    size = min(size, most_numbers / (len(problem.unknowns.names) + 2))
    size *= FILE_FACTOR if is_on_disk and executor is None else 1
    size = min(size, most_work / work, MOST_POINTS)
    return max(int(size) // ALIGN, 1) * ALIGN


def _shortfall(problem: FitProblem, places: list[int], points: Points, number: int) -> str:
    """Words for it, if a point diverged only because the integrator cannot meet its tolerance."""
    v = problem.start
    v[places] = points.rows(number, number + 1)[0]
    message = problem.run_at(v).shortfall()
    return message and f"Point {number:,} counts as diverged, and so may others. {message}"


def _finished(folder: Folder) -> tuple[set[int], BestPoint]:
    """The chunks that are on disk and whole, and the best of their points."""
    manifest, done, best = folder.manifest, set(), BestPoint()
    for index in folder.present():
        if (table := folder.read(index)) is not None:
            values = np.column_stack([table[name] for name in manifest.value_columns()])
            best = best.after(manifest.span(index)[0], values, table["cost"])
            done.add(index)
    return done, best


def run_sweep(
    problem: FitProblem,
    points: Points,
    grad: bool,
    out: Path | None,
    executor: ExecutorLike | None,
    progress: Progress,
) -> SweepOutcome:
    swept = marked(problem.unknowns, points.names)
    if not set(points.names) <= set(problem.unknowns.names):
        problem = with_freed(problem, swept)
    position = {name: place for place, name in enumerate(problem.unknowns.names)}
    places = [position[name] for name in points.names]
    identity = [] if out is None else problem_identity(problem, grad)
    manifest = Manifest(
        "" if out is None else digest(identity + points.identity),
        list(points.shape),
        chunk_size(problem, points.count, grad, executor, out is not None),
        points.names,
        list(problem.unknowns.names) if grad else None,
        {name: axis.shape[1] for name, axis in points.axes.items()} if points.axes else None,
    )
    shared = (problem, places, grad, out is not None)
    if out is None:
        return _fill(MemoryStore(manifest, points), points, shared, executor, progress)
    with Folder.claimed(
        out, manifest, lambda begun: digest(identity + points_identity(points, begun))
    ) as folder:
        return _fill(folder, points, shared, executor, progress)


def _fill(
    store: Store,
    points: Points,
    shared: tuple[FitProblem, list[int], bool, bool],
    executor: ExecutorLike | None,
    progress: Progress,
) -> SweepOutcome:
    """With the chunks that it lacks."""
    (problem, places, _, _), manifest = shared, store.manifest
    done, best = _finished(store) if isinstance(store, Folder) else (set[int](), BestPoint())
    # The numbers of the chunks that have been handed out and are not finished.
    numbers: dict[int, int] = {}

    def tasks() -> Iterator[Callable[[], Array]]:
        for order, index in enumerate(i for i in range(manifest.chunks) if i not in done):
            numbers[order] = index
            yield points.deferred_rows(*manifest.span(index))

    if executor is None and manifest.chunks == 1:
        chunks: Any = ((order, _evaluate(shared, rows)) for order, rows in enumerate(tasks()))
    else:
        chunks = run_tasks(_evaluate, shared, tasks(), executor)
    shortfall = ""
    resumed = sum(stop - start for start, stop in map(manifest.span, done))
    with contextlib.closing(chunks), progress.counting(points.count, "points", resumed) as advance:
        for order, (values, costs, gradients) in chunks:
            start, stop = manifest.span(index := numbers.pop(order))
            store.write(index, values, costs, gradients)
            best = best.after(start, values, costs)
            if not shortfall and costs.max() == np.inf:
                shortfall = _shortfall(problem, places, points, start + int(costs.argmax()))
            advance(stop - start)
    if shortfall:
        warn(shortfall)
    return SweepOutcome(store, best)
