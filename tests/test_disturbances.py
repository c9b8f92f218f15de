"""Fits with process noise, and what their results give."""

import pickle
from concurrent.futures import ProcessPoolExecutor

import numpy as np
import pytest
from scipy.optimize import minimize
from scipy.signal import lfilter
from scipy.stats import norm
from scipy.stats import t as student

import greyfit as gf
from greyfit._search.levels import Levels
from kalman import kicked, lag, lag_data, lag_model, textbook
from models import damped_oscillator, duffing, first_state, forcing
from reference import assert_close, central_differences, namespace

LAG = {"a": 0.9, "b": 0.5, "process_noise.level": 0.3, "noise.level": 0.2}
DUFFING = {"k": 1.3, "c": 0.25, "k3": 0.7, "b": 0.9}


def known(value):
    return gf.Param(value, fixed=True)


def assert_finds(result, truth, errors=3.5):
    frame = result.to_frame().loc[list(truth)]
    assert result.success and np.isfinite(frame.stderr).all(), result
    assert (abs(frame.estimate - list(truth.values())) < errors * frame.stderr).all(), frame


def lag_filter(result, data, **options):
    functions = lambda x, u, p, t: lag(x, u, p), lambda x, u, p, t: x
    p, q = namespace(result.params), [result.process_noise["level"]]
    return textbook(*functions, p, result.x0[0], data, q, result.noise, is_map=True, **options)


@pytest.fixture(scope="module")
def fitted():
    data, states = lag_data()
    return gf.fit(lag_model(), data, process_noise="auto"), data, states


def test_the_fit_is_scipys_maximum_of_the_likelihood(fitted):
    result, data, _ = fitted
    problem = gf.Problem(lag_model(), data, process_noise="auto")
    best = minimize(problem.value_and_grad, [*LAG.values(), 0.0], jac=True, options={"gtol": 1e-6})
    assert result.cost == pytest.approx(best.fun, abs=1e-6) and not result.warnings
    assert result.log_likelihood == pytest.approx(-lag_filter(result, data, lead_in=1).cost / 2)
    assert result.aic == pytest.approx(result.cost + 2 * 5)
    assert result.bic == pytest.approx(result.cost + 5 * np.log(1000))
    assert list(result.params) == list(result.stderr) == list(result.model.params) == ["a", "b"]
    hessian = central_differences(lambda v: problem.value_and_grad(v)[1], best.x, 1e-5)
    errors = np.sqrt(np.linalg.inv(hessian / 2).diagonal())
    assert np.sqrt(result.cov.diagonal()) == pytest.approx(errors, rel=0.05)
    assert np.sqrt(result.robust().cov.diagonal()) == pytest.approx(errors, rel=0.15)
    assert result.profile("a").interval == pytest.approx(result.intervals()["a"], abs=1e-3)


def test_feedback_biases_a_plain_fit_which_says_so_and_the_filter_is_right():
    data = lag_data(4000, feedback=1.5, r=0.05)[0]
    plain, result = gf.fit(lag_model(), data), gf.fit(lag_model(), data, process_noise="auto")
    assert abs(plain.params["b"] - 0.5) > 5 * plain.stderr["b"]
    assert any("process_noise" in warning for warning in plain.warnings)
    assert_finds(result, {"a": 0.9, "b": 0.5})
    assert not result.warnings and result.aic < plain.aic - 1000


def test_each_sign_of_a_disturbance_is_named_alone():
    def warnings(**options):
        return " ".join(gf.fit(lag_model(), lag_data(2000, **options)[0]).warnings)

    disturbed, fed_back = warnings(q=0.1), warnings(q=0, feedback=1.0)
    assert "autocorrelated" in disturbed and "feedback" not in disturbed
    assert "later inputs, as under feedback" in fed_back and "autocorrelated" not in fed_back
    assert all(
        "may be biased" in text and "process_noise" in text for text in (disturbed, fed_back)
    )
    assert not any(warnings(q=0, seed=seed) for seed in range(10))


