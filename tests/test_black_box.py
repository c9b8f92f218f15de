"""A fit with a black-box term: the physics first, the stop at the noise, and the warnings."""

import pickle

import numpy as np
import pytest
from scipy.signal import lfilter

import greyfit as gf
from greyfit._solve.method_choice import default_optimizer
from greyfit.penalties import L1, Ridge
from greyfit.residuals import Network, Polynomial
from models import PENDULUM_NOISE, pendulum_data, pendulum_model


@pytest.fixture(scope="module")
def data():
    return pendulum_data(400)


@pytest.fixture(scope="module")
def alone(data):
    return gf.fit(pendulum_model(), data)


@pytest.fixture(scope="module")
def learned(data):
    return gf.fit(pendulum_model(Network(6)), data, penalties=[Ridge(0.01)])


def test_it_starts_where_the_physics_ends(alone, learned):
    first = learned.history[0]
    assert first.v[:2] == pytest.approx([alone.params["k"], alone.params["c"]], rel=1e-6)
    weights = first.v[2:-2]
    assert first.cost - 0.01 * weights @ weights == pytest.approx(alone.cost, rel=1e-9)


def test_the_report_gives_the_gain_and_the_moves(alone, learned):
    report = " ".join(str(learned).split())
    assert f"of the cost of the physics alone, which is {alone.cost:.6g}" in report
    assert f"δ gained {1 - learned.cost / alone.cost:.1%}" in report
    before, after = alone.params["k"], learned.params["k"]
    assert f"{before:.4g} {after / before - 1:+.1%}" in report


def test_the_report_survives_saving_and_pickling(learned, tmp_path):
    learned.save(tmp_path / "result")
    assert str(gf.load(tmp_path / "result")) == str(learned)
    assert str(pickle.loads(pickle.dumps(learned))) == str(learned)


@pytest.mark.parametrize("optimizer", ["lm", "lbfgs"])
def test_it_stops_at_the_noise(data, optimizer):
    result = gf.fit(pendulum_model(Network(6)), data, optimizer=optimizer)
    assert result.success and "below the noise" in result.message
    assert result.simulate(data).rmse[0] == pytest.approx(PENDULUM_NOISE, rel=0.15)
    assert len(result.history) < (100 if optimizer == "lm" else 2500)


@pytest.mark.parametrize(
    "options",
    [
        {"penalties": [Ridge(1e6)]},
        {"penalties": [L1(1e6)]},
        {"optimizer": "lbfgs", "penalties": [Ridge(30.0)]},
    ],
)
def test_it_never_ends_worse_than_the_physics(data, alone, options):
    assert gf.fit(pendulum_model(Network(6)), data, **options).cost <= alone.cost * (1 + 1e-9)


def test_a_far_start_does_not_strand_the_network(data):
    model = pendulum_model(Network(6), params={"k": 30.0, "c": 5.0})
    result = gf.fit(model, data, penalties=[Ridge(0.01)])
    assert result.simulate(data).rmse[0] < 1.2 * PENDULUM_NOISE


def test_starts_draw_new_weights(data):
    firsts = []

    def keep_first(entry):
        if entry.iteration == 0:
            firsts.append(entry.v)

    result = gf.fit(pendulum_model(Network(3)), data, starts=3, callback=keep_first)
    assert result.success and len({v[2] for v in firsts}) == 3
    assert len({v[0] for v in firsts}) == 1


def test_warnings_name_physical_parameters_and_no_weights(data):
    warnings = gf.fit(pendulum_model(Polynomial(3, states=[1])), data).warnings
    assert any("can do the work of k, c" in each for each in warnings)
    assert not any("δ[" in each for each in warnings)


def test_a_network_that_overfits_says_so(learned):
    short = pendulum_data(100)
    assert any("overfits" in w for w in gf.fit(pendulum_model(Network(16)), short).warnings)
    assert not any("overfits" in w for w in learned.warnings)


def test_a_parameter_that_loses_its_sign_is_named():
    u = np.random.default_rng(0).uniform(0, 2, 300)
    model = gf.Model(
        lambda x, u, p: 0.5 * x + p.gain * u,
        params={"gain": 1.0},
        x0=[0.0],
        residual=gf.residuals.Dictionary({"square": lambda x, u: u[0] ** 2}),
    )
    result = gf.fit(model, gf.Data(y=lfilter([0, 1], [1, -0.5], u**2 - 0.3 * u), u=u))
    assert result.params["gain"] == pytest.approx(-0.3)
    assert any("changed the sign of gain" in each for each in result.warnings)


def test_each_member_of_fit_each_starts_from_its_own_physics():
    sets = [pendulum_data(300, seed) for seed in (1, 2)]
    results = gf.fit_each(pendulum_model(Network(4)), sets, penalties=[Ridge(0.01)])
    for result, own in zip(results, sets, strict=True):
        assert result.success and result.simulate(own).rmse[0] < 1.2 * PENDULUM_NOISE
        assert f"{gf.fit(pendulum_model(), own).cost:.6g}" in str(result)


def own_network(seed, size):
    """Of a lag behind a saturation."""
    rng = np.random.default_rng(seed)
    u = rng.normal(size=300)
    y = lfilter([0, 1], [1, -0.5], np.tanh(1.5 * u)) + rng.normal(0, 0.03, 300)
    shapes = {"first": (4, 3), "second": (4, 4), "third": (2, 4), "inner": (3, 2), "outer": 3}
    model = gf.Model(
        lambda x, u, p: p.third @ np.tanh(p.second @ np.tanh(p.first @ np.concatenate([x, u]))),
        output=lambda x, u, p: p.outer @ np.tanh(p.inner @ x),
        params={name: size * rng.normal(size=shape) for name, shape in shapes.items()},
        x0=gf.Param([0.0, 0.0], fixed=True),
    )
    return model, gf.Data(y=y, u=u)


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("size", [0.003, 0.1])
@pytest.mark.parametrize("kind", [L1, Ridge])
def test_a_penalty_does_not_wipe_out_small_weights(kind, size, seed):
    model, data = own_network(seed, size)
    result = gf.fit(model, data, penalties=[kind(0.01, list(model.params))])
    assert result.success and result.simulate(data).rmse[0] < 0.04


@pytest.mark.parametrize("kind", [L1, Ridge])
def test_a_weight_is_chosen_for_the_users_own_network(kind):
    model, data = own_network(0, 0.03)
    result = gf.fit(model, data, penalties=[kind(params=list(model.params))])
    assert result.simulate(data).rmse[0] < 0.04
    assert kind is Ridge or sum(map(np.count_nonzero, result.params.values())) < 25


def test_a_penalty_that_leaves_nothing_says_so():
    model, data = own_network(0, 0.1)
    assert "all its values zero" in gf.fit(model, data, penalties=[L1(1e4, ["outer"])]).message


@pytest.mark.parametrize(
    ("layers", "rows", "options", "name"),
    [
        ((24, 24), 1000, {}, "Levenberg-Marquardt"),
        ((44, 44), 1000, {"substeps": "auto"}, "Levenberg-Marquardt"),
        ((64, 64), 1000, {}, "L-BFGS-B"),
        ((98, 98), 100, {"substeps": "auto"}, "L-BFGS-B"),
    ],
)
def test_the_method_follows_the_weights_and_the_cost_of_a_step(layers, rows, options, name):
    problem = gf.Problem(pendulum_model(Network(layers), **options), pendulum_data(rows))
    assert default_optimizer(problem._problem).name == name
