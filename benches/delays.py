"""How often a dead time is found from far off, and what a gradient with one costs.

Run it as `python -m benches.delays`. A fit counts as right if its cost is within 1% of that of a
fit from the true values.
"""

import collections
import itertools
import time
import timeit

import numpy as np

import greyfit as gf

ROWS, SEEDS = 1000, 4

# The right-hand side, the true parameters and the number of states. The first state is measured.
PLANTS = {
    "slow lag": (lambda x, u, p: (p.K * u - x) / p.tau, {"K": 2.0, "tau": 40.0}, 1),
    "fast lag": (lambda x, u, p: (p.K * u - x) / p.tau, {"K": 2.0, "tau": 0.7}, 1),
    "integrator": (lambda x, u, p: [x[1], (p.K * u[0] - x[1]) / p.tau], {"K": 0.1, "tau": 5.0}, 2),
    "oscillator": (
        lambda x, u, p: [x[1], p.w**2 * (p.K * u[0] - x[0]) - 2 * p.zeta * p.w * x[1]],
        {"K": 1.5, "w": 0.3, "zeta": 0.15},
        2,
    ),
    "nonlinear": (
        lambda x, u, p: p.K * np.tanh(2 * u) - p.a * x**3 - 0.02 * x,
        {"K": 0.3, "a": 0.1},
        1,
    ),
}
SIGNALS = {
    "binary": lambda rng, t: np.repeat(rng.choice([-1.0, 1.0], ROWS // 5), 5),
    "noise": lambda rng, t: rng.normal(size=ROWS),
    "square": lambda rng, t: np.sign(np.sin(t / rng.uniform(3, 12))),
    "chirp": lambda rng, t: np.sin(t**2 / rng.uniform(2000, 5000)),
    "steps": lambda rng, t: np.repeat(rng.normal(size=5), ROWS // 5),
}


def model(plant, params):
    rhs, _, n_states = PLANTS[plant]
    x0 = gf.Param(np.zeros(n_states), fixed=True)
    return gf.Model.from_ode(rhs, output=lambda x, u, p: x[0], params=params, x0=x0, delay="dead")


def trial(plant, signal, seed):
    """Delays are from 0.3 to 300 samples, other starts up to 3 times off, and the noise is 10%."""
    rng, t = np.random.default_rng([seed, len(plant), len(signal)]), np.arange(float(ROWS))
    t += rng.uniform(-0.3, 0.3, ROWS) * (seed % 2)
    u = np.append(0, SIGNALS[signal](rng, t)[1:])
    true_delay, guess = 0.3 * 1000 ** rng.uniform(size=2)
    truth = PLANTS[plant][1]
    y = model(plant, truth | {"dead": true_delay}).simulate(gf.Data(u=u, t=t)).y
    data = gf.Data(y=y + rng.normal(0, 0.1 * y.std(), y.shape), u=u, t=t)
    best = gf.fit(model(plant, truth | {"dead": true_delay}), data).cost
    start = {name: value * 3 ** rng.uniform(-1, 1) for name, value in truth.items()}
    began = time.perf_counter()
    result = gf.fit(model(plant, start | {"dead": guess}), data)
    return result.cost <= 1.01 * best, time.perf_counter() - began


def nanoseconds_per_row(rows, delay):
    u = np.random.default_rng(0).normal(size=rows)
    rhs, params, _ = PLANTS["slow lag"]
    options = (
        {"params": params} if delay is None else {"params": params | {"d": delay}, "delay": "d"}
    )
    problem = gf.Problem(gf.Model.from_ode(rhs, x0=[0.0], **options), gf.Data(y=u, u=u, dt=1.0))
    v = problem.start
    return 1e9 * min(timeit.repeat(lambda: problem.value_and_grad(v), number=1, repeat=9)) / rows


def main():
    right, seconds = collections.Counter(), []
    for plant, signal, seed in itertools.product(PLANTS, SIGNALS, range(SEEDS)):
        is_right, took = trial(plant, signal, seed)
        right[plant, signal] += is_right
        seconds.append(took)
    print(f"{right.total()} of {len(seconds)} right, in a median of {np.median(seconds):.2f} s")
    print("short of", SEEDS, {key: count for key, count in right.items() if count < SEEDS})
    for rows in (10**4, 10**6):
        costs = {
            delay: round(nanoseconds_per_row(rows, delay)) for delay in (None, 0.4, 7.3, 700.4)
        }
        print(f"ns a row for a gradient at {rows:,} rows, by delay: {costs}")


if __name__ == "__main__":
    main()
