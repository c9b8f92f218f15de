"""The suite that every back end passes: all derivatives against the complex step."""

import numpy as np
import pytest
from scipy.special import erf

import greyfit as gf
from greyfit import _core
from greyfit._base import settings
from models import DT, DUFFING, duffing, duffing_data, duffing_model, forcing
from reference import assert_close, assert_gradients, complex_step, errors_of, rk4, rollout, unpack

pytestmark = pytest.mark.usefixtures("backend")

# Of two arguments between 0.2 and 0.9; with a second form where NumPy has no complex one.
SMOOTH = {
    "arithmetic": lambda a, b: (a + b) * (a - 2) / b - (-a),
    "sqrt": lambda a, b: np.sqrt(a * b),
    "exp": lambda a, b: np.exp(-3 * a) + np.expm1(b) + np.exp2(a),
    "log": lambda a, b: np.log(a) + np.log1p(b) + np.log10(a) + np.log2(b),
    "sin": lambda a, b: np.sin(9 * a) * np.cos(7 * b),
    "tan": lambda a, b: np.tan(a - b) + np.tan(2.5 + a * b),
    "tanh": lambda a, b: np.tanh(4 * a - 3 * b),
    "sinh": lambda a, b: np.sinh(a - b) + np.cosh(3 * b),
    "arcsin": lambda a, b: np.arcsin(a) * np.arccos(b),
    "arctan": lambda a, b: np.arctan(5 * a - b) + np.arctan(a - b),
    "arcsinh": lambda a, b: np.arcsinh(a) + np.arccosh(1 + b) + np.arctanh(a * b),
    "erf": lambda a, b: erf(a + b),
    "pow": lambda a, b: a**b + 2.0**a + (1 + b) ** -1.7 + a**5 + (1 + b) ** -2 + a**1.5,
    "cbrt": (lambda a, b: np.cbrt(a * b), lambda a, b: (a * b) ** (1 / 3)),
    "hypot": (np.hypot, lambda a, b: np.sqrt(a * a + b * b)),
    "arctan2": (np.arctan2, lambda a, b: np.arctan(a / b)),
    "abs": (lambda a, b: abs(-a) * np.copysign(b, -a), lambda a, b: -a * b),
    "min": (lambda a, b: min(a, b + 1) * max(-a, b), lambda a, b: a * b),
    "fmod": (lambda a, b: np.fmod(a + 7, b + 2.5), lambda a, b: a + 7 - 2 * (b + 2.5)),
}


@pytest.mark.parametrize("name", SMOOTH)
def test_each_smooth_primitive(name):
    traced, plain = SMOOTH[name] if isinstance(SMOOTH[name], tuple) else [SMOOTH[name]] * 2

    def step_with(f):
        return lambda x, u, p: [
            0.55 + 0.3 * np.sin(f(x[0], x[1]) + u[0]),
            0.55 + 0.3 * np.cos(f(p.a, x[0]) + f(p.b, p.a)),
        ]

    params, u = {"a": 0.4, "b": 0.7}, forcing(12)
    y = np.random.default_rng(0).uniform(size=(12, 2))
    problem = gf.Problem(
        gf.Model(step_with(traced), params=params, x0=[0.3, 0.6]), gf.Data(y=y, u=u)
    )
    assert_gradients(problem, problem.start, errors_of(step_with(plain), params, u, y))


BOUNDED = (
    lambda a, b: (a + b) / 2,
    lambda a, b: a - 0.5 * b,
    lambda a, b: a * b,
    lambda a, b: -a * b + 0.3,
    lambda a, b: a / (2 + b * b),
    lambda a, b: np.sin(a) * b,
    lambda a, b: np.cos(a + b),
    lambda a, b: np.tanh(a) - b / 3,
    lambda a, b: np.exp(-a * a),
    lambda a, b: np.log(1.5 + np.sin(a)),
    lambda a, b: np.sqrt(1 + a * a) - 1,
    lambda a, b: (1.2 + np.sin(a)) ** np.cos(b) / 5,
    lambda a, b: np.arcsinh(a),
    lambda a, b: np.where(np.real(a) > np.real(b) + 0.1, a / 2, b),
)


def random_step(rng, nx, n_params, size):
    """Wide enough to spill registers, and with states that are copies, constants or inputs."""
    leaves = nx + n_params + 1
    program = [(rng.choice(BOUNDED), *rng.integers(leaves + i, size=2)) for i in range(size)]
    outputs = [
        rng.integers(leaves + size) if rng.random() < 0.3 else -1 - i % size for i in range(nx)
    ]

    def step(x, u, p):
        values = [*x, *p.w, u[0]]
        for operation, a, b in program:
            values.append(operation(values[a], values[b]))
        return [values[index] for index in outputs]

    return step


@pytest.mark.parametrize("seed", range(16))
def test_random_expression_graphs(seed):
    rng = np.random.default_rng(seed)
    nx, n_params, size = rng.integers(1, (6, 6, 40) if seed % 4 else (40, 30, 200))
    step = random_step(rng, nx, n_params, size)
    params, u, y = {"w": rng.uniform(-1, 1, n_params)}, forcing(5, seed), rng.normal(size=(5, nx))
    model = gf.Model(step, params=params, x0=rng.uniform(-1, 1, nx))
    problem = gf.Problem(model, gf.Data(y=y, u=u))
    assert_gradients(problem, problem.start, errors_of(step, params, u, y))


