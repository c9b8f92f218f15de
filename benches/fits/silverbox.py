"""The fit that every contender makes: Wigren and Schoukens' electronic Duffing oscillator."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np

from benches.workloads import Array, rk4_step

FILE = "silverbox/SNLS80mV.mat"
TRAINING = slice(40650, 105712)

# The unit of time is one sample.
START = {"b": 0.5, "c": 0.07, "k": 0.5, "k3": 1.0, "k2": 0.0, "offset": 0.0}
X0 = (0.0, 0.0)
GUESS = np.array([*START.values(), *X0])
SUBSTEPS = 4

# Volts, at the optimum.
RMSE = 0.388e-3
MARGIN = 0.01


def acceleration(y: Any, rate: Any, u: Any, p: Any) -> Any:
    b, c, k, k3, k2, offset = p
    return b * u + offset - c * rate - y * (k + y * (k2 + y * k3))


def substep(x: Sequence[Any], u: Sequence[Any], p: Sequence[Any]) -> list[Any]:
    """One RK4 step, where `u` is the input at its start, its middle and its end."""

    def slope(held: Any, state: Sequence[Any]) -> list[Any]:
        return [state[1], acceleration(state[0], state[1], held, p)]

    start, middle, end = (partial(slope, held) for held in u)
    return rk4_step(start, middle, end, x, 1 / SUBSTEPS)


def cubics(u: Array) -> Array:
    """For each sample, the cubic through it, the one before and the two after; constant first."""
    padded = u
    for _ in range(2):
        # A zero fourth difference continues the cubic at each end.
        weights = np.array([4.0, -6.0, 4.0, -1.0])
        padded = np.hstack([weights @ padded[:4], padded, weights @ padded[:-5:-1]])
    windows = np.lib.stride_tricks.sliding_window_view(padded[1:], 4)
    return windows @ np.linalg.inv(np.vander([-1.0, 0.0, 1.0, 2.0], increasing=True)).T


def stage_inputs(u: Array) -> Array:
    """For each sample, the input at every half substep up to the next sample."""
    return cubics(u) @ np.vander(np.linspace(0, 1, 2 * SUBSTEPS + 1), 4, increasing=True).T
