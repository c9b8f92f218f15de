"""A poor fit says so first, and errors that are not noise get their explanation."""

import numpy as np
import pytest
from scipy import signal

import greyfit as gf
from greyfit._base.statistics import slow_drift
from models import DT, build, duffing_data, duffing_model, first_state

ROWS = 600
T = DT * np.arange(ROWS)
U = np.sin(1.1 * T) + np.sin(3.7 * T) + np.sin(6.1 * T)


def noise(size, shape=ROWS, seed=0):
    return np.random.default_rng(seed).normal(0, size, shape)


def lag(**options):
    params = {"gain": 2.0, "tau": 0.8}
    return gf.Model.from_ode(
        lambda x, u, p: (p.gain * u - x) / p.tau, params=params, x0=[0], **options
    )


def response(u=U, **options):
    return lag(**options).simulate(gf.Data(u=u, t=T)).y[:, 0] + noise(0.01)


def test_the_report_has_each_outputs_fit_percentage(tmp_path):
    data = duffing_data(200, 0.05)
    result = gf.fit(duffing_model(1.1), data)
    first, second = result.simulate(data).fit_percent
    result.save(tmp_path / "result")
    for each in (result, gf.load(tmp_path / "result")):
        assert f"fit      x[0] {first:.1f}%, x[1] {second:.1f}%" in str(each)


def test_a_poor_fit_says_so_first_and_nothing_else(tmp_path):
    model = build("decay", params={"k": 1.0, "idle": 1.0})
    result = gf.fit(model, gf.Data(y=np.sin(T) + noise(0.1), t=T))
    result.save(tmp_path / "result")
    for each in (result, result.robust(), gf.load(tmp_path / "result")):
        assert str(each).startswith("warning  The fit is poor")
        assert each.message.startswith("The fit is poor")
        assert len(each.warnings) == 1
        assert "starts=" in each.warnings[0]


def test_a_small_output_that_is_missed_points_to_the_weights():
    model = gf.Model(lambda x, u, p: p.a * x, params={"a": 0.9}, x0=[1.0, 0.0])
    y = np.column_stack([0.98 ** np.arange(ROWS), 1e-4 * np.sin(T)])
    assert 'weights="auto"' in gf.fit(model, gf.Data(y=y)).warnings[0]


def test_a_right_model_under_heavy_noise_is_not_poor():
    data = gf.Data(y=response() + noise(1.2, seed=1), u=U, t=T)
    result = gf.fit(lag(), data)
    assert result.simulate(data).fit_percent < 50
    assert result.warnings == []


def test_a_model_of_a_logarithm_is_not_judged_against_the_counts():
    counts = np.random.default_rng(0).poisson(np.exp(4 * np.exp(-0.05 * T)))
    model = build("decay", params={"k": 0.1}, x0=[3.0])
    result = gf.fit(model, gf.Data(y=counts, t=T), loss=lambda z, y: np.exp(z) - y * z)
    assert result.params["k"] == pytest.approx(0.05, rel=0.05)
    assert result.warnings == []
    assert "\nfit " not in str(result)


@pytest.mark.parametrize(
    ("y", "words"),
    [
        (lambda: response(hold="cubic"), 'hold="cubic"'),
        (lambda: response(np.append(U[0], U[:-1])), "one sample later"),
        (lambda: response(np.append(U[1:], U[-1])), "one sample earlier"),
        (lambda: response() + 0.25, "adding 0.25 to"),
        (lambda: response() + 0.8 * (np.arange(ROWS) == 77), "An outlier, x[0] at row 77"),
        (lambda: response() + 0.5 * (np.arange(ROWS) % 100 == 7), "6 outliers"),
    ],
)
def test_the_cheap_explanation_is_named(y, words):
    result = gf.fit(lag(), gf.Data(y=y(), u=U, t=T))
    assert words in result.warnings[0]
    assert words in result.robust().warnings[0]


def test_coloured_noise_has_no_such_explanation():
    coloured = signal.lfilter([1], [1, -0.9], noise(0.02, seed=2))
    (warning,) = gf.fit(lag(), gf.Data(y=response() + coloured, u=U, t=T)).warnings
    assert "autocorrelated" in warning


def test_noise_that_grows_with_the_signal_has_no_outliers():
    y = 50 * np.exp(-0.3 * T) * (1 + noise(0.05))
    result = gf.fit(build("decay", params={"k": 0.2}, x0=[40]), gf.Data(y=y, t=T))
    assert not any("outlier" in warning for warning in result.warnings)


