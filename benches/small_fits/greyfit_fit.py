"""The same problems in greyfit, and the share of a fit's time that its engine takes."""

import cProfile
import pstats
from collections.abc import Callable
from timeit import timeit
from typing import Any, Literal

import numpy as np

import greyfit as gf
from benches.small_fits.problems import Problem

ENGINE = "greyfit._core.Problem"
RUNS = 20


def model_of(problem: Problem, substeps: int | Literal["auto"]) -> gf.Model:
    return gf.Model.from_ode(
        lambda x, u, p: problem.rates(x, u[0], p.values, np),
        output=lambda x, u, p: x[-1],
        params={"values": problem.params},
        x0=problem.x0,
        substeps=substeps,
    )


def data_sets(problem: Problem, *sizes: int) -> list[gf.Data]:
    return [gf.Data(y=y, u=u, dt=problem.dt) for y, u in zip(*problem.records(*sizes), strict=True)]


def _engine_seconds(call: Callable[[], object]) -> float:
    with cProfile.Profile() as profile:
        call()
    entries: Any = pstats.Stats(profile).stats  # type: ignore[attr-defined]
    return float(sum(entry[2] for (_, _, name), entry in entries.items() if ENGINE in name))


def engine_share(call: Callable[[], object]) -> tuple[float, float]:
    """The seconds of a call, and the share of them in the core. The profiler slows Python but not
    the core, so the whole is timed without it."""
    call()
    pairs = [(timeit(call, number=1), _engine_seconds(call)) for _ in range(RUNS)]
    seconds, in_engine = map(min, zip(*pairs, strict=True))
    return seconds, in_engine / seconds
