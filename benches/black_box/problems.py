"""The records, the settings and the starting weights that both contenders get."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from benches.workloads import Array

ROWS = 1000
# Both simulate the test record from rest, and so many rows are not scored.
SETTLING = 100
# On the mean over the rows of the squared errors, as jax-sysid has them.
RIDGE, LASSO = 1e-4, 1e-4
LINEAR_ORDER, ORDER, UNITS = 8, 3, 10


class Records(NamedTuple):
    """Each signal has zero mean and unit variance on the training record."""

    u: Array
    y: Array
    test_u: Array
    test_y: Array

    def test_error(self, simulated: Array) -> float:
        return float(np.sqrt(np.mean((simulated - self.test_y)[SETTLING:] ** 2)))


def _records(
    rng: np.random.Generator,
    step: Callable[[Array, Array], Array],
    output: Callable[[Array], Array],
    sizes: tuple[int, int],
) -> Records:
    """Two runs from rest, with 5% of noise. The input takes a new value at every other row."""
    n_states, n_inputs = sizes
    u, rows = np.repeat(rng.uniform(-1, 1, (ROWS, n_inputs)), 2, axis=0), []
    for run in np.split(u, 2):
        x = np.zeros(n_states)
        for now in run:
            rows.append(output(x))
            x = step(x, now)
    y = np.array(rows)
    y += 0.05 * y.std(axis=0) * rng.normal(size=y.shape)
    u, y = ((part - part[:ROWS].mean(axis=0)) / part[:ROWS].std(axis=0) for part in (u, y))
    return Records(u[:ROWS], y[:ROWS], u[ROWS:], y[ROWS:])


def _stable(rng: np.random.Generator, order: int, radius: float) -> Array:
    matrix = rng.normal(size=(order, order))
    return np.asarray(radius * matrix / np.abs(np.linalg.eigvals(matrix)).max())


def linear(seed: int) -> Records:
    """A random system with three inputs and three outputs."""
    rng = np.random.default_rng(seed)
    a, b = _stable(rng, LINEAR_ORDER, 0.95), rng.normal(size=(LINEAR_ORDER, 3))
    c = rng.normal(size=(3, LINEAR_ORDER))
    return _records(rng, lambda x, u: a @ x + b @ u, lambda x: c @ x, (LINEAR_ORDER, 3))


def nonlinear(seed: int) -> Records:
    """A spring that softens, with friction, behind an actuator that lags and saturates."""
    rng = np.random.default_rng(seed)
    stiffness, friction, gain = rng.uniform([0.5, 0.1, 1.0], [0.9, 0.3, 2.0])

    def step(x: Array, u: Array) -> Array:
        force = x[2] - stiffness * np.arctan(x[0]) - 0.3 * x[1] - friction * np.tanh(2 * x[1])
        speed = x[1] + 0.7 * force
        return np.array([x[0] + 0.7 * speed, speed, 0.5 * (x[2] + np.tanh(gain * u[0]))])

    return _records(rng, step, lambda x: x[:1] + 0.1 * x[:1] ** 2, (ORDER, 1))


def recurrent_weights(seed: int) -> dict[str, Array]:
    """A step with two hidden layers and an output with one, each layer with its biases."""
    rng, weights = np.random.default_rng(seed), {}
    layers = [(ORDER + 1, 6), (6, 6), (6, ORDER), (ORDER, 6), (6, 1)]
    for number, (n_in, n_out) in enumerate(layers):
        weights[f"W{number}"] = rng.normal(0, 0.5 / np.sqrt(n_in), (n_out, n_in))
        weights[f"b{number}"] = np.zeros(n_out)
    return weights


PROBLEMS = {"linear": linear, "linear and a network": nonlinear, "recurrent under L1": nonlinear}
