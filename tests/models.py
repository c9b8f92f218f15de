"""The catalogue: every dynamical system that the tests use, each with its known solution.

A solution is a closed form where there is one. Otherwise it is SciPy's Radau method at a tight
tolerance, or a plain loop for a map. A test that probes one operation writes that line itself.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from itertools import pairwise

import numpy as np
from scipy.integrate import solve_ivp

import greyfit as gf
from greyfit._api.data import as_records
from greyfit._api.model import spec_of
from greyfit._engine.breakdown import StepCounts
from greyfit._engine.layout import attach, plan_stage
from greyfit._model.unknowns import Unknowns
from reference import namespace, rk4, rollout, unpack

DT = 0.1
DUFFING = {"k": 1.3, "c": 0.25, "k3": 0.7, "b": 0.9}
LORENZ = np.array([10, 28, 8 / 3])
ROBERTSON = np.array([0.04, 3e7, 1e4])
SINE_MAP = {"a": 0.8, "b": np.array([0.3, 0.5])}


@dataclass(frozen=True)
class System:
    function: Callable
    params: dict
    x0: list
    # The options of `from_ode` with which it is accurate at a sample time of DT. None for a map.
    scheme: dict | None = field(default_factory=lambda: {"substeps": 64})
    output: Callable | None = None
    # From the parameters, the initial state and the times to the states.
    closed_form: Callable | None = None

    def model(self, **options):
        """With the true values, and greyfit's defaults for all that `options` do not give."""
        make = gf.Model if self.scheme is None else gf.Model.from_ode
        return make(
            self.function, **{"params": self.params, "x0": self.x0, "output": self.output} | options
        )

    def solution(self, t, u):
        """The states at the times `t`, with each row of `u` held until the next."""
        p, x0 = namespace(self.params), np.array(self.x0, dtype=float)
        if self.closed_form is not None:
            return np.reshape(self.closed_form(p, x0, t), (len(x0), len(t))).T
        if self.scheme is None:
            return rollout(self.function, p, x0, u)
        states, takes_time = [x0], self.function.__code__.co_argcount == 4
        for span, row in zip(pairwise(t), u, strict=False):

            def rate(time, x, row=row):
                return self.function(x, row, p, *[time] * takes_time)

            run = solve_ivp(rate, span, states[-1], "Radau", rtol=1e-10, atol=1e-14)
            states.append(run.y[:, -1])
        return np.array(states)


def first_state(x, u, p):
    return [x[0]]


def duffing(x, u, p):
    return [x[1], p.b * u[0] - p.k * x[0] - p.c * x[1] - p.k3 * x[0] ** 3]


def damped_oscillator(x, u, p):
    return [x[1], -2 * p.zeta * p.omega * x[1] - p.omega**2 * x[0]]


def released_from_rest(p, x0, t):
    decay, frequency = p.zeta * p.omega, p.omega * np.sqrt(1 - p.zeta**2)
    envelope, sine = x0[0] * np.exp(-decay * t), np.sin(frequency * t) / frequency
    return [envelope * (np.cos(frequency * t) + decay * sine), -envelope * p.omega**2 * sine]


def van_der_pol(x, u, p):
    return [x[1], 2 * (1 - x[0] ** 2) * x[1] - x[0]]


def pendulum(x, u, p):
    return [x[1], -p.g * np.sin(x[0]) - 0.05 * x[1]]


def inverted_pendulum(x, u, p):
    return [x[1], p.a * np.sin(x[0]) - p.d * x[1] + p.b * u[0]]


def lorenz(state, u, p):
    (x, y, z), (sigma, rho, beta) = state, p.c
    return [sigma * (y - x), x * (rho - z) - y, x * y - beta * z]


def lotka_volterra(x, u, p):
    return [(p.a - p.b * x[1]) * x[0], (-p.c + p.d * x[0]) * x[1]]


