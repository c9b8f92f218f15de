"""Drugs, epidemics, cells and populations."""

import numpy as np

from benches.scoreboard.system import System


def two_compartments(x, u, p):
    exchange = p.k12 * x[0] - p.k21 * x[1]
    return [-p.k10 * x[0] - exchange, exchange]


def seir(x, u, p):
    new = p.beta * x[0] * x[2]
    return [-new, new - p.sigma * x[1], p.sigma * x[1] - p.gamma * x[2]]


def fermenter(x, u, p):
    growth = p.mu * x[1] / (p.K + x[1]) * x[0]
    return [growth - p.death * x[0], -growth / p.Y]


def virus(x, u, p):
    infected = p.beta * x[0] * x[2]
    return [-infected, infected - p.delta * x[1], p.burst * x[1] - 3 * x[2]]


def grazing(x, u, p):
    eaten = p.a * x[0] * x[1] / (p.h + x[0])
    return [p.r * x[0] * (1 - x[0] / p.K) - eaten, 0.5 * eaten - p.m * x[1]]


SYSTEMS = [
    System(
        "oral dose",
        "calm",
        lambda x, u, p: [-p.ka * x[0], p.ka * x[0] - p.CL / p.V * x[1]],
        {"ka": 1.5, "CL": 2.8, "V": 32.0},
        [320, 0],
        np.array([0, 0.25, 0.5, 1, 2, 3.5, 5, 7, 9, 12, 18, 24]),
        lambda x, u, p: x[1] / p.V,
        noise=0.05,
        knows_x0=True,
    ),
    System(
        "two compartments",
        "calm",
        two_compartments,
        {"k10": 0.25, "k12": 0.9, "k21": 0.3, "V": 12.0},
        [100, 0],
        np.append(0, np.geomspace(0.1, 36, 19)),
        lambda x, u, p: x[0] / p.V,
        noise=0.01,
        knows_x0=True,
    ),
    System(
        "SIR epidemic",
        "calm",
        lambda x, u, p: [-p.beta * x[0] * x[1], p.beta * x[0] * x[1] - p.gamma * x[1]],
        {"beta": 4e-5, "gamma": 0.12},
        [9990, 10],
        np.arange(100.0),
        [1],
    ),
    System(
        "SEIR epidemic",
        "calm",
        seir,
        {"beta": 0.6, "sigma": 0.25, "gamma": 0.14},
        [0.999, 0, 0.001],
        np.arange(140.0),
        [2],
        knows_x0=True,
    ),
    System(
        "prey of a hidden predator",
        "oscillating",
        lambda x, u, p: [(p.a - p.b * x[1]) * x[0], (p.d * x[0] - p.c) * x[1]],
        {"a": 0.55, "b": 0.028, "c": 0.8, "d": 0.024},
        [33, 6],
        0.5 * np.arange(80),
        [0],
        knows_x0=True,
    ),
    System(
        "FitzHugh-Nagumo neuron",
        "oscillating",
        lambda x, u, p: [p.c * (x[0] - x[0] ** 3 / 3 + x[1]), (p.a - x[0] - p.b * x[1]) / p.c],
        {"a": 0.2, "b": 0.2, "c": 3.0},
        [-1, 1],
        0.1 * np.arange(400),
        [0],
        noise=0.1,
    ),
    System(
        "batch fermenter",
        "calm",
        fermenter,
        {"mu": 0.45, "K": 2.5, "Y": 0.4, "death": 0.03},
        [0.1, 15],
        np.arange(25.0),
        [0, 1],
        noise=0.02,
        knows_x0=True,
    ),
    System(
        "glucose after insulin",
        "calm",
        lambda x, u, p: [p.p1 * (90 - x[0]) - x[1] * x[0], p.p3 * u[0] - p.p2 * x[1]],
        {"p1": 0.025, "p2": 0.03, "p3": 1.5e-5},
        [280, 0],
        3.0 * np.arange(60),
        [0],
        lambda rng, t: 120 * np.exp(-t / 15),
        noise=0.01,
        knows_x0=True,
    ),
    System(
        "logistic growth",
        "calm",
        lambda x, u, p: p.r * x * (1 - x / p.K),
        {"r": 0.08, "K": 750.0},
        [40],
        5.0 * np.arange(22),
        [0],
    ),
    System(
        "viral load",
        "calm",
        virus,
        {"beta": 3e-5, "delta": 1.1, "burst": 0.012},
        [4e7, 0, 1],
        0.5 * np.arange(25),
        lambda x, u, p: np.log10(x[2]),
        knows_x0=True,
    ),
    System(
        "repressilator",
        "oscillating",
        lambda x, u, p: p.alpha / (1 + (np.roll(x, 1) / p.K) ** 4) - p.decay * x,
        {"alpha": 6.0, "K": 4.0, "decay": 0.3},
        [2, 6, 11],
        0.5 * np.arange(200),
        [0],
    ),
    System(
        "grazing cycle",
        "oscillating",
        grazing,
        {"r": 0.9, "K": 12.0, "a": 1.4, "h": 3.0, "m": 0.35},
        [6, 2],
        0.4 * np.arange(200),
        [0, 1],
        noise=0.05,
    ),
    System(
        "three compartments",
        "calm",
        lambda x, u, p: np.append(
            p.back @ x[1:] - (p.k10 + p.out.sum()) * x[0], p.out * x[0] - p.back * x[1:]
        ),
        {"k10": 0.12, "out": [0.4, 0.05], "back": [0.25, 0.008]},
        [100, 0, 0],
        np.append(0, np.geomspace(0.3, 600, 17)),
        lambda x, u, p: np.log(x[0]),
        noise=0.02,
        knows_x0=True,
    ),
]
