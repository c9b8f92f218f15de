"""Fits reach known optima, whatever the optimizer or the units, and stop for stated reasons."""

import numpy as np
import pytest
from scipy.optimize import least_squares, minimize

import greyfit as gf
from greyfit.optimizers import Adam, FirstOrder, GradientDescent
from models import (
    DT,
    DUFFING,
    build,
    duffing,
    duffing_data,
    duffing_model,
    first_state,
    logistic_data,
)
from reference import assert_close, errors_of, rk4

TRUTH = list(DUFFING.values())


@pytest.fixture(scope="module")
def noisy():
    """A record, and SciPy's optimum of the same cost over a plain loop."""
    data = duffing_data(120, noise=0.02)
    errors = errors_of(rk4(duffing, DT), DUFFING, data.u, data.y)
    return data, least_squares(errors, [*TRUTH, 0.5, -0.2], jac="cs", xtol=1e-14, ftol=1e-14)


@pytest.mark.parametrize(
    ("optimizer", "tolerance"),
    [(None, 1e-7), ("lbfgs", 1e-5), ("gd", 1e-4), ("nesterov", 1e-4), ("adam", 1e-3)],
)
def test_each_optimizer_finds_scipys_optimum(noisy, optimizer, tolerance):
    data, best = noisy
    result = gf.fit(duffing_model(1.3), data, optimizer=optimizer)
    assert result.success, result.message
    assert_close([*result.params.values(), *result.x0[0]], best.x, tolerance)
    assert result.cost == pytest.approx(2 * best.cost, rel=tolerance)
    assert result.cost == min(entry.cost for entry in result.history)


def test_a_problem_drives_scipy(noisy):
    data, best = noisy
    problem = gf.Problem(duffing_model(1.3), data)
    assert_close(
        minimize(problem.value_and_grad, problem.start, jac=True, bounds=problem.bounds).x,
        best.x,
        1e-3,
    )
    assert_close(
        least_squares(problem.residuals, problem.start, problem.jacobian, problem.bounds).x,
        best.x,
        1e-6,
    )


@pytest.mark.parametrize("optimizer", ["lm", "lbfgs", "nesterov", "adam"])
def test_units_do_not_matter(noisy, optimizer):
    data, _ = noisy
    metre, second = 1e-6, 1e-3  # the scaled model's units, in SI
    factors = {
        "k": second**-2,
        "c": 1 / second,
        "k3": (metre * second) ** -2,
        "b": metre / second**2,
    }
    si = duffing_model(
        params={name: 1.2 * value * factors[name] for name, value in DUFFING.items()},
        x0=[0.6 * metre, 0.0],
        output=first_state,
    )
    scaled = duffing_model(1.2, x0=[0.6, 0.0], output=first_state)
    a = gf.fit(si, gf.Data(y=metre * data.y[:, 0], u=data.u, dt=DT * second), optimizer=optimizer)
    b = gf.fit(scaled, gf.Data(y=data.y[:, 0], u=data.u, dt=DT), optimizer=optimizer)
    assert a.success
    assert b.success
    tolerance = 1e-9 if optimizer == "lm" else 2e-3
    assert_close(
        [a.params[name] / factors[name] for name in DUFFING], list(b.params.values()), tolerance
    )


@pytest.mark.parametrize("optimizer", ["lm", "lbfgs", "gd", "adam"])
def test_bounds_hold_and_can_be_reached(noisy, optimizer):
    data, _ = noisy
    params = DUFFING | {"c": gf.Param(0.5, min=0.3), "k3": gf.Param(0.1, max=0.6, log=True)}
    result = gf.fit(duffing_model(params=params), data, optimizer=optimizer)
    errors = errors_of(rk4(duffing, DT), DUFFING, data.u, data.y)
    bounds = ([-9, 0.3, 0, -9, -9, -9], [9, 9, 0.6, 9, 9, 9])
    best = least_squares(errors, [1.3, 0.4, 0.5, 0.9, 0.5, -0.2], bounds=bounds, ftol=1e-13)
    assert result.success, result.message
    assert result.cost == pytest.approx(2 * best.cost, rel=1e-4)
    assert all(entry.v[1] >= 0.3 and 0 < entry.v[2] <= 0.6 for entry in result.history)


def test_a_log_parameter_crosses_orders_of_magnitude():
    t = np.geomspace(1, 1e4, 30)
    model = build("decay", params={"k": gf.Param(1e-8, log=True)})
    assert gf.fit(model, gf.Data(y=np.exp(-1e-3 * t), t=t)).params["k"] == pytest.approx(
        1e-3, rel=1e-6
    )


@pytest.mark.parametrize("optimizer", ["lm", "lbfgs", GradientDescent(), Adam(3.0)])
def test_a_trial_that_diverges_is_rejected(optimizer):
    # x' = a x² blows up within the record for any a above 0.1, and the truth is close to that.
    t = np.linspace(0, 10, 101)
    model = build("blow-up", params={"a": 0.01}, x0=gf.Param([1], fixed=True), substeps=4)
    result = gf.fit(model, gf.Data(y=1 / (1 - 0.095 * t), t=t), optimizer=optimizer)
    assert result.success, result.message
    assert result.params["a"] == pytest.approx(0.095, rel=1e-4)


