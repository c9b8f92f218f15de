"""What error control costs, against fixed RK4 steps on the same model."""

import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

import greyfit as gf
from benches import tabulate
from benches.cases import BATCH, STEPS, make_case
from benches.peers.greyfit_runner import define
from benches.trials import seconds_per_call
from benches.workloads import WORKLOADS
from greyfit._engine.kernels import compile_stage

# Each workload's sample time is divided by this, so that one step is within the default tolerance.
OVERSAMPLING = {"satellite-rk4": 1, "tanks-rk4": 4, "pendulum-rk4": 16}
ROUNDS = 3

FRICTION = {"a": 0.5, "b": 0.3, "c": 0.8}
FRICTION_ROWS, FRICTION_SUBSTEPS = 2000, 16


@dataclass(frozen=True)
class Pair:
    """In seconds."""

    name: str
    controlled: float
    fixed: float

    @property
    def ratio(self) -> float:
        return self.controlled / self.fixed


@dataclass(frozen=True)
class Prices:
    one_step: list[Pair]
    friction: Pair


def measure() -> Prices:
    return Prices([pair for name in OVERSAMPLING for pair in _one_step(name)], _friction())


def _one_step(name: str) -> Iterator[Pair]:
    workload = WORKLOADS[name]
    case = make_case(replace(workload, dt=workload.dt / OVERSAMPLING[name]), STEPS)
    problems = define(case, substeps="auto"), define(case)
    calls: dict[str, Callable[[gf.Problem], object]] = {
        "simulation": lambda problem: problem.value(case.point),
        "gradient": lambda problem: problem.value_and_grad(case.point),
        f"{BATCH} gradients": lambda problem: problem.value_and_grad(case.batch),
    }
    for label, call in calls.items():
        # In turns, so that a busy spell of the machine does not fall on one of them alone.
        rounds = [[seconds_per_call(partial(call, p)) for p in problems] for _ in range(ROUNDS)]
        yield Pair(f"{name}, {label}", *np.min(rounds, axis=0).tolist())


def dry_friction(v: Any, u: Any, p: Any) -> Any:
    return (u - p.a * np.sign(v) - p.b * v) / p.c


def _friction() -> Pair:
    """Ramps and steps from rest. The mass sticks for about half of the time."""
    t = np.linspace(0, 40, FRICTION_ROWS)
    knots = [0, 6, 10, 10, 18, 18, 22, 22, 30, 34, 34, 40]
    u = np.interp(t, knots, [0, 0.5, 2, 0.2, 0.2, -1.5, -1.5, -0.3, 0.4, 1.5, 0, 0])
    make = partial(gf.Model.from_ode, dry_friction, x0=gf.Param([0.0], fixed=True))
    y = make(params=FRICTION).simulate(gf.Data(u=u, t=t)).y
    data = gf.Data(y=y + np.random.default_rng(0).normal(0, 0.01, y.shape), u=u, t=t)

    def seconds(substeps: Any) -> float:
        compile_stage.cache_clear()
        started = time.perf_counter()
        model = make(params={"a": 0.3, "b": 0.5, "c": 1.2}, substeps=substeps)
        result = gf.fit(model, data, progress=False)
        elapsed = time.perf_counter() - started
        if any(abs(result.params[name] / true - 1) > 0.02 for name, true in FRICTION.items()):
            raise RuntimeError(f"with substeps={substeps!r}, the friction fit is wrong:\n{result}")
        return elapsed

    best = (min(seconds(n) for _ in range(5)) for n in ("auto", FRICTION_SUBSTEPS))
    return Pair(f"whole fit of dry friction, against {FRICTION_SUBSTEPS} substeps", *best)


def markdown(prices: Prices) -> str:
    rows = [
        [pair.name, *map(tabulate.number, (1e3 * pair.controlled, 1e3 * pair.fixed, pair.ratio))]
        for pair in (*prices.one_step, prices.friction)
    ]
    header = ["work", "error control, ms", "fixed RK4, ms", "ratio"]
    return tabulate.section("The price of error control", header, rows)
