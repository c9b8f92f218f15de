"""What a runner reports, and the stopwatch that all runners share."""

import os
import time
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from enum import StrEnum
from typing import Any

import numpy as np

from benches.workloads import Array

# Returns the cost and the gradient (None for a bare simulation), both fully computed.
Evaluation = Callable[[], tuple[Any, Any]]

REPEAT_SECONDS = 0.3
MIN_RUNS = 3
# A run this long averages out the noise by itself.
LONG_RUN_SECONDS = 2.0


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


def time_best(measure: Measure, formulation: str, evaluate: Evaluation) -> Trial:
    """The fastest of several runs. Compile beforehand, since a long run is not repeated."""
    deadline = time.perf_counter() + REPEAT_SECONDS
    best = time_once(measure, formulation, evaluate)
    runs = 1
    while best.seconds < LONG_RUN_SECONDS and (runs < MIN_RUNS or time.perf_counter() < deadline):
        best = fastest([best, time_once(measure, formulation, evaluate)])
        runs += 1
    return best


def fastest(trials: Iterable[Trial]) -> Trial:
    return min(trials, key=lambda trial: trial.seconds)


def available_cores() -> int:
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1
