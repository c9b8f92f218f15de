"""Models with large arrays or a long table, written the way a user would write them."""

from functools import partial
from typing import Any

import numpy as np

from benches.workloads import WORKLOADS, Workload

STEPS = 2000


def rod(x: Any, u: Any, p: Any, xp: Any) -> Any:
    """Heated at one end, cooled at the other, with a conductivity that is linear in temperature."""
    flux = -(p.k0 + p.k1 * 0.5 * (x[1:] + x[:-1])) * (x[1:] - x[:-1])
    flux = xp.concatenate([u, flux, p.cooling * x[-1:]])
    return flux[:-1] - flux[1:]


def oscillators(x: Any, u: Any, p: Any, xp: Any) -> Any:
    pull = xp.sin(x[None, :] - x[:, None]).mean(axis=1)
    return p.omega + p.coupling * pull + p.gain * u[0]


def drained(knots: Any, outflow: Any, x: Any, u: Any, p: Any, xp: Any) -> Any:
    return [p.gain * u[0] - p.valve * xp.interp(x[0], knots, outflow)]


def recurrent(x: Any, u: Any, p: Any, xp: Any) -> Any:
    hidden = xp.tanh(p.W1 @ xp.concatenate([x, u]) + p.b1)
    hidden = xp.tanh(p.W2 @ hidden + p.b2)
    return 0.9 * x + 0.1 * (p.W3 @ hidden + p.b3)


def rod_of(cells: int) -> Workload:
    return Workload(
        name=f"rod-{cells}",
        dynamics=rod,
        scalar_dynamics=None,
        method="rk4",
        params={"k0": 1.0, "k1": 0.1, "cooling": 0.3},
        x0=1 + 0.5 * np.cos(np.linspace(0, 9, cells)),
        dt=0.2,
        input_mean=(0.1,),
        input_amplitude=0.3,
        measured=slice(2, 3),
        batched=False,
    )


def oscillators_of(count: int) -> Workload:
    rng = np.random.default_rng(0)
    return Workload(
        name=f"coupled-{count}",
        dynamics=oscillators,
        scalar_dynamics=None,
        method="rk4",
        # Strong enough to lock them, so that the run is not chaotic.
        params={"omega": rng.normal(1, 0.2, count), "coupling": 1.5, "gain": 0.5},
        x0=rng.uniform(-1, 1, count),
        dt=0.05,
        input_mean=(0.0,),
        input_amplitude=1.0,
        measured=slice(0, 1),
        batched=False,
    )


def table_of(count: int, *, is_even: bool = True) -> Workload:
    knots = 10 * np.linspace(0, 1, count) ** (1 if is_even else 2)
    return Workload(
        name=f"{'table' if is_even else 'uneven'}-{count}",
        dynamics=partial(drained, knots, np.sqrt(0.1 + knots) + 0.1 * np.sin(3 * knots)),
        scalar_dynamics=None,
        method="rk4",
        params={"gain": 1.0, "valve": 0.9},
        x0=(3.0,),
        dt=0.2,
        input_mean=(1.7,),
        input_amplitude=1.0,
        batched=False,
    )


def network_of(width: int, states: int = 8) -> Workload:
    rng, params = np.random.default_rng(0), {}
    for layer, shape in enumerate([(width, states + 1), (width, width), (states, width)], 1):
        params[f"W{layer}"] = 0.7 * rng.normal(size=shape) / np.sqrt(shape[1])
        params[f"b{layer}"] = 0.1 * rng.normal(size=shape[0])
    return Workload(
        name=f"network-{width}",
        dynamics=recurrent,
        scalar_dynamics=None,
        method="discrete",
        params=params,
        x0=rng.normal(size=states),
        dt=1.0,
        input_mean=(0.0,),
        input_amplitude=2.0,
        measured=slice(0, 1),
        batched=False,
    )


def dense_of(size: int) -> Workload:
    """A constant matrix, which is part of the model and not of its parameters."""
    matrix = np.random.default_rng(0).normal(size=(size, size)) / (2 * np.sqrt(size))
    return Workload(
        name=f"dense-{size}",
        dynamics=lambda x, u, p, xp: p.decay * (matrix @ x) + p.gain * u[0],
        scalar_dynamics=None,
        method="discrete",
        params={"decay": 0.9, "gain": 1.0},
        x0=np.ones(size),
        dt=1.0,
        input_mean=(0.0,),
        input_amplitude=1.0,
        measured=slice(0, 1),
        batched=False,
    )


ARRAY_MODELS = {
    workload.name: workload
    for workload in (
        *map(rod_of, (30, 300, 2000)),
        oscillators_of(50),
        table_of(2000),
        network_of(256),
        table_of(2000, is_even=False),
    )
}
# The targets are for these. The uneven table is there to be seen.
JUDGED = tuple(ARRAY_MODELS)[:6]
ALL_WORKLOADS = WORKLOADS | ARRAY_MODELS
