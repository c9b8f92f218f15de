"""How the time and memory of a fit grow with the number of records.

Each record has 20 rows and one parameter of its own, and three more are shared. Run it as
`python -m benches.records`. Each size runs in a fresh process, after a small fit has compiled the
model.
"""

import subprocess
import sys
import time
import tracemalloc

import numpy as np

import greyfit as gf

ROWS, COUNTS, REPEATS = 20, (1_000, 10_000), 3


def absorption(x, u, p):
    return [-p.ka * x[0], p.ka * x[0] - p.ke * x[1]]


def problem(count, x0_is_known):
    rng, t = np.random.default_rng(0), 0.5 * np.arange(ROWS)
    shape = 1.5 / (1.5 - 0.3) * (np.exp(-0.3 * t) - np.exp(-1.5 * t))
    gains = rng.lognormal(0, 0.3, count)
    records = [gf.Data(y=g * shape + 0.1 + rng.normal(0, 0.02, ROWS), t=t) for g in gains]
    model = gf.Model.from_ode(
        absorption,
        output=lambda x, u, p: p.gain * x[1] + p.floor,
        params={"ka": 2.0, "ke": 0.2, "floor": 0.0, "gain": gf.Param(1.0, per_record=True)},
        x0=gf.Param([1.0, 0.0], fixed=[True, x0_is_known]),
    )
    return model, records


def fit_with_errors(model, records):
    result = gf.fit(model, records)
    assert result.success and np.isfinite(result.stderr["gain"]).all()
    return result


def measure(count, x0_is_known):
    """The best time in seconds, the peak of Python's allocations in MB, and the iterations."""
    fit_with_errors(*problem(10, x0_is_known))
    seconds = []
    for _ in range(REPEATS):
        arguments, start = problem(count, x0_is_known), time.perf_counter()
        result = fit_with_errors(*arguments)
        seconds.append(time.perf_counter() - start)
    arguments = problem(count, x0_is_known)
    tracemalloc.start()
    fit_with_errors(*arguments)
    return min(seconds), tracemalloc.get_traced_memory()[1] / 1e6, len(result.history) - 1


def main():
    if len(sys.argv) > 1:
        print(*measure(int(sys.argv[1]), sys.argv[2] == "known"))
        return
    print("| x0 | records | seconds | MB | iterations |\n|---|--:|--:|--:|--:|")
    for x0 in ("known", "estimated"):
        for count in COUNTS:
            command = [sys.executable, "-m", "benches.records", str(count), x0]
            seconds, megabytes, iterations = map(float, subprocess.check_output(command).split())
            print(f"| {x0} | {count:,} | {seconds:.3f} | {megabytes:.1f} | {iterations:.0f} |")


if __name__ == "__main__":
    main()