@pytest.mark.parametrize("nx", [2, 9, 40])
def test_states_that_only_change_places(nx):
    def step(x, u, p):
        return [p.a * x[-1] + u[0], *x[:-1]]

    rng = np.random.default_rng(nx)
    u, y = forcing(50), rng.normal(size=(50, nx))
    problem = gf.Problem(
        gf.Model(step, params={"a": 0.9}, x0=rng.normal(size=nx)), gf.Data(y=y, u=u)
    )
    assert_gradients(problem, problem.start, errors_of(step, {"a": 0.9}, u, y))


@pytest.mark.parametrize("rows", [1, 2, 3, 40])
def test_rk4_at_any_length(rows):
    data = duffing_data(rows, noise=0.1)
    problem = gf.Problem(duffing_model(1.1, substeps=3), data)
    assert_gradients(
        problem, problem.start, errors_of(rk4(duffing, DT, 3), DUFFING, data.u, data.y)
    )


def test_records_gaps_weights_and_an_output_with_parameters():
    records = [duffing_data(30, 0.1, seed=1), duffing_data(17, 0.1, seed=2)]
    ys = [record.y.copy() for record in records]
    ys[0][[0, 4, 29], [1, 0, 0]] = ys[1][3] = np.nan
    weights = np.array([4.0, 0.25])

    def output(x, u, p):
        return [p.k * x[0], x[1] + p.b * u[0]]

    params = DUFFING | {"c": gf.Param(0.25, fixed=True)}
    data = [
        gf.Data(y=ys[0], u=records[0].u, dt=DT),
        gf.Data(y=ys[1], u=records[1].u, dt=2 * DT, x0=[gf.Param(0.1, fixed=True), 0.3]),
    ]
    problem = gf.Problem(duffing_model(params=params, output=output), data, weights=weights)
    assert problem.names == ["k", "k3", "b", "x0[0][0]", "x0[0][1]", "x0[1][1]"]

    def errors(v):
        p, _ = unpack(DUFFING, np.insert(v[:3], 1, 0.25))
        parts = []
        for record, dt, x0 in zip(data, (DT, 2 * DT), (v[3:5], [0.1, v[5]]), strict=True):
            states = rollout(rk4(duffing, dt), p, np.array(x0), record.u)
            z = np.array([output(x, u, p) for x, u in zip(states, record.u, strict=True)])
            parts.append((np.sqrt(weights) * (z - record.y))[np.isfinite(record.y)])
        return np.concatenate(parts)

    assert_gradients(problem, problem.start, errors)


def test_time_reaches_a_discrete_step():
    def step(x, u, p, t):
        return [p.a * x[0] + np.sin(p.w * t)]

    params, y = {"a": 0.8, "w": 1.3}, np.linspace(0, 1, 20)[:, None]
    uneven = np.cumsum(np.random.default_rng(0).uniform(0.1, 1, 20))
    for data in (
        gf.Data(y=y, dt=0.3),
        gf.Data(y=y, t=5 + 0.3 * np.arange(20)),
        gf.Data(y=y, t=uneven),
    ):
        problem = gf.Problem(gf.Model(step, params=params, x0=[0.2]), data)
        errors = errors_of(lambda x, t, p: step(x, None, p, t), params, data.t, y)
        assert_gradients(problem, problem.start, errors)


LOSSES = {
    "huber": (
        gf.losses.Huber(0.1),
        lambda e: np.where(abs(e.real) <= 0.1, e * e, 0.2 * e * np.sign(e.real) - 0.01),
    ),
    "cauchy": (gf.losses.Cauchy(0.1), lambda e: 0.01 * np.log(1 + 100 * e * e)),
    "each": [lambda e: np.log(np.cosh(e)) - 3] * 2,
    "joint": [lambda e: (e[0] + e[1]) ** 4] * 2,
    "two arguments": (lambda z, y: np.exp(z - y) + y - z, lambda e: np.exp(e) - e),
}


@pytest.mark.parametrize("name", LOSSES)
def test_losses(name):
    loss, plain = LOSSES[name]
    data = duffing_data(30, noise=0.1)
    problem = gf.Problem(duffing_model(1.1), data, loss=loss)
    errors = errors_of(rk4(duffing, DT), DUFFING, data.u, data.y)

    def cost(v):
        return np.sum([plain(row) for row in errors(v).reshape(-1, 2)])

    for mode in ("forward", "adjoint"):
        value, gradient = problem.value_and_grad(problem.start, mode)
        assert_close(value, cost(problem.start))
        assert_close(gradient, complex_step(cost, problem.start))
    if name != "each":
        residuals = problem.residuals(problem.start)
        assert_close(residuals @ residuals, value)
        assert_close(2 * residuals @ problem.jacobian(problem.start), gradient)


def test_the_adjoint_in_windows_agrees_with_the_forward_recursion():
    # Long enough for a batch's trajectory to pass the memory budget.
    rows = 1_100_000 // (8 if _core.backends()[0] == settings.backend() else 2)
    data = gf.Data(y=np.zeros((rows, 2)), u=forcing(rows), dt=DT)
    model = gf.Model(
        lambda x, u, p, t: [p.a * x[1] * x[1] + u[0] / 9, 0.5 * x[0] * x[0] + t / 1e6],
        params={"a": 0.3},
        x0=[0.1, 0.2],
    )
    problem = gf.Problem(model, data)
    gradients = problem.value_and_grad(problem.start[None], "adjoint")[1]
    assert_close(gradients[0], problem.value_and_grad(problem.start, "forward")[1])
