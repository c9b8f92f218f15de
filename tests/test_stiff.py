"""The Rosenbrock methods, their linear algebra, and the choice of them."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.linalg import expm

import greyfit as gf
from benches.hard import problems as hard
from models import ROBERTSON as RATES
from models import build, robertson, step_counts
from reference import assert_close, namespace


def kinetics(factors=1.0, **options):
    rates = {"k": gf.Param(RATES * factors, log=True)}
    return build("robertson", params=rates, x0=gf.Param([1, 0, 0], fixed=True), **options)


def samples(first):
    t = np.append(0, np.geomspace(first, 1e5, 40))
    p = namespace({"k": RATES})
    y = solve_ivp(
        lambda _, y: robertson(y, None, p), (0, 1e5), [1, 0, 0], "Radau", t, rtol=1e-10, atol=1e-14
    ).y
    return gf.Data(y=y.T, t=t)


@pytest.mark.parametrize("first", [1e-5, 0.4])
@pytest.mark.parametrize("weights", [None, "auto"])
@pytest.mark.parametrize("method", ["auto", "rosenbrock"])
def test_robertsons_rates_are_recovered(first, weights, method):
    result = gf.fit(kinetics([3, 0.3, 2], method=method), samples(first), weights=weights)
    assert result.success, result.message
    assert result.params["k"] == pytest.approx(RATES, rel=1e-3)


def test_fixed_explicit_steps_name_the_stiff_method():
    result = gf.fit(kinetics(substeps=4), samples(1e-5))
    assert not result.success
    assert "stiff" in result.message
    assert 'method="rosenbrock"' in result.message


def test_it_is_l_stable():
    model = build("decay", params={"k": 1e12}, method="rosenbrock", substeps=1)
    assert abs(model.simulate(gf.Data(t=[0, 1])).x[1, 0]) < 1e-10


def forced_model(**options):
    return build("time-varying", **options)


@pytest.mark.parametrize("hold", ["zero", "linear", "cubic"])
def test_it_is_of_third_order_with_inputs_and_time(hold):
    t = np.array([0, 0.3, 0.5, 1.0, 1.2, 1.6])
    data = gf.Data(u=np.sin(3 * t), t=t)
    exact = forced_model(hold=hold, substeps=200).simulate(data).x
    errors = [
        np.abs(
            forced_model(hold=hold, method="rosenbrock", substeps=n).simulate(data).x - exact
        ).max()
        for n in (16, 32)
    ]
    assert np.log2(errors[0] / errors[1]) == pytest.approx(3, abs=0.2)


def test_its_gradient_is_that_of_the_discrete_scheme(backend):
    data = gf.Data(y=np.ones((8, 2)), u=np.cos(np.arange(8.0)), dt=0.5)
    problem = gf.Problem(forced_model(hold="linear", method="rosenbrock", substeps=2), data)
    v = problem.start
    slopes = [(problem.value(v + 1e-6 * e) - problem.value(v - 1e-6 * e)) / 2e-6 for e in np.eye(4)]
    for mode in ("forward", "adjoint"):
        assert_close(problem.value_and_grad(v, mode)[1], slopes, 1e-8)


@pytest.mark.parametrize("hold", ["zero", "linear"])
def test_under_error_control_it_is_of_fourth_order(hold):
    # So loose a tolerance leaves one step for each row.
    model, errors = forced_model(hold=hold, method="rosenbrock", rtol=0.1, atol=0.1), []
    for rows in (33, 65):
        t = np.linspace(0, 1.6, rows)
        data = gf.Data(u=np.sin(3 * t), t=t)
        exact = forced_model(hold=hold, substeps=50).simulate(data).x
        errors.append(np.abs(model.simulate(data).x - exact).max())
    assert np.log2(errors[0] / errors[1]) == pytest.approx(4, abs=0.2)


def test_the_method_follows_the_parameters_and_the_time():
    def counts(rate, t=(0, 1, 2, 3)):
        rhs = lambda x, u, p, t: rate(t) * (np.cos(t) - x)  # noqa: E731
        return step_counts(gf.Model.from_ode(rhs, params={}, x0=[1.0]), gf.Data(t=t))

    assert counts(lambda t: 2).stiff == 0
    assert counts(lambda t: 1e8).explicit == 0
    for passing in (counts(lambda t: 10 ** (3 * t)), counts(lambda t: 10 ** (9 - 3 * t), range(9))):
        assert min(passing.stiff, passing.explicit) > 0
        assert sum(passing) < 1000


@pytest.mark.parametrize("name", [name for name in hard.PROBLEMS if "200" not in name])
def test_the_hard_problems_are_right_by_default(name):
    problem = hard.PROBLEMS[name]
    model = gf.Model.from_ode(
        lambda x, u, p: problem.rates(x, p.k), params={"k": problem.truth}, x0=problem.x0
    )
    exact = hard.solution(problem, problem.truth)
    errors = np.abs(model.simulate(gf.Data(t=problem.t)).x - exact) / np.abs(exact).max(axis=0)
    assert errors.max() < 1e-4


@pytest.mark.parametrize("options", [{"substeps": 1}, {}])
@pytest.mark.parametrize("offset", [0, 1e-15, 1e-9])
def test_a_vanishing_pivot_does_no_harm(backend, options, offset):
    # A stable system, whose first diagonal entry is 1 / γh for a step over the whole interval.
    first = (2 if options else 4) + offset
    matrix = np.array([[first, -30], [30, -50]])
    model = gf.Model.from_ode(
        lambda x, u, p: p.a @ x, params={"a": matrix}, x0=[1, 1], method="rosenbrock", **options
    )
    problem = gf.Problem(model, gf.Data(y=np.zeros((2, 2)), t=[0, 1]))
    found = problem.residuals(problem.start)[2:]
    if options:
        # The step itself is a smooth function of the matrix.
        moves = np.outer([-0.01, 0.01], np.eye(6)[0])
        assert_close(found, problem.residuals(problem.start + moves)[:, 2:].mean(axis=0), 1e-4)
    else:
        assert found == pytest.approx(expm(matrix).sum(axis=1), abs=1e-9)
    assert np.isfinite(problem.value_and_grad(problem.start)[1]).all()


def test_a_sparse_jacobian_stays_sparse():
    # An arrow: eliminated in its given order, it would fill, and pass the limit of operations.
    def hub(x, u, p):
        return [1e6 * (np.mean(x[1:]) - x[0]), *(1e5 * (x[0] - x[1:]) - x[1:])]

    model = gf.Model.from_ode(hub, params={}, x0=np.ones(400), method="rosenbrock")
    assert_close(model.simulate(gf.Data(t=[0, 1])).x[1], np.full(400, np.exp(-1 / 1.1)), 1e-5)


def test_a_fit_tightens_the_tolerance_where_the_derivatives_need_it():
    problem = hard.PROBLEMS["Van der Pol"]
    y, deviations = hard.measurements(problem)

    def fitted(**options):
        model = gf.Model.from_ode(
            lambda x, u, p: problem.rates(x, [p.mu, p.width, 1]),
            params={"mu": 1000, "width": 1},
            x0=gf.Param(problem.x0, fixed=True),
            **options,
        )
        return gf.fit(model, gf.Data(y=y, t=problem.t), weights=deviations**-2)

    result, exact = fitted(), fitted(rtol=1e-11)
    assert result.success, result.message
    assert "tighter tolerance" in result.message
    assert dict(result.stderr) == pytest.approx(dict(exact.stderr), rel=0.02)
