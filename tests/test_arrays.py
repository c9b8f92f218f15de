"""Models whose arrays stay whole, against plain NumPy and SciPy."""

import pickle

import numpy as np
import pytest
from scipy import sparse
from scipy.integrate import solve_ivp

import greyfit as gf
from array_programs import random_program
from graph_eval import traced
from models import first_state, forcing
from reference import (
    assert_close,
    assert_gradients,
    central_differences,
    errors_of,
    namespace,
    rk4,
    rollout,
    unpack,
)

BAR = {"diffusion": 0.9, "growth": 0.4, "leak": 0.3}


def bar(x, u, p):
    """Diffusion and logistic growth, with an inflow at one end and a leak at the other."""
    padded = np.concatenate([x[:1] + u, x, (1 - p.leak) * x[-1:]])
    return p.diffusion * np.diff(padded, 2) + p.growth * x * (1 - x)


def profile(n):
    return 0.5 + 0.3 * np.sin(np.linspace(0, 7, n))


def flat(params, *rest):
    return np.concatenate([*map(np.ravel, params.values()), *rest])


def check(step, params, x0, rows=5, model=None):
    """With the initial state free."""
    u, y = forcing(rows), np.random.default_rng(0).normal(size=(rows, len(x0)))
    model = model or gf.Model(step, params=params, x0=gf.Param(x0))
    problem = gf.Problem(model, gf.Data(u=u, y=y, dt=0.1))
    assert_gradients(problem, flat(params, x0), errors_of(step, params, u, y))


def check_program(seed):
    n = (25, 31, 64, 65, 70, 83)[seed % 6]
    step, params = random_program(seed, n)
    check(step, params, np.random.default_rng(seed).uniform(-1, 1, n), rows=4)


@pytest.mark.parametrize("seed", range(12))
def test_random_programs(backend, seed):
    check_program(seed)


@pytest.mark.parametrize("n", [26, 71])
def test_a_stencil_under_fixed_steps(backend, n):
    model = gf.Model.from_ode(bar, params=BAR, x0=gf.Param(profile(n)), substeps=2)
    check(rk4(bar, 0.1, 2), BAR, profile(n), model=model)


@pytest.mark.parametrize("rows", [64, 80])
def test_a_matrix_of_parameters(backend, rows):
    """The factors of its gradient queue up. With 64 rows, none are left at the end."""
    rng = np.random.default_rng(1)
    params = {"W": rng.normal(size=(70, 30)) / 6, "gain": 0.7}
    readout = rng.normal(size=(30, 70)) / 8

    def step(x, u, p):
        return 0.5 * x + readout @ np.tanh(p.W @ x + p.gain * u[0])

    u, y, x0 = forcing(rows), rng.normal(size=(rows, 30)), rng.normal(size=30)
    problem = gf.Problem(gf.Model(step, params=params, x0=gf.Param(x0)), gf.Data(u=u, y=y))
    v, errors = flat(params, x0), errors_of(step, params, u, y)
    gradients = [problem.value_and_grad(v)[1], problem.value_and_grad([v, 2 * v, v])[1][2]]
    for direction in rng.normal(size=(3, len(v))):
        slope = (errors(v + 1e-100j * direction) ** 2).sum().imag * 1e100
        assert_close([gradient @ direction for gradient in gradients], [slope, slope])


@pytest.mark.parametrize("shape", [(211, 173, 1), (1, 33_001, 2), (37, 45, 29), (2, 181, 183)])
def test_a_large_product_is_right_on_any_number_of_threads(shape):
    rows, inner, columns = shape
    rng = np.random.default_rng(2)
    params = {"A": rng.normal(size=(rows, inner)) / inner, "B": rng.normal(size=(inner, columns))}

    def step(x, u, p):
        return 0.5 * x + np.tanh(p.A @ (p.B * x[0] + u[0])).sum(axis=0)[-1:] + (p.A @ p.B).mean()

    u, y = forcing(70), rng.normal(size=(70, 1))
    problem = gf.Problem(gf.Model(step, params=params, x0=[0.3]), gf.Data(u=u, y=y))
    v, found = flat(params, [0.3]), []
    for threads in (1, 2, 3):
        gf.set_threads(threads)
        found += [problem.value_and_grad(v)[1], problem.value_and_grad([2 * v, v])[1][1]]
    np.testing.assert_array_equal(found, [found[0]] * len(found))
    direction = rng.normal(size=len(v))
    errors = errors_of(step, params, u, y)(v + 1e-100j * direction)
    assert_close(found[0] @ direction, (errors**2).sum().imag * 1e100)


