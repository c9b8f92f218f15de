"""With default options, fits of long, oscillating, unstable and chaotic records find the truth."""

import numpy as np
import pytest

import greyfit as gf
from greyfit._search.segment_start import split
from greyfit._search.starts import starting_points
from greyfit._solve.point import Point
from models import (
    CATALOGUE,
    DUFFING,
    LORENZ,
    build,
    duffing_data,
    duffing_model,
    first_state,
    inverted_pendulum,
    logistic,
    logistic_data,
)
from reference import assert_close, assert_shooting_model, namespace, rk4


def test_the_papers_logistic_case():
    rng = np.random.default_rng(0)
    for x0 in rng.uniform(0, 1, 50):
        model = build("logistic", params={"r": rng.normal(3.95, 0.01)}, x0=[x0])
        result = gf.fit(model, logistic_data(3.5, x0, 10_000))
        assert result.success, result.message
        assert result.params["r"] == pytest.approx(3.5, abs=1e-6)
        assert result.horizon == 10_000


@pytest.mark.parametrize("seed", range(5))
def test_a_chaotic_map_with_noise(seed):
    rng = np.random.default_rng(seed)
    y = logistic_data(3.9, rng.uniform(0.1, 0.9), 10_000).y + rng.normal(0, 0.01, (10_001, 1))
    result = gf.fit(build("logistic", params={"r": 3.7 + 0.06 * seed}, x0=[0.5]), gf.Data(y=y))
    assert result.success, result.message
    assert result.params["r"] == pytest.approx(3.9, abs=1e-3)
    assert f"segments of {result.horizon}" in str(result)
    assert result.noise == pytest.approx(0.01, rel=0.15)


def fit_lorenz(seed):
    rng = np.random.default_rng(seed)
    truth = build("lorenz", x0=rng.normal([-8, -8, 27], 3))
    x = truth.simulate(gf.Data(t=0.01 * np.arange(10_001))).y
    guess = {"c": LORENZ * rng.choice([0.7, 1.3], 3)}
    model = build("lorenz", params=guess, x0=[1, 1, 20])
    return gf.fit(model, gf.Data(y=x + 0.02 * x.std() * rng.normal(size=x.shape), dt=0.01))


def test_lorenz_from_one_noisy_output():
    errors = [np.abs(fit_lorenz(seed).params["c"] / LORENZ - 1).max() for seed in range(20)]
    assert np.sum(np.array(errors) < 0.02) >= 18, errors


def oscillator(omega, zeta):
    return build("oscillator", params={"omega": omega, "zeta": zeta})


def ringing(rows=10_001):
    t = np.linspace(0, 200 * np.pi, rows)
    clean = np.exp(-0.002 * t) * np.cos(np.sqrt(1 - 0.002**2) * t)
    return gf.Data(y=clean + np.random.default_rng(0).normal(0, 0.02, rows), t=t)


@pytest.mark.parametrize("rows", [1001, 10_001])
@pytest.mark.parametrize("omega", [0.7, 1.3])
@pytest.mark.parametrize("zeta", [0.01, gf.Param(0.003, min=0, max=0.005)])
def test_an_oscillator_over_a_hundred_periods(omega, zeta, rows):
    result = gf.fit(oscillator(omega, zeta), ringing(rows))
    assert result.success
    assert result.params["omega"] == pytest.approx(1, abs=1e-4)
    assert result.params["zeta"] == pytest.approx(0.002, rel=0.02)
    assert result.horizon == rows - 1