def test_a_regression_on_past_outputs_is_not_told_of_feedback():
    data = lag_data(2000, r=0)[0]
    model = gf.Model(
        lambda x, u, p: x,
        output=lambda x, u, p: lag(u[0], u[1], p),
        params={"a": 0.1, "b": 0.1},
        x0=known([0.0]),
    )
    assert not gf.fit(model, gf.Data(y=data.y[1:], u=np.hstack([data.y, data.u])[:-1])).warnings


def test_robust_errors_of_a_gain_that_one_pulse_shows():
    rng, u = np.random.default_rng(0), 10.0 * (np.arange(400) == 50)
    x = lfilter([0, 1], [1, -0.9], 0.5 * u + rng.normal(0, 0.3, 400))
    data = gf.Data(y=x + rng.normal(0, 0.05, 400), u=u)
    result = gf.fit(lag_model(), data, process_noise="auto")
    assert result.robust().stderr["b"] == pytest.approx(0.3 / 10, rel=0.15)


def test_robust_errors_of_a_level_allow_for_heavy_tails():
    """The variance of a deviation's estimate goes with the kurtosis less one: 5 here, and not 2."""
    y = np.random.default_rng(0).laplace(size=20_000)
    model = gf.Model(lambda x, u, p: 0 * x, params={}, x0=known([0.0]))
    result = gf.fit(model, gf.Data(y=y), process_noise={0: known(0)})
    assert result.robust().cov / result.cov == pytest.approx(5 / 2, rel=0.2)


@pytest.mark.parametrize("start", [None, 0.0, 1e-6, 1e3])
def test_an_oscillator_that_only_noise_drives_from_any_level(start):
    truth = {"omega": 3.0, "zeta": 0.05}
    data = kicked(damped_oscillator, truth, [0, 0], 0.1 * np.arange(1500), [0, 0.5], 0.05)
    model = gf.Model.from_ode(
        damped_oscillator, output=first_state, params={"omega": 1.0, "zeta": 0.3}, x0=[0, 0]
    )
    result = gf.fit(model, data, process_noise=[1] if start is None else {1: start})
    assert_finds(result, truth | {"process_noise[1]": 0.5, "noise[0]": 0.05})


def test_units_change_nothing_but_the_zero_of_the_cost(fitted):
    result, data, _ = fitted
    # The second makes the cost zero.
    for unit in (1e-7, np.exp(-result.cost / 2000), 1e9):
        model = lag_model(
            output=lambda x, u, p, unit=unit: unit * 1e5 * x, params={"a": 0.5, "b": 1e-5}
        )
        scaled = gf.fit(model, gf.Data(y=unit * data.y, u=data.u), process_noise="auto")
        assert scaled.success and scaled.params["a"] == pytest.approx(result.params["a"], rel=1e-5)
        assert scaled.cost == pytest.approx(result.cost + 2000 * np.log(unit), abs=1e-5)


def test_levels_may_end_at_zero():
    runs = [lag_data(500, seed, q=0)[0] for seed in range(6)]
    results = gf.fit_each(lag_model(), runs, process_noise="auto")
    calm = [i for i, result in enumerate(results) if result.process_noise == {"level": 0.0}]
    assert len(calm) >= 2 and all(result.success and not result.warnings for result in results)
    result, plain = results[calm[0]], gf.fit(lag_model(), runs[calm[0]])
    assert result.params == pytest.approx(plain.params, rel=1e-5)
    assert result.aic == pytest.approx(plain.aic + 2)
    assert "too small to tell from zero" in str(result)


@pytest.mark.parametrize("is_map", [True, False])
def test_data_without_any_noise(is_map):
    make, rates = (gf.Model, lag) if is_map else (gf.Model.from_ode, duffing)
    truth, x0 = ({"a": 0.9, "b": 0.5}, [0.2]) if is_map else (DUFFING, [0.2, 0.0])
    inputs = gf.Data(u=forcing(300), dt=0.1)
    exact = make(rates, output=first_state, params=truth, x0=x0).simulate(inputs)
    model = make(rates, output=first_state, params={k: 0.8 * v for k, v in truth.items()}, x0=x0)
    result = gf.fit(model, gf.Data(y=exact.y, u=inputs.u, dt=0.1), process_noise="auto")
    assert result.success and result.params == pytest.approx(truth, rel=1e-4), result


