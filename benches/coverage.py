"""How often 95% intervals cover the truth, over noisy repeats of one experiment.

Run it as `python -m benches.coverage`, with words from the names below to choose among them.
"""

import sys
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass, replace

import numpy as np
from scipy.signal import lfilter

import greyfit as gf
from benches.scoreboard.problems import SYSTEMS
from benches.scoreboard.system import Trial
from benches.tabulate import section

REPEATS = 500


@dataclass(frozen=True)
class Experiment:
    system: str
    rows: int
    horizon: int | str = "auto"
    records: int = 1
    # Of the noise from one row to the next. If it is not zero, the intervals are from robust().
    correlation: float = 0.0


EXPERIMENTS = {
    "whole record": Experiment("Duffing oscillator", 500),
    "segments of 5": Experiment("Duffing oscillator", 500, horizon=5),
    "segments of 50": Experiment("Duffing oscillator", 500, horizon=50),
    "segments of 20, slow plant": Experiment("cascaded tanks", 600, horizon=20),
    "segments of an unstable plant": Experiment("balanced pendulum", 1000),
    "segments of a chaotic flow": Experiment("Lorenz convection", 2000),
    "segments of a chaotic map": Experiment("logistic map", 1000),
    "1,000 records of 10 rows": Experiment("cracking of gas oil", 10, records=1000),
    "robust(), AR(0.7), 500 rows": Experiment("Duffing oscillator", 500, correlation=0.7),
    "robust(), AR(0.7), 500 rows, slow plant": Experiment("cascaded tanks", 500, correlation=0.7),
    "robust(), AR(0.9), 500 rows, slow plant": Experiment("cascaded tanks", 500, correlation=0.9),
    "robust(), AR(0.7), 80 rows": Experiment("SIR epidemic", 80, correlation=0.7),
    "robust(), AR(0.7), segments of 50": Experiment("Duffing oscillator", 500, 50, correlation=0.7),
}


def repeat(name: str) -> list[str]:
    gf.set_threads(1)
    experiment, rng = EXPERIMENTS[name], np.random.default_rng(0)
    system = SYSTEMS[experiment.system]
    clean = Trial(replace(system, t=system.t[: experiment.rows], noise=0.0), 0).data
    model = system.model({name: 1.01 * value for name, value in system.truth.items()}, system.x0)
    truth = np.array([*system.truth.values()])
    rho, size = experiment.correlation, system.noise * clean.y.std(axis=0).mean()
    covered, estimates, errors = [], [], []
    for _ in range(REPEATS):
        white = rng.normal(0, size, (experiment.records, 100 + len(clean), clean.y.shape[1]))
        noises = lfilter([np.sqrt(1 - rho**2)], [1, -rho], white, axis=1)[:, 100:]
        records = [gf.Data(y=clean.y + noise, u=clean.u, t=clean.t) for noise in noises]
        result = gf.fit(model, records, horizon=experiment.horizon, progress=False)
        result = result.robust() if rho else result
        covered.append(
            [a <= t <= b for t, (a, b) in zip(truth, result.intervals().values(), strict=True)]
        )
        estimates.append([*result.params.values()])
        errors.append([*result.stderr.values()])
    spread = np.std(estimates, axis=0)
    columns = (
        (100 * np.mean(covered, axis=0), "{:.1f} to {:.1f}%"),
        (np.sqrt(np.mean(np.square(errors), axis=0)) / spread, "{:.2f} to {:.2f}"),
        (np.abs(np.mean(estimates, axis=0) - truth) / spread, "{:.2f} to {:.2f}"),
    )
    return [name, *(words.format(values.min(), values.max()) for values, words in columns)]


if __name__ == "__main__":
    names = [name for name in EXPERIMENTS if any(word in name for word in sys.argv[1:] or [""])]
    header = ["experiment", "covered", "standard error ÷ spread", "bias ÷ spread"]
    with ProcessPoolExecutor() as pool:
        print(section(f"Over {REPEATS} repeats, by parameter", header, pool.map(repeat, names)))
