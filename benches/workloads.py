"""The benchmark models, written the way a user would write them.

Each takes the array namespace as `xp`, so that every contender runs the same formulas.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from types import SimpleNamespace
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]
Dynamics = Callable[[Any, Any, Any, Any], Any]


@dataclass(frozen=True)
class Workload:
    """A model, its true values and the input that drives it."""

    name: str
    dynamics: Dynamics
    # With "rk4", `dynamics` is the right-hand side of an ODE; otherwise it is the next state.
    method: Literal["discrete", "rk4"]
    params: Mapping[str, float | Array]
    x0: Sequence[float] | Array
    dt: float
    # The same formulas on single elements of x, u and p. None where that would mean
    # unrolling matrix products.
    scalar_dynamics: Dynamics | None
    # Each input channel is a multisine within mean ± amplitude.
    input_mean: Sequence[float] = ()
    input_amplitude: float = 0.0
    # Largest relative distance of an evaluation point from the truth.
    spread: float = 0.02
    # The states that are measured.
    measured: slice | None = None
    # Whether batches are timed too.
    batched: bool = True

    @property
    def truth(self) -> Array:
        """The parameters in declared order, each flattened in C order, then x0."""
        return np.concatenate([*(np.ravel(value) for value in self.params.values()), self.x0])

    def unpack(self, v: Any) -> tuple[SimpleNamespace, Any]:
        """Split a vector laid out like `truth` into the parameters and x0."""
        params, start = {}, 0
        for name, value in self.params.items():
            stop = start + np.size(value)
            params[name] = v[start:stop].reshape(np.shape(value)) if np.ndim(value) else v[start]
            start = stop
        return SimpleNamespace(**params), v[start:]

    def outputs(self, x: Any) -> Any:
        """The states are along the last axis."""
        return x if self.measured is None else x[..., self.measured]

    def advance(self, f: Callable[[Any], Any], x: Sequence[Any]) -> Any:
        """One step of a state held as a sequence, where `f` is the dynamics of the state alone."""
        return f(x) if self.method == "discrete" else rk4_step(f, f, f, x, self.dt)


def rk4_step(
    start: Callable[[Any], Any],
    middle: Callable[[Any], Any],
    end: Callable[[Any], Any],
    x: Sequence[Any],
    h: float,
) -> list[Any]:
    """One step, given the right-hand side at its start, its middle and its end."""

    def along(slope: Sequence[Any], h: float) -> list[Any]:
        return [xi + h * ki for xi, ki in zip(x, slope, strict=True)]

    k1 = start(x)
    k2 = middle(along(k1, h / 2))
    k3 = middle(along(k2, h / 2))
    k4 = end(along(k3, h))
    return along([a + 2 * (b + c) + d for a, b, c, d in zip(k1, k2, k3, k4, strict=True)], h / 6)


def logistic(x: Any, u: Any, p: Any, xp: Any) -> Any:
    return [p.theta * x[0] * (1 - x[0])]


SATELLITE_DT = 0.1
INERTIA = {"Ix": 0.0403, "Iy": 0.0404, "Iz": 0.0080}
# Slow, because forward Euler pumps energy into the nutation at a rate that grows with spin².
SPIN = (0.03, -0.02, 0.04)
TORQUE = 2e-5


def satellite(x: Any, u: Any, p: Any, xp: Any) -> Any:
    wx, wy, wz = x
    return [
        ((p.Iy - p.Iz) * wy * wz + u[0]) / p.Ix,
        ((p.Iz - p.Ix) * wz * wx + u[1]) / p.Iy,
        ((p.Ix - p.Iy) * wx * wy + u[2]) / p.Iz,
    ]


def satellite_euler(x: Any, u: Any, p: Any, xp: Any) -> Any:
    return [w + SATELLITE_DT * dw for w, dw in zip(x, satellite(x, u, p, xp), strict=True)]


def tanks(x: Any, u: Any, p: Any, xp: Any) -> Any:
    upper, lower = x
    return [
        -p.k1 * xp.sqrt(upper) + p.k4 * u[0],
        p.k2 * xp.sqrt(upper) - p.k3 * xp.sqrt(lower),
    ]


def pendulum(x: Any, u: Any, p: Any, xp: Any) -> Any:
    angle, rate = x
    friction = p.viscous * rate + p.coulomb * xp.tanh(10 * rate)
    return [rate, p.gain * u[0] - p.gravity * xp.sin(angle) - friction]


CHAIN_DT = 0.05
MASSES = 10


def chain(x: Any, u: Any, p: Any, xp: Any) -> Any:
    """Unit masses in a row, the first tied to a wall and the last pulled by the input."""
    position, velocity = x[:MASSES], x[MASSES:]
    stretch = xp.concatenate([position[:1], position[1:] - position[:-1]])
    rate = xp.concatenate([velocity[:1], velocity[1:] - velocity[:-1]])
    tension = p.linear * stretch + p.cubic * stretch**3 + p.damping * rate
    velocity = velocity + CHAIN_DT * (xp.concatenate([tension[1:], u]) - tension)
    return xp.concatenate([position + CHAIN_DT * velocity, velocity])


def chain_by_mass(x: Any, u: Any, p: Any, xp: Any) -> Any:
    position, velocity = x[:MASSES], x[MASSES:]
    tension = []
    for i in range(MASSES):
        stretch = position[i] - position[i - 1] if i else position[0]
        rate = velocity[i] - velocity[i - 1] if i else velocity[0]
        tension.append(p.linear[i] * stretch + p.cubic[i] * stretch**3 + p.damping[i] * rate)
    tension.append(u[0])
    velocity = [velocity[i] + CHAIN_DT * (tension[i + 1] - tension[i]) for i in range(MASSES)]
    return [position[i] + CHAIN_DT * velocity[i] for i in range(MASSES)] + velocity


def network(x: Any, u: Any, p: Any, xp: Any) -> Any:
    """The satellite, with its inertia known, plus a learnt correction."""
    z = xp.concatenate([x, u])
    hidden = xp.tanh(p.W1 @ z + p.b1)
    hidden = xp.tanh(p.W2 @ hidden + p.b2)
    physics = satellite_euler(x, u, SimpleNamespace(**INERTIA), xp)
    return xp.array(physics) + p.W3 @ hidden + p.b3


def _network_weights(width: int = 32) -> dict[str, Array]:
    rng = np.random.default_rng(0)
    # Scaled so that the hidden units are neither linear nor saturated, and so that the
    # correction, which the state integrates, stays below the physics.
    typical_input = np.repeat([0.05, TORQUE], 3)
    correction = 2e-6
    return {
        "W1": rng.normal(size=(width, 6)) / (np.sqrt(6) * typical_input),
        "b1": 0.1 * rng.normal(size=width),
        "W2": rng.normal(size=(width, width)) / np.sqrt(width),
        "b2": 0.1 * rng.normal(size=width),
        "W3": correction * rng.normal(size=(3, width)) / np.sqrt(width),
        "b3": 0.1 * correction * rng.normal(size=3),
    }


WORKLOADS = {
    workload.name: workload
    for workload in (
        Workload(
            name="logistic",
            dynamics=logistic,
            scalar_dynamics=logistic,
            method="discrete",
            params={"theta": 3.5},
            x0=(0.4,),
            dt=1.0,
            # The orbit has period four only for θ between 3.449 and 3.544.
            spread=0.005,
        ),
        Workload(
            name="satellite-euler",
            dynamics=satellite_euler,
            scalar_dynamics=satellite_euler,
            method="discrete",
            params=INERTIA,
            x0=SPIN,
            dt=SATELLITE_DT,
            input_mean=(0.0, 0.0, 0.0),
            input_amplitude=TORQUE,
        ),
        Workload(
            name="satellite-rk4",
            dynamics=satellite,
            scalar_dynamics=satellite,
            method="rk4",
            params=INERTIA,
            x0=SPIN,
            dt=SATELLITE_DT,
            input_mean=(0.0, 0.0, 0.0),
            input_amplitude=TORQUE,
        ),
        Workload(
            name="tanks-rk4",
            dynamics=tanks,
            scalar_dynamics=tanks,
            method="rk4",
            params={"k1": 0.05, "k2": 0.06, "k3": 0.055, "k4": 0.04},
            x0=(5.0, 5.0),
            dt=4.0,
            # The pump never stops, so the levels stay clear of the square root's edge.
            input_mean=(3.0,),
            input_amplitude=2.0,
        ),
        Workload(
            name="pendulum-rk4",
            dynamics=pendulum,
            scalar_dynamics=pendulum,
            method="rk4",
            params={"gravity": 9.81, "viscous": 0.8, "coulomb": 0.2, "gain": 2.0},
            x0=(0.5, 0.2),
            dt=0.02,
            # Too weak to swing it over the top, where it could turn chaotic.
            input_mean=(0.0,),
            input_amplitude=2.5,
        ),
        Workload(
            name="chain",
            dynamics=chain,
            scalar_dynamics=chain_by_mass,
            method="discrete",
            params={
                "linear": np.linspace(12.0, 8.0, MASSES),
                "cubic": np.linspace(4.0, 6.0, MASSES),
                "damping": np.linspace(1.2, 0.8, MASSES),
            },
            x0=(*np.linspace(0.05, 0.5, MASSES), *np.linspace(0.1, -0.1, MASSES)),
            dt=CHAIN_DT,
            input_mean=(0.0,),
            input_amplitude=2.0,
        ),
        Workload(
            name="network",
            dynamics=network,
            scalar_dynamics=None,
            method="discrete",
            params=_network_weights(),
            x0=SPIN,
            dt=SATELLITE_DT,
            input_mean=(0.0, 0.0, 0.0),
            input_amplitude=TORQUE,
        ),
    )
}

# The models with a handful of states and parameters, which get a mean of their own.
FIRST_FIVE = tuple(WORKLOADS)[:5]
# Those that need no transcendental function, which C has no vector form of.
FIRST_FOUR = FIRST_FIVE[:4]

# Unlike any workload, so running it starts a contender's back end and caches nothing of use.
WARM_UP = Workload(
    name="warm-up",
    dynamics=lambda x, u, p, xp: [p.decay * x[0] + u[0]],
    scalar_dynamics=None,
    method="discrete",
    params={"decay": 0.5},
    x0=(1.0,),
    dt=1.0,
    input_mean=(0.0,),
    input_amplitude=1.0,
)
