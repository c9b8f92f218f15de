"""From one sample to the next in continuous time, written out on the graph."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

MAX_SUBSTEPS = 100_000

# How many samples before and after its own a row's input depends on.
HOLDS = {"zero": (0, 0), "linear": (0, 1), "cubic": (1, 2)}

Vector = list[Any]
# The right-hand side at a state and at a fraction of the way to the next sample.
Slope = Callable[[Vector, float], Vector]


def _moved(x: Vector, h: Any, slope: Vector) -> Vector:
    return [value + h * rate for value, rate in zip(x, slope, strict=True)]


def _euler(f: Slope, x: Vector, h: Any, start: float, end: float) -> Vector:
    return _moved(x, h, f(x, start))


def _rk4(f: Slope, x: Vector, h: Any, start: float, end: float) -> Vector:
    middle = (start + end) / 2
    k1 = f(x, start)
    k2 = f(_moved(x, h / 2, k1), middle)
    k3 = f(_moved(x, h / 2, k2), middle)
    k4 = f(_moved(x, h, k3), end)
    # The last stage joins in a single multiply-add, since everything waits for it.
    early = [a + 2 * (b + c) for a, b, c in zip(k1, k2, k3, strict=True)]
    return _moved(_moved(x, h / 6, early), h / 6, k4)


@dataclass(frozen=True)
class Method:
    substep: Callable[[Slope, Vector, Any, float, float], Vector]
    order: int
    stages: int
    # The error per sample that substeps="auto" accepts, relative to the change of the state.
    tolerance: float


METHODS = {"euler": Method(_euler, 1, 1, 1e-3), "rk4": Method(_rk4, 4, 4, 1e-6)}


@dataclass(frozen=True)
class Scheme:
    method: str
    substeps: int
    hold: str

    def advance(self, f: Slope, x: Vector, interval: Any) -> Vector:
        n, substep = self.substeps, METHODS[self.method].substep
        for i in range(n):
            x = substep(f, x, interval / n, i / n, (i + 1) / n)
        return x


def lagrange_weights(positions: Sequence[Any], at: Any) -> list[Any]:
    """The weight of each sample in the polynomial through all of them."""
    return [
        math.prod((at - other) / (own - other) for j, other in enumerate(positions) if j != i)
        for i, own in enumerate(positions)
    ]


def held_input(samples: dict[int, Vector], positions: dict[int, Any], fraction: float) -> Vector:
    """The input `fraction` of the way from sample 0 to sample 1, which are at positions 0 and 1."""
    if fraction in samples:
        return samples[int(fraction)]
    weights = lagrange_weights([positions[shift] for shift in samples], fraction)
    return [
        sum(weight * value for weight, value in zip(weights, channel, strict=True))
        for channel in zip(*samples.values(), strict=True)
    ]
