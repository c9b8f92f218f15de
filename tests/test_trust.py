"""Standard errors, intervals and bands, against closed forms and against repeated experiments."""

import numpy as np
import pytest
from scipy import signal, stats
from scipy.optimize import curve_fit

import greyfit as gf
from greyfit._base.statistics import look_white
from models import CATALOGUE, DT, DUFFING, build, duffing_data, duffing_model, forcing
from reference import assert_close, namespace

T = np.linspace(0, 4, 40)


def decay(params=None, rate=lambda p: p.k, **options):
    """The catalogue's decay, with its rate a function of other parameters."""

    def rhs(x, u, p):
        return CATALOGUE["decay"].function(x, u, namespace({"k": rate(p)}))

    options = {"params": params or {"k": 0.5}, "x0": [1.5], "substeps": 4} | options
    return gf.Model.from_ode(rhs, **options)


def decay_data(seed=0, noise=0.05):
    return gf.Data(
        y=2 * np.exp(-0.8 * T) + np.random.default_rng(seed).normal(0, noise, len(T)), t=T
    )


@pytest.mark.parametrize("log", [False, True])
def test_the_covariance_is_curve_fits(log):
    data = decay_data()
    _, cov = curve_fit(lambda t, k, a: a * np.exp(-k * t), T, data.y[:, 0], [0.5, 1.5])
    result = gf.fit(decay({"k": gf.Param(0.5, log=log), "idle": gf.Param(1, fixed=True)}), data)
    assert_close(result.cov, cov, 1e-4)
    assert result.stderr == {"k": pytest.approx(cov[0, 0] ** 0.5, rel=1e-4), "idle": 0}
    assert result.corr[0, 1] == pytest.approx(cov[0, 1] / np.sqrt(cov[0, 0] * cov[1, 1]), rel=1e-4)
    assert result.warnings == []


def test_units_do_not_matter():
    data = decay_data()
    plain = gf.fit(decay(), data)
    odd = gf.fit(decay({"k": 0.5e9}, x0=[1.5e-9]), gf.Data(y=1e-9 * data.y, t=1e-9 * T))
    assert odd.stderr["k"] == pytest.approx(1e9 * plain.stderr["k"], rel=1e-6)
    assert_close(odd.corr, plain.corr, 1e-6)


def covered(results, truth):
    ends = np.array([list(result.intervals().values()) for result in results])
    return np.mean((ends[..., 0] <= truth) & (truth <= ends[..., 1]), axis=0)


def duffing_coverage():
    clean, model, rng = duffing_data(150), duffing_model(1.05), np.random.default_rng(0)
    records = (
        gf.Data(y=clean.y + rng.normal(0, 0.05, clean.y.shape), u=clean.u, dt=DT)
        for _ in range(500)
    )
    return covered([gf.fit(model, data) for data in records], list(DUFFING.values()))


def test_intervals_cover_the_truth():
    share = duffing_coverage()
    assert ((share >= 0.92) & (share <= 0.98)).all(), share


def test_robust_intervals_cover_under_autocorrelation():
    clean, model, rng = duffing_data(1500), duffing_model(1.02), np.random.default_rng(0)
    noises = signal.lfilter([0.02], [1, -0.9], rng.normal(size=(150, 1500, 2)), axis=1)
    results = [
        gf.fit(model, gf.Data(y=clean.y + e, u=clean.u, dt=DT), horizon="full") for e in noises
    ]
    assert "autocorrelated" in str(results[0])
    assert results[0].robust().warnings == []
    assert covered(results, list(DUFFING.values())).max() < 0.75
    assert covered([result.robust() for result in results], list(DUFFING.values())).mean() > 0.9


@pytest.mark.parametrize("horizon", [3, 20])
def test_errors_on_segments_match_repeated_experiments(horizon):
    clean, rng = duffing_data(200), np.random.default_rng(0)
    records = (
        gf.Data(y=clean.y + rng.normal(0, 0.03, clean.y.shape), u=clean.u, dt=DT)
        for _ in range(150)
    )
    results = [gf.fit(duffing_model(), data, horizon=horizon) for data in records]
    spread = np.std([list(result.params.values()) for result in results], axis=0)
    errors = np.mean([list(result.stderr.values()) for result in results], axis=0)
    assert errors == pytest.approx(spread, rel=0.15)
    assert np.mean([result.noise for result in results]) == pytest.approx(0.03, rel=0.02)
    assert results[0].profile("c").interval == pytest.approx(results[0].intervals()["c"], rel=0.01)


def test_records_on_segments_have_the_same_errors_by_blocks(monkeypatch):
    records = [duffing_data(40, 0.03, seed) for seed in range(5)]
    dense = gf.fit(duffing_model(), records, horizon=4).cov
    monkeypatch.setattr("greyfit._assess.information.MAX_DENSE", 3)
    assert_close(gf.fit(duffing_model(), records, horizon=4).cov, dense, 1e-7)