def test_an_exact_sensor_keeps_its_bands():
    truth = {"omega": 3.0, "zeta": 0.05}
    data = kicked(damped_oscillator, truth, [1, 0], 0.1 * np.arange(1000), [0, 0.5], 0.0)
    model = gf.Model.from_ode(damped_oscillator, output=first_state, params=truth, x0=[1, 0])
    result = gf.fit(model, data, process_noise="auto")
    assert_finds(result, truth)
    lower, upper = result.filter(data).band(states=True)
    assert result.noise < 2e-3 and (upper >= lower).all() and (upper - lower)[:, 1].min() > 0.1


@pytest.mark.parametrize("level", [0.0, 0.02])
def test_a_tank_that_runs_dry(level):
    def tank(x, u, p):
        return [p.b * u[0] - p.a * np.sqrt(np.maximum(x[0], 0))]

    truth, u = {"a": 0.5, "b": 0.4}, np.repeat([1, 0, 0.5, 0, 0, 2, 0, 0, 0, 1] * 2, 50)
    data = kicked(tank, truth, [0], 0.05 * np.arange(1000), [level], 0.01, u)
    model = gf.Model.from_ode(tank, params={"a": 1.0, "b": 1.0}, x0=[0.0])
    result = gf.fit(model, data, process_noise="auto")
    assert result.params == pytest.approx(truth, rel=0.06) and max(result.stderr.values()) < 0.02
    assert np.isfinite(result.predict(data, 20).band()).all()


def test_a_prior_lifts_a_level_off_zero(fitted):
    prior = [gf.penalties.Prior({"process_noise.level": (0.3, 0.1)})]
    from_zero, expected = (
        gf.fit(lag_model(), fitted[1], process_noise={0: start}, penalties=prior, horizon="full")
        for start in (0.0, 0.3)
    )
    assert from_zero.cost == pytest.approx(expected.cost)


def test_many_short_records_keep_their_sensor_noise():
    records = [lag_data(20, seed, x0=seed % 5)[0] for seed in range(100)]
    result = gf.fit(lag_model(), records, process_noise="auto")
    assert_finds(result, {name: LAG[name] for name in ("a", "b", "noise.level")})


def test_bounds_priors_and_fixed_levels(fitted):
    result, data, _ = fitted
    model = lag_model(params={"a": gf.Param(0.5, max=0.85), "b": gf.Param(1.0, log=True)})
    bounded = gf.fit(model, data, process_noise={"level": gf.Param(0.1, max=0.2, log=True)})
    assert bounded.params["a"] == 0.85 and bounded.process_noise["level"] == pytest.approx(0.2)
    assert "At a bound: a, process_noise.level." in " ".join(bounded.warnings)
    held = gf.fit(lag_model(), data, process_noise={0: known(0.25)})
    assert held.process_noise == {"level": 0.25} and held.aic == pytest.approx(held.cost + 8)
    # A prior as sure as the data moves the estimate halfway.
    for name, (value, error) in result.to_frame().iloc[[1, 3], :2].iterrows():
        prior = gf.penalties.Prior({name: (value + error, error)})
        found = gf.fit(lag_model(), data, process_noise="auto", penalties=[prior])
        row = found.to_frame().loc[name]
        assert (row.estimate - value) / error == pytest.approx(0.5, abs=0.03)
        assert row.stderr == pytest.approx(error / 2**0.5, rel=0.03)
        assert found.cost + 2 * found.log_likelihood == pytest.approx(0.25, abs=0.03)


