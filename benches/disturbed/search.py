"""How often a default fit with process noise finds the highest likelihood.

The problems are the scoreboard's. After each row, about half of the states get a random kick.
"""

import argparse
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

import greyfit as gf
from benches import hardware
from benches.scoreboard.problems import HELD_OUT, SYSTEMS
from benches.scoreboard.system import Trial
from benches.tabulate import section

# A kick's deviation, as a share of the state's spread or of its smallest size if it keeps its sign.
KICK = 0.02
# A fit is right within this much of -2 log L where a descent from the truth ends.
SAME_COST = 2.0
STARTS = ("3× off", "10× off")


@dataclass(frozen=True)
class DisturbedTrial(Trial):
    @cached_property
    def kicks(self):
        system = self.system
        if system.feedback is not None:
            return np.zeros(len(system.x0))
        x = system.model(system.truth, system.x0).simulate(gf.Data(u=self._clean[0], t=system.t)).x
        sizes = np.where((x >= 0).all(axis=0), np.minimum(x.std(0), np.median(x, 0)), x.std(0))
        return KICK * sizes * self._rng("which").permutation(np.arange(len(sizes)) % 2 == 0)

    @cached_property
    def data(self):
        system, (u, y), n, rng = self.system, self._clean, len(self.kicks), self._rng("noise")
        if system.feedback is None:
            kicks = self.kicks * rng.normal(size=(len(y), n))
            inputs = kicks if u is None else np.column_stack([u, kicks])
            jump = {} if system.is_map else {"jump": lambda x, u, p: x + u[-n:]}
            residual = {"residual": lambda x, u, p: u[-n:]} if system.is_map else {}
            kicked = replace(system, rates=lambda x, u, p: system.rates(x, u[:-n], p))
            model = kicked.model(system.truth, system.x0, **jump, **residual)
            y = model.simulate(gf.Data(u=inputs, t=system.t)).y
        noise = system.noise * y.std(axis=0) * rng.normal(size=y.shape)
        return gf.Data(y=y + noise, u=u, t=system.t) if np.isfinite(y + noise).all() else None

    @cached_property
    def best_cost(self):
        system = self.system
        levels = dict(enumerate(self.kicks / np.sqrt(np.diff(system.t).mean())))
        model = system.model(system.truth, system.x0)
        return gf.fit(model, self.data, process_noise=levels, horizon="full", progress=False).cost

    def start(self, kind):
        far = super().start("10× off")
        if kind == "10× off":
            return far
        truth = self.system.truth
        params = {
            name: np.sign(v) * np.sqrt(v * far.params[name].value) for name, v in truth.items()
        }
        return self.system.model(params, far.x0.value)


def run(name, seed):
    """For each start: the problem, the excess of the cost, whether it was silent, and seconds."""
    gf.set_threads(1)
    warnings.simplefilter("ignore")
    trial, found = DisturbedTrial(SYSTEMS[name], seed), []
    for kind in STARTS if trial.data is not None and np.isfinite(trial.best_cost) else ():
        began = time.perf_counter()
        result = gf.fit(trial.start(kind), trial.data, process_noise="auto", progress=False)
        seconds, excess = time.perf_counter() - began, result.cost - trial.best_cost
        is_silent = excess > SAME_COST and result.success and not result.warnings
        found.append((kind, f"{name}, seed {seed}", excess, is_silent, result.success, seconds))
    return found


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--held-out", action="store_true", help="add the held-out problems")
    parser.add_argument("--seeds", type=int, nargs=2, default=(0, 1), metavar=("FIRST", "END"))
    options = parser.parse_args()
    names = [name for name in SYSTEMS if options.held_out or name not in HELD_OUT]
    with ProcessPoolExecutor() as pool:
        jobs = [pool.submit(run, name, seed) for name in names for seed in range(*options.seeds)]
        fits = [fit for job in jobs for fit in job.result()]
    totals = []
    for kind in STARTS:
        excess, silent, success, seconds = np.array([f[2:] for f in fits if f[0] == kind]).T
        right = excess <= SAME_COST
        counts = [len(right), right.sum(), (right & (success == 0)).sum(), int(silent.sum())]
        totals.append(
            [kind, *map(str, counts), f"{np.median(seconds):.2f} s", f"{seconds.max():.1f} s"]
        )
    header = ["start", "fits", "right", "of those, without success", "silently wrong"]
    misses = [
        [
            kind,
            name,
            f"{excess:.1f}",
            "silent" * silent + "no success" * (not success),
            f"{s:.1f} s",
        ]
        for kind, name, excess, silent, success, s in fits
        if not (excess <= SAME_COST and success and s < 10)
    ]
    print(
        hardware.describe(), section("Totals", [*header, "median", "longest"], totals), sep="\n\n"
    )
    print(
        "", section("Missed or slow", ["start", "problem", "excess", "", "time"], misses), sep="\n"
    )


if __name__ == "__main__":
    main()