@pytest.mark.parametrize("guess", [3.0, 12.0, -1.0])
def test_an_unstable_plant_under_feedback(guess):
    rng, truth = np.random.default_rng(0), namespace(CATALOGUE["inverted pendulum"].params)
    step, x, rows = rk4(inverted_pendulum, 0.02), np.zeros(2), []
    for reference in np.repeat(rng.normal(0, 0.2, 100), 40):
        rows.append([x[0], -12 * (x[0] - reference) - 3 * x[1]])
        x = step(x, rows[-1][1:], truth)
    y, u = np.array(rows).T
    model = build("inverted pendulum", params={"a": guess, "d": 1.0, "b": 1.0})
    result = gf.fit(model, gf.Data(y=y + rng.normal(0, 0.003, len(y)), u=u, dt=0.02))
    assert result.success, result.message
    assert list(result.params.values()) == pytest.approx([6.0, 0.5, 2.0], rel=0.02)


def test_lynx_and_hare(measured_data):
    year, lynx, hare = np.loadtxt(
        measured_data / "lynx_hare/hudson-bay-lynx-hare.csv", delimiter=",", skiprows=3
    ).T
    model = build("lotka-volterra")
    assert gf.fit(model, gf.Data(y=np.column_stack([hare, lynx]), t=year)).cost == pytest.approx(
        594.745, abs=1e-3
    )


def test_an_easy_problem_does_no_more_work_by_default():
    model, data = duffing_model(1.2), duffing_data(2000, 0.05)
    assert len(gf.fit(model, data).history) == len(gf.fit(model, data, horizon="full").history)


def shooting(problem, horizon):
    inner = problem._problem
    return split(inner, Point.at(inner.start), horizon).objective(inner)


@pytest.mark.parametrize(
    "residual", [None, gf.residuals.Polynomial(3, states=1)], ids=["in lanes", "in turn"]
)
def test_the_shooting_model_against_differences_and_a_dense_solve(backend, residual):
    y = duffing_data(38, 0.1).y.copy()
    y[[5, 37], 0] = np.nan
    records = [
        gf.Data(y=y, u=np.ones(38), dt=0.1),
        gf.Data(y=y[:12], u=y[:12, 1], dt=0.2, x0=[gf.Param(1, fixed=True), 0]),
    ]
    params = DUFFING | {"k": gf.Param(1.1, log=True)}
    problem = gf.Problem(
        duffing_model(params=params, hold="cubic", residual=residual), records, weights=[2, 3]
    )
    assert_shooting_model(shooting(problem, 5))


def test_at_a_perfect_fit_the_shooting_model_is_the_hessian():
    data = duffing_data(23)
    problem = gf.Problem(duffing_model(), data)
    objective = shooting(problem, 4)
    w, units = objective.start, np.eye(len(objective.start))
    slopes = [
        objective.quadratic(w + 1e-6 * e).gradient - objective.quadratic(w - 1e-6 * e).gradient
        for e in units
    ]
    assert_close(objective.quadratic(w).times(units), np.array(slopes) / 2e-6, 1e-7)


def test_no_trailing_sample_is_dropped():
    y = np.zeros(25)
    y[-1] = 1.0
    model = gf.Model(
        lambda x, u, p: x,
        output=lambda x, u, p: p.level,
        params={"level": 0.0},
        x0=gf.Param([0], fixed=True),
    )
    for horizon in (1, 7, 8, 24, 99):
        assert gf.fit(model, gf.Data(y=y), horizon=horizon).params["level"] == pytest.approx(1 / 25)


@pytest.mark.parametrize("optimizer", ["lm", "lbfgs"])
def test_a_horizon_of_the_users_choice(optimizer):
    result = gf.fit(
        duffing_model(1.3, output=first_state),
        gf.Data(y=duffing_data().y[:, 0], u=duffing_data().u, dt=0.1),
        horizon=30,
        optimizer=optimizer,
    )
    assert result.horizon == 30
    assert result.params == pytest.approx(DUFFING, rel=1e-4)


def test_a_fixed_whole_horizon_admits_that_the_gradient_explodes():
    result = gf.fit(
        build("logistic", params={"r": 3.95}, x0=[0.3]),
        logistic_data(3.5, 0.3, 300),
        horizon="full",
    )
    assert not result.success
    assert "explodes" in result.message


