"""`diagnose`, exploding gradients, and what a failed fit says."""

import math

import mpmath
import numpy as np
import pytest

import greyfit as gf
from greyfit.optimizers import GradientDescent
from models import build, duffing_data, duffing_model, logistic, logistic_data
from reference import assert_close

DATA = logistic_data(3.5, 0.3, 10_000)


def logistic_problem(r, data=DATA, make=gf.Model, **options):
    return gf.Problem(make(logistic, params={"r": r}, x0=[0.3], **options), data)


@pytest.fixture(scope="module")
def chaotic_truth():
    """The recursion over the engine's own trajectory at r = 3.95, in arbitrary precision."""
    x = build("logistic", params={"r": 3.95}, x0=[0.3]).simulate(DATA).x[:, 0]
    with mpmath.workdps(40):
        sensitivity = gradient = bibo = mpmath.mpf(0)
        curves = []
        for state, measured in zip(map(mpmath.mpf, x), DATA.y[:, 0], strict=True):
            increment = 2 * (state - measured) * sensitivity
            gradient, bibo = gradient + increment, bibo + abs(increment)
            curves.append([float(mpmath.log10(abs(gradient))), float(mpmath.log10(bibo))])
            sensitivity = 3.95 * (1 - 2 * state) * sensitivity + state * (1 - state)
    return (
        np.array(curves),
        int(mpmath.sign(gradient)),
        np.log(np.abs(3.95 * (1 - 2 * x[:-1]))).mean(),
    )


def test_a_gradient_of_ten_to_the_2500(backend, chaotic_truth):
    curves, sign, lyapunov = chaotic_truth
    problem = logistic_problem(3.95)
    found = gf.diagnose(problem)
    assert 2400 < found.log10_grad_norm[-1] < 2600
    np.testing.assert_allclose(found.log10_grad_norm, curves[:, 0], atol=1e-7)
    np.testing.assert_allclose(found.log10_bibo_sum, curves[:, 1], atol=1e-7)
    assert found.lyapunov == pytest.approx(lyapunov, rel=1e-10)
    assert found.escape_step is None
    assert 15 < found.safe_horizon < 60
    assert np.sign(found.direction[0]) == sign
    assert "explodes" in str(found)
    for mode in ("forward", "adjoint"):
        assert problem.value_and_grad(problem.start, mode)[1][0] == sign * np.inf
        gradients = problem.value_and_grad([[3.5, 0.3], problem.start], mode)[1]
        assert np.isfinite(gradients[0]).all()
        assert gradients[1, 0] == sign * np.inf


def test_callbacks_get_the_same_diagnosis(chaotic_truth):
    def jacobians(x, u, p):
        return p.r * (1 - 2 * x), x * (1 - x)

    problem = logistic_problem(3.95, make=gf.Model.from_callbacks, jacobians=jacobians)
    np.testing.assert_allclose(
        gf.diagnose(problem).log10_grad_norm, chaotic_truth[0][:, 0], atol=1e-7
    )
    assert problem.value_and_grad(problem.start)[1][0] == chaotic_truth[1] * np.inf


def test_an_escape_is_located():
    x, step = 0.3, 0
    while math.isfinite(x):
        x, step = 4.2 * x * (1 - x), step + 1
    found = gf.diagnose(logistic_problem(4.2, [gf.Data(y=[0.3, 0.8]), DATA]))
    assert (found.record, found.escape_step, found.escape_state) == (1, step, "x[0]")
    assert found.safe_horizon < step
    assert "models.py" in str(found)
    assert not np.isnan(found.log10_grad_norm).any()


def test_a_calm_run():
    problem = gf.Problem(duffing_model(1.1), duffing_data(200))
    found, gradient = gf.diagnose(problem), problem.value_and_grad(problem.start)[1]
    assert found.log10_grad_norm[-1] == pytest.approx(np.log10(np.linalg.norm(gradient[:4])))
    assert_close(found.direction, gradient / np.linalg.norm(gradient))
    assert (found.escape_step, found.safe_horizon) == (None, 199)
    assert found.lyapunov < 0