def robertson(y, u, p):
    slow, fast, back = p.k[0] * y[0], p.k[1] * y[1] ** 2, p.k[2] * y[1] * y[2]
    return [back - slow, slow - back - fast, fast]


def time_varying(x, u, p, t):
    return [x[1] * np.cos(t) - p.a * x[0] ** 2, u[0] * p.b - x[0] * x[1]]


def cascaded_tanks(x, u, p):
    return [-p.k1 * np.sqrt(x[0]) + p.k4 * u[0], p.k2 * np.sqrt(x[0]) - p.k3 * np.sqrt(x[1])]


def logistic(x, u, p):
    return [p.r * x[0] * (1 - x[0])]


def sine_map(x, u, p, sin=np.sin):
    return [p.a * x[1] + u[0], p.b[0] * sin(x[0]) - p.b[1] * x[1]]


def untraceable_sine_map(x, u, p):
    return sine_map(x, u, p, math.sin)


def sine_map_jacobians(x, u, p):
    by_state = [[0, p.a], [p.b[0] * math.cos(x[0]), -p.b[1]]]
    return by_state, [[x[1], 0, 0], [0, math.sin(x[0]), -x[1]]]


def layered(widths, activation):
    """The step of a recurrent network, and its seeded weights."""
    rng = np.random.default_rng(sum(widths))
    sizes = [widths[-1] + 1, *widths]
    params = {
        f"W{i}": rng.normal(size=sizes[i : i + 2][::-1]) / sizes[i] for i in range(len(widths))
    }
    params |= {f"b{i}": rng.normal(size=width) / 3 for i, width in enumerate(widths)}

    def step(x, u, p):
        signal = np.concatenate([x, u])
        for i in range(len(widths)):
            signal = getattr(p, f"W{i}") @ signal + getattr(p, f"b{i}")
            signal = activation(signal) if i < len(widths) - 1 else signal
        return signal + x / 2

    return step, params


CATALOGUE = {
    "decay": System(
        lambda x, u, p: -p.k * x,
        {"k": 1.0},
        [1.0],
        closed_form=lambda p, x0, t: x0 * np.exp(-p.k * t),
    ),
    "blow-up": System(
        lambda x, u, p: p.a * x**2,
        {"a": 0.095},
        [1.0],
        closed_form=lambda p, x0, t: x0 / (1 - p.a * x0 * t),
    ),
    "rotation": System(
        lambda x, u, p: [p.w * x[1], -p.w * x[0]],
        {"w": 3.0},
        [1, 0],
        closed_form=lambda p, x0, t: [np.cos(p.w * t), -np.sin(p.w * t)],
    ),
    "oscillator": System(
        damped_oscillator,
        {"omega": 1.0, "zeta": 0.002},
        [0.8, 0.0],
        output=first_state,
        closed_form=released_from_rest,
    ),
    "duffing": System(duffing, DUFFING, [0.5, -0.2]),
    "van der pol": System(van_der_pol, {}, [2, 0]),
    "pendulum": System(pendulum, {"g": 9.8}, [2.5, 0], output=first_state),
    "inverted pendulum": System(
        inverted_pendulum, {"a": 6.0, "d": 0.5, "b": 2.0}, [0, 0], output=first_state
    ),
    "lorenz": System(lorenz, {"c": LORENZ}, [-5, -7, 20], output=first_state),
    "lotka-volterra": System(lotka_volterra, {"a": 0.5, "b": 0.05, "c": 0.5, "d": 0.05}, [30, 4]),
    "robertson": System(
        robertson, {"k": ROBERTSON}, [1, 0, 0], {"method": "rosenbrock", "substeps": 16}
    ),
    "time-varying": System(time_varying, {"a": 0.7, "b": 1.2}, [0.0, 0.5]),
    "cascaded tanks": System(
        cascaded_tanks,
        dict.fromkeys(("k1", "k2", "k3", "k4"), 0.05),
        [5.0, 5.0],
        output=lambda x, u, p: x[1],
    ),
    "geometric": System(
        lambda x, u, p: p.a * x,
        {"a": 0.9},
        [1.0],
        scheme=None,
        closed_form=lambda p, x0, t: x0 * p.a ** np.arange(len(t)),
    ),
    "logistic": System(logistic, {"r": 3.2}, [0.3], scheme=None),
    "sine map": System(sine_map, SINE_MAP, [0.5, 0.4], scheme=None),
    "network": System(*layered((6, 2), np.tanh), [0.1, -0.2], scheme=None),
}


