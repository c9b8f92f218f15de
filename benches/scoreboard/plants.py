"""Circuits, heat and sampled plants."""

import numpy as np

from benches.scoreboard.system import System, sines, steps


def building(x, u, p):
    inward = (x[1] - x[0]) / p.R_inner
    return [(inward + u[0]) / p.C_air, ((5 - x[1]) / p.R_outer - inward) / p.C_wall]


def tanks(x, u, p):
    upper, lower = np.sqrt(np.maximum(x, 1e-9))
    return [p.pump * u[0] - p.k1 * upper, p.k1 * upper - p.k2 * lower]


def heater(x, u, p):
    lost = p.U * (x[0] - 295) + p.radiation * (x[0] ** 4 - 295.0**4)
    return [p.gain * u[0] - lost, (x[0] - x[1]) / p.tau]


def rod(x, u, p):
    padded = np.concatenate([u, x, x[-1:]])
    return p.diffusion * np.diff(padded, 2) - p.loss * x


SYSTEMS = [
    System(
        "DC motor",
        "calm",
        lambda x, u, p: [(u[0] - p.R * x[0] - p.k * x[1]) / p.L, (p.k * x[0] - p.B * x[1]) / p.J],
        {"L": 5e-3, "R": 1.2, "k": 0.08, "J": 4e-4, "B": 1e-4},
        [0, 0],
        1e-3 * np.arange(1200),
        [0, 1],
        steps(0, 24, 80),
        is_weighted=True,
    ),
    System(
        "resonant circuit",
        "oscillating",
        lambda x, u, p: [(u[0] - p.R * x[0] - x[1]) / p.L, x[0] / p.C],
        {"R": 15.0, "L": 0.01, "C": 2.2e-6},
        [0, 0],
        5e-5 * np.arange(800),
        [0],
        steps(-5, 5, 60),
        knows_x0=True,
    ),
    System(
        "battery cell",
        "calm",
        lambda x, u, p: [(p.R1 * u[0] - x[0]) / p.tau1, (p.R2 * u[0] - x[1]) / p.tau2],
        {"R0": 0.02, "R1": 0.012, "tau1": 8.0, "R2": 0.03, "tau2": 150.0, "emf": 3.7},
        [0, 0],
        np.arange(3000.0),
        lambda x, u, p: p.emf - p.R0 * u[0] - x[0] - x[1],
        steps(-4, 6, 90),
        noise=0.01,
    ),
    System(
        "heated building",
        "calm",
        building,
        {"R_inner": 2.0, "R_outer": 6.0, "C_air": 0.8, "C_wall": 9.0},
        [19, 15],
        0.25 * np.arange(1000),
        [0],
        steps(0, 4, 24),
    ),
    System(
        "cascaded tanks",
        "calm",
        tanks,
        {"pump": 0.04, "k1": 0.055, "k2": 0.045},
        [4, 5],
        4.0 * np.arange(600),
        [1],
        steps(1.5, 4.5, 25),
    ),
    System(
        "radiating heater",
        "calm",
        heater,
        {"gain": 0.006, "U": 0.003, "radiation": 2.5e-11, "tau": 18.0},
        [295, 295],
        2.0 * np.arange(1200),
        [1],
        steps(0, 100, 120),
        noise=0.01,
        knows_x0=True,
    ),
    System(
        "sampled filter",
        "oscillating",
        lambda x, u, p: [p.a1 * x[0] + x[1] + p.b1 * u[0], p.a2 * x[0] + p.b2 * u[0]],
        {"a1": 1.6, "a2": -0.85, "b1": 0.3, "b2": 0.15},
        [0, 0],
        np.arange(20_000.0),
        [0],
        steps(-1, 1, 2),
        noise=0.1,
        is_map=True,
    ),
    System(
        "saturating actuator",
        "calm",
        lambda x, u, p: [p.a * x[0] + p.b * np.tanh(p.slope * u[0]), p.c * x[1] + x[0]],
        {"a": 0.85, "b": 0.4, "slope": 2.2, "c": 0.5},
        [0, 0],
        np.arange(1000.0),
        [1],
        steps(-1.5, 1.5, 6),
        is_map=True,
    ),
    System(
        "generator's swing",
        "oscillating",
        lambda x, u, p: [x[1], (u[0] - p.peak * np.sin(x[0]) - p.D * x[1]) / p.M],
        {"peak": 1.8, "D": 0.02, "M": 0.03},
        [0.45, 0],
        0.02 * np.arange(1000),
        [0],
        steps(0.5, 1.0, 150),
    ),
    System(
        "state-space matrices",
        "oscillating",
        lambda x, u, p: p.A @ x + p.B * u[0],
        {"A": [[0.8, 0.45], [-0.4, 0.85]], "B": [0.5, -0.3], "C": [1.2, 0.4]},
        [0, 0],
        np.arange(600.0),
        lambda x, u, p: p.C @ x,
        steps(-1, 1, 1),
        is_map=True,
    ),
    System(
        "heated rod",
        "calm",
        rod,
        {"diffusion": 0.35, "loss": 0.004},
        np.zeros(12),
        2.0 * np.arange(400),
        [8],
        sines(60, 0.005, 0.08, 30),
        knows_x0=True,
    ),
    System(
        "buck converter",
        "oscillating",
        lambda x, u, p: [(24 * u[0] - p.r * x[0] - x[1]) / p.L, (x[0] - x[1] / p.R) / p.C],
        {"r": 0.15, "L": 2e-4, "C": 1e-4, "R": 8.0},
        [1.5, 12],
        2e-5 * np.arange(1500),
        [0, 1],
        steps(0.3, 0.7, 150),
    ),
    System(
        "boiler's inverse response",
        "calm",
        lambda x, u, p: [(p.slow * u[0] - x[0]) / p.tau1, (p.fast * u[0] - x[1]) / p.tau2],
        {"slow": 3.0, "tau1": 60.0, "fast": -0.8, "tau2": 5.0},
        [0, 0],
        2.0 * np.arange(60),
        lambda x, u, p: x[0] + x[1],
        steps(-1, 1, 20),
        knows_x0=True,
    ),
    System(
        "relaxation oscillator",
        "oscillating",
        lambda x, u, p: [p.fast * (x[0] - x[0] ** 3 / 3 - x[1]), p.slow * x[0] - p.bias],
        {"fast": 40.0, "slow": 0.5, "bias": 0.1},
        [1.8, 0.1],
        0.4 * np.arange(150),
        [0, 1],
    ),
]
