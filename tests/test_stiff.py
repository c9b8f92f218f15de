"""The Rosenbrock method, and the advice to use it."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import greyfit as gf
from models import ROBERTSON as RATES
from models import build, robertson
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
def test_robertsons_rates_are_recovered(first, weights):
    result = gf.fit(kinetics([3, 0.3, 2], method="rosenbrock"), samples(first), weights=weights)
    assert result.success, result.message
    assert result.params["k"] == pytest.approx(RATES, rel=1e-3)


@pytest.mark.parametrize("substeps", [4, "auto"])
def test_an_explicit_method_names_the_stiff_one(substeps):
    result = gf.fit(kinetics(substeps=substeps), samples(1e-5))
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
