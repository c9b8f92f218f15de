"""Pictures carry the right numbers and the user's names."""

import matplotlib
import numpy as np
import pandas as pd
import pytest
from scipy.signal import lfilter

import greyfit as gf
from greyfit._assess.correlograms import with_input
from greyfit._show.digits import with_error
from models import build, duffing_data, duffing_model, logistic_data

matplotlib.use("Agg")
from matplotlib import pyplot


@pytest.fixture(autouse=True)
def drawn():
    yield
    for number in pyplot.get_fignums():
        pyplot.figure(number).canvas.draw()
    pyplot.close("all")


@pytest.fixture(scope="module")
def result():
    data = duffing_data(200, 0.05)
    frame = pd.DataFrame(
        {"t (s)": data.t, "force": data.u[:, 0], "price $_$": data.y[:, 0], "<b>rate": data.y[:, 1]}
    )
    return gf.fit(
        duffing_model(1.1, x0={"<i>": 0.5, "w": 0}),
        gf.Data.from_frame(frame, time="t", inputs="force", outputs=["price $_$", "<b>rate"]),
    )


def test_a_fit(result):
    axes = result.plot()
    assert [ax.get_ylabel() for ax in axes] == [r"price \$_\$", "residual", "<b>rate", "residual"]
    assert axes[-1].get_xlabel() == "t (s)"
    data = duffing_data(200, 0.05)
    np.testing.assert_array_equal(
        axes[3].lines[1].get_ydata(), (result.simulate(data).y - data.y)[:, 1]
    )
    assert len(axes[0].collections) == 1
    own = pyplot.subplots(2)[1]
    assert result.plot(data, warmup=5, ax=own) is own
    with pytest.raises(gf.InputError, match="2 axes"):
        result.plot(ax=own[0])


def test_a_million_steps_keep_their_extremes():
    y = np.zeros(1_000_000)
    y[[12_345, 900_001]] = 7, -3
    line = gf.Model(lambda x, u, p: x, params={}, x0=[0]).simulate(gf.Data(y=y)).plot()[0].lines[0]
    assert len(line.get_xdata()) <= 4000
    assert (line.get_ydata().min(), line.get_xdata()[line.get_ydata().argmax()]) == (-3, 12_345)


def test_convergence_growth_and_profiles(result):
    ax = pyplot.subplots()[1]
    assert result.plot_convergence(ax=ax) is ax
    assert ax.lines[0].get_ydata().tolist() == [entry.cost for entry in result.history]
    assert result.profile("k").plot().get_xlabel() == "k"
    data = logistic_data(3.9, 0.3, 500)
    for r, words in ((3.95, "usable to"), (4.2, "escape of")):
        ax = gf.diagnose(gf.Problem(build("logistic", params={"r": r}, x0=[0.3]), data)).plot()
        assert any(words in text.get_text() for text in ax.get_legend().get_texts())
    chaotic = gf.fit(build("logistic", params={"r": 3.8}, x0=[0.3]), data)
    assert np.abs(chaotic.plot()[1].lines[1].get_ydata()).max() < 1e-6


def test_sweeps():
    problem = gf.Problem(
        build("logistic", params={"r": 3.0}, x0=[0.3]), logistic_data(3.2, 0.3, 50)
    )
    found = gf.sweep(problem, {"r": np.linspace(2.5, 4.5, 21), "x0[0]": [0.2, 0.3, 0.4]})
    ax = found.plot()
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("r", "x0[0]")
    assert ax.collections[0].get_coordinates().shape == (3 + 1, 21 + 1, 2)
    np.testing.assert_array_equal(
        found.plot("r").lines[0].get_ydata()[:10], found.cost.min(axis=1)[:10]
    )
    assert (
        gf.sweep(problem, gf.designs.Sobol({"r": (2, 4), "x0[0]": (1e-3, 1)}, 256, log="x0[0]"))
        .plot()
        .get_yscale()
        == "log"
    )
    assert len(gf.sweep(problem, {"r": [5, 6], "x0[0]": [0.4, 0.5]}).plot().collections) == 2


def test_the_table_for_jupyter_escapes_names(result):
    html = result._repr_html_()
    assert "x0.&lt;i&gt;" in html
    assert "<i>" not in html
    assert "<b>" not in html


def legend(ax):
    return " | ".join(text.get_text() for text in ax.get_legend().get_texts())


def pieces(line):
    """The first and the last time of each unbroken stretch."""
    x, is_drawn = line.get_xdata(), np.pad(np.isfinite(line.get_ydata()), 1)
    edges = np.flatnonzero(np.diff(is_drawn)).reshape(-1, 2)
    return [(x[start], x[stop - 1]) for start, stop in edges]