def build(name, **options):
    """The catalogue's model of that name."""
    return CATALOGUE[name].model(**options)


def step_counts(model, data):
    """The steps that error control takes in a simulation."""
    spec, records = spec_of(model), as_records(data)
    unknowns = Unknowns.of(spec, records)
    kernels, _ = attach(plan_stage(spec, records, unknowns), records, unknowns)
    return StepCounts(*kernels.account(0, unknowns.vector.value)[0])


def forcing(rows, seed=0):
    rng = np.random.default_rng(seed)
    t = DT * np.arange(rows)[:, None]
    return 0.5 * np.sin(t * rng.uniform(0.3, 2.5, 5) + rng.uniform(0, 6, 5)).sum(1, keepdims=True)


def duffing_data(rows=300, noise=0.0, seed=0, x0=(0.5, -0.2)):
    """Both states, from one RK4 step per sample."""
    u = forcing(rows, seed)
    p, _ = unpack(DUFFING, np.array(list(DUFFING.values())))
    y = rollout(rk4(duffing, DT), p, np.array(x0), u)
    return gf.Data(y=y + noise * np.random.default_rng(seed).normal(size=y.shape), u=u, dt=DT)


def duffing_model(off=1.0, **options):
    defaults = {
        "params": {name: off * value for name, value in DUFFING.items()},
        "x0": [0.5 * off, -0.2 * off],
        "substeps": 1,
    }
    return build("duffing", **defaults | options)


def logistic_data(r, x0, steps):
    y = [x0]
    for _ in range(steps):
        y.append(r * y[-1] * (1 - y[-1]))
    return gf.Data(y=y)


def regression(params):
    """y = w·u with orthonormal inputs and w = (3, -0.2, 0.3, -0.4), so that penalties have
    textbook solutions. `params` divides w among names."""
    rng = np.random.default_rng(0)
    u = np.linalg.qr(rng.normal(size=(40, 4)))[0]
    model = gf.Model(
        lambda x, u, p: x,
        output=lambda x, u, p: np.hstack([p[name] for name in params]) @ u,
        params=params,
        x0=gf.Param([0], fixed=True),
    )
    return model, gf.Data(y=u @ [3.0, -0.2, 0.3, -0.4], u=u)


PENDULUM_NOISE = 0.02


def _swing_and_drag(x, u, p):
    return [0, p.k * (x[0] - np.sin(x[0])) - 0.3 * x[1] * abs(x[1])]


def pendulum_model(residual=None, **options):
    """A pendulum taken for a linear spring, of which the angle is measured."""
    given = {"params": {"k": 1.5, "c": 0.3}, "x0": [0.0, 0.0], "substeps": 1} | options
    return gf.Model.from_ode(
        lambda x, u, p: [x[1], u[0] - p.k * x[0] - p.c * x[1]],
        output=lambda x, u, p: x[0],
        residual=residual,
        **given,
    )


def pendulum_data(rows, seed=0, missing=_swing_and_drag):
    rng = np.random.default_rng(seed)
    u = np.repeat(rng.uniform(-1, 1, rows // 5), 5)
    y = pendulum_model(missing).simulate(gf.Data(u=u, dt=0.3)).y
    return gf.Data(y=y + rng.normal(0, PENDULUM_NOISE, y.shape), u=u, dt=0.3)
