"""Things that swing, roll and fall."""

import numpy as np

from benches.scoreboard.system import System, sines, steps


def quarter_car(x, u, p):
    force = p.k * (x[2] - x[0]) + p.c * (x[3] - x[1])
    return [x[1], force / 300, x[3], (p.tyre * (u[0] - x[2]) - force) / p.wheel]


def drive_train(x, u, p):
    torque = p.k * x[0] + p.c * (x[1] - x[2])
    return [x[1] - x[2], (u[0] - torque) / p.J1, (torque - p.b * x[2]) / p.J2]


def bouc_wen(x, u, p):
    hysteresis = p.alpha * x[1] - p.beta * abs(x[1]) * x[2] - p.gamma * x[1] * abs(x[2])
    return [x[1], u[0] - p.c * x[1] - p.k * x[0] - x[2], hysteresis]


def orbit(x, u, p):
    pull = p.mu / (x[0] ** 2 + x[1] ** 2) ** 1.5
    return [x[2], x[3], -pull * x[0] - p.drag * x[2], -pull * x[1] - p.drag * x[3]]


def modes(x, u, p):
    places, speeds = np.split(x, 2)
    return np.concatenate([speeds, u[0] - p.w**2 * places - 2 * p.zeta * p.w * speeds])


SYSTEMS = [
    System(
        "mass on a spring",
        "oscillating",
        lambda x, u, p: [x[1], (u[0] - p.c * x[1] - p.k * x[0]) / p.m],
        {"m": 2.5, "c": 3.0, "k": 400.0},
        [0, 0],
        0.01 * np.arange(1000),
        [0],
        steps(-10, 10, 15),
    ),
    System(
        "Duffing oscillator",
        "oscillating",
        lambda x, u, p: [x[1], p.b * u[0] - p.c * x[1] - p.k * x[0] - p.k3 * x[0] ** 3],
        {"b": 2.0, "c": 0.4, "k": 3.0, "k3": 0.8},
        [0.3, 0],
        0.05 * np.arange(3000),
        [0],
        sines(4, 0.2, 4),
    ),
    System(
        "swinging pendulum",
        "oscillating",
        lambda x, u, p: [x[1], -9.81 / p.length * np.sin(x[0]) - p.c * x[1]],
        {"length": 0.4, "c": 0.12},
        [2.0, 0],
        0.03 * np.arange(700),
        [0],
    ),
    System(
        "quarter car",
        "oscillating",
        quarter_car,
        {"k": 18e3, "c": 1200.0, "tyre": 19e4, "wheel": 45.0},
        [0, 0, 0, 0],
        0.005 * np.arange(2000),
        [0, 2],
        sines(0.05, 2, 90),
    ),
    System(
        "flexible drive train",
        "oscillating",
        drive_train,
        {"J1": 0.02, "J2": 0.07, "k": 35.0, "c": 0.04, "b": 0.15},
        [0, 0, 0],
        0.005 * np.arange(1500),
        [1],
        steps(-1, 1, 12),
        knows_x0=True,
    ),
    System(
        "Van der Pol oscillator",
        "oscillating",
        lambda x, u, p: [x[1], p.mu * (p.a - x[0] ** 2) * x[1] - p.k * x[0]],
        {"mu": 1.8, "a": 0.7, "k": 2.5},
        [0.5, 0.4],
        0.05 * np.arange(800),
        [0],
    ),
    System(
        "balanced pendulum",
        "unstable",
        lambda x, u, p: [x[1], p.a * np.sin(x[0]) - p.d * x[1] + p.b * u[0]],
        {"a": 14.0, "d": 1.5, "b": 3.0},
        [0.0, 0.0],
        0.02 * np.arange(1500),
        [0],
        steps(-0.3, 0.3, 40),
        feedback=lambda x, wanted: -15 * (x[0] - wanted) - 2 * x[1],
        noise=0.01,
    ),
    System(
        "magnetic levitation",
        "unstable",
        lambda x, u, p: [x[1], p.g - p.k * (u[0] / x[0]) ** 2],
        {"g": 9.81, "k": 0.004},
        [0.02, 0.0],
        0.002 * np.arange(1500),
        [0],
        steps(0.017, 0.023, 100),
        feedback=lambda x, wanted: 49.5 * x[0] + 80 * (x[0] - wanted) + 2.5 * x[1],
        noise=0.01,
    ),
    System(
        "Bouc-Wen hysteresis",
        "oscillating",
        bouc_wen,
        {"c": 0.5, "k": 12.0, "alpha": 20.0, "beta": 6.0, "gamma": 2.5},
        [0, 0, 0],
        0.02 * np.arange(1200),
        [0],
        sines(25, 0.8, 9),
        knows_x0=True,
    ),
    System(
        "axis with friction",
        "calm",
        lambda x, u, p: [(u[0] - p.viscous * x[0] - p.dry * np.tanh(x[0] / 0.02) - p.bias) / p.m],
        {"m": 95.0, "viscous": 200.0, "dry": 20.0, "bias": -3.0},
        [0],
        0.002 * np.arange(20_000),
        [0],
        sines(300, 0.5, 12),
    ),
    System(
        "decaying orbit",
        "oscillating",
        orbit,
        {"mu": 4.0, "drag": 0.004},
        [1.5, 0, 0, 1.4],
        0.1 * np.arange(300),
        [0, 1],
        noise=0.01,
    ),
    System(
        "aircraft in pitch",
        "calm",
        lambda x, u, p: [p.Za * x[0] + x[1], p.Ma * x[0] + p.Mq * x[1] + p.Me * u[0]],
        {"Za": -1.2, "Ma": -9.0, "Mq": -1.8, "Me": -14.0},
        [0, 0],
        0.02 * np.arange(600),
        [0, 1],
        steps(-0.05, 0.05, 35),
    ),
    System(
        "two modes of a beam",
        "oscillating",
        modes,
        {"w": [11.0, 47.0], "zeta": [0.02, 0.015], "gain": [3.0, 25.0]},
        [0, 0, 0, 0],
        0.01 * np.arange(1000),
        lambda x, u, p: p.gain @ x[:2],
        steps(-1, 1, 3),
        knows_x0=True,
    ),
    System(
        "shaker over 200,000 rows",
        "oscillating",
        lambda x, u, p: [x[1], p.b * u[0] - p.c * x[1] - p.k * x[0] - p.k3 * x[0] ** 3],
        {"b": 900.0, "c": 3.0, "k": 2500.0, "k3": 400.0},
        [0, 0],
        0.004 * np.arange(200_000),
        [0],
        steps(-1, 1, 4),
    ),
    System(
        "three modes of a panel",
        "oscillating",
        modes,
        {"w": [6.0, 17.0, 38.0], "zeta": [0.04, 0.03, 0.02], "gain": [2.0, -9.0, 30.0]},
        np.zeros(6),
        0.015 * np.arange(800),
        lambda x, u, p: p.gain @ x[:3],
        steps(-1, 1, 3),
        knows_x0=True,
    ),
    System(
        "rolling ship",
        "oscillating",
        lambda x, u, p: [x[1], p.g * u[0] - (p.c + p.q * abs(x[1])) * x[1] - p.k * np.sin(x[0])],
        {"g": 0.02, "c": 0.03, "q": 0.4, "k": 0.35},
        [0.1, 0],
        0.5 * np.arange(900),
        [0],
        sines(8, 0.2, 1.5),
    ),
]