def test_algorithm_one_as_printed():
    model = build("logistic", params={"r": 2.9}, x0=[0.35])
    data = logistic_data(2.5, 0.3, 20)
    problem = gf.Problem(model, data)
    v, path = problem.start, []
    while problem.value(v) >= 1e-6:
        path.append(v := v - 0.1 * problem.value_and_grad(v)[1])
    for optimizer in (
        GradientDescent(0.1, cost_tol=1e-6, scaled=False),
        FirstOrder(lambda v, g: v - 0.1 * g, cost_tol=1e-6),
    ):
        result = gf.fit(model, data, optimizer=optimizer)
        assert result.success
        assert "cost_tol" in result.message
        assert_close([entry.v for entry in result.history[1:]], path, 1e-12)
    result = gf.fit(model, data, optimizer=GradientDescent(0.1, grad_tol=1e-3, scaled=False))
    assert "grad_tol" in result.message
    assert result.history[-1].log10_grad_norm < -3 <= result.history[-2].log10_grad_norm


def test_an_update_that_goes_nowhere_is_no_success(noisy):
    result = gf.fit(duffing_model(1.3), noisy[0], optimizer=lambda v, gradient: v)
    assert not result.success
    assert "Stalled" in result.message


@pytest.mark.parametrize(
    "loss", [gf.losses.Huber(0.02), gf.losses.Cauchy(0.02), lambda e: np.sqrt(e**2 + 1e-4)]
)
def test_robust_losses_ignore_outliers(loss):
    clean = duffing_data(300, noise=0.005)
    y = clean.y.copy()
    y[::10] += 3
    data = gf.Data(y=y, u=clean.u, dt=DT)
    assert (
        np.abs(np.array(list(gf.fit(duffing_model(1.1), data).params.values())) - TRUTH).max()
        > 0.03
    )
    result = gf.fit(duffing_model(1.1), data, loss=loss)
    assert result.success
    assert_close(list(result.params.values()), TRUTH, 0.005)


def test_several_records_each_get_their_initial_state():
    starts = [(0.5, -0.2), (-1.0, 0.4)]
    records = [duffing_data(100 + 20 * i, seed=i, x0=x0) for i, x0 in enumerate(starts)]
    result = gf.fit(duffing_model(1.1), records)
    assert_close(result.x0, starts, 1e-9)
    assert max(trajectory.rmse.max() for trajectory in result.simulate(records)) < 1e-9
    assert result.simulate(duffing_data(120, seed=1, x0=starts[1])).rmse.max() < 1e-9


def test_warmup_estimates_hidden_states_and_is_not_scored():
    test = duffing_data(80, seed=3, x0=(-0.7, 0.9))
    y = test.y[:, 0].copy()
    y[10:] += 0.5
    trajectory = duffing_model(output=first_state).simulate(
        gf.Data(y=y, u=test.u, dt=DT), warmup=10
    )
    assert_close(trajectory.x, test.y, 1e-8)
    assert trajectory.rmse == pytest.approx([0.5])


@pytest.mark.parametrize(
    ("limit", "words", "entries"),
    [
        ({"max_iter": 2}, "max_iter=2", 3),
        ({"max_time": 0}, "max_time", 1),
        ({"callback": lambda it: it.iteration == 1}, "callback", 2),
    ],
)
@pytest.mark.parametrize("optimizer", ["lm", "lbfgs", "adam"])
def test_limits_keep_the_best_point(noisy, optimizer, limit, words, entries):
    result = gf.fit(duffing_model(1.3), noisy[0], optimizer=optimizer, **limit)
    assert not result.success
    assert words in result.message
    assert len(result.history) == entries
    problem = gf.Problem(result.model, noisy[0])
    assert problem.value(problem.start) == result.cost


@pytest.mark.parametrize("optimizer", ["lm", "lbfgs", "adam"])
def test_no_success_on_an_infinite_cost(optimizer):
    model = gf.Model(lambda x, u, p: [np.log(-(p.a**2) - 1) + x[0]], params={"a": 1.0}, x0=[0.0])
    result = gf.fit(model, gf.Data(y=np.zeros(5)), optimizer=optimizer)
    assert not result.success
    assert result.cost == np.inf


def test_the_report(noisy):
    params = DUFFING | {"c": gf.Param(0.5, min=0.3), "b": gf.Param(0.9, fixed=True)}
    result = gf.fit(duffing_model(params=params, x0={"angle": 0.4, "rate": 0.0}), noisy[0])
    rows = {line.split()[0]: line for line in str(result).splitlines() if line}
    assert f"{result.params['k']:.3g}"[:3] in rows["k"]
    assert "lower bound" in rows["c"]
    assert "fixed" in rows["b"]
    assert "x0.rate" in rows


@pytest.mark.parametrize("starts", [1, 3])
def test_an_interrupt_keeps_the_best_point_of_running_searches(starts):
    costs = []

    def interrupt(entry):
        costs.append(entry.cost)
        if entry.iteration == 3:
            raise KeyboardInterrupt

    model = build("geometric", params={"a": gf.Param(0.5, min=0, max=1)})
    data = gf.Data(y=2 * 0.9 ** np.arange(30))
    with pytest.raises(KeyboardInterrupt) as caught:
        gf.fit(model, data, starts=starts, callback=interrupt)
    assert caught.value.result.cost == min(costs) < max(costs)


@pytest.mark.parametrize(("gain", "offset"), [(1, 0), (3, 1), (-0.02, 40)])
def test_a_warm_up_starts_from_what_the_sensor_reads(gain, offset):
    # From the model's own initial state, the run escapes within the first rows.
    x = logistic_data(3.2, 0.85, 8).y
    model = build("logistic", x0=[1e200], output=lambda x, u, p: gain * x + offset)
    assert_close(model.simulate(gf.Data(y=gain * x + offset), warmup=1).x, x, 1e-8)
