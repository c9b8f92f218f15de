"""The Silverbox (Wigren and Schoukens, 2013) against the best published scores.

The model is causal, as the published ones are: an output depends on no later input. So the input is
held linearly, and its past samples stand in for the shape that it has between two rows.

It was chosen on two held-out parts of the training record: its last quarter, and its largest
swings, which test extrapolation. Eight samples of the input in the force leave 0.342 mV on the last
quarter, and the same samples in the output too leave 0.213 mV. More samples did no better.
"""

import time

import numpy as np
from measured import locate
from scipy.io import loadmat

import greyfit as gf

LAGS = np.arange(8)
# Rows, and the best published RMSE in mV; second-hand, see the benchmark's leaderboard.
TESTS = {
    "multisine": ((105712, 127400), 0.289),
    "arrow": ((100, 40575), 0.334),
    "short arrow": ((100, 32100), 0.257),
}
TERMS = {
    "y*rate": lambda x, u: x[0] * x[1],
    "rate**2": lambda x, u: x[1] ** 2,
    "y**2*rate": lambda x, u: x[0] ** 2 * x[1],
    "y*rate**2": lambda x, u: x[0] * x[1] ** 2,
    "rate**3": lambda x, u: x[1] ** 3,
    "y*abs(y)": lambda x, u: x[0] * abs(x[0]),
    "y*abs(rate)": lambda x, u: x[0] * abs(x[1]),
    "rate*abs(y)": lambda x, u: x[1] * abs(x[0]),
    "rate*abs(rate)": lambda x, u: x[1] * abs(x[1]),
}


def duffing(x, u, p):
    y, rate = x
    return [rate, p.b @ u - p.c * rate - p.k * y - p.k2 * y**2 - p.k3 * y**3 + p.offset]


signals = loadmat(locate("silverbox/SNLS80mV.mat"), squeeze_me=True)


def record(start, stop):
    """One input column per lag, from the record's own rows. The unit of time is one sample."""
    rows = np.clip(np.arange(start, stop)[:, None] - LAGS, start, None)
    return gf.Data(u=signals["V1"][rows], y=signals["V2"][start:stop], dt=1.0)


model = gf.Model.from_ode(
    duffing,
    output=lambda x, u, p: x[0] + p.d @ u,
    params={"b": 0.5 * (LAGS == 0), "d": 0.0 * LAGS}
    | {"c": 0.07, "k": 0.5, "k2": 0.0, "k3": 1.9, "offset": 0.0},
    x0={"y": 0.0, "rate": 0.0},
    residual=gf.residuals.Dictionary(TERMS, states="rate"),
    hold="linear",
    substeps=3,
)
train = record(40650, 105712)

started = time.perf_counter()
result = gf.fit(model, train, penalties=[gf.penalties.Ridge(1e-6)], horizon="full")
seconds = time.perf_counter() - started
print(result, end="\n\n")
print(f"{len(result.names) - result.x0.size} parameters, fitted in {seconds:.2f} s")

scores = [result.simulate(record(*rows), warmup=50).rmse[0] for rows, _ in TESTS.values()]
for (name, (_, published)), score in zip(TESTS.items(), scores, strict=True):
    print(f"test RMSE, {name}: {1000 * score:.3f} mV (best published: {published} mV)")