def test_robust_errors_of_a_mean_under_autoregressive_noise():
    model = gf.Model(lambda x, u, p: x, params={}, x0=[0.0])
    noises = signal.lfilter([1], [1, -0.7], np.random.default_rng(0).normal(size=(150, 500)))
    variances = [gf.fit(model, gf.Data(y=e), horizon="full").robust().cov[0, 0] for e in noises]
    assert np.mean(variances) == pytest.approx(1 / (500 * 0.3**2), rel=0.07)


def test_intervals_cover_under_a_robust_loss():
    rng = np.random.default_rng(0)
    t = np.linspace(0, 4, 300)
    records = (
        gf.Data(y=2 * np.exp(-0.8 * t) + 0.03 * rng.standard_t(2, 300), t=t) for _ in range(200)
    )
    assert (
        0.9
        <= covered([gf.fit(decay(), data, loss=gf.losses.Huber(0.03)) for data in records], [0.8])[
            0
        ]
        <= 0.99
    )


def test_a_profile_is_the_interval_of_a_linear_model():
    model = gf.Model(
        lambda x, u, p: x, output=lambda x, u, p: x + p.slope * u, params={"slope": 0.0}, x0=[0.0]
    )
    y = decay_data().y[:, 0]
    line = stats.linregress(T, y)
    half = stats.t.ppf(0.95, len(T) - 2) * line.stderr
    result = gf.fit(model, gf.Data(y=y, u=T))
    expected = pytest.approx((line.slope - half, line.slope + half), rel=1e-4)
    assert result.profile("slope", 0.9).interval == expected
    assert result.intervals(0.9)["slope"] == expected


def test_a_profile_follows_a_change_of_parameter():
    data = decay_data(noise=0.5)
    rate = gf.fit(decay(), data).profile("k").interval
    time = (
        gf.fit(decay({"tau": gf.Param(2, log=True)}, lambda p: 1 / p.tau), data)
        .profile("tau")
        .interval
    )
    assert time == pytest.approx((1 / rate[1], 1 / rate[0]), rel=1e-3)


@pytest.mark.parametrize(
    ("rate", "words"),
    [
        (lambda p: p.a * p.b, "only a*b."),
        (lambda p: p.a / p.b**2, "only a/b^2."),
        (lambda p: p.a + p.b, "only a + b."),
    ],
)
def test_the_undetermined_combination_is_named(rate, words):
    result = gf.fit(decay({"a": 0.7, "b": 0.7}, rate), decay_data())
    assert words in result.warnings[0]
    assert result.stderr == {"a": np.inf, "b": np.inf}
    assert result.cov[2, 2] == pytest.approx(gf.fit(decay(), decay_data()).cov[1, 1], rel=1e-5)
    assert str(result).count("not determined") == 2
    assert np.isfinite(result.simulate(decay_data()).band()).all()


def test_the_scale_of_the_upper_tank_is_named():
    rates = {name: gf.Param(0.05, min=0) for name in ("k1", "k2", "k3", "k4")}
    model = build("cascaded tanks", params=rates, x0={"upper": 5.0, "lower": 5.0})
    u = 3 + forcing(400)
    y = model.simulate(gf.Data(u=u, dt=4)).y + np.random.default_rng(0).normal(0, 0.02, (400, 1))
    result = gf.fit(model, gf.Data(y=y, u=u, dt=4))
    assert "k1 by s^0.5, k2 by s^-0.5, k4 by s, x0.upper by s" in result.warnings[0]
    assert [name for name, error in result.stderr.items() if np.isfinite(error)] == ["k3"]


def test_a_parameter_at_a_bound_is_flagged():
    result = gf.fit(decay({"k": gf.Param(1.0, min=0.85)}), decay_data())
    assert np.isnan(result.stderr["k"])
    assert "At a bound: k" in result.warnings[0]
    lower, upper = result.profile("k").interval
    assert lower == 0.85 < upper < 0.9


def test_automatic_weights_find_each_outputs_noise():
    clean, rng = duffing_data(2000), np.random.default_rng(0)
    model = duffing_model(1.1, output=lambda x, u, p: [1e-3 * x[0], 1e3 * x[1]])
    noise = np.array([1e-6, 200.0])
    data = gf.Data(y=clean.y * [1e-3, 1e3] + noise * rng.normal(size=(2000, 2)), u=clean.u, dt=DT)
    auto, known = gf.fit(model, data, weights="auto"), gf.fit(model, data, weights=noise**-2)
    assert auto.noise == pytest.approx(noise, rel=0.05)
    assert auto.params == pytest.approx(known.params, rel=1e-5)
    assert auto.stderr == pytest.approx(known.stderr, rel=0.05)


@pytest.mark.parametrize("warmup", [0, 4])
def test_bands_cover(warmup):
    clean, inside, new = 2 * np.exp(-0.8 * T)[:, None], [], []
    for seed in range(200):
        fresh = decay_data(1000 + seed)
        trajectory = gf.fit(decay(), decay_data(seed)).simulate(fresh, warmup=warmup)
        for found, values, (lower, upper) in (
            (inside, clean, trajectory.band(noise=False)),
            (new, fresh.y, trajectory.band()),
        ):
            found.append(((lower <= values) & (values <= upper))[warmup:])
    assert 0.92 <= np.mean(inside) <= 0.98
    assert 0.93 <= np.mean(new) <= 0.97


