"""The problems. Each right-hand side is plain arithmetic, so that every contender can trace it.

The equations and constants are those of Hairer and Wanner's *Solving Ordinary Differential
Equations II* and of the Bari test set for initial value problems.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from benches.workloads import Array

Rates = Callable[[Sequence[Any], Sequence[Any]], list[Any]]

NOISE = 0.01


@dataclass(frozen=True)
class HardProblem:
    rates: Rates
    truth: tuple[float, ...]
    x0: tuple[float, ...]
    t: Array
    # The parameters start this many times too large and too small, in turn.
    off: float = 2.0

    def start(self) -> Array:
        return np.asarray(self.truth * self.off ** (-1.0) ** np.arange(len(self.truth)))


def robertson(x: Sequence[Any], k: Sequence[Any]) -> list[Any]:
    slow, fast, back = k[0] * x[0], k[1] * x[1] ** 2, k[2] * x[1] * x[2]
    return [back - slow, slow - back - fast, fast]


def hires(x: Sequence[Any], k: Sequence[Any]) -> list[Any]:
    """Five constants are fitted wherever they occur in the reaction scheme."""
    k1, k2, k3, k4, binding = k
    k5, k6, release, source = 0.035, 8.32, 1.38, 0.0007
    bound = binding * x[5] * x[7] - (k2 + release) * x[6]
    return [
        -k1 * x[0] + k2 * x[1] + k6 * x[2] + source,
        k1 * x[0] - (k2 + k3) * x[1],
        -(k1 + k6) * x[2] + k2 * x[3] + k5 * x[4],
        k3 * x[1] + k1 * x[2] - (k2 + k4) * x[3],
        -(k1 + k5) * x[4] + k2 * (x[5] + x[6]),
        -binding * x[5] * x[7] + k4 * x[3] + k1 * x[4] - k2 * x[5] + release / 2 * x[6],
        bound,
        -bound,
    ]


# A rate constant, the species that react, and those that are made; all count from 1.
_REACTIONS = (
    (0.35, (1,), (2, 3)),
    (26.6, (2, 4), (1,)),
    (12300.0, (5, 2), (1, 6)),
    (8.6e-4, (7,), (5, 5, 8)),
    (8.2e-4, (7,), (8,)),
    (15000.0, (7, 6), (5, 8)),
    (1.3e-4, (9,), (5, 8, 10)),
    (24000.0, (9, 6), (11,)),
    (16500.0, (11, 2), (1, 10, 12)),
    (9000.0, (11, 1), (13,)),
    (0.022, (13,), (1, 11)),
    (12000.0, (10, 2), (1, 14)),
    (1.88, (14,), (5, 7)),
    (16300.0, (1, 6), (15,)),
    (4.8e6, (3,), (4,)),
    (3.5e-4, (4,), (16,)),
    (0.0175, (4,), (3,)),
    (1e8, (16,), (6, 6)),
    (4.44e11, (16,), (3,)),
    (1240.0, (17, 6), (5, 18)),
    (2.1, (19,), (2,)),
    (5.78, (19,), (1, 3)),
    (0.0474, (1, 4), (19,)),
    (1780.0, (19, 1), (20,)),
    (3.12, (20,), (1, 19)),
)
_FITTED_REACTIONS = (0, 1, 3, 5, 7, 13)
_POLLUTANTS = {2: 0.2, 4: 0.04, 7: 0.1, 8: 0.3, 9: 0.01, 17: 0.007}


def pollution(x: Sequence[Any], k: Sequence[Any]) -> list[Any]:
    rates: list[Any] = [0.0] * 20
    for number, (constant, used, made) in enumerate(_REACTIONS):
        rate = k[_FITTED_REACTIONS.index(number)] if number in _FITTED_REACTIONS else constant
        for species in used:
            rate = rate * x[species - 1]
        for species in used:
            rates[species - 1] = rates[species - 1] - rate
        for species in made:
            rates[species - 1] = rates[species - 1] + rate
    return rates


def oregonator(x: Sequence[Any], k: Sequence[Any]) -> list[Any]:
    return [
        k[0] * (x[1] + x[0] * (1 - k[1] * x[0] - x[1])),
        (x[2] - (1 + x[0]) * x[1]) / k[0],
        k[2] * (x[0] - x[2]),
    ]


def van_der_pol(x: Sequence[Any], k: Sequence[Any]) -> list[Any]:
    return [x[1], k[0] * (k[1] - x[0] ** 2) * x[1] - k[2] * x[0]]


def brusselator(x: Sequence[Any], k: Sequence[Any]) -> list[Any]:
    """All of u comes before all of v, which is the order that fills a factorisation most."""
    cells = len(x) // 2
    u, v = (
        [edge, *(x[i + first] for i in range(cells)), edge] for first, edge in ((0, 1), (cells, 3))
    )
    diffusion, inside = k[2] * (cells + 1) ** 2, range(1, cells + 1)
    made = [u[i] ** 2 * v[i] - k[1] * u[i] for i in inside]
    return [
        *(k[0] + made[i - 1] - u[i] + diffusion * (u[i - 1] - 2 * u[i] + u[i + 1]) for i in inside),
        *(diffusion * (v[i - 1] - 2 * v[i] + v[i + 1]) - made[i - 1] for i in inside),
    ]


def _brusselator(cells: int) -> HardProblem:
    bump = 1 + np.sin(2 * np.pi * np.arange(1, cells + 1) / (cells + 1))
    return HardProblem(brusselator, (1, 3, 0.02), (*bump, *[3.0] * cells), np.linspace(0, 10, 50))


def _from_zero(first: float, last: float, count: int) -> Array:
    return np.append(0, np.geomspace(first, last, count - 1))


PROBLEMS = {
    "Robertson": HardProblem(robertson, (0.04, 3e7, 1e4), (1, 0, 0), _from_zero(1e-4, 1e5, 40)),
    "HIRES": HardProblem(
        hires,
        (1.71, 0.43, 8.32, 0.69, 280),
        (1, 0, 0, 0, 0, 0, 0, 0.0057),
        _from_zero(0.05, 321.8122, 50),
    ),
    "Pollution": HardProblem(
        pollution,
        tuple(_REACTIONS[number][0] for number in _FITTED_REACTIONS),
        tuple(_POLLUTANTS.get(species, 0.0) for species in range(1, 21)),
        np.linspace(0, 60, 30),
    ),
    "Oregonator": HardProblem(
        oregonator, (77.27, 8.375e-6, 0.161), (1, 2, 3), np.linspace(0, 360, 100), off=1
    ),
    "Van der Pol": HardProblem(van_der_pol, (1000, 1, 1), (2, 0), np.linspace(0, 3000, 100), off=1),
    "Brusselator, 64": _brusselator(32),
    "Brusselator, 200": _brusselator(100),
}


def solution(problem: HardProblem, k: Sequence[float]) -> Array:
    """By a solver that no contender uses, at a tolerance far below theirs."""
    from scipy.integrate import solve_ivp

    def rates(_: float, x: Array) -> list[float]:
        return problem.rates(list(x), k)

    span, x0 = (problem.t[0], problem.t[-1]), np.array(problem.x0, dtype=float)
    return np.asarray(solve_ivp(rates, span, x0, "LSODA", problem.t, rtol=1e-11, atol=1e-22).y.T)


def measurements(problem: HardProblem) -> tuple[Array, Array]:
    """Every state with noise of 1% of its largest sample, and the deviation of that noise."""
    exact = solution(problem, problem.truth)
    deviations = NOISE * np.abs(exact).max(axis=0)
    return exact + deviations * np.random.default_rng(0).normal(size=exact.shape), deviations
