"""How default fits fare on long, chaotic and stiff records, and what horizon control costs.

The cases are those of the tests, which hold the thresholds; this prints the figures and the times.
"""

import multiprocessing
import resource
import sys
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np

import greyfit as gf
from benches import hardware

sys.path.insert(0, str(Path(__file__).resolve().parents[1] / "tests"))
import models
import test_horizon
import test_stiff


def timed(work: Callable[[], Any]) -> tuple[Any, float]:
    start = time.perf_counter()
    return work(), time.perf_counter() - start


def row(
    name: str, runs: list[tuple[gf.Result, float]], error: Callable[[gf.Result], float]
) -> None:
    errors, seconds = [error(result) for result, _ in runs], [taken for _, taken in runs]
    horizons = sorted({result.horizon for result, _ in runs})
    horizon = f"{horizons[0]:,}" + (f" to {horizons[-1]:,}" if len(horizons) > 1 else "")
    print(
        f"| {name} | {len(runs)} | {max(errors):.1e} | {horizon} | {np.median(seconds):.2f} s | "
        f"{max(seconds):.2f} s |"
    )


def logistic_fit(truth: float, noise: float, seed: int) -> tuple[gf.Result, float]:
    rng = np.random.default_rng(seed)
    x0 = rng.uniform()
    y = models.logistic_data(truth, x0, 10_000).y + rng.normal(0, noise, (10_001, 1))
    model = gf.Model(models.logistic, params={"r": rng.normal(3.95, 0.01)}, x0=[x0])
    return timed(lambda: gf.fit(model, gf.Data(y=y), progress=False))


def cases() -> None:
    print(
        "\n| case | runs | worst error | final horizon | median time | longest "
        "|\n|---|--:|--:|--:|--:|--:|"
    )
    logistic_fit(3.5, 0, 0)  # imports SciPy
    row(
        "logistic 3.5",
        [logistic_fit(3.5, 0, s) for s in range(50)],
        lambda r: abs(r.params["r"] - 3.5),
    )
    row(
        "logistic 3.9",
        [logistic_fit(3.9, 0.01, s) for s in range(50)],
        lambda r: abs(r.params["r"] - 3.9),
    )
    runs = [timed(lambda s=s: test_horizon.fit_lorenz(s)) for s in range(20)]
    row("Lorenz", runs, lambda r: np.abs(r.params["c"] / test_horizon.LORENZ - 1).max())
    zeta, ringing = gf.Param(0.003, min=0, max=0.005), test_horizon.ringing()
    runs = [
        timed(lambda w=w: gf.fit(test_horizon.oscillator(w, zeta), ringing)) for w in (0.7, 1.3)
    ]
    row("oscillator", runs, lambda r: abs(r.params["omega"] - 1))
    model, data = test_stiff.kinetics([3, 0.3, 2]), test_stiff.samples(1e-5)
    row(
        "Robertson",
        [timed(lambda: gf.fit(model, data))],
        lambda r: np.abs(r.params["k"] / test_stiff.RATES - 1).max(),
    )


def duffing(rows: int) -> gf.Data:
    u = np.sin(np.arange(rows) / 9) + np.sin(np.arange(rows) / 4.3)
    y = models.duffing_model().simulate(gf.Data(u=u, dt=models.DT)).y
    return gf.Data(y=y + np.random.default_rng(0).normal(0, 0.05, y.shape), u=u, dt=models.DT)


def easy() -> None:
    print()
    for rows in (200, 10_000, 1_000_000):
        data = duffing(rows)

        def fit(horizon: Any, data: gf.Data = data) -> float:
            return timed(lambda: gf.fit(models.duffing_model(1.2), data, horizon=horizon))[1]

        auto, full = np.min([[fit("auto"), fit("full")] for _ in range(9)], axis=0)
        print(
            f"easy fit of {rows:,} rows: {1e3 * auto:.0f} ms by default, {auto / full:.2f}× "
            "horizon='full'"
        )


def iteration(rows: int, horizon: Any) -> tuple[float, float]:
    """Seconds per iteration, and the process's peak in MB beyond that of a tiny fit."""
    gf.fit(models.duffing_model(1.2), duffing(100), horizon=horizon)
    before, data = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss, duffing(rows)
    fits = [gf.fit(models.duffing_model(1.2), data, horizon=horizon).history for _ in range(5)]
    seconds = min(np.median(np.diff([entry.seconds for entry in history])) for history in fits)
    return float(seconds), (resource.getrusage(resource.RUSAGE_SELF).ru_maxrss - before) / 1024


def growth() -> None:
    print()
    for horizon in ("full", 20):
        found = []
        for rows in (10**5, 10**6):
            with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as fresh:
                found.append(fresh.submit(iteration, rows, horizon).result())
        (t5, m5), (t6, m6) = found
        print(
            f"horizon={horizon}, T = 10⁵ and 10⁶: {1e3 * t5:.1f} and {1e3 * t6:.1f} ms per "
            f"iteration ({t6 / t5:.1f}×), {m5:.0f} and {m6:.0f} MB with the data "
            f"({m6 / max(m5, 1):.1f}×)"
        )


if __name__ == "__main__":
    print(hardware.describe())
    growth()
    cases()
    easy()
