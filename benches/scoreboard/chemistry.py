"""Reactions."""

import numpy as np

from benches.scoreboard.system import System, steps


def robertson(x, u, p):
    slow, fast, back = p.k1 * x[0], p.k2 * x[1] ** 2, p.k3 * x[1] * x[2]
    return [back - slow, slow - back - fast, fast]


def stirred_tank(x, u, p):
    rate = p.k * np.exp(p.E * (1 / 350 - 1 / x[1])) * x[0]
    return [1 - x[0] - rate, 350 - x[1] + p.heat * rate + p.cooling * (u[0] - x[1])]


def pinene(x, u, p):
    k = p.k
    dimer = k[3] * x[2] - k[4] * x[4]
    return [
        -(k[0] + k[1]) * x[0],
        k[0] * x[0],
        k[1] * x[0] - k[2] * x[2] - dimer,
        k[2] * x[2],
        dimer,
    ]


def pathway(x, u, p):
    made = p.top * x[:-1] / (p.half + x[:-1])
    return np.append(u, made) - np.append(made, p.drain * x[-1])


def enzyme(x, u, p):
    binding = p.on * x[0] * (0.5 - x[1]) - p.off * x[1]
    return [-binding, binding - p.turnover * x[1], p.turnover * x[1]]


def brusselator(x, u, p):
    autocatalysis = p.k * x[0] ** 2 * x[1] - p.b * x[0]
    return [p.a + autocatalysis - p.d * x[0], -autocatalysis]


def glycolysis(x, u, p):
    flux = p.a * x[1] + x[0] ** 2 * x[1]
    return [flux - p.k * x[0], p.b - flux]


SYSTEMS = [
    System(
        "consecutive reactions",
        "calm",
        lambda x, u, p: [-p.k1 * x[0], p.k1 * x[0] - p.k2 * x[1]],
        {"k1": 0.035, "k2": 0.008},
        [1, 0],
        np.linspace(0, 300, 16),
        [1],
        knows_x0=True,
    ),
    System(
        "Robertson's kinetics",
        "calm",
        robertson,
        {"k1": 0.04, "k2": 3e7, "k3": 1e4},
        [1, 0, 0],
        np.append(0, np.geomspace(1e-4, 1e4, 40)),
        [0, 1, 2],
        knows_x0=True,
        is_weighted=True,
    ),
    System(
        "exothermic reactor",
        "calm",
        stirred_tank,
        {"k": 1.0, "E": 8750.0, "heat": 209.0, "cooling": 2.09},
        [0.9, 322],
        0.05 * np.arange(600),
        [0, 1],
        steps(288, 301, 40),
        is_weighted=True,
    ),
    System(
        "isomers of pinene",
        "calm",
        pinene,
        {"k": [5.9e-5, 3e-5, 2e-5, 2.7e-4, 4e-5]},
        [100, 0, 0, 0, 0],
        np.array([0, 1230, 3060, 4920, 7800, 10680, 15030, 22620, 36420.0]),
        range(5),
        knows_x0=True,
    ),
    System(
        "enzyme and substrate",
        "calm",
        enzyme,
        {"on": 4.0, "off": 1.5, "turnover": 0.6},
        [2, 0, 0],
        np.append(0, np.geomspace(0.02, 20, 30)),
        [0, 2],
        noise=0.01,
        knows_x0=True,
    ),
    System(
        "Brusselator",
        "oscillating",
        brusselator,
        {"a": 0.8, "b": 2.6, "k": 1.3, "d": 0.9},
        [1.5, 1.0],
        0.1 * np.arange(400),
        [0, 1],
    ),
    System(
        "cracking of gas oil",
        "calm",
        lambda x, u, p: [-(p.k1 + p.k3) * x[0] ** 2, p.k1 * x[0] ** 2 - p.k2 * x[1]],
        {"k1": 12.0, "k2": 8.0, "k3": 2.0},
        [1, 0],
        np.linspace(0, 0.95, 21),
        [0, 1],
    ),
    System(
        "glycolytic oscillation",
        "oscillating",
        glycolysis,
        {"a": 0.06, "b": 0.6, "k": 1.1},
        [0.8, 1.2],
        0.25 * np.arange(300),
        [0],
    ),
    System(
        "pathway of four enzymes",
        "calm",
        pathway,
        {"top": [3.0, 1.8, 5.0, 2.2], "half": [2.0, 0.3, 12.0, 0.9], "drain": 0.4},
        np.zeros(5),
        np.arange(60.0),
        [0, 2, 4],
        steps(0, 2, 8),
        noise=0.02,
        knows_x0=True,
    ),
    System(
        "reactor held at its unstable point",
        "unstable",
        lambda x, u, p: [p.heat * np.exp(x[0]) - p.loss * (x[0] - x[1]), (u[0] - x[1]) / p.lag],
        {"heat": 0.3, "loss": 0.2, "lag": 0.8},
        [0.0, -1.5],
        0.2 * np.arange(1200),
        [0],
        steps(-0.4, 0.4, 60),
        feedback=lambda x, wanted: -1.5 - 6 * (x[0] - wanted),
        noise=0.01,
    ),
]