@pytest.mark.parametrize("penalty", [gf.penalties.Ridge(1e-3), gf.penalties.L1()])
def test_a_black_box_term_is_learned_beside_the_disturbance(penalty):
    t, u = 0.1 * np.arange(2000), 2 * forcing(2000).ravel()
    data = kicked(duffing, DUFFING, [0, 0], t, [0, 0.1], 0.02, u)
    model = gf.Model.from_ode(
        duffing,
        output=first_state,
        params={name: known(value) for name, value in DUFFING.items()} | {"k3": known(0), "b": 0.5},
        x0={"q": 0.0, "v": 0.0},
        residual=gf.residuals.Polynomial(3, states="v", of=["q"]),
    )
    result = gf.fit(model, data, process_noise=["v"], penalties=[penalty])
    assert_finds(result, {"b": 0.9, "process_noise.v": 0.1})
    assert result.residual.terms["v"]["q**3"] == pytest.approx(-0.7, abs=0.03)


@pytest.mark.parametrize("growth", [1.0, -1.0], ids=["blows up", "stays at zero"])
@pytest.mark.parametrize("unit", [1.0, 1e-3])
def test_a_term_of_a_hidden_state_is_learned_whatever_a_free_run_does(growth, unit):
    def linear(x, u, p):
        return [x[1], p.growth * x[1] - p.k * x[0]]

    def rayleigh(x, u, p):
        return np.add(linear(x, u, p), [0, -p.drag * x[1] ** 3])

    truth, t = {"growth": 1.0, "k": 2.0, "drag": 0.5 / unit**2}, 0.1 * np.arange(600)
    data = kicked(rayleigh, truth, [0.1 * unit, 0], t, [0, 0.3 * unit], 0.02 * unit)
    shared = {"output": first_state, "x0": [0.1 * unit * (growth > 0), 0]}
    right = gf.fit(gf.Model.from_ode(rayleigh, params=truth, **shared), data, process_noise=[1])

    def learned(residual, penalty):
        params = {"growth": growth, "k": 1.5}
        model = gf.Model.from_ode(linear, params=params, residual=residual, **shared)
        return gf.fit(model, data, process_noise=[1], penalties=[penalty])

    sparse = learned(gf.residuals.Polynomial(3, states=1), gf.penalties.L1())
    cube = pytest.approx(-right.params["drag"], rel=1e-3)
    assert sparse.residual.terms["x[1]"] == {"x[1]**3": cube}
    network = learned(gf.residuals.Network(3, states=1, of=1), gf.penalties.Ridge(0.1))
    assert network.success and network.log_likelihood > right.log_likelihood - 3


def test_a_term_that_gains_little_over_one_step_is_kept():
    t, u = 0.05 * np.arange(2000), np.sin(0.04 * np.arange(2000)) + np.sin(0.11 * np.arange(2000))
    data = kicked(duffing, DUFFING, [0.5, 0], t, [0, 0.2], 0.02, u)
    model = gf.Model.from_ode(
        duffing,
        output=first_state,
        params=DUFFING | {"k3": known(0)},
        x0={"q": 0.0, "v": 0.0},
        residual=gf.residuals.Dictionary({"cube": lambda x, u: x[0] ** 3}, states="v"),
    )
    result = gf.fit(model, data, process_noise=["v"], penalties=[gf.penalties.L1()])
    assert result.residual.terms["v"]["cube"] == pytest.approx(-0.7, abs=0.3)


def test_many_levels_do_not_take_the_blame_for_a_wrong_rate():
    def tanks(x, u, p):
        return p.rate * (np.concatenate([x[1:], u]) - x)

    u = np.repeat(np.random.default_rng(4).normal(size=20), 50)
    data = kicked(tanks, {"rate": 2}, np.zeros(8), 0.1 * np.arange(1000), np.eye(8)[7] / 2, 0.01, u)
    model = gf.Model.from_ode(tanks, output=first_state, params={"rate": 0.6}, x0=np.zeros(8))
    assert_finds(gf.fit(model, data, process_noise="auto"), {"rate": 2})