def lag(**options):
    params = {"a": 0.8, "b": 1.0} | options
    return gf.Model(lambda x, u, p: p.a * x + p.b * u[0], params=params, x0=[0.0])


def lag_data(rows=400, seed=0):
    rng = np.random.default_rng(seed)
    u = rng.normal(size=rows)
    return gf.Data(y=lag().simulate(gf.Data(u=u)).y + rng.normal(0, 0.1, (rows, 1)), u=u)


@pytest.mark.parametrize("scale", [1, 100])
def test_gaps_are_not_drawn_over(scale):
    t = np.arange(1000.0 * scale)
    t[800 * scale :] += 50 * scale
    y = np.where((t >= 200 * scale) & (t < 400 * scale) & (t != 300 * scale), np.nan, np.sin(t))
    slower = np.where(np.arange(len(t)) % 2, np.nan, np.cos(t))
    model = gf.Model(lambda x, u, p: x, params={}, x0=[0, 0])
    axes = model.simulate(gf.Data(y=np.c_[y, slower], t=t)).plot()
    for line in (axes[0].lines[0], axes[1].lines[1]):
        first, alone, third, last = pieces(line)
        assert (first[1], *alone, third[0]) == (200 * scale - 1, *[300 * scale] * 2, 400 * scale)
        assert (third[1], last[0]) == (800 * scale - 1, 850 * scale)
        assert sum(line.get_markevery()) == 1
    assert len(pieces(axes[0].lines[1])) == len(pieces(axes[2].lines[0])) == 2


def test_inputs_and_the_fit_percentage():
    data = lag_data()
    result = gf.fit(lag(), data)
    main, _ = result.plot()
    assert f"fit {result.simulate(data).fit_percent[0]:.1f}%" in legend(main)
    np.testing.assert_array_equal(main.figure.axes[2].lines[0].get_ydata(), data.u[:, 0])
    own = pyplot.subplots(3)[1]
    assert result.plot(ax=own)[2].get_ylabel() == "u[0]"


def test_a_fit_on_segments_shows_them_and_the_free_run():
    data = logistic_data(3.9, 0.3, 500)
    result = gf.fit(build("logistic", params={"r": 3.8}, x0=[0.3]), data)
    main, run = result.plot()[0], result.simulate(data)
    assert f"segments of {result.horizon} steps: fit 100.00%" in legend(main)
    assert f"one free run: fit {run.fit_percent[0]:.1f}%" in legend(main)
    starts = [start for start, _ in pieces(main.lines[1])]
    assert starts == list(range(0, len(data) - 1, result.horizon))
    np.testing.assert_array_equal(main.lines[2].get_ydata(), run.y[:, 0])


def test_a_failed_fit_has_no_band():
    data = lag_data()
    for options in ({}, {"process_noise": "auto"}):
        result = gf.fit(lag(a=0.1, b=3.0), data, max_iter=0, **options)
        for main in (result.plot()[0], result.simulate(data).plot()[0]):
            assert (result.success, len(main.collections)) == (False, 0)
            assert "failed" in legend(main)


def test_neither_a_wide_band_nor_a_blow_up_flattens_the_data():
    data = lag_data()
    at_rest = gf.Data(y=0.8 ** np.arange(30) + 0.01 * np.sin(np.arange(30) ** 2), u=np.zeros(30))
    unbounded, blown = gf.fit(lag(), at_rest).plot(data), lag(a=1.2).simulate(data).plot()
    for (main, below), words in ((unbounded, "band (cut off)"), (blown, "leaves the picture")):
        assert words in legend(main)
        assert np.ptp(main.get_ylim()) < 8 * np.ptp(data.y)
        assert np.ptp(below.get_ylim()) < 16 * np.ptp(data.y)
    band = unbounded[0].collections[0].get_paths()[0].vertices[:, 1]
    assert band.min() < unbounded[0].get_ylim()[0] < unbounded[0].get_ylim()[1] < band.max()


def test_long_labels_keep_clear_of_each_other():
    names = [f"Temperature of the cooling jacket at outlet number {i} (°C)" for i in range(6)]
    frame = pd.DataFrame(np.random.default_rng(0).normal(size=(50, 6)), columns=names)
    data = gf.Data.from_frame(frame, outputs=names[:3], inputs=names[3:])
    run = gf.Model(lambda x, u, p: u, params={}, x0=[0, 0, 0]).simulate(data)
    for axes in (run.plot(), run.plot_residuals()):
        (figure := axes.flat[0].figure).canvas.draw()
        labels = [text for ax in figure.axes for text in (ax.yaxis.label, ax.title)]
        boxes = [text.get_window_extent() for text in labels if text.get_text()]
        assert all(box.count_overlaps(boxes) == 1 for box in boxes)


