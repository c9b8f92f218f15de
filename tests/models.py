"""Small systems that several tests share."""

import numpy as np

import greyfit as gf
from reference import rk4, rollout, unpack

DUFFING = {"k": 1.3, "c": 0.25, "k3": 0.7, "b": 0.9}
DT = 0.1


def duffing(x, u, p):
    return [x[1], p.b * u[0] - p.k * x[0] - p.c * x[1] - p.k3 * x[0] ** 3]


def first_state(x, u, p):
    return [x[0]]


def logistic(x, u, p):
    return [p.r * x[0] * (1 - x[0])]


def forcing(rows, seed=0):
    rng = np.random.default_rng(seed)
    t = DT * np.arange(rows)[:, None]
    return 0.5 * np.sin(t * rng.uniform(0.3, 2.5, 5) + rng.uniform(0, 6, 5)).sum(1, keepdims=True)


def duffing_data(rows=300, noise=0.0, seed=0, x0=(0.5, -0.2)):
    """Both states, from one RK4 step per sample."""
    u = forcing(rows, seed)
    p, _ = unpack(DUFFING, np.array(list(DUFFING.values())))
    y = rollout(rk4(duffing, DT), p, np.array(x0), u)
    return gf.Data(y=y + noise * np.random.default_rng(seed).normal(size=y.shape), u=u, dt=DT)


def duffing_model(off=1.0, **options):
    defaults = {
        "params": {name: off * value for name, value in DUFFING.items()},
        "x0": [0.5 * off, -0.2 * off],
        "substeps": 1,
    }
    return gf.Model.from_ode(duffing, **defaults | options)


def logistic_data(r, x0, steps):
    y = [x0]
    for _ in range(steps):
        y.append(r * y[-1] * (1 - y[-1]))
    return gf.Data(y=y)
