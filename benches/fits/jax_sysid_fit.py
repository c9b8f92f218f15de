"""jax-sysid's L-BFGS-B, without its default ridge terms and state clipping."""

import math
from importlib.metadata import version
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax_sysid.models import Model

from benches.fits.exchange import Fit, Task, serve
from benches.fits.silverbox import START, X0, stage_inputs, substep

# L-BFGS-B starts with a step of length one. With this unit for the unknowns, and a longer memory
# than the default, it needs about half the evaluations.
UNIT = 0.01
MEMORY = 50


def fit(task: Task) -> Fit:
    reached: list[float] = []

    def finished(mean_square: Any) -> np.bool_:
        reached.append(math.sqrt(mean_square))
        return np.bool_(task.finished(reached[-1]))

    def loss(simulated: Any, measured: Any) -> Any:
        mean_square = jnp.mean((simulated - measured) ** 2)
        flag = jax.ShapeDtypeStruct((), bool)
        stop = jax.pure_callback(finished, flag, jax.lax.stop_gradient(mean_square))
        value = mean_square / task.y.var()
        # `fit` takes no callback, but it ends where the gradient is zero.
        return jnp.where(stop, jax.lax.stop_gradient(value), value)

    def advance(x: Any, u: Any, params: Any) -> Any:
        p = [UNIT * param for param in params]
        # A checkpointed scan both compiles and runs faster than the substeps written out.
        body = jax.checkpoint(lambda x, held: (substep(x, held, p), None), prevent_cse=False)
        moved, _ = jax.lax.scan(body, list(UNIT * x), (u[:-1:2], u[1::2], u[2::2]))
        return jnp.array(moved) / UNIT

    inputs = stage_inputs(task.u)
    model = Model(len(X0), 1, inputs.shape[1], advance, lambda x, u, params: UNIT * x[:1])
    model.init(params=[value / UNIT for value in START.values()], x0=np.array(X0) / UNIT)
    model.loss(loss, rho_x0=0.0, rho_th=0.0, xsat=math.inf)
    model.optimization(adam_epochs=0, lbfgs_epochs=10_000, iprint=-1, memory=MEMORY)
    model.fit(task.y, inputs)
    how = f"{version('jax-sysid')}, JAX {jax.__version__}, L-BFGS-B"
    return Fit(how, task.elapsed(), float(np.nanmin(reached)), len(reached))


if __name__ == "__main__":
    jax.config.update("jax_platforms", "cpu")
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_enable_compilation_cache", False)
    # Starting the back end belongs with the imports, which are not timed.
    jax.jit(lambda x: x + 1)(1.0).block_until_ready()
    serve(fit)
