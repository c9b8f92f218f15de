"""A problem of the scoreboard: its record, its best cost and its starts."""

import zlib
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from types import SimpleNamespace
from typing import Any, Literal

import numpy as np
from scipy.optimize import least_squares

import greyfit as gf
from benches.workloads import Array

Signal = Callable[[np.random.Generator, Array], Array]

# Each value starts up to so many decades from the truth, either way. None starts all at one.
STARTS = {"10× off": 1, "100× off": 2, "all ones": None}
# A fit is right within this share of the best cost. Where no free run follows the record, each
# parameter must be within the second share of the truth instead.
SAME_COST, SAME_VALUE = 0.01, 0.05


def steps(low: float, high: float, rows: int) -> Signal:
    """Random levels, each held for so many rows."""
    return lambda rng, t: np.repeat(rng.uniform(low, high, len(t) // rows + 1), rows)[: len(t)]


def sines(size: float, slowest: float, fastest: float, mean: float = 0.0) -> Signal:
    """Twelve of them, with random phases."""
    rates = np.geomspace(slowest, fastest, 12)
    return lambda rng, t: mean + size * np.sin(np.outer(t, rates) + rng.uniform(0, 7, 12)).mean(1)


@dataclass(frozen=True)
class System:
    name: str
    kind: Literal["calm", "oscillating", "unstable", "chaotic"]
    rates: Callable[..., Any]
    truth: dict[str, Any]
    x0: Sequence[float]
    t: Array
    # The states that are measured, or an output function.
    measured: Sequence[int] | Callable[..., Any]
    signal: Signal | None = None
    # From the state and the signal to the input, for a plant that cannot run by itself.
    feedback: Callable[[Array, float], float] | None = None
    # As a share of each output's spread.
    noise: float = 0.03
    knows_x0: bool = False
    is_map: bool = False
    # Whether the fit is told each output's variance.
    is_weighted: bool = False

    @property
    def runs_freely(self) -> bool:
        return self.kind in ("calm", "oscillating")

    def model(self, params: dict[str, Any], x0: Any, **options: Any) -> gf.Model:
        measured, make = self.measured, gf.Model if self.is_map else gf.Model.from_ode
        output = measured if callable(measured) else lambda x, u, p: [x[i] for i in measured]
        x0 = gf.Param(x0, fixed=self.knows_x0)
        return make(self.rates, output=output, params=params, x0=x0, **options)

    def closed_loop(self, reference: Array) -> tuple[Array, Array]:
        """The inputs and the outputs, by twenty steps of RK4 to a row."""
        assert self.feedback is not None and not callable(self.measured)
        p, x, h = SimpleNamespace(**self.truth), np.array(self.x0), (self.t[1] - self.t[0]) / 20
        inputs, states = [], []
        for wanted in reference:
            inputs.append(u := [self.feedback(x, wanted)])
            states.append(x)
            for _ in range(20):
                slopes = [0 * x]
                for share in (0, 0.5, 0.5, 1):
                    slopes.append(np.array(self.rates(x + share * h * slopes[-1], u, p)))
                x = x + h * np.dot([0, 1, 2, 2, 1], slopes) / 6
        return np.array(inputs), np.array(states)[:, list(self.measured)]


@dataclass(frozen=True)
class Trial:
    """The seed draws the input, the noise and the starts."""

    system: System
    seed: int

    def _rng(self, purpose: str) -> np.random.Generator:
        return np.random.default_rng([self.seed, zlib.crc32((self.system.name + purpose).encode())])

    @cached_property
    def _clean(self) -> tuple[Array | None, Array]:
        system = self.system
        u = system.signal(self._rng("input"), system.t) if system.signal else None
        if system.feedback is not None and u is not None:
            return system.closed_loop(u)
        exact = system.model(system.truth, system.x0, **({} if system.is_map else {"rtol": 1e-10}))
        return u, exact.simulate(gf.Data(u=u, t=system.t)).y

    @cached_property
    def data(self) -> gf.Data:
        u, y = self._clean
        noise = self.system.noise * y.std(axis=0) * self._rng("noise").normal(size=y.shape)
        return gf.Data(y=y + noise, u=u, t=self.system.t)

    @property
    def weights(self) -> Array | None:
        return 1 / self._clean[1].var(axis=0) if self.system.is_weighted else None

    def problem(self, model: gf.Model) -> gf.Problem:
        return gf.Problem(model, self.data, weights=self.weights)

    @cached_property
    def best_cost(self) -> float:
        """Where SciPy ends from the truth."""
        problem = self.problem(self.system.model(self.system.truth, self.system.x0))
        found = least_squares(problem.residuals, problem.start, problem.jacobian, x_scale="jac")
        return float(2 * found.cost)

    def start(self, kind: str) -> gf.Model:
        """With no bounds and no logarithms. A measured state starts at its first reading."""
        system, decades, rng = self.system, STARTS[kind], self._rng(kind)

        def off(value: Any) -> Any:
            if decades is None:
                return np.ones(np.shape(value))
            return value * 10 ** rng.uniform(-decades, decades, np.shape(value))

        params = {name: off(np.array(value)) for name, value in system.truth.items()}
        if system.knows_x0:
            return system.model(params, system.x0)
        x0 = off(np.array(system.x0, dtype=float)) * np.not_equal(system.x0, 0)
        if not callable(system.measured):
            x0[list(system.measured)] = self.data.y[0]
        return system.model(params, x0)

    def excess(self, model: gf.Model) -> float:
        """The cost of a free run over the best one. Where there is no free run, it is 1 for the
        right parameters and infinite for others."""
        system = self.system
        if system.runs_freely:
            problem = self.problem(model)
            return float(problem.value(problem.start) / self.best_cost)
        pairs = ((model.params[name].value, value) for name, value in system.truth.items())
        return 1.0 if all(np.allclose(*pair, rtol=SAME_VALUE, atol=0) for pair in pairs) else np.inf
