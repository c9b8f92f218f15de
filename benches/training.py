"""Gauss-Newton against L-BFGS from 100 to 10,000 weights: `python -m benches.training`.

Each method trains the same network until it stops or its time is up. The goal is a cost 5% above
the lower of their two ends. The constants in `greyfit/_solve/method_choice.py` come from this.
"""

import argparse
from typing import Any

import numpy as np

import greyfit as gf
from benches import tabulate

SECONDS, SLACK = 20.0, 1.05
LAYERS = (20,), (16, 16), (30, 30), (44, 44), (64, 64), (98, 98)
METHODS = {"lm": "Gauss-Newton", "lbfgs": "L-BFGS"}


def oscillator(x: Any, u: Any, p: Any) -> Any:
    return np.array([x[1], u[0] - p.k * x[0] - p.c * x[1]])


def missing(x: Any, u: Any, p: Any) -> Any:
    return [0, -0.3 * np.tanh(3 * x[1]) - 0.4 * x[0] * np.sin(x[0]) + 0.3 * u[0] * np.cos(x[0])]


def plant(kind: str, residual: Any) -> gf.Model:
    shared: Any = {"output": lambda x, u, p: x[0], "params": {"k": 1.5, "c": 0.5}, "x0": [0, 0]}
    if kind == "map":
        return gf.Model(lambda x, u, p: x + 0.2 * oscillator(x, u, p), residual=residual, **shared)
    return gf.Model.from_ode(oscillator, residual=residual, **shared)


def record(rows: int) -> gf.Data:
    rng = np.random.default_rng(0)
    u = np.repeat(rng.uniform(-1.5, 1.5, rows // 10), 10)
    y = plant("ODE", missing).simulate(gf.Data(u=u, dt=0.2)).y
    return gf.Data(u=u, y=y + rng.normal(0, 0.01, y.shape), dt=0.2)


def _row(kind: str, data: gf.Data, layers: tuple[int, ...], seconds: float) -> list[str]:
    model = plant(kind, gf.residuals.Network(layers))
    options: Any = {"penalties": [gf.penalties.Ridge(1e-3)], "horizon": "full"}
    default = gf.fit(model, data, max_iter=1, **options)
    runs = [gf.fit(model, data, optimizer=name, max_time=seconds, **options) for name in METHODS]
    goal, cells = SLACK * min(run.cost for run in runs), []
    for run in runs:
        steps = np.diff([entry.seconds for entry in run.history])
        reached = next((entry for entry in run.history if entry.cost <= goal), None)
        cells.append(tabulate.number(1000 * np.median(steps)) if len(steps) else "none finished")
        cells.append(
            f"{tabulate.number(reached.seconds)} ({reached.iteration:,})"
            if reached
            else f"{run.cost / goal * SLACK:.2f} × the cost"
        )
    chosen = "L-BFGS" if "L-BFGS" in str(default) else "Gauss-Newton"
    weights = sum(name.startswith("δ") for name in default.names)
    return [kind, f"{len(data):,}", f"{weights:,}", *cells, chosen]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seconds", type=float, default=SECONDS, help="for each run")
    seconds, header = parser.parse_args().seconds, ["model", "rows", "weights"]
    for name in METHODS.values():
        header += [f"{name}, ms for a step", "s (steps) to the goal"]
    rows = [
        _row(kind, record(count), layers, seconds)
        for kind, count in (("map", 1000), ("map", 10_000), ("ODE", 1000))
        for layers in LAYERS
    ]
    print(tabulate.section("Training a network", [*header, "default"], rows))


if __name__ == "__main__":
    main()