def test_a_long_record_is_walked_back_in_windows():
    n, u = 600, forcing(1500) ** 2
    y, step = np.ones((len(u), 1)), rk4(bar, 0.1)
    model = gf.Model.from_ode(
        bar, params=BAR, x0=gf.Param(profile(n)), output=first_state, substeps=1
    )
    v, direction = flat(BAR, profile(n)), np.random.default_rng(0).normal(size=n + 3)
    errors = rollout(step, *unpack(BAR, v + 1e-100j * direction), u)[:, :1] - y
    problem = gf.Problem(model, gf.Data(u=u, y=y, dt=0.1))
    gf.set_threads(2)
    cost, gradient = problem.value_and_grad(v, "adjoint")
    assert_close(cost, (errors**2).sum().real)
    assert_close(gradient @ direction, (errors**2).sum().imag * 1e100)
    gf.set_threads(1)
    np.testing.assert_array_equal(problem.value_and_grad(v, "adjoint")[1], gradient)


def solved(rhs, params, x0, times):
    options = {"method": "LSODA", "rtol": 1e-11, "atol": 1e-13, "t_eval": times}
    p, u = namespace(params), np.zeros(1)
    return solve_ivp(lambda t, x: rhs(x, u, p), times[[0, -1]], x0, **options).y.T


def saturating(x, u, p):
    """Each cell crosses the kink at a time of its own."""
    return bar(x, u, p) - np.maximum(x - 0.6, 0) * p.leak


@pytest.mark.parametrize("n", [30, 80])
@pytest.mark.parametrize(
    ("rhs", "diffusion", "method"),
    [(bar, 0.9, "auto"), (bar, 3e3, "auto"), (bar, 50, "rosenbrock"), (saturating, 0.9, "auto")],
)
def test_error_control(backend, n, rhs, diffusion, method):
    params, times = BAR | {"diffusion": diffusion}, np.linspace(0, 2, 5)
    x0 = gf.Param(profile(n), fixed=True)
    model = gf.Model.from_ode(rhs, params=params, x0=x0, method=method, rtol=1e-8)
    data = gf.Data(u=np.zeros((5, 1)), y=np.zeros((5, n)), dt=0.5)
    problem, v = gf.Problem(model, data), flat(params)

    def states(v):
        return solved(rhs, dict(zip(params, v, strict=True)), profile(n), times).ravel()

    jacobian = central_differences(states, v, 1e-4)
    assert_close(problem.residuals(v), states(v), 1e-6)
    assert_close(problem.jacobian(v) * v, jacobian * v, 1e-4)
    for mode in ("forward", "adjoint"):
        found = [problem.value_and_grad(v, mode)[1], problem.value_and_grad([2 * v, v], mode)[1][1]]
        assert_close(found * v, [2 * states(v) @ jacobian * v] * 2, 1e-4)


def test_a_fit_is_saved_and_pickled_with_its_arrays(tmp_path):
    n, u = 90, forcing(60) ** 2
    coupling = sparse.random(n, n, density=0.03, random_state=0, format="csr")

    def rhs(x, u, p):
        return bar(x, u, p) + 0.1 * (coupling @ x)

    options = {"x0": gf.Param(profile(n), fixed=True), "output": lambda x, u, p: x[[0, n // 2, -1]]}
    y = rollout(rk4(rhs, 0.1, 20), namespace(BAR), profile(n), u)[:, [0, n // 2, -1]]
    start = {name: 1.5 * value for name, value in BAR.items()}
    data = gf.Data(u=u, y=y, dt=0.1)
    result = gf.fit(gf.Model.from_ode(rhs, params=start, **options), data)
    assert result.success
    assert_close(flat(result.params), flat(BAR), 1e-4)
    result.save(tmp_path / "bar.gf")
    for copy in (gf.load(tmp_path / "bar.gf"), pickle.loads(pickle.dumps(result))):
        np.testing.assert_array_equal(copy.simulate(data).y, result.simulate(data).y)


def test_a_graph_does_not_grow_with_its_arrays():
    def size(n):
        return len(traced(lambda x: bar(x, x[:1], namespace(BAR)), n).nodes)

    assert size(100) == size(10_000) < 40
