"""Fixed steps and holds, against closed forms and plain loops."""

import numpy as np
import pytest

import greyfit as gf
from models import DT, DUFFING, build, duffing, duffing_data, duffing_model
from reference import assert_close, assert_gradients, errors_of, rk4

EVEN = np.linspace(1.0, 3.0, 9)
UNEVEN = np.array([1.0, 1.1, 1.5, 1.6, 2.2, 2.3, 2.35, 2.8, 3.0])


def decay(rate=1.0, **options):
    return build("decay", params={"k": rate}, **options)


@pytest.mark.parametrize("t", [EVEN, UNEVEN])
def test_euler_and_rk4_are_their_textbook_polynomials(t):
    z = -np.diff(t) / 3
    for method, factor in (("euler", 1 + z), ("rk4", 1 + z + z**2 / 2 + z**3 / 6 + z**4 / 24)):
        x = decay(method=method, substeps=3).simulate(gf.Data(t=t)).x[1:, 0]
        assert_close(x, np.cumprod(factor**3), 1e-14)


def test_a_number_of_substeps_means_rk4_unless_a_method_is_named():
    data = gf.Data(t=UNEVEN)
    runs = [decay(substeps=2, **named).simulate(data).x for named in ({}, {"method": "rk4"})]
    np.testing.assert_array_equal(*runs)


def test_many_substeps_are_the_same_steps_in_a_loop(backend):
    data = duffing_data(6, 0.1)
    problem = gf.Problem(duffing_model(1.1, substeps=150), data)
    errors = errors_of(rk4(duffing, DT, 150), DUFFING, data.u, data.y)
    assert_gradients(problem, problem.start, errors)


def test_the_most_substeps_of_a_large_model_compile():
    # Written out, they would take a hundred million operations.
    model = decay(x0=np.ones(50), substeps=100_000)
    assert_close(model.simulate(gf.Data(t=[0, 1])).x[1], np.full(50, np.exp(-1)), 1e-11)


@pytest.mark.parametrize("substeps", [2, "auto"])
@pytest.mark.parametrize("rows", [2, 3, 4, 5, 9])
@pytest.mark.parametrize("t", [EVEN, UNEVEN])
@pytest.mark.parametrize(("hold", "degree"), [("linear", 1), ("cubic", 3)])
def test_a_hold_reproduces_polynomials_up_to_both_ends(backend, t, hold, degree, rows, substeps):
    t = t[:rows]
    u = np.polynomial.Polynomial([0.3, -1.0, 0.7, 0.4][: min(degree + 1, rows)])
    model = gf.Model.from_ode(
        lambda x, u, p, t: [u[1], t], params={}, x0=[0, 0], hold=hold, substeps=substeps
    )
    x = model.simulate(gf.Data(u=np.column_stack([t, u(t)]), t=t)).x
    assert_close(x, np.column_stack([u.integ(lbnd=t[0])(t), (t**2 - t[0] ** 2) / 2]), 1e-13)


def test_the_cubic_hold_is_centred():
    u = np.random.default_rng(0).normal(size=12)
    model = gf.Model.from_ode(lambda x, u, p: u, params={}, x0=[0], hold="cubic", substeps=1)
    steps = np.diff(model.simulate(gf.Data(u=u, dt=1)).x[:, 0])
    assert_close(steps[1:-1], np.convolve(u, [-1, 13, 13, -1], "valid") / 24, 1e-13)


def test_the_zero_hold_keeps_each_sample_until_the_next():
    u = np.random.default_rng(0).normal(size=9)
    model = gf.Model.from_ode(lambda x, u, p: u, params={}, x0=[0])
    assert_close(
        np.diff(model.simulate(gf.Data(u=u, t=UNEVEN)).x[:, 0]), u[:-1] * np.diff(UNEVEN), 1e-13
    )
