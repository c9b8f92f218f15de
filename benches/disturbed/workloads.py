"""The filters that are timed. They need only NumPy, so that each peer's environment can load
them."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

ROWS = 10_000


@dataclass(frozen=True)
class Workload:
    # Of (x, u, p), on lists. JAX also gets the Jacobian, written by hand with its zeros.
    function: Callable
    jacobian: Callable
    truth: tuple[float, ...]
    x0: tuple[float, ...]
    measured: tuple[int, ...]
    # The deviations: one for each state, then one for each output.
    levels: tuple[float, ...]
    # With a sample time, the function is a rate and takes one step of RK4 to a row.
    dt: float | None = None

    @property
    def point(self):
        return 1.02 * np.array([*self.truth, *self.levels])

    def record(self):
        rng, n, h = np.random.default_rng(0), len(self.x0), self.dt or 1.0
        x, y, u = np.array(self.x0), [], np.repeat(rng.normal(size=ROWS // 20), 20)
        q, r = np.split(np.array(self.levels), [n])
        for now in u:
            y.append(x[list(self.measured)] + r * rng.normal(size=len(r)))
            f = lambda z, now=now: np.array(self.function(z, now, self.truth))  # noqa: E731
            x = f(x) if self.dt is None else x + h * f(x + h / 2 * f(x))
            x = x + q * h**0.5 * rng.normal(size=n)
        return np.array(y), u


def _chain(x, u, p):
    return [
        p[0] * x[0] + 0.2 * x[1],
        p[1] * x[1] + p[2] * x[2],
        p[3] * x[2] + 0.25 * x[3],
        p[4] * x[3] - 0.05 * x[0] + p[5] * u,
    ]


WORKLOADS = {
    "first-order lag": Workload(
        lambda x, u, p: [p[0] * x[0] + p[1] * u],
        lambda x, u, p: [[p[0]]],
        (0.9, 0.5),
        (0.0,),
        (0,),
        (0.3, 0.2),
    ),
    "linear oscillator": Workload(
        lambda x, u, p: [x[0] + 0.1 * x[1], p[2] * u - p[0] * x[0] + p[1] * x[1]],
        lambda x, u, p: [[1, 0.1], [-p[0], p[1]]],
        (0.4, 0.9, 0.3),
        (0.0, 0.0),
        (0,),
        (0.03, 0.1, 0.05),
    ),
    "linear chain of four": Workload(
        _chain,
        lambda x, u, p: [
            [p[0], 0.2, 0, 0],
            [0, p[1], p[2], 0],
            [0, 0, p[3], 0.25],
            [-0.05, 0, 0, p[4]],
        ],
        (0.9, 0.7, 0.3, 0.8, 0.6, 0.5),
        (0.0,) * 4,
        (0, 2),
        (0.05, 0.1, 0.05, 0.2, 0.05, 0.1),
    ),
    "Van der Pol, RK4": Workload(
        lambda x, u, p: [x[1], p[0] * (1 - x[0] ** 2) * x[1] - p[1] * x[0]],
        lambda x, u, p: [[0, 1], [-2 * p[0] * x[0] * x[1] - p[1], p[0] * (1 - x[0] ** 2)]],
        (1.0, 1.0),
        (2.0, 0.0),
        (0,),
        (0.02, 0.2, 0.05),
        dt=0.05,
    ),
    "Lorenz, RK4": Workload(
        lambda x, u, p: [
            p[0] * (x[1] - x[0]),
            x[0] * (p[1] - x[2]) - x[1],
            x[0] * x[1] - p[2] * x[2],
        ],
        lambda x, u, p: [[-p[0], p[0], 0], [p[1] - x[2], -1, -x[0]], [x[1], x[0], -p[2]]],
        (10.0, 28.0, 8 / 3),
        (1.0, 1.0, 20.0),
        (0,),
        (0.5, 0.5, 0.5, 0.3),
        dt=0.01,
    ),
}
