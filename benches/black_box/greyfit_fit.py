"""greyfit with its defaults, until it converges or has reached a given loss."""

import json
import sys
import time
from typing import Any

import numpy as np

import greyfit as gf
from benches.black_box import problems
from benches.black_box.problems import LASSO, ORDER, RIDGE, ROWS, UNITS
from greyfit.penalties import L1, Ridge

Setup = tuple[gf.Model, list[Any]]
N_WEIGHTS = (2 * (ORDER + 1) + 1) * UNITS + ORDER + 1


def linear(data: gf.Data, seed: int) -> Setup:
    return gf.Model.state_space(data, problems.LINEAR_ORDER), []


def with_a_network(data: gf.Data, seed: int) -> Setup:
    network = gf.residuals.Network(UNITS, seed=seed)
    return gf.Model.state_space(data, ORDER, residual=network), [Ridge(ROWS * RIDGE)]


def recurrent(data: gf.Data, seed: int) -> Setup:
    def step(x: Any, u: Any, p: Any) -> Any:
        hidden = np.tanh(p.W0 @ np.concatenate([x, u]) + p.b0)
        return p.W2 @ np.tanh(p.W1 @ hidden + p.b1) + p.b2

    def output(x: Any, u: Any, p: Any) -> Any:
        return p.W4 @ np.tanh(p.W3 @ x + p.b3) + p.b4

    weights = problems.recurrent_weights(seed)
    model = gf.Model(step, output=output, params=weights, x0=np.zeros(ORDER))
    lasso = L1(ROWS * LASSO, list(weights), refit=False)
    return model, [Ridge(ROWS * RIDGE, [*weights, "x0"]), lasso]


def main(name: str, seed: int, goal: float) -> None:
    records = problems.PROBLEMS[name](seed)
    make = dict(zip(problems.PROBLEMS, (linear, with_a_network, recurrent), strict=True))[name]
    started = time.perf_counter()
    data = gf.Data(u=records.u, y=records.y)
    model, penalties = make(data, seed)

    def loss(cost: float, v: Any) -> float:
        """As the peer's: beside a linear model, without the ridge. The weights come last but x0."""
        weights = v[-ORDER - N_WEIGHTS : -ORDER] if make is with_a_network else np.zeros(0)
        return float(cost / ROWS - RIDGE * weights @ weights)

    def is_at_goal(entry: Any) -> bool:
        """The cost on shorter segments does not count."""
        return entry.horizon == ROWS - 1 and loss(entry.cost, entry.v) <= goal

    result = gf.fit(model, data, penalties=penalties, callback=is_at_goal)
    seconds = time.perf_counter() - started
    run = result.simulate(gf.Data(u=records.test_u, x0=np.zeros(len(model.states))))
    found = {
        "seconds": seconds,
        "loss": loss(result.cost, result.history[-1].v),
        "test": records.test_error(run.y),
    }
    print(json.dumps(found))


if __name__ == "__main__":
    main(sys.argv[1], int(sys.argv[2]), float(sys.argv[3]))