@pytest.mark.parametrize("horizon", ["auto", 3, 25])
def test_white_noise_raises_no_alarm(horizon):
    fits = (
        gf.fit(duffing_model(), duffing_data(300, 0.05, seed), horizon=horizon)
        for seed in range(10)
    )
    assert [result.warnings for result in fits] == [[]] * 10


def test_a_slow_drift_shows_above_white_noise():
    white = noise(1, (2000, 50))
    assert slow_drift([white]).max() < 4
    assert slow_drift([white + 0.4 * np.sin(np.arange(2000) / 150)[:, None]]).min() > 5


def test_a_symmetry_of_the_end_point_is_not_blamed_on_the_model():
    model = gf.Model(
        lambda x, u, p: x,
        output=lambda x, u, p: (p.a + p.b) * u[0] + np.maximum(p.a - 2, 0) ** 2 * u[0] ** 2,
        params={"a": 2.5, "b": -4.0},
        x0=gf.Param([0], fixed=True),
    )
    result = gf.fit(model, gf.Data(y=U - 0.2 * U**2 + noise(0.01), u=U), horizon="full")
    assert "though they do at the starting values" in " ".join(result.warnings)
    assert "told apart" not in str(result)


def test_weights_of_missing_values_do_not_count():
    y = np.array([3.0, 1.5, np.nan, 0.375])
    result = gf.fit(build("geometric"), gf.Data(y=y), weights=1 / y**2)
    assert result.params["a"] == pytest.approx(0.5)
    with pytest.raises(gf.InputError, match="finite"):
        gf.fit(build("geometric"), gf.Data(y=y), weights=[1, np.nan, 1, 1])


@pytest.mark.parametrize("x0", [(0.9, -0.4), (-1.2, 0.3), (-0.1, -1.0)])
def test_a_warm_up_finds_the_state_behind_a_square(x0):
    data = duffing_data(80, x0=x0)
    model = duffing_model(x0=[0, 0], output=lambda x, u, p: x[0] ** 2)
    run = model.simulate(gf.Data(y=data.y[:, 0] ** 2, u=data.u, dt=DT), warmup=12)
    assert run.x == pytest.approx(data.y, abs=1e-6)


def test_a_warm_up_that_cannot_follow_the_rows_says_so():
    with pytest.warns(RuntimeWarning, match="no initial state from which"):
        duffing_model(output=first_state).simulate(
            gf.Data(y=np.sin(5 * T), u=0 * U, dt=DT / 2), warmup=90
        )


def test_a_warm_up_with_two_answers_says_so():
    u = 1.0 * (np.arange(40) >= 8)
    model = gf.Model(
        lambda x, u, p: 0.9 * x + 0.1 * u, output=lambda x, u, p: x**2, params={}, x0=[0.0]
    )
    y = model.simulate(gf.Data(u=u, x0=[-2.0])).y
    with pytest.warns(RuntimeWarning, match="equally well"):
        model.simulate(gf.Data(y=y, u=u), warmup=6)


def test_a_warm_up_at_rest_is_quiet():
    run = lag().simulate(gf.Data(y=np.full(20, 0.2), u=np.full(20, 0.1), dt=DT), warmup=5)
    assert run.rmse < 1e-12


def decays(rates, level=1.0):
    """The last state is a species in excess, which stays level."""
    return gf.Model.from_ode(
        lambda x, u, p: np.append(-p.rates * x[:-1], 0.0),
        params={"rates": rates},
        x0=gf.Param([*np.ones(len(rates)), level], fixed=True),
    )


def decay_records(count):
    model, rng = decays(np.linspace(0.5, 2, 5)), np.random.default_rng(0)
    y = model.simulate(gf.Data(t=np.linspace(0, 3, 25))).y
    return [gf.Data(y=y + rng.normal(0, 0.01, y.shape), dt=0.125) for _ in range(count)]


def test_a_flat_output_among_short_ones_does_not_make_a_fit_poor():
    model, sets = decays(np.ones(5)), decay_records(6)
    for result in [gf.fit(model, sets[0]), *gf.fit_each(model, sets)]:
        assert result.message.startswith("Converged")
        assert len(result.history) < 12
        np.testing.assert_allclose(result.params["rates"], np.linspace(0.5, 2, 5), rtol=0.05)


def test_other_outputs_do_not_vouch_for_one_that_is_missed():
    (data,) = decay_records(1)
    result = gf.fit(decays(np.ones(5), level=1.02), data, horizon="full")
    assert result.message.startswith("The fit is poor")
