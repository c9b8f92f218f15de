"""A fit finds the best minimum from far off, and no limit or further start makes it worse."""

import numpy as np
import pytest
from scipy.optimize import least_squares
from scipy.signal import lfilter

import greyfit as gf
import greyfit._core as core
from greyfit._base.errors import OutOfTime
from greyfit._cost.variants import one_step_ahead
from greyfit._model.param import Param
from greyfit._search.allowance import FRUGAL, allowed, allowing
from greyfit._search.horizon import fit_at_horizon
from greyfit._search.ranking import score
from greyfit._search.starts import starting_points
from greyfit._solve.method_choice import default_optimizer
from greyfit._solve.monitor import Limits, Monitor
from greyfit._solve.objective import Coordinates
from greyfit._solve.point import Point
from models import (
    CATALOGUE,
    DT,
    DUFFING,
    LORENZ,
    build,
    duffing_data,
    duffing_model,
    first_state,
    forcing,
    logistic_data,
)
from reference import assert_close


def noisy(y, share=0.02, seed=0):
    return y + share * y.std(axis=0) * np.random.default_rng(seed).normal(size=y.shape)


def record_of(name, t, u=None, **options):
    return gf.Data(y=noisy(build(name, **options).simulate(gf.Data(t=t, u=u)).y), t=t, u=u)


def scipys_cost(model, data):
    problem = gf.Problem(model, data)
    return 2 * least_squares(problem.residuals, problem.start, problem.jacobian, x_scale="jac").cost


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(
    ("name", "t", "u"),
    [
        ("lotka-volterra", np.linspace(0, 40, 60), None),
        ("duffing", DT * np.arange(400), forcing(400)),
        ("pendulum", 0.03 * np.arange(500), None),
    ],
)
def test_a_start_a_hundred_times_off(name, t, u, seed):
    data, rng = record_of(name, t, u), np.random.default_rng(seed)
    start = {
        key: value * 100 ** rng.uniform(-1, 1) for key, value in CATALOGUE[name].params.items()
    }
    result = gf.fit(build(name, params=start), data)
    assert result.success
    assert result.cost == pytest.approx(scipys_cost(build(name), data), rel=1e-4)
    assert result.history[-1].iteration == len(result.history) - 1


def test_chaos_from_all_ones():
    data = record_of("lorenz", 0.01 * np.arange(1500))
    result = gf.fit(build("lorenz", params={"c": np.ones(3)}, x0=np.ones(3)), data)
    assert result.params["c"] == pytest.approx(LORENZ, rel=0.03)
    assert result.warnings == []


def test_a_long_record_is_searched_on_its_head():
    data = record_of("duffing", DT * np.arange(30_000), 0.5 * forcing(30_000), substeps=1)
    result = gf.fit(duffing_model(params=DUFFING | {"k": 90.0, "b": 0.01}), data)
    assert result.params == pytest.approx(DUFFING, rel=0.02)
    assert sum(entry.horizon == 29_999 for entry in result.history) < 40


def test_a_model_that_needs_many_steps_between_its_rows():
    t = np.sort(np.random.default_rng(0).uniform(0, 3000, 25))
    data = record_of("rotation", np.append(0, t), params={"w": 3.0})
    result = gf.fit(build("rotation", params={"w": 3.00003}), data)
    assert result.success
    assert result.params["w"] == pytest.approx(3, abs=1e-5)


def matrices(seed):
    rng = np.random.default_rng(seed)
    a = rng.normal(size=(2, 2))
    params = {"A": 1.3 * a / max(abs(np.linalg.eigvals(a))), "B": rng.normal(size=2)}
    return gf.Model(lambda x, u, p: p.A @ x + p.B * u, output=first_state, params=params, x0=[0, 0])


def filtered(rows=500):
    u = np.random.default_rng(9).normal(size=rows)
    clean = lfilter([0, 0.4, 0.2], [1, -1.2, 0.7], u)
    return gf.Data(u=u, y=noisy(clean)), np.sum((noisy(clean) - clean) ** 2)


@pytest.mark.parametrize("seed", range(3))
def test_an_unstable_start_is_left_or_admitted(seed):
    data, noise = filtered()
    assert gf.fit(matrices(seed), data).cost <= noise
    stuck = gf.fit(matrices(seed), data, horizon="full")
    assert stuck.cost <= noise or not stuck.success


def test_more_iterations_are_never_worse():
    data = record_of("lotka-volterra", np.linspace(0, 40, 60))
    model = build("lotka-volterra", params=dict.fromkeys("abcd", 2.0))
    results = [gf.fit(model, data, max_iter=limit) for limit in (*range(0, 120, 7), 400, None)]
    costs = [result.cost for result in results]
    assert costs == sorted(costs, reverse=True)
    assert costs[-1] < 0.01 * costs[1]
    for limit, result in zip(range(0, 120, 7), results, strict=False):
        assert len(result.history) <= limit + 1
        assert result.horizon == 59


def test_a_minimum_survives_a_limit_in_the_further_search():
    model = build("decay", params={"k": 0.05})
    data = gf.Data(y=noisy(1 / (1 + np.linspace(0, 8, 50))), dt=0.2)
    first = gf.fit(model, data, horizon="full")
    result = gf.fit(model, data, max_iter=len(first.history) + 3)
    assert result.success
    assert result.cost <= first.cost
    assert "cut short" in result.message


def test_more_starts_only_add_points():
    problem = gf.Problem(duffing_model(), duffing_data(10))._problem
    many = starting_points(problem, 40, 3)
    for count in (1, 2, 7, 16):
        assert np.array_equal(starting_points(problem, count, 3), many[:count])


