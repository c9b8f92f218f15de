"""The EMPS positioning stage (Janot, Gautier and Brunot, 2019) against the best published score.

The training record repeats one motion four times, so the model was chosen by leaving out whole
repeats, and then each sixth of the motion from all of them. Viscous friction that differs by
direction matters most, and windows of 200 steps keep the integrator's drift out of the estimates.
A cubic δ barely helps on the held-out sixths (0.796 mm against 0.805), so a ridge keeps it small.
"""

import time

import numpy as np
from measured import locate
from scipy.io import loadmat

import greyfit as gf

PUBLISHED = 2.64  # mm; second-hand, see the benchmark's leaderboard
CREEP = 5e-4  # m/s; the speed over which dry friction changes sign


def stage(x, u, p):
    speed = x[1]
    friction = p.viscous * speed + p.asymmetry * abs(speed) + p.dry * np.tanh(speed / CREEP)
    return [speed, (u[0] - friction - p.offset) / p.mass]


def record(name):
    signals = loadmat(locate(f"emps/{name}.mat"), squeeze_me=True)
    return gf.Data(u=signals["gtau"] * signals["vir"], y=signals["qm"], dt=1e-3)


model = gf.Model.from_ode(
    stage,
    output=lambda x, u, p: x[0],
    params={"mass": 95.0, "viscous": 203.0, "asymmetry": 0.0, "dry": 20.0, "offset": 0.0},
    x0={"position": 0.0, "speed": 0.0},
    residual=gf.residuals.Polynomial(3, states="speed", of=["position", "speed"]),
    substeps=1,
)
train = record("DATA_EMPS")

started = time.perf_counter()
result = gf.fit(model, train, penalties=[gf.penalties.Ridge(1)], horizon=200)
seconds = time.perf_counter() - started
print(result, end="\n\n")
print(f"{len(result.names) - result.x0.size} parameters, fitted in {seconds:.2f} s")

scores = [result.simulate(record("DATA_EMPS_PULSES"), warmup=20).rmse[0]]
print(f"test RMSE: {1000 * scores[0]:.2f} mm (best published: {PUBLISHED} mm)")
