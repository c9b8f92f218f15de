"""jax-sysid, with the numbers of iterations that its documentation gives for each kind of model."""

import json
import sys
import time
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax_sysid.models import LinearModel, Model

from benches.black_box import problems
from benches.black_box.problems import LASSO, ORDER, RIDGE, UNITS


def linear(seed: int) -> Any:
    model = LinearModel(problems.LINEAR_ORDER, 3, 3, feedthrough=True)
    model.loss(rho_x0=RIDGE, rho_th=RIDGE)
    model.optimization(lbfgs_epochs=1000, iprint=-1)
    return model


def with_a_network(seed: int) -> Any:
    """As in `Model.state_space`, one hidden layer serves the step and the output."""

    def both(x: Any, u: Any, params: Any) -> Any:
        direct, hidden, hidden_bias, last, bias = params
        signal = jnp.concatenate([x, u])
        return direct @ signal + last @ jnp.tanh(hidden @ signal + hidden_bias) + bias

    rng, size = np.random.default_rng(seed), ORDER + 1
    direct = 0.1 * rng.normal(size=(size, size))
    direct[:ORDER, :ORDER] = 0.5 * np.eye(ORDER)
    layers = 0.5 * rng.normal(size=(UNITS, size)), 0.1 * rng.normal(size=(size, UNITS))
    model = Model(ORDER, 1, 1, lambda *a: both(*a)[:ORDER], lambda *a: both(*a)[ORDER:])
    model.init(params=[direct, layers[0], np.zeros(UNITS), layers[1], np.zeros(size)])
    model.loss(rho_x0=RIDGE, rho_th=RIDGE)
    model.optimization(adam_epochs=1000, lbfgs_epochs=1000, iprint=-1)
    return model


def recurrent(seed: int) -> Any:
    def step(x: Any, u: Any, p: Any) -> Any:
        hidden = jnp.tanh(p[0] @ jnp.concatenate([x, u]) + p[1])
        return p[4] @ jnp.tanh(p[2] @ hidden + p[3]) + p[5]

    model = Model(ORDER, 1, 1, step, lambda x, u, p: p[8] @ jnp.tanh(p[6] @ x + p[7]) + p[9])
    model.init(params=list(problems.recurrent_weights(seed).values()))
    model.loss(rho_x0=RIDGE, rho_th=RIDGE, tau_th=LASSO)
    model.optimization(adam_epochs=0, lbfgs_epochs=2000, iprint=-1)
    return model


def main(name: str, seed: int) -> None:
    records = problems.PROBLEMS[name](seed)
    make = dict(zip(problems.PROBLEMS, (linear, with_a_network, recurrent), strict=True))[name]
    np.random.seed(seed)  # noqa: NPY002
    started = time.perf_counter()
    model = make(seed)
    model.fit(records.y, records.u)
    seconds = time.perf_counter() - started
    errors = np.asarray(model.predict(model.x0, records.u)[0]) - records.y
    # Only the recurrent network has the same weights, and so the same penalties, on both sides.
    loss = float(model.Jopt if make is recurrent else np.sum(errors**2) / len(errors))
    error = records.test_error(np.asarray(model.predict(np.zeros(model.nx), records.test_u)[0]))
    print(json.dumps({"seconds": seconds, "loss": loss, "test": error}))


if __name__ == "__main__":
    jax.config.update("jax_platforms", "cpu")
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_enable_compilation_cache", False)
    # Starting the back end belongs with the imports, which are not timed.
    jax.jit(lambda x: x + 1)(1.0).block_until_ready()
    main(sys.argv[1], int(sys.argv[2]))
