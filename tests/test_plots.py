"""Pictures carry the right numbers and the user's names."""

import matplotlib
import numpy as np
import pandas as pd
import pytest

import greyfit as gf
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
    assert ax.collections[0].get_array().shape == (3, 21)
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