def test_growth_comes_from_the_product_and_not_from_eigenvalues():
    # Each Jacobian has only zero eigenvalues, yet two in a row multiply by four.
    def step(x, u, p):
        return [p.a * u[0] * x[1], p.a * (1 - u[0]) * x[0]]

    data = gf.Data(y=np.zeros((101, 2)), u=np.arange(101) % 2)
    found = gf.diagnose(gf.Problem(gf.Model(step, params={"a": 2.0}, x0=[1, 1]), data))
    assert found.lyapunov == pytest.approx(np.log(2))


def test_an_unobserved_explosion_leaves_the_gradient_exact():
    model = gf.Model(
        lambda x, u, p: [0.5 * x[0] + p.r, p.r * x[1] * (1 - x[1])],
        output=lambda x, u, p: x[0],
        params={"r": 3.95},
        x0=[7.9, 0.3],
    )
    problem = gf.Problem(model, gf.Data(y=np.zeros(5000)))
    expected = 2 * 7.9 * 2 * (5000 - 2)
    assert problem.value_and_grad(problem.start)[1][0] == pytest.approx(expected)
    assert 10 ** gf.diagnose(problem).log10_grad_norm[-1] == pytest.approx(expected)


def draining(x, u, p):
    inflow = 0 * np.log(x[0] - 9) if x[0] > 9 else 0
    return [inflow - p.k * np.sqrt(x[0])]


def test_a_failed_fit_names_the_record_step_state_and_line():
    model = gf.Model.from_ode(
        draining, params={"k": 1.0}, x0={"level": gf.Param(1.0, fixed=True)}, substeps=1
    )
    message = gf.fit(model, gf.Data(y=np.ones(30), dt=0.3), max_iter=0).message
    for words in (
        "step 7 of record 0",
        "state level",
        "test_stability.py",
        "inflow - p.k * np.sqrt(x[0])",
        "sqrt(-",
    ):
        assert words in message


def test_a_derivative_that_does_not_exist_is_located():
    model = gf.Model(lambda x, u, p: [x[0] ** p.n - 1], params={"n": 2.0}, x0=[0.5])
    result = gf.fit(model, gf.Data(y=np.zeros(5)), max_iter=0)
    assert not result.success
    assert "step 1" in result.message
    assert "(-0.75) ** 2 has no finite derivative" in result.message


def test_a_switching_time_is_reported():
    def rhs(x, u, p, t):
        return [(p.gain if t > p.onset else 0) - x[0], p.unseen]

    model = gf.Model.from_ode(
        rhs,
        output=lambda x, u, p: x[0],
        params={"gain": 1, "onset": 2, "unseen": 1},
        x0=[0, gf.Param(0, fixed=True)],
        substeps=2,
    )
    data = gf.Data(y=np.linspace(0, 1, 30), dt=0.2)
    assert gf.diagnose(gf.Problem(model, data)).zero_gradient == ("onset", "unseen")
    result = gf.fit(model, data)
    assert "onset acts only through a jump" in result.message
    assert "unseen has no effect" in result.message


def test_truncated_and_clipped_gradients_are_marked_inexact():
    data, model = (
        logistic_data(2.8, 0.3, 30),
        build("logistic", params={"r": 2.6}, x0=gf.Param([0.3], fixed=True)),
    )
    x = model.simulate(data).x[:, 0]
    one_step = 2 * (x - data.y[:, 0])[1:] @ (x * (1 - x))[:-1]
    for options, gradient in (({"truncate": 1}, one_step), ({"clip": 0.1}, -0.1)):
        result = gf.fit(
            model, data, optimizer=GradientDescent(0.01, scaled=False, **options), max_iter=1
        )
        assert result.history[1].v[0] == pytest.approx(2.6 - 0.01 * gradient)
        assert "inexact" in str(result)