def test_callbacks_shorten_their_horizon_too():
    result = gf.fit(
        gf.Model.from_callbacks(logistic, params={"r": 3.95}, x0=[0.3]),
        logistic_data(3.5, 0.3, 100),
    )
    assert result.params["r"] == pytest.approx(3.5, abs=1e-6)


def test_many_records_are_solved_by_blocks():
    starts = np.random.default_rng(0).uniform(-1, 1, (80, 2))
    records = [duffing_data(15, seed=i, x0=x0) for i, x0 in enumerate(starts)]
    result = gf.fit(duffing_model(1.2), records)
    assert_close(result.x0, starts, 1e-8)
    assert result.horizon == 14


def test_starts_survive_divergence_and_rank_the_minima():
    def step(x, u, p):
        return [
            np.sqrt(p.a + 2) * 0 + (p.a**2 - 1) ** 2 + 0.1 * (p.a - 1) ** 2 + np.log(p.a + 2) / 1e9
        ]

    model = gf.Model(
        step, params={"a": gf.Param(-1.2, min=-3, max=2)}, x0=gf.Param([0], fixed=True)
    )
    data = gf.Data(y=[0, -1.0])
    result, again = (gf.fit(model, data, starts=16, seed=1) for _ in range(2))
    assert [round(minimum.params["a"]) for minimum in result.minima] == [1, -1]
    assert result.params["a"] == pytest.approx(1, abs=1e-3)
    inner = gf.Problem(model, data)._problem
    lost = np.sum(starting_points(inner, 16, 1) <= -2)
    assert sum(minimum.count for minimum in result.minima) == 16 - lost < 16
    assert f"{lost} diverged" in result.message
    assert again.params == result.params


@pytest.mark.parametrize("horizon", ["auto", 2])
def test_a_chaotic_map_with_gaps(horizon):
    y = logistic_data(3.7, 0.3, 5000).y.copy()
    y[np.random.default_rng(0).random(len(y)) < 0.3] = np.nan
    model = build("logistic", params={"r": 3.95}, x0=[0.4])
    assert gf.fit(model, gf.Data(y=y), horizon=horizon).params["r"] == pytest.approx(3.7, abs=1e-8)


def test_a_chaotic_fit_that_starts_at_the_truth():
    model = build("logistic", params={"r": 3.7}, x0=[0.3])
    result = gf.fit(model, gf.Data(y=model.simulate(gf.Data(t=np.arange(2000))).y))
    assert (result.success, result.cost) == (True, 0)


def test_lorenz_through_a_sensor_with_a_gain_and_an_offset():
    def model(c, x0):
        sensor = lambda x, u, p: (5 - 57 * x[0]) / 3  # noqa: E731
        return build("lorenz", output=sensor, params={"c": c}, x0=x0)

    y = model(LORENZ, [-5, -7, 20]).simulate(gf.Data(t=0.01 * np.arange(4000))).y
    y += 0.02 * y.std() * np.random.default_rng(0).normal(size=y.shape)
    result = gf.fit(model([13, 20, 3.4], [1, 1, 1]), gf.Data(y=y, dt=0.01))
    assert result.params["c"] == pytest.approx(LORENZ, rel=0.02)


def test_a_long_warm_up_finds_the_state():
    def pendulum(x0):
        return build("pendulum", x0=x0)

    y = pendulum([2.5, 0]).simulate(gf.Data(t=0.02 * np.arange(1000))).y
    assert pendulum([0, 0]).simulate(gf.Data(y=y, dt=0.02), warmup=500).rmse < 1e-5


@pytest.mark.parametrize(("omega", "warned"), [(2 * np.pi, False), (22 * np.pi, True)])
def test_an_alias_is_named(omega, warned):
    noise = np.random.default_rng(0).normal(0, 0.1, 200)
    data = gf.Data(y=np.cos(0.2 * np.pi * np.arange(200)) + noise, dt=0.1)
    result = gf.fit(oscillator(omega, 1e-4), data)
    assert result.success
    assert ("Nyquist" in result.message) == warned