@pytest.mark.parametrize("first", [0, 1], ids=["whole", "first value missing"])
def test_an_initial_state_does_not_hide_where_the_model_is_unstable(first):
    def growth(x, u, p):
        return p.rate * x * (1 - x / p.capacity)

    truth, t, rng = {"rate": 1.0, "capacity": 100.0}, 2.0 * np.arange(50), np.random.default_rng(0)
    starts, records = [20.0, 100.0, 110.0], []
    for seed, x0 in enumerate(starts):
        y = kicked(growth, truth, [x0], t, [2.0], 0, seed=seed).y + rng.normal(size=(50, 1))
        y[: first * (seed > 0)] = np.nan
        records.append(gf.Data(y=y, t=t))
    model = gf.Model.from_ode(growth, params={"rate": 0.7, "capacity": 70.0}, x0=[20.0])
    result = gf.fit(model, records, process_noise="auto")
    near = [gf.Data(y=data.y, t=t, x0=[x0]) for data, x0 in zip(records, starts, strict=True)]
    right = gf.fit(gf.Model.from_ode(growth, params=truth, x0=[20.0]), near, process_noise="auto")
    assert result.cost == pytest.approx(right.cost, abs=0.01)
    assert result.x0 == pytest.approx(right.x0, abs=0.5)


def test_a_right_fit_is_not_poor_for_predicting_little():
    rng = np.random.default_rng(0)
    model = gf.Model(lambda x, u, p: p.a * x, params={"a": 0.9}, x0=[0.0])
    weak, none = (
        gf.fit(model, gf.Data(y=y), process_noise="auto")
        for y in (lfilter([1], [1, -0.3], rng.normal(size=1000)), rng.normal(size=1000))
    )
    assert not weak.warnings and "poor" in none.message


def test_one_error_after_a_gap_does_not_make_a_fit_poor():
    rng, x, table = np.random.default_rng(0), 0.0, []
    for target in np.repeat(rng.normal(size=100), 10):
        y = x + rng.normal(0, 0.02)
        table.append((y, target - 0.6 * y))
        x = 1.1 * x + 0.5 * table[-1][1] + rng.normal(0, 0.1)
    y, u = np.transpose(table)
    y[500:600] = np.nan
    result = gf.fit(lag_model(), gf.Data(y=y, u=u), process_noise="auto")
    assert_finds(result, {"a": 1.1, "b": 0.5})
    assert "poor" not in result.message


def test_dynamics_that_slide_away_under_a_wrong_dead_time_come_back():
    def first_order(x, u, p):
        return (p.gain * np.asarray(u) - x) / p.lag

    truth, t = {"gain": 2.0, "lag": 3.0}, 0.1 * np.arange(1000)
    u = np.repeat(np.append(0, np.random.default_rng(19).normal(size=24)), 40)
    y = kicked(first_order, truth, [0], t, [0.1], 0.02, np.append([0, 0], u[:-2]), seed=19).y
    params = {"gain": 4.0, "lag": 6.0, "delay": gf.Param(3.0, min=0)}
    model = gf.Model.from_ode(first_order, params=params, x0=[0.0], delay="delay")
    result = gf.fit(model, gf.Data(y=y, u=u, t=t), process_noise="auto")
    assert_finds(result, truth | {"delay": 0.2})


def test_a_dead_time_from_far_off_with_a_start_at_rest():
    t, u = np.arange(1500.0), np.repeat(np.random.default_rng(1).normal(size=60), 25)

    def heater(x, u, p):
        return [(p.gain * u[0] - x[0]) / p.tau]

    late = np.append(np.full(17, u[0]), u[:-17])
    y = kicked(heater, {"gain": 2, "tau": 12}, [2 * u[0]], t, [0.1], 0.05, late).y
    params = {"gain": 1.0, "tau": 30.0, "dead": 1.0}
    model = gf.Model.from_ode(heater, params=params, x0=gf.Steady([0.0]), delay="dead")
    result = gf.fit(model, gf.Data(y=y, u=u, t=t), process_noise="auto")
    assert_finds(result, {"gain": 2, "tau": 12, "dead": 17, "process_noise[0]": 0.1})


