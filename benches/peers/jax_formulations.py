"""The ways to write the cost and its gradient in JAX. Which is fastest depends on the model."""

from collections.abc import Callable
from dataclasses import dataclass
from types import SimpleNamespace
from typing import Any

import jax
import jax.numpy as jnp

from benches.workloads import Workload

# A function of (v, y, u). The record is an argument so that XLA does not compile it in.
Objective = Callable[[Any, Any, Any], Any]

# Forward mode carries a tangent per unknown, so past this many it cannot win.
MAX_TANGENTS = 64
# A tuple has a variable for each state, so past this many it cannot win.
MAX_TUPLE = 32


@dataclass(frozen=True)
class Formulation:
    mode: str
    carry: str

    def __str__(self) -> str:
        return f"{self.mode}, {self.carry}"


def formulations(workload: Workload) -> list[Formulation]:
    modes = ["reverse", "checkpoint"]
    if workload.truth.size <= MAX_TANGENTS:
        modes.append("jacfwd")
    carries = ("tuple", "vector") if len(workload.x0) <= MAX_TUPLE else ("vector",)
    return [Formulation(mode, carry) for mode in modes for carry in carries]


def value_and_grad(workload: Workload, formulation: Formulation) -> Objective:
    cost = _cost(workload, formulation)
    if formulation.mode != "jacfwd":
        return jax.value_and_grad(cost)

    def forward(v: Any, y: Any, u: Any) -> Any:
        # The auxiliary output gives the value without a second rollout.
        grad, value = jax.jacfwd(lambda v: (cost(v, y, u),) * 2, has_aux=True)(v)
        return value, grad

    return forward


def _cost(workload: Workload, formulation: Formulation) -> Objective:
    as_tuple = formulation.carry == "tuple"

    def squared_error(x: Any, y: Any) -> Any:
        x = x if workload.measured is None else x[workload.measured]
        if as_tuple:
            return sum((xi - yi) ** 2 for xi, yi in zip(x, y, strict=True))
        return jnp.sum((x - y) ** 2)

    def cost(v: Any, y: Any, u: Any) -> Any:
        p, x0 = workload.unpack(v)
        step = (_tuple_step if as_tuple else _vector_step)(workload, p)

        def body(carry: Any, row: Any) -> Any:
            (x, total), (measured, held) = carry, row
            x = step(x, held)
            return (x, total + squared_error(x, measured)), None

        if formulation.mode == "checkpoint":
            # Inside a scan the guard against common subexpressions only slows the loop.
            body = jax.checkpoint(body, prevent_cse=False)
        x0 = tuple(x0) if as_tuple else x0
        (_, total), _ = jax.lax.scan(body, (x0, squared_error(x0, y[0])), (y[1:], u[:-1]))
        return total

    return cost


def _vector_step(workload: Workload, p: SimpleNamespace) -> Callable[[Any, Any], Any]:
    def step(x: Any, u: Any) -> Any:
        def f(state: Any) -> Any:
            return [jnp.asarray(workload.dynamics(state[0], u, p, jnp))]

        return workload.advance(f, [x])[0]

    return step


def _tuple_step(workload: Workload, p: SimpleNamespace) -> Callable[[Any, Any], Any]:
    dynamics = workload.scalar_dynamics
    if dynamics is None:
        vector_step = _vector_step(workload, p)
        return lambda x, u: tuple(vector_step(jnp.array(x), u))
    # Indexing inside the loop would put a scatter per element in the reverse pass.
    scalars = SimpleNamespace(**{k: tuple(a) if a.ndim else a for k, a in vars(p).items()})
    return lambda x, u: tuple(workload.advance(lambda s: dynamics(s, u, scalars, jnp), x))