def test_residual_correlations_are_those_of_statsmodels():
    from statsmodels.tsa.stattools import acf, ccf

    data = lag_data()
    run = lag(b=0.5).simulate(data)
    errors, u = (run.y - data.y)[:, 0], data.u[:, 0]
    own, cross = (ax.lines[1].get_ydata() for ax in run.plot_residuals(lags=9)[0])
    np.testing.assert_allclose(own, acf(errors, nlags=9)[1:])
    np.testing.assert_allclose(cross[9:], ccf(errors, u, adjusted=False)[:10])
    np.testing.assert_allclose(cross[9::-1], ccf(u, errors, adjusted=False)[:10])
    assert gf.fit(lag(), data, process_noise="auto").plot_residuals(warmup=5).shape == (1, 2)
    blown = lag(a=9.0).simulate(data)
    with pytest.raises(gf.InputError, match="diverges"):
        blown.plot_residuals()


@pytest.mark.parametrize(("memory", "kept"), [(0.0, 1.0), (0.9, 1.0), (0.0, 0.3), (0.9, 0.5)])
def test_chance_leaves_the_band_once_in_a_hundred(memory, kept):
    rng, outside = np.random.default_rng(1), []
    for _ in range(300):
        errors, inputs = (lfilter([1], [1, -pole], rng.normal(size=600)) for pole in (memory, 0.9))
        found = with_input(np.where(rng.random(600) < kept, errors, np.nan), inputs, 30)
        outside.append(np.mean(np.abs(found.values) > found.bound))
    assert 0.003 < np.mean(outside) < 0.02


@pytest.mark.parametrize(
    ("value", "error", "words"),
    [
        (-61.3, 123.0, ("-60", "120")),
        (1.5, 0.01234, ("1.500", "0.012")),
        (0.99996, 0.00996, ("1.000", "0.010")),
        (-0.0004, 0.31, ("0.00", "0.31")),
        (123456.7, 2345.0, ("123500", "2300")),
        (2.1e11, 3.3e9, ("2.100e+11", "3.3e+09")),
        (4.567e-7, 1.2e-9, ("4.567e-07", "1.2e-09")),
        (2.0, 1e-15, ("2", "1.0e-15")),
        (2.1e7, 3.8e27, ("2e+07", "3.8e+27")),
        (421.0, np.inf, ("~420", "")),
        (0.25, np.nan, ("0.25", "")),
    ],
)
def test_estimates_have_the_digits_of_their_errors(value, error, words):
    assert with_error(value, error) == words


def test_the_report_names_strong_correlations(tmp_path):
    t = 100 + np.arange(20.0)
    model = gf.Model(
        lambda x, u, p: x,
        output=lambda x, u, p: p.offset + p.slope * u[0],
        params={"held": gf.Param(1, fixed=True), "offset": 0, "slope": 1},
        x0=gf.Param([0], fixed=True),
    )
    result = gf.fit(model, gf.Data(y=t + np.sin(t * t), u=t))
    result.save(tmp_path / "line")
    expected = f"offset and slope {-t.mean() / np.sqrt(np.mean(t**2)):.4f}"
    assert expected in str(result)
    assert expected in gf.load(tmp_path / "line")._repr_html_()
    assert "corr" not in str(gf.fit(model, gf.Data(y=t + np.sin(t * t), u=t - 110)))


def test_a_picture_says_which_record_and_which_errors_it_shows():
    result = gf.fit(lag(), [lag_data(100), data := lag_data(100, 1)], process_noise="auto")
    main, below = result.plot(1)
    assert [text.get_text() for text in main.figure.texts] == ["record 1 of 2"]
    assert below.get_ylabel() == "innovation / σ"
    ahead = result.predict(data, 5)
    np.testing.assert_array_equal(ahead.plot()[1].lines[1].get_ydata(), (ahead.y - data.y)[:, 0])


def test_outputs_in_different_units():
    t, rng = np.linspace(0, 5, 300), np.random.default_rng(0)
    y = np.exp(-t)[:, None] * [1, 100] + rng.normal(size=(300, 2)) * [1e-4, 5]
    model = gf.Model.from_ode(
        lambda x, u, p: -p.k * x, output=lambda x, u, p: x * [1, 100], params={"k": 2}, x0=[1]
    )
    assert any('weights="auto"' in each for each in gf.fit(model, gf.Data(y=y, t=t)).warnings)
    small = gf.fit(model, gf.Data(y=y / 1000, t=t), weights="auto")
    assert small.warnings == []
    assert "new weights" in legend(small.plot_convergence())