@pytest.mark.parametrize(
    "options",
    [
        {"optimizer": "lbfgs"},
        {"starts": 4},
        {"horizon": "full"},
        {"weights": "auto"},
        {"weights": 9},
    ],
)
def test_other_searches_end_in_the_same_place(fitted, options):
    result, data, _ = fitted
    other = gf.fit(lag_model(), data, process_noise="auto", **options)
    assert other.success and other.cost == pytest.approx(result.cost, abs=1e-4)
    assert other.noise == pytest.approx(result.noise, rel=1e-3) and len(other.minima) == 1
    assert_close(other.filter(data).band()[1], result.filter(data).band()[1], 1e-3)


def test_starts_on_other_processes_and_limits(fitted):
    result, data, _ = fitted
    with ProcessPoolExecutor(2) as pool:
        found = gf.fit(lag_model(), data, process_noise="auto", starts=2, executor=pool)
    assert found.cost == pytest.approx(result.cost)
    for limit in ({"max_iter": 0}, {"max_iter": 2}, {"max_time": 0}):
        short = gf.fit(lag_model(), data, process_noise="auto", **limit)
        assert not short.success and short.cost > result.cost and "level" in str(short)


def test_the_guess_of_the_levels_is_within_the_fits_limits(fitted, monkeypatch):
    def interrupt(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr(Levels, "guessed", interrupt)
    with pytest.raises(KeyboardInterrupt) as caught:
        gf.fit(lag_model(), fitted[1], process_noise="auto")
    assert caught.value.result.message.startswith("Interrupted")


def test_the_filters_estimates_are_the_textbooks_and_cover_the_truth(fitted):
    result, data, states = fitted
    run, expected = result.filter(data), lag_filter(result, data, lead_in=1)
    lower, upper = run.band(0.9, states=True)
    assert_close(run.x, expected.x)
    # The errors of the fit add a little, and most at the start.
    ratios = (upper - run.x) / (norm.ppf(0.95) * np.sqrt(expected.P[:, 0]))
    assert ratios.min() > 1 and ratios[3:].max() < 1.02
    assert_close(run.band(0.9, noise=False)[1], upper)
    assert np.mean((lower.ravel() < states) & (states < upper.ravel())) == pytest.approx(
        0.9, abs=0.03
    )
    assert run.whiteness > 0.01 > result.simulate(data).whiteness


@pytest.mark.parametrize("steps", [1, 2, 7, 30, 1000])
def test_a_prediction_is_the_filter_without_the_last_measurements(steps):
    t = np.cumsum(np.random.default_rng(0).uniform(0.1, 0.4, 30))
    data = kicked(duffing, DUFFING, [0.5, 0], t, [0, 0.3], 0.05, forcing(30).ravel())
    fixed = {name: known(value) for name, value in DUFFING.items()}
    model = gf.Model.from_ode(
        duffing, output=first_state, params=fixed, x0=known([0.5, 0]), delay=0.3
    )
    result = gf.fit(model, data, process_noise={1: 0.3}, max_iter=0)
    run, functions = (
        result.predict(data, steps),
        (lambda x, u, p, t: duffing(x, u, p), lambda x, u, p, t: x[:1]),
    )
    for row in (0, 6, 7, 29):
        y = np.where(np.arange(30)[:, None] <= row - steps, data.y, np.nan)
        head, start = gf.Data(y=y, u=data.u, t=t)[: max(row + 1, 2)], [0.5, 0]
        expected = textbook(
            *functions,
            namespace(DUFFING),
            start,
            head,
            [0, 0.3],
            result.noise,
            delay=0.3,
        )
        half = student.ppf(0.975, 28) * np.sqrt(expected.P[row, 0, 0] + result.noise**2)
        assert run.x[row] == pytest.approx(expected.x[row], abs=2e-5)
        assert run.band()[1][row] - run.y[row] == pytest.approx(half, rel=1e-4)


def test_a_band_without_disturbances_is_that_of_the_plain_fit():
    data = lag_data(200, q=0)[0]
    plain, result = (
        gf.fit(lag_model(), data),
        gf.fit(lag_model(), data, process_noise={0: known(0)}),
    )
    run, expected = result.predict(data, 5), plain.simulate(data)
    widths = [np.subtract(*each.band(noise=False)) for each in (run, expected)]
    assert widths[0] == pytest.approx(widths[1], rel=0.05)


def test_bands_are_infinite_just_where_an_undetermined_value_matters(fitted):
    data = fitted[1]
    model = gf.Model.from_ode(
        lambda x, u, p: p.b * u[0] + p.unseen * u[1] - p.a * x,
        output=lambda x, u, p: p.scale * x,
        params={"a": 0.1, "b": 0.5, "unseen": 1.0, "scale": 1.0},
        x0=[0.0],
    )
    quiet, excited = (
        gf.Data(y=data.y, u=np.column_stack([data.u, np.arange(1000) >= row]), dt=1)
        for row in (1000, 500)
    )
    result = gf.fit(model, quiet, process_noise="auto")
    run = result.predict(quiet, 5)
    assert np.isfinite(run.band()).all() and np.isinf(run.band(states=True)[1]).mean() > 0.5
    upper = result.predict(excited, 5).band()[1]
    assert np.isfinite(upper[50:501]).all() and np.isinf(upper[505:]).all()


def test_two_outputs_that_barely_share_a_disturbance_get_levels_of_their_own_size():
    first, second = lag_data(500, 1)[0], lag_data(500, 2)[0]
    data = gf.Data(y=np.hstack([first.y, second.y]), u=np.hstack([first.u, second.u]))
    model = gf.Model(
        lambda x, u, p: lag(x, u, p) + 1e-4 * x[::-1], params={"a": 0.5, "b": 1}, x0=[0, 0]
    )
    levels = gf.Problem(model, data, process_noise="auto").start[2:4]
    assert ((levels > 0.1) & (levels < 10)).all()


def test_a_new_record_may_start_anywhere_and_all_bands_cover(fitted):
    result = fitted[0]
    data, states = lag_data(4000, seed=5, x0=4.0)
    lower, upper = result.filter(data).band(0.999, states=True)
    assert (lower[:5, 0] < states[:5]).all() and (states[:5] < upper[:5, 0]).all()
    for run in (result.predict(data), result.predict(data, 10), result.simulate(data)):
        lower, upper = run.band()
        assert np.mean((lower < data.y) & (data.y < upper)) == pytest.approx(0.95, abs=0.02)
    pinned = gf.Data(y=data.y, u=data.u, x0=known([1.0]))
    with pytest.warns(RuntimeWarning, match="deviations from what the filter expects"):
        assert result.filter([pinned])[0].x[0] == 1.0
    assert_close(result.predict(gf.Data(u=data.u), 3).y, result.simulate(data).y)


def test_a_start_that_the_first_measurements_contradict_is_named(fitted):
    with pytest.warns(RuntimeWarning, match="x0 that is nearer"):
        fitted[0].filter(lag_data(50, x0=100.0)[0])


def test_a_result_saves_loads_and_pickles(fitted, tmp_path):
    data, new = fitted[1], lag_data(50, seed=9, x0=3.0)[0]
    records = [data, lag_data(300, seed=1, q=0.6)[0]]
    own = gf.fit(lag_model(), records, process_noise={0: gf.Param(1.0, per_record=True)})
    assert own.process_noise["level"] == pytest.approx([0.3, 0.6], rel=0.1)
    weights = [np.arange(len(record)) % 3 for record in records]
    weighted = gf.fit(lag_model(), records, process_noise="auto", weights=weights)
    for result in (fitted[0], own, weighted):
        result.save(tmp_path / "result")
        gf.load(tmp_path / "result").save(tmp_path / "again")
        for loaded in (gf.load(tmp_path / "again"), pickle.loads(pickle.dumps(result))):
            assert str(loaded) == str(result) and loaded.to_frame().equals(result.to_frame())
            assert (loaded.aic, loaded.bic) == (result.aic, result.bic)
            for record in (*records, new):
                assert_close(loaded.predict(record, 3).band(), result.predict(record, 3).band())
    assert gf.fit(fitted[0].model, data).process_noise is None


def test_a_plot_shows_predictions_above_innovations(fitted):
    plt = pytest.importorskip("matplotlib.pyplot")
    main, below = fitted[0].plot()
    assert "1 step ahead" in main.get_legend_handles_labels()[1]
    assert np.std(below.lines[-1].get_ydata()) == pytest.approx(1, abs=0.01)
    plt.close("all")


def test_innovations_show_an_outlier_and_a_missing_state():
    data = lag_data()[0]
    y = data.y.copy()
    y[400] += 30
    result = gf.fit(lag_model(), gf.Data(y=y, u=data.u), process_noise="auto")
    assert "level at row 400" in " ".join(result.warnings)
    y = data.y + np.sin(1.3 * np.arange(1000))[:, None]
    result = gf.fit(lag_model(), gf.Data(y=y, u=data.u), process_noise="auto")
    assert "The innovations are autocorrelated" in " ".join(result.warnings)


def test_a_plain_fit_has_the_likelihood_of_its_regression():
    from statsmodels.api import WLS

    rng = np.random.default_rng(0)
    u, weights = rng.normal(size=(60, 2)), rng.uniform(0.5, 2, 60)
    y = u @ [1.0, -2.0] + rng.normal(size=60)
    shared = {"params": {"w": [0.0, 0.0]}, "x0": known([0.0])}
    model = gf.Model(lambda x, u, p: x, output=lambda x, u, p: p.w @ u, **shared)
    result, expected = gf.fit(model, gf.Data(y=y, u=u), weights=weights), WLS(y, u, weights).fit()
    assert result.log_likelihood == pytest.approx(expected.llf, rel=1e-10)
    # statsmodels does not count the noise as estimated.
    assert result.aic == pytest.approx(expected.aic + 2) and result.process_noise is None
    assert_close(
        result.to_frame().iloc[:2][["lower", "upper"]].to_numpy(), expected.conf_int(), 1e-7
    )
    two = gf.Model(lambda x, u, p: x, output=lambda x, u, p: p.w * u, **shared)
    y = u + rng.normal(size=u.shape) * [0.1, 5]
    found = gf.fit(two, gf.Data(y=y, u=u), weights="auto")
    assert found.log_likelihood == pytest.approx(
        sum(WLS(y[:, i], u[:, i]).fit().llf for i in (0, 1))
    )
    assert found.aic == pytest.approx(8 - 2 * found.log_likelihood)


def test_what_a_fit_does_not_have(fitted):
    result, data, _ = fitted
    for options in ({"loss": gf.losses.Huber(1)}, {"horizon": 10}):
        plain = gf.fit(lag_model(), data, **options)
        assert plain.log_likelihood is plain.aic is plain.bic is None
    for call, words in [
        (lambda: plain.filter(data), "need a fit with process_noise"),
        (lambda: plain.simulate(data).band(states=True), "result.filter"),
        (lambda: result.predict(data, 0), "steps"),
        (lambda: result.filter(gf.Data(y=np.zeros((5, 2)), u=np.zeros(5))), "1 outputs"),
    ]:
        with pytest.raises(gf.InputError, match=words):
            call()


def test_a_filter_that_fails_names_the_users_line():
    model = gf.Model(lambda x, u, p: np.sqrt(x - 5), params={}, x0=known([0.0]))
    result = gf.fit(model, lag_data(20)[0], process_noise="auto")
    assert not result.success and "np.sqrt(x - 5)" in result.message and result.aic is None
