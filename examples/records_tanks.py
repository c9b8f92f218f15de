"""Cascaded Tanks (Schoukens, Mattsson, Wigren and Noël, 2016) against the best published score.

The model was chosen by leaving out each eighth of the training record in turn. Overflow of both
tanks and a curved sensor bring the held-out error to 0.156 V, and twelve radial terms under a ridge
to 0.146 V. Polynomials, small networks, a lag of the pump and other laws of outflow did no better.
"""

import time

import numpy as np
from measured import locate

import greyfit as gf

PUBLISHED = 0.221  # volts; second-hand, see the benchmark's leaderboard
FULL = 10.0  # volts; the sensor saturates there, and it sets the scale of the upper level
SPILL = 0.5  # per second; the rate at which water above a brim runs off


def tanks(x, u, p):
    upper, lower = np.maximum(x, 1e-6)
    filling = p.k4 * max(u[0] - p.dead_zone, 0) - p.k1 * np.sqrt(upper)
    draining = p.k2 * np.sqrt(upper) - p.k3 * np.sqrt(lower)
    overflow, lost = max(upper - FULL, 0), max(lower - p.brim, 0)
    return [filling - SPILL * overflow, draining + p.caught * overflow - SPILL * lost]


def sensor(x, u, p):
    centred = x[1] - FULL / 2
    return min(x[1] + p.s0 + p.s2 * centred**2 + p.s3 * centred**3, FULL)


model = gf.Model.from_ode(
    tanks,
    output=sensor,
    params={
        **{name: gf.Param(0.04, min=0) for name in ("k1", "k2", "k3", "k4")},
        "caught": gf.Param(0.3, min=0),
        "dead_zone": 0.8,
        "brim": 9.0,
        "s0": 0.0,
        "s2": 0.1,
        "s3": 0.0,
    },
    x0={"upper": gf.Param(5.0, min=0), "lower": gf.Param(5.0, min=0)},
    residual=gf.residuals.Radial(12),
    substeps=2,
)
table = np.genfromtxt(locate("cascaded_tanks/dataBenchmark.csv"), delimiter=",", names=True)
train = gf.Data(u=table["uEst"], y=table["yEst"], dt=4.0)

started = time.perf_counter()
result = gf.fit(model, train, penalties=[gf.penalties.Ridge(10)], horizon="full")
seconds = time.perf_counter() - started
print(result, end="\n\n")
print(f"{len(result.names) - result.x0.size} parameters, fitted in {seconds:.2f} s")

test = gf.Data(u=table["uVal"], y=table["yVal"], dt=4.0)
scores = [result.simulate(test, warmup=50).rmse[0]]
print(f"test RMSE: {scores[0]:.3f} V (best published: {PUBLISHED} V)")
