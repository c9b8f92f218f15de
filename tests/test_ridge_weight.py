"""`Ridge()` chooses its weight, or leaves the black-box term out."""

import re

import numpy as np
import pytest

import greyfit as gf
from benches import held_out
from greyfit.penalties import Ridge
from greyfit.residuals import Network, Polynomial
from models import PENDULUM_NOISE, pendulum_data, pendulum_model

FRESH = pendulum_data(600, seed=9)


def error(result):
    return result.simulate(FRESH, warmup=20).rmse[0]


def chosen_weight(result):
    return float(re.search(r"ridge's weight (\S+) was chosen", result.message)[1])


@pytest.mark.parametrize("seed", range(3))
def test_a_network_predicts_a_fresh_record_better_than_the_physics(seed):
    data = pendulum_data(300, seed)
    result = gf.fit(pendulum_model(Network(8, seed=seed)), data, penalties=[Ridge()])
    assert result.success and error(result) < 0.6 * error(gf.fit(pendulum_model(), data))


@pytest.mark.parametrize("rows", [30, 400])
def test_where_nothing_is_missing_the_physics_stands(rows):
    data = pendulum_data(rows, missing=None)
    result = gf.fit(pendulum_model(Network(8)), data, penalties=[Ridge()])
    assert result.success and "so it is zero" in result.message
    assert result.params == pytest.approx(gf.fit(pendulum_model(), data).params, rel=1e-9)
    assert not result.residual([0.3, 0.2], [1.0]).any()


@pytest.mark.parametrize(
    "options",
    [
        {"weights": "auto"},
        {"loss": gf.losses.Huber(0.05)},
        {"horizon": 20},
        {"process_noise": [1]},
        {"optimizer": "lbfgs"},
        {"starts": 2},
    ],
    ids=lambda options: next(iter(options)),
)
def test_it_goes_with_the_other_options(options):
    model = pendulum_model(Polynomial(3, states=[1], of=["x[0]", "x[1]"]))
    result = gf.fit(model, pendulum_data(400), penalties=[Ridge()], **options)
    assert result.success and chosen_weight(result) > 0 and error(result) < 2 * PENDULUM_NOISE


@pytest.mark.parametrize("sizes", [[100] * 4, [6000]], ids=["several", "long"])
def test_several_records_or_a_long_one(sizes):
    records = [pendulum_data(rows, seed) for seed, rows in enumerate(sizes)]
    result = gf.fit(pendulum_model(Network(5)), records, penalties=[Ridge()])
    assert result.success and error(result) < 2 * PENDULUM_NOISE


def test_in_a_regression_it_gives_the_closed_form_near_the_best_weight():
    """With coefficients of variance 0.1² and noise of variance 1, that is 100."""
    rng = np.random.default_rng(0)
    u = rng.normal(size=(300, 18))
    y = u @ rng.normal(0, 0.1, 18) + rng.normal(size=300)
    model = gf.Model(
        lambda x, u, p: x,
        output=lambda x, u, p: p.b @ u,
        params={"b": np.zeros(18)},
        x0=gf.Param([0.0], fixed=True),
    )
    result = gf.fit(model, gf.Data(y=y, u=u), penalties=[Ridge()])
    weight = chosen_weight(result)
    exact = np.linalg.solve(u.T @ u + weight * np.eye(18), u.T @ y)
    assert 20 < weight < 500 and result.params["b"] == pytest.approx(exact, abs=1e-3)


def test_a_limit_leaves_a_result_that_says_so():
    result = gf.fit(pendulum_model(Network()), FRESH, penalties=[Ridge()], max_time=0)
    assert not result.success and "max_time" in result.message


def test_a_problem_needs_a_number():
    with pytest.raises(gf.InputError, match="only fit can choose a ridge's weight"):
        gf.Problem(pendulum_model(Network()), FRESH, penalties=[Ridge()])


def test_a_record_that_repeats_nothing_does_not_vouch_for_a_network(measured_data):
    """It gains on every hidden stretch here, but so much is new in each that this proves little."""
    split = list(held_out.tclab())[-1]
    model = split.model(residual=Network(6), substeps=1)
    result = gf.fit(model, split.training, penalties=[Ridge()])
    assert "so it is zero. Under Ridge(" in result.message
