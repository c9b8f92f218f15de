"""The updates of Algorithm 1. Each function makes one with fresh memory."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from greyfit._base.arrays import Array

# From a point, its gradient and its cost to the next point.
Update: TypeAlias = Callable[[Array, Array, float], ArrayLike]


def users_update(function: Callable[[Array, Array], ArrayLike]) -> Update:
    return lambda z, gradient, _: function(z, gradient)


class _StepSizes:
    """A fixed step size, or Malitsky and Mishchenko's (2020), which follows the curvature."""

    def __init__(self, fixed: float | None) -> None:
        self.fixed, self.size, self.ratio = fixed, 0.0, math.inf
        self.last: tuple[Array, Array] | None = None

    def next(self, z: Array, gradient: Array) -> float:
        if self.fixed is not None:
            return self.fixed
        if self.last is None:
            self.size = 1e-4 / (float(np.linalg.norm(gradient)) or 1.0)
        else:
            moved, bent = (
                float(np.linalg.norm(a - b)) for a, b in zip((z, gradient), self.last, strict=True)
            )
            limit = moved / (2 * bent) if moved > 0 and 0 < bent < math.inf else self.size
            size = min(math.sqrt(1 + self.ratio) * self.size, limit)
            self.size, self.ratio = size, size / self.size if self.size else 1.0
        self.last = z, gradient
        return self.size


def gradient_descent(step: float | None) -> Update:
    sizes = _StepSizes(step)
    return lambda z, gradient, _: z - sizes.next(z, gradient) * gradient


def nesterov(step: float | None) -> Update:
    """The momentum restarts whenever it points uphill."""
    sizes, count = _StepSizes(step), 0
    previous: Array | None = None

    def update(z: Array, gradient: Array, _: float) -> Array:
        nonlocal count, previous
        descended = z - sizes.next(z, gradient) * gradient
        momentum = descended - (descended if previous is None else previous)
        count, previous = 0 if gradient @ momentum > 0 else count + 1, descended
        return descended + count / (count + 3) * momentum

    return update


def adam(step: float, b1: float, b2: float, patience: float) -> Update:
    """After `patience` iterations with no gain, it restarts at the best with half the step."""
    mean: Any = 0.0
    size: Any = 0.0
    best: Any = None
    count, idle, lowest = 0, 0, math.inf

    def update(z: Array, gradient: Array, cost: float) -> Any:
        nonlocal mean, size, count, idle, lowest, best, step
        idle, lowest, best = (0, cost, z) if cost < lowest else (idle + 1, lowest, best)
        if idle >= patience:
            step, idle, count, mean, size = step / 2, 0, 0, 0.0, 0.0
            return best
        count += 1
        mean = b1 * mean + (1 - b1) * gradient
        # The root of the second moment, kept without squaring a huge gradient.
        size = np.hypot(math.sqrt(b2) * size, math.sqrt(1 - b2) * gradient)
        return z - step * (mean / (1 - b1**count)) / (size / math.sqrt(1 - b2**count) + 1e-12)

    return update
