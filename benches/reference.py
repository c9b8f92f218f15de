"""A plain NumPy loop: the source of the data, and the referee of every contender."""

from types import SimpleNamespace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from benches.workloads import Array, Workload


def _interp(x: Any, knots: Array, values: Array) -> Any:
    """Within the table, for a complex step too."""
    cell = np.searchsorted(knots, x.real, side="right") - 1
    slope = (values[cell + 1] - values[cell]) / (knots[cell + 1] - knots[cell])
    return values[cell] + slope * (x - knots[cell])


_COMPLEX_NUMPY = SimpleNamespace(**{**vars(np), "interp": _interp})


def simulate(workload: Workload, v: NDArray[Any], u: Array) -> NDArray[Any]:
    """The states, one row per row of `u`. Takes a real or a complex `v`."""
    p, x = workload.unpack(v)
    dt = workload.dt

    def f(state: NDArray[Any], held: Array) -> NDArray[Any]:
        return np.array(workload.dynamics(state, held, p, _COMPLEX_NUMPY))

    states = [x]
    for held in u[:-1]:
        if workload.method == "rk4":
            k1 = f(x, held)
            k2 = f(x + dt / 2 * k1, held)
            k3 = f(x + dt / 2 * k2, held)
            k4 = f(x + dt * k3, held)
            x = x + dt / 6 * (k1 + 2 * k2 + 2 * k3 + k4)
        else:
            x = f(x, held)
        states.append(x)
    return np.array(states)


def cost_and_slope(
    workload: Workload, v: Array, direction: Array, y: Array, u: Array
) -> tuple[float, float]:
    """The cost at `v` and its derivative along `direction`, by complex step."""
    step = 1e-40
    cost = np.sum((workload.outputs(simulate(workload, v + 1j * step * direction, u)) - y) ** 2)
    return float(cost.real), float(cost.imag / step)
