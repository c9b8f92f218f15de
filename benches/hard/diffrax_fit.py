"""Diffrax's Kvaerno5, differentiated in forward mode."""

from typing import Any

import diffrax
import jax
import jax.numpy as jnp
import numpy as np

from benches.hard.exchange import ATOL_SHARE, Task, serve
from benches.hard.least_squares import minimise
from benches.workloads import Array


def fit(task: Task) -> Array:
    problem, sizes = task.problem, task.sizes

    def rates(_: Any, z: Any, w: Any) -> Any:
        return jnp.stack(problem.rates(list(z * sizes), list(jnp.exp(w)))) / sizes

    def states(w: Any) -> Any:
        return diffrax.diffeqsolve(
            diffrax.ODETerm(rates),
            diffrax.Kvaerno5(),
            problem.t[0],
            problem.t[-1],
            None,
            np.array(problem.x0) / sizes,
            w,
            saveat=diffrax.SaveAt(ts=problem.t),
            stepsize_controller=diffrax.PIDController(task.rtol, ATOL_SHARE * task.rtol),
            adjoint=diffrax.ForwardMode(),
            max_steps=10**5,
            throw=False,
        ).ys

    return minimise(task, jax.jit(states), jax.jit(jax.jacfwd(states)))


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    jnp.zeros(1).block_until_ready()
    serve(fit, f"Diffrax {diffrax.__version__}")
