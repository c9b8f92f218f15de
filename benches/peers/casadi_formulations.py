"""The ways to write the cost and its gradient in CasADi."""

from types import SimpleNamespace
from typing import Any

import casadi as ca
import numpy as np

from benches.peers.casadi_tools import flushed, fold, jit
from benches.workloads import Workload

# Forward mode carries a tangent per unknown, so past this many it only adds compile time.
MAX_TANGENTS = 16


def _stack(parts: Any) -> Any:
    return ca.vertcat(*map(_stack, parts)) if isinstance(parts, list) else parts


_XP = SimpleNamespace(sqrt=ca.sqrt, sin=ca.sin, tanh=ca.tanh, concatenate=_stack, array=_stack)


def modes(workload: Workload) -> list[str]:
    return ["reverse", "forward"] if workload.truth.size <= MAX_TANGENTS else ["reverse"]


def value_and_grad(workload: Workload, mode: str, steps: int) -> ca.Function:
    """A compiled function of the point, y[0], and a column (y[k+1], u[k]) per step."""
    nx = len(workload.x0)
    v, y0 = ca.MX.sym("v", workload.truth.size), ca.MX.sym("y0", nx)
    rows = ca.MX.sym("rows", nx + len(workload.input_mean), steps)
    p, x0 = v[_column_major(workload)], v[-nx:]
    carry = ca.vertcat(x0, ca.sumsqr(x0 - y0))
    step = _step(workload)
    if mode == "reverse":
        cost = fold(step, carry, p, rows)[nx]
        return jit([v, y0, rows], [cost, ca.densify(ca.gradient(cost, v))])

    carry = ca.vertcat(carry, ca.vec(ca.densify(ca.jacobian(carry, v))))
    last = fold(_with_tangents(step, v.numel()), carry, p, rows)
    last = ca.reshape(last, nx + 1, -1)[nx, :]
    return jit([v, y0, rows], [last[0], last[1:].T])


def _column_major(workload: Workload) -> list[int]:
    """Where to find the parameters in CasADi's order, so that no step transposes a matrix."""
    places, _ = workload.unpack(np.arange(workload.truth.size))
    return [int(i) for place in vars(places).values() for i in np.ravel(place, order="F")]


def _step(workload: Workload) -> ca.Function:
    """Advance the state and the cost so far: in scalars, unless the model has matrix products."""
    kind = ca.SX if workload.scalar_dynamics else ca.MX
    dynamics = workload.scalar_dynamics or workload.dynamics
    nx = len(workload.x0)
    x, total = kind.sym("x", nx), kind.sym("total")
    y, u = kind.sym("y", nx), kind.sym("u", len(workload.input_mean))
    params = {name: kind.sym(name, *np.shape(value)) for name, value in workload.params.items()}
    p, held = SimpleNamespace(**params), [u[i] for i in range(u.numel())]
    moved = _stack(workload.advance(lambda s: dynamics(s, held, p, _XP), ca.vertsplit(x)))
    inputs = [ca.vertcat(x, total), ca.veccat(*params.values()), ca.vertcat(y, u)]
    return ca.Function("step", inputs, [ca.vertcat(moved, total + ca.sumsqr(moved - y))])


def _with_tangents(step: ca.Function, unknowns: int) -> ca.Function:
    """Carry the derivatives too, which spares forward mode a pass of its own."""
    carry, p, row = step.sx_in()
    moved = step(carry, p, row)
    tangents = ca.SX.sym("tangents", carry.numel(), unknowns)
    direct = ca.horzcat(ca.jacobian(moved, p), ca.SX(carry.numel(), unknowns - p.numel()))
    advanced = flushed(ca.jacobian(moved, carry) @ tangents + direct)
    inputs = [ca.veccat(carry, tangents), p, row]
    return ca.Function("forward", inputs, [ca.densify(ca.veccat(moved, advanced))], {"cse": True})
