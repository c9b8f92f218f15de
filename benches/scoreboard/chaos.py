"""Records that no free run can follow."""

import numpy as np

from benches.scoreboard.system import System


def lorenz(x, u, p):
    return [p.sigma * (x[1] - x[0]), x[0] * (p.rho - x[2]) - x[1], x[0] * x[1] - p.beta * x[2]]


def chua(x, u, p):
    return [p.alpha * (x[1] + p.c * x[0] - x[0] ** 3 / 16), x[0] - x[1] + x[2], -p.beta * x[1]]


def lorenz_96(x, u, p):
    return p.advection * (np.roll(x, -1) - np.roll(x, 2)) * np.roll(x, 1) - p.loss * x + p.forcing


SYSTEMS = [
    System(
        "Lorenz convection",
        "chaotic",
        lorenz,
        {"sigma": 10.0, "rho": 28.0, "beta": 8 / 3},
        [-5, -7, 20],
        0.01 * np.arange(3000),
        [0],
        noise=0.02,
    ),
    System(
        "logistic map",
        "chaotic",
        lambda x, u, p: p.r * x * (1 - x / p.K),
        {"r": 3.8, "K": 50.0},
        [15],
        np.arange(10_000.0),
        [0],
        is_map=True,
    ),
    System(
        "Rössler attractor",
        "chaotic",
        lambda x, u, p: [-x[1] - x[2], x[0] + p.a * x[1], p.b + x[2] * (x[0] - p.c)],
        {"a": 0.2, "b": 0.2, "c": 5.7},
        [3, -5, 0.1],
        0.1 * np.arange(3000),
        [0, 1],
        noise=0.01,
    ),
    System(
        "Hénon map",
        "chaotic",
        lambda x, u, p: [1 - p.a * x[0] ** 2 + x[1], p.b * x[0]],
        {"a": 1.4, "b": 0.3},
        [0.6, 0.2],
        np.arange(1000.0),
        [0],
        noise=0.02,
        is_map=True,
    ),
    System(
        "forced double well",
        "chaotic",
        lambda x, u, p: [x[1], p.a * x[0] - p.b * x[0] ** 3 - p.c * x[1] + p.g * u[0]],
        {"a": 1.1, "b": 0.9, "c": 0.25, "g": 0.45},
        [0.8, 0.1],
        0.15 * np.arange(2000),
        [0],
        lambda rng, t: np.cos(t),
        noise=0.02,
    ),
    System(
        "Ricker's population",
        "chaotic",
        lambda x, u, p: x * np.exp(p.r * (1 - x / p.K)),
        {"r": 2.9, "K": 200.0},
        [120],
        np.arange(150.0),
        [0],
        noise=0.01,
        is_map=True,
    ),
    System(
        "Lorenz's ring of five",
        "chaotic",
        lorenz_96,
        {"advection": 1.2, "loss": 0.9, "forcing": 8.0},
        [3, -1, 5, 0.5, 2],
        0.025 * np.arange(1500),
        [0, 1, 3],
    ),
    System(
        "Chua's circuit",
        "chaotic",
        chua,
        {"alpha": 10.0, "beta": 14.3, "c": 0.143},
        [1, 0.1, -0.5],
        0.05 * np.arange(2500),
        [0],
        noise=0.02,
    ),
]
