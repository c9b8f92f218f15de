"""The Silverbox (Wigren and Schoukens, 2013) against the best published scores.

The model was chosen on two held-out parts of the training record: its last quarter, and its largest
swings, which test extrapolation. Neighbouring input samples refine the band-limited input and bring
the error on the last quarter from 0.389 to 0.294 mV, and a δ of degree three at most to 0.215 mV.
Polynomials up to degree seven did no better.

The model reads the input a few samples ahead, so it simulates records but cannot run in real time.
"""

import time

import numpy as np
from measured import locate
from scipy.io import loadmat

import greyfit as gf

SHIFTS = np.arange(-3, 4)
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
    """One input column per shift, from the record's own rows. The unit of time is one sample."""
    rows = np.clip(np.arange(start, stop)[:, None] + SHIFTS, start, stop - 1)
    return gf.Data(u=signals["V1"][rows], y=signals["V2"][start:stop], dt=1.0)


model = gf.Model.from_ode(
    duffing,
    output=lambda x, u, p: x[0],
    params={"b": 0.5 * (SHIFTS == 0), "c": 0.07, "k": 0.5, "k2": 0.0, "k3": 1.9, "offset": 0.0},
    x0={"y": 0.0, "rate": 0.0},
    residual=gf.residuals.Dictionary(TERMS, states="rate"),
    hold="cubic",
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
