"""A sweep against the bare batch, its memory on disk, and the cost of a task on Dask."""

import functools
import multiprocessing
import resource
import tempfile
import timeit
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from typing import Any

import numpy as np

import greyfit as gf
from benches import hardware
from benches.cases import make_case
from benches.peers.greyfit_runner import define
from benches.workloads import INERTIA, WORKLOADS
from greyfit._base.executors import run_tasks
from greyfit._sweep.run import chunk_size

STEPS, DASK_TASKS = 1000, 1000


def satellite() -> gf.Problem:
    return define(make_case(WORKLOADS["satellite-euler"], STEPS))


def grid(first: int) -> dict[str, Any]:
    """`first` × 100 × 100 points."""
    pairs = zip(INERTIA.items(), (first, 100, 100), strict=True)
    return {name: value * np.linspace(0.98, 1.02, count) for (name, value), count in pairs}


def raced(*contenders: Callable[[], Any]) -> Any:
    """The best time of each, taking turns so that all meet the same noise."""
    return np.min(
        [[timeit.timeit(each, number=1) for each in contenders] for _ in range(7)], axis=0
    )


def to_disk(first: int, grad: bool = False) -> float:
    """The process's peak memory in MB after a sweep with `out`."""
    with tempfile.TemporaryDirectory() as folder:
        gf.sweep(satellite(), grid(first), grad=grad, out=folder, progress=False)
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024


def rates() -> None:
    problem = satellite()
    batch = np.tile(problem.start, (10**6, 1))
    batch[:, :3] = np.stack(np.meshgrid(*grid(100).values(), indexing="ij"), axis=-1).reshape(-1, 3)
    print(
        "\n| 10⁶ points | bare batch | sweep | share of the rate | with `out=` | share "
        "|\n|---|--:|--:|--:|--:|--:|"
    )
    for grad, bare in ((False, problem.value), (True, problem.value_and_grad)):
        sweep = functools.partial(gf.sweep, problem, grid(100), grad=grad, progress=False)

        def stored(sweep: Any = sweep) -> None:
            with tempfile.TemporaryDirectory() as folder:
                sweep(out=folder)

        a, b, c = raced(functools.partial(bare, batch), sweep, stored)
        print(
            f"| {'gradient' if grad else 'cost'} | {a:.2f} s | {b:.2f} s | {a / b:.0%} | {c:.2f} s "
            f"| {a / c:.0%} |"
        )


def memory() -> None:
    print()
    for first in (100, 1000):
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as fresh:
            print(
                f"peak memory of {first * 10**4:,} points with out=: "
                f"{fresh.submit(to_disk, first).result():.0f} MB"
            )


def _answer(size: int, _: int) -> Any:
    return np.zeros(size)


def dask() -> None:
    from dask.distributed import Client, LocalCluster

    options: Any = {
        "n_workers": 2,
        "threads_per_worker": 1,
        "host": "127.0.0.1",
        "dashboard_address": None,
    }
    print()
    with LocalCluster(**options) as cluster, Client(cluster) as client:
        problem, chunk = satellite(), chunk_size(satellite()._problem, 10**11, False, client)
        list(run_tasks(_answer, 1, range(8), client))
        for size, count in ((1, DASK_TASKS), (chunk, DASK_TASKS // 20)):
            tasks = run_tasks(_answer, size, range(count), client)
            seconds = timeit.timeit(lambda tasks=tasks: sum(1 for _ in tasks), number=1)
            print(f"Dask: {1e3 * seconds / count:.1f} ms per idle task that returns {size:,} costs")
    gf.set_threads(1)
    batch = np.tile(problem.start, (chunk, 1))
    work = timeit.timeit(lambda: problem.value(batch), number=1)
    print(
        f"the largest chunk, {chunk:,} points at T = {STEPS:,}, is {work:.2f} s of work on one core"
    )


if __name__ == "__main__":
    print(hardware.describe())
    # First, since a child's peak starts from its parent's.
    memory()
    rates()
    dask()
