"""What a runner reports, and the stopwatch that all runners share."""

import itertools
import os
import time
import timeit
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass
from enum import StrEnum
from typing import Any, TypeVar

import numpy as np

from benches.workloads import Array

# Returns the cost and the gradient (None for a bare simulation), both fully computed.
Evaluation = Callable[[], tuple[Any, Any]]
Key = TypeVar("Key")

# Repeats for a figure that is reported, and for a formulation that has yet to win.
REPEAT_SECONDS = 1.0
SCREEN_SECONDS = 0.15
MIN_RUNS = 3
# Past this many times the allowance, fewer runs will do: a long run averages out noise by itself.
PATIENCE = 2


class Measure(StrEnum):
    SINGLE = "single"
    SIMULATION = "simulation"
    FIRST_GRADIENT = "first_gradient"
    # The whole batch in one call, which for JAX is `vmap`.
    BATCH_CALL = "batch_call"
    # One call per member, spread over the cores.
    BATCH_SINGLES = "batch_singles"
    # One batched call per core.
    BATCH_CHUNKS = "batch_chunks"
    BATCH_ONE_CORE = "batch_one_core"


BATCH_ON_ALL_CORES = (Measure.BATCH_CALL, Measure.BATCH_SINGLES, Measure.BATCH_CHUNKS)
BATCHED = (*BATCH_ON_ALL_CORES, Measure.BATCH_ONE_CORE)


@dataclass(frozen=True)
class Trial:
    """A timing with the numbers that the timed call returned, one row per point."""

    measure: Measure
    formulation: str
    seconds: float
    cost: Array
    grad: Array | None


def time_once(measure: Measure, formulation: str, evaluate: Evaluation) -> Trial:
    start = time.perf_counter()
    cost, grad = evaluate()
    seconds = time.perf_counter() - start
    grad = None if grad is None else np.atleast_2d(grad)
    return Trial(measure, formulation, seconds, np.atleast_1d(cost), grad)


def time_best(
    measure: Measure, formulation: str, evaluate: Evaluation, allowance: float = REPEAT_SECONDS
) -> Trial:
    """The fastest of several runs. Compile beforehand, since a long run is not repeated."""
    return fastest(time_once(measure, formulation, evaluate) for _ in _repeats(allowance))


def seconds_per_call(call: Callable[[], object], number: int = 1) -> float:
    """The best mean over `number` calls in a row, for calls too short to time one by one."""
    timer = timeit.Timer(call)
    return min(timer.timeit(number) for _ in _repeats(REPEAT_SECONDS)) / number


def _repeats(allowance: float) -> Iterator[None]:
    start = time.perf_counter()
    for runs in itertools.count(1):
        yield
        if time.perf_counter() - start > allowance * (PATIENCE if runs < MIN_RUNS else 1):
            return


def fastest(trials: Iterable[Trial]) -> Trial:
    return min(trials, key=lambda trial: trial.seconds)


def winner(trials: Mapping[Key, Trial]) -> Key:
    return min(trials, key=lambda key: trials[key].seconds)


def available_cores() -> int:
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1