def test_validation_figures():
    data = decay_data()
    right, wrong = gf.fit(decay(), data).simulate(data), decay().simulate(data)
    errors = (right.y - data.y)[:, 0]
    assert right.fit_percent == pytest.approx(
        100 * (1 - np.linalg.norm(errors) / np.linalg.norm(data.y - data.y.mean()))
    )
    errors -= errors.mean()
    statistic = (
        40
        * 42
        * sum((errors[k:] @ errors[:-k] / (errors @ errors)) ** 2 / (40 - k) for k in range(1, 9))
    )
    assert right.whiteness == pytest.approx(stats.chi2.sf(statistic, 8))
    assert wrong.whiteness < 1e-6


LONG = np.arange(400) * 0.01
CLEAN = 2 * np.exp(-0.8 * LONG)


def long_data(noise=0.01, seed=0):
    return gf.Data(y=CLEAN + noise * np.random.default_rng(seed).normal(size=400), t=LONG)


def rate_error(noise):
    """The standard error of k in 2 exp(-0.8 t) with a free amplitude, by least squares."""
    jacobian = np.column_stack([-LONG * CLEAN, CLEAN / 2])
    return noise * np.linalg.inv(jacobian.T @ jacobian)[0, 0] ** 0.5


@pytest.mark.parametrize("horizon", [None, 100])
@pytest.mark.parametrize("loss", [None, gf.losses.Huber(1.5)])
def test_a_value_known_only_from_its_prior_has_that_deviation(loss, horizon):
    model, prior = decay({"a": 0.7, "b": 1.0}, lambda p: p.a * p.b), {"b": (1.0, 0.1)}
    options = {"weights": 1e4, "penalties": [gf.penalties.Prior(prior)], "horizon": horizon}
    result = gf.fit(model, long_data(), loss=loss, **options)
    for found in (result, result.robust()):
        assert found.stderr == pytest.approx({"a": 0.08, "b": 0.1}, rel=0.1)
    assert result.robust().profile("b").interval == pytest.approx((0.8, 1.2), abs=0.02)


def test_each_output_has_its_own_variance():
    model = decay({"a": 0.5, "b": 0.5}, lambda p: np.array([p.a, p.b]), x0=[1.5, 1.5])
    noise = np.random.default_rng(0).normal(size=(400, 2)) * [0.001, 0.05]
    data = gf.Data(y=CLEAN[:, None] + noise, t=LONG)
    expected = {"a": rate_error(0.001), "b": rate_error(0.05)}
    assert gf.fit(model, data).stderr == pytest.approx(expected, rel=0.1)
    cut = gf.fit(model, data, horizon=100)
    assert cut.stderr["b"] > 0.9 * expected["b"]
    assert 'weights="auto"' in cut.warnings[0]


def test_a_zero_weight_is_a_gap():
    y, kept = long_data().y[:, 0], np.arange(400) // 5 != 10
    masked, gaps = (gf.Data(y=np.where(kept, y, fill), t=LONG) for fill in (-999, np.nan))
    result, expected = gf.fit(decay(), masked, weights=1.0 * kept), gf.fit(decay(), gaps)
    assert result.noise == pytest.approx(0.01, rel=0.1)
    assert result.warnings == []
    assert result.robust().stderr == pytest.approx(expected.robust().stderr, rel=1e-4)
    assert_close(result.simulate(masked).band()[0], expected.simulate(gaps).band()[0], 1e-5)


def test_a_band_follows_the_weights_of_the_rows():
    data = long_data(0.05 * CLEAN)
    lower, upper = gf.fit(decay(), data, weights=CLEAN**-2).simulate(data).band()
    assert (upper - lower)[:, 0] == pytest.approx(2 * 1.96 * 0.05 * CLEAN, rel=0.1)


def test_a_robust_loss_on_segments_matches_repeated_experiments():
    model, loss = decay(), gf.losses.Huber(0.005)
    results = [gf.fit(model, long_data(seed=seed), loss=loss, horizon=100) for seed in range(40)]
    spread = np.std([result.params["k"] for result in results])
    assert np.mean([result.stderr["k"] for result in results]) == pytest.approx(spread, rel=0.2)


@pytest.mark.parametrize(
    ("loss", "horizon", "words"),
    [(lambda e: abs(e), None, "no positive curvature"), (lambda e: e**2 + 1, 100, "on segments")],
)
def test_a_missing_standard_error_is_explained(loss, horizon, words):
    result = gf.fit(decay(), long_data(), loss=loss, horizon=horizon)
    assert np.isnan(result.stderr["k"])
    assert words in result.warnings[0]


def test_white_noise_in_many_short_outputs_looks_white():
    rng = np.random.default_rng(0)
    assert all(look_white([rng.normal(size=(50, 200))]) for _ in range(20))
    assert not look_white([rng.normal(size=(50, 200)).cumsum(axis=0)])
