"""One long record, many small fits, and a sweep to disk."""

import tempfile
from typing import Any

import numpy as np

import greyfit as gf

from .compiled import satellite

TRUTH = {"k": 2.0, "c": 1.0, "k3": 0.5, "b": 2.0}


def spring(substeps: Any) -> gf.Model:
    def rates(x: Any, u: Any, p: Any) -> Any:
        return [x[1], p.b * u[0] - p.k * x[0] - p.c * x[1] - p.k3 * x[0] ** 3]

    return gf.Model.from_ode(
        rates, output=lambda x, u, p: x[0], params=TRUTH, x0=[0.2, 0.0], substeps=substeps
    )


def record(rows: int, dt: float, seed: int = 0) -> gf.Data:
    """From true values of its own."""
    rng = np.random.default_rng(seed)
    u = rng.uniform(-1, 1, rows // 10 + 1).repeat(10)[:rows]
    truth = {name: [value * rng.uniform(0.8, 1.25)] for name, value in TRUTH.items()}
    y = spring(1).simulate(gf.Data(u=u, dt=dt), params=truth).y[0]
    return gf.Data(y=y + rng.normal(0, 0.02, y.shape), u=u, dt=dt)


class LongRecord:
    """A system that forgets, in stretches."""

    params = ([10_000, 1_000_000], [1, "auto"])
    param_names = ("rows", "substeps")

    def setup(self, rows: int, substeps: Any) -> None:
        self.model, self.data = spring(substeps), record(rows, 0.03)
        self.problem = gf.Problem(self.model, self.data)

    def time_cost(self, rows: int, substeps: Any) -> None:
        self.problem.value(self.problem.start)

    def time_forward(self, rows: int, substeps: Any) -> None:
        self.problem.value_and_grad(self.problem.start, "forward")

    def time_adjoint(self, rows: int, substeps: Any) -> None:
        self.problem.value_and_grad(self.problem.start, "adjoint")

    def time_fit(self, rows: int, substeps: Any) -> None:
        gf.fit(self.model, self.data)


class LongMemory:
    """A system that does not forget."""

    params = (1000, 10_000, 1_000_000)
    param_names = ("steps",)

    def setup(self, steps: int) -> None:
        self.problem = satellite(steps)

    def time_gradient(self, steps: int) -> None:
        self.problem.value_and_grad(self.problem.start)


class SmallFits:
    params = (1, "auto")
    param_names = ("substeps",)

    def setup(self, substeps: Any) -> None:
        self.model, self.sets = spring(substeps), [record(200, 0.1, seed) for seed in range(1000)]
        self.result = gf.fit(self.model, self.sets[0])

    def time_one(self, substeps: Any) -> None:
        gf.fit(self.model, self.sets[0])

    def time_thousand(self, substeps: Any) -> None:
        gf.fit_each(self.model, self.sets)

    def time_starts(self, substeps: Any) -> None:
        gf.fit(self.model, self.sets[0], starts=64)

    def time_bootstrap(self, substeps: Any) -> None:
        self.result.bootstrap()

    def time_profile(self, substeps: Any) -> None:
        self.result.profile("k")


class SweepToDisk:
    def setup(self) -> None:
        self.problem, shares = satellite(1000), np.linspace(0.98, 1.02, 100)
        self.grid = {
            f"inertia[{i}]": value * shares for i, value in enumerate(self.problem.start[:3])
        }

    def time_million_points(self) -> None:
        with tempfile.TemporaryDirectory() as folder:
            gf.sweep(self.problem, self.grid, out=folder, progress=False)