def test_the_seed_decides_the_draws():
    data = record_of("pendulum", 0.03 * np.arange(300), output=lambda x, u, p: x[0] ** 2)
    model = build("pendulum", params={"g": 0.01}, output=lambda x, u, p: x[0] ** 2)
    first, again = ([e.cost for e in gf.fit(model, data, seed=4).history] for _ in range(2))
    assert first == again


def fitted(model, data, horizon):
    problem = gf.Problem(model, data)._problem
    optimizer = default_optimizer(problem)
    point = fit_at_horizon(
        problem, Point.at(problem.start), optimizer, Monitor(Limits(50)), horizon
    )
    return point.cost, score(problem, point)


def test_short_segments_do_not_outrank_a_right_free_run():
    data = record_of("oscillator", 0.05 * np.arange(600))
    wrong = build("oscillator", params={"omega": gf.Param(1.3, fixed=True), "zeta": 0.01})
    whole, short = fitted(build("oscillator"), data, None), fitted(wrong, data, 2)
    assert short[0] < whole[0] == whole[1] < short[1] / 10


def test_segments_outrank_a_free_run_that_is_lost():
    data = gf.Data(y=noisy(logistic_data(3.9, 0.3, 500).y))
    whole, short = (fitted(build("logistic", params={"r": 3.8}), data, h) for h in (None, 3))
    assert short[1] < whole[1] / 100


def test_the_errors_one_step_ahead():
    y = noisy(logistic_data(3.9, 0.3, 50).y)[:, 0]
    y[7] = np.nan
    problem = one_step_ahead(gf.Problem(build("logistic"), gf.Data(y=y))._problem)
    x, cost = 0.25, 0.0
    for measured in y:
        cost += np.nan_to_num((x - measured) ** 2)
        x = x if np.isnan(measured) else measured
        x = 3.7 * x * (1 - x)
    assert problem.value(np.array([3.7, 0.25])) == pytest.approx(cost, rel=1e-12)


def test_a_negative_value_moves_by_decades_within_its_bounds():
    vector = Param([-2.0, 3.0, 5.0], min=[-20, -1, 0], max=[7, 30, 9])
    coordinates = Coordinates(vector, np.array([-1.0, 1.0, 0.0]))
    assert_close(coordinates.encode(vector.value), [np.log(2), np.log(3), 5])
    assert_close(coordinates.decode(coordinates.upper), [-20, 30, 9])
    assert coordinates.decode(coordinates.lower) == pytest.approx([0, 0, 0])


def test_an_allowance_of_steps_ends_a_run_and_is_given_back():
    data = gf.Data(y=np.zeros((20, 2)), dt=1)
    problem = gf.Problem(build("rotation", params={"w": 300.0}), data)._problem
    with allowing(FRUGAL):
        assert allowed() == FRUGAL
        assert np.isinf(problem.normals(problem.start).costs).all()
    assert allowed() is None
    assert problem.normals(problem.start).costs == pytest.approx(20, rel=0.01)


# It would take hours.
ENDLESS = build("rotation", substeps=100_000), gf.Data(y=np.zeros((10**6, 2)), dt=1)


@pytest.mark.parametrize("options", [{}, {"horizon": "full"}, {"horizon": 9}, {"starts": 10**4}])
def test_max_time_ends_a_simulation(options):
    result = gf.fit(*ENDLESS, max_time=0, **options)
    assert not result.success
    assert "max_time" in result.message
    assert core.set_deadline(None) is None


def test_a_deadline_reaches_into_callbacks():
    model = gf.Model.from_callbacks(lambda x, u, p: p.a * x, params={"a": 0.5}, x0=[1.0])
    problem = gf.Problem(model, gf.Data(y=np.ones(3)))
    core.set_deadline(0)
    try:
        with pytest.raises(OutOfTime):
            problem.value(problem.start)
    finally:
        core.set_deadline(None)


def test_a_good_fit_of_an_imperfect_model_stops_at_once():
    data = duffing_data(1000)
    disturbed = (
        data.y + lfilter([0.01], [1, -0.95], np.random.default_rng(0).normal(size=1000))[:, None]
    )
    data, model = gf.Data(y=disturbed, u=data.u, dt=DT), duffing_model(1.3)
    assert len(gf.fit(model, data).history) == len(gf.fit(model, data, horizon="full").history)


def test_one_rate_on_a_plateau_is_no_reason_to_stop():
    def model(fast):
        rates = lambda x, u, p: np.array([p.slow, p.fast]) * (u[0] - x)  # noqa: E731
        params, x0 = {"slow": 0.1, "fast": fast}, gf.Param([0, 0], fixed=True)
        return gf.Model.from_ode(
            rates, output=lambda x, u, p: 9 * x[0] + x[1], params=params, x0=x0
        )

    steps = gf.Data(u=np.repeat([1.0, -1, 0.5, 0], 100), dt=0.2)
    data = gf.Data(y=noisy(model(2.0).simulate(steps).y, 0.002), u=steps.u, dt=0.2)
    assert gf.fit(model(1e4), data).params["fast"] == pytest.approx(2, rel=0.1)


def test_a_callback_stops_the_further_search():
    data = record_of("lotka-volterra", np.linspace(0, 40, 60))
    model = build("lotka-volterra", params=dict.fromkeys("abcd", 2.0))
    result = gf.fit(model, data, callback=lambda entry: entry.horizon == 1)
    assert not result.success
    assert "callback" in result.message
    assert result.cost == min(entry.cost for entry in result.history if entry.horizon == 59)
