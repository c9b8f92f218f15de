"""A run that cannot go on ends soon, and says when, where and whose fault it is."""

import re

import numpy as np
import pytest

import greyfit as gf
from models import build, step_counts


def complaint(model, t):
    """The warning of a simulation, the time that it names, and the states."""
    with pytest.warns(RuntimeWarning) as caught:
        x = model.simulate(gf.Data(t=t)).x
    (message,) = (str(warning.message) for warning in caught)
    return message, float(re.search(r"t = ([-+.e\d]*\d)", message)[1]), x


@pytest.mark.parametrize("method", ["auto", "rk4", "rosenbrock"])
def test_a_true_blow_up_is_the_models_own(backend, method):
    model = build("blow-up", params={"a": 0.4}, x0={"mass": 1.0}, method=method)
    message, time, x = complaint(model, [0, 1, 2, 3, 4])
    assert "model's own doing" in message
    assert "state mass" in message
    assert time == pytest.approx(2.5, abs=1e-4)
    assert x[:3, 0] == pytest.approx([1, 1 / 0.6, 5], rel=1e-4)
    assert np.isnan(x[3:]).all()


def test_an_overflow_is_a_blow_up():
    message, time, _ = complaint(build("decay", params={"k": -1.0}), [0, 500, 1000])
    assert "blows up" in message
    assert time == pytest.approx(709, abs=3)


def test_a_blow_up_of_fixed_steps_is_the_integrators_own():
    model = gf.Model.from_ode(lambda x, u, p: 1 - x**2, params={}, x0=[0.0], substeps=1)
    message, _, _ = complaint(model, 10 * np.arange(8))
    assert "integrator's own (rk4, 1 substep" in message
    # Where the true solution ends too, fixed steps are not to blame.
    assert not np.isfinite(build("blow-up", substeps=1).simulate(gf.Data(t=np.arange(30))).x[-1])


def test_a_rate_that_stops_being_finite_names_the_operation():
    model = gf.Model.from_ode(lambda x, u, p: [-1, np.log(x[0])], params={}, x0=[1.5, 1])
    message, time, _ = complaint(model, [0, 1, 2])
    assert "log(" in message
    assert time == pytest.approx(1.5, abs=1e-4)


def too_fast(w):
    return build("rotation", params={"w": w}, x0=gf.Param([1, 0], fixed=True))


def test_the_steps_are_bounded():
    message, time, _ = complaint(too_fast(1e9), [0, 1])
    assert "cannot meet its tolerance" in message
    assert "used up its steps" in message
    assert 0 < time < 0.01


def test_a_pole_is_given_up_soon():
    model = gf.Model.from_ode(lambda x, u, p: 1 / (2 - x), params={}, x0=[0.0])
    message, time, _ = complaint(model, [0, 5])
    assert "singularity" in message
    assert time == pytest.approx(2, abs=1e-3)
    assert sum(step_counts(model, gf.Data(t=[0, 5]))) < 20_000


def test_endless_switching_is_bounded():
    def twisting(x, u, p):
        return [x[1], -2 * np.sign(x[0]) - np.sign(x[1])]

    message, _, _ = complaint(gf.Model.from_ode(twisting, params={}, x0=[1, 0]), [0, 10])
    assert "cannot meet its tolerance" in message


def test_a_named_explicit_method_points_to_the_stiff_one():
    model = gf.Model.from_ode(
        lambda x, u, p, t: 1e9 * (np.cos(t) - x), params={}, x0=[1.0], method="rk4"
    )
    assert "The model is stiff" in complaint(model, [0, 1])[0]


def test_a_problem_a_sweep_and_a_fit_all_say_so():
    problem = gf.Problem(too_fast(1e9), gf.Data(y=np.ones((2, 2)), t=[0, 1]))
    for call in (
        lambda: problem.value(problem.start),
        lambda: problem.value([[1.0], [1e9]])[1],
        lambda: problem.value_and_grad(problem.start)[0],
        lambda: problem.residuals(problem.start)[-1],
        lambda: gf.sweep(problem, {"w": [1.0, 1e9]}).cost[1],
    ):
        with pytest.warns(RuntimeWarning, match="cannot meet its tolerance beyond t = "):
            assert not np.isfinite(call())
    assert "cannot meet its tolerance" in str(gf.diagnose(problem))
    result = gf.fit(too_fast(1e9), gf.Data(y=np.ones((2, 2)), t=[0, 1]))
    assert not result.success
    assert "cannot meet its tolerance" in result.message


def test_a_member_that_blows_up_leaves_the_others_alone(backend):
    a, t = np.array([0.1, 0.6, 0.2]), np.arange(4.0)
    with pytest.warns(RuntimeWarning, match="1 of the 3 members.*member 1.*blows up"):
        x = build("blow-up").simulate(gf.Data(t=t), params={"a": a}).x[..., 0]
    exact = 1 / (1 - a[[0, 2], None] * t)
    np.testing.assert_allclose(x[[0, 2]], exact, rtol=1e-5)
    # The cost of a true blow-up is infinite without a warning, as in discrete time.
    problem = gf.Problem(build("blow-up"), gf.Data(y=np.ones(4), t=t))
    costs, gradients = problem.value_and_grad(np.column_stack([a, np.ones(3)]))
    assert np.isfinite(costs).tolist() == np.isfinite(gradients[:, 0]).tolist() == [1, 0, 1]
