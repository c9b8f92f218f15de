"""A thousand short records for each model, each from true values of its own."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from benches.workloads import Array, rk4_step

COUNT, ROWS = 1000, 200
# The true values lie within this factor of the start, and the noise is this share of the spread.
SPREAD, NOISE = 1.4, 0.05


@dataclass(frozen=True)
class Problem:
    """Its last state is measured, and its initial state is estimated."""

    # Of the states, the input, the parameters and the array namespace.
    rates: Callable[[Any, Any, Any, Any], Sequence[Any]]
    params: Sequence[float]
    x0: Sequence[float]
    dt: float
    # The input changes every ten rows, within its mean ± 1.
    input_mean: float = 0.0

    def step(self, x: Sequence[Any], u: Any, p: Any, xp: Any) -> list[Any]:
        def rates(x: Any) -> Any:
            return self.rates(x, u, p, xp)

        return rk4_step(rates, rates, rates, x, self.dt)

    def records(self, count: int = COUNT, rows: int = ROWS) -> tuple[Array, Array]:
        """The measurements and the inputs, records × rows."""
        rng = np.random.default_rng(0)
        p = np.array(self.params)[:, None] * SPREAD ** rng.uniform(-1, 1, (len(self.params), count))
        u = self.input_mean + rng.uniform(-1, 1, (rows // 10 + 1, count)).repeat(10, axis=0)[:rows]
        x, y = [np.full(count, value) for value in self.x0], np.empty(u.shape)
        for row, held in enumerate(u):
            y[row], x = x[-1], self.step(x, held, p, np)
        return (y + NOISE * y.std(axis=0) * rng.normal(size=y.shape)).T.copy(), u.T.copy()


def lag(x: Any, u: Any, p: Any, xp: Any) -> Any:
    return [(p[0] * u - x[0]) / p[1]]


def duffing(x: Any, u: Any, p: Any, xp: Any) -> Any:
    return [p[0] * u - p[1] * x[0] - p[2] * x[1] - p[3] * x[1] ** 3, x[0]]


def reactor(x: Any, u: Any, p: Any, xp: Any) -> Any:
    """A feed turns into a product at a rate that saturates."""
    turnover = p[0] * x[0] / (1 + x[0])
    return [u - turnover - 0.5 * x[0], p[1] * turnover - p[2] * x[1]]


def pendulum(x: Any, u: Any, p: Any, xp: Any) -> Any:
    return [p[0] * u - p[1] * x[0] - p[2] * xp.sin(x[1]), x[0]]


PROBLEMS = {
    "lag": Problem(lag, (2.0, 1.0), (0.5,), 0.1),
    "duffing": Problem(duffing, (2.0, 0.6, 2.0, 0.5), (0.0, 0.2), 0.1),
    "reactor": Problem(reactor, (2.0, 1.0, 0.8), (1.0, 1.0), 0.1, input_mean=1.5),
    "pendulum": Problem(pendulum, (3.0, 1.0, 6.0), (0.0, 0.3), 0.05),
}
