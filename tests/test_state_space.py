"""`Model.state_space`, against systems that SciPy simulates."""

import pickle

import numpy as np
import pytest
from scipy import signal

import greyfit as gf
from greyfit.penalties import Ridge
from greyfit.residuals import Network
from reference import assert_close


def system(seed, order=4, n_inputs=2, n_outputs=2):
    rng = np.random.default_rng(seed)
    a = rng.normal(size=(order, order))
    a *= 0.9 / np.abs(np.linalg.eigvals(a)).max()
    shapes = (order, n_inputs), (n_outputs, order), (n_outputs, n_inputs)
    return a, *(rng.normal(size=shape) for shape in shapes)


def record(matrices, rows, seed=0, noise=0.0):
    rng = np.random.default_rng(seed)
    u = rng.normal(size=(rows, matrices[1].shape[1]))
    y = signal.dlsim((*matrices, 1), u, x0=rng.normal(size=len(matrices[0])))[1]
    return gf.Data(y=y + noise * y.std(axis=0) * rng.normal(size=y.shape), u=u)


def response(a, b, c, d):
    """To an impulse. It does not depend on the basis."""
    return np.array([d, *(c @ np.linalg.matrix_power(a, k) @ b for k in range(20))])


def response_of(result):
    return response(*(result.params[name] for name in "ABCD"))


@pytest.mark.parametrize("sizes", [(1, 1, 1), (3, 1, 1), (4, 2, 2), (6, 1, 3), (5, 3, 1)])
def test_without_noise_the_start_is_the_system(sizes):
    truth = system(0, *sizes)
    model = gf.Model.state_space(record(truth, 300), sizes[0])
    assert_close(response(*(model.params[name].value for name in "ABCD")), response(*truth), 1e-4)


@pytest.mark.parametrize("seed", range(4))
def test_a_fit_ends_at_the_noise(seed):
    truth = system(seed)
    data = record(truth, 1000, noise=0.1)
    result = gf.fit(gf.Model.state_space(data, 4), data, weights="auto")
    assert result.success and not result.warnings
    assert result.noise == pytest.approx(0.1 * data.y.std(axis=0), rel=0.08)
    assert_close(response_of(result), response(*truth), 0.05)


def test_several_short_records_each_have_their_own_start():
    truth = system(1)
    records = [record(truth, 30, seed, noise=0.01) for seed in range(12)]
    result = gf.fit(gf.Model.state_space(records, 4), records)
    assert result.x0.shape == (12, 4)
    assert_close(response_of(result), response(*truth), 0.02)


def test_units_and_offsets_change_nothing():
    data = record(system(2), 400, noise=0.05)
    scaled = gf.Data(y=data.y * [1e6, 1e-5] + [3e7, 0], u=data.u * [1e-4, 1e3] + [0, 5e4])
    plain, other = (gf.Model.state_space(d, 4).simulate(d) for d in (data, scaled))
    assert other.rmse == pytest.approx(plain.rmse * [1e6, 1e-5], rel=1e-5)
    assert_close(other.x.T @ other.x / 400, np.eye(4), 1e-6)


@pytest.mark.parametrize("kind", ["integrator", "growth", "noise", "constant"])
def test_the_start_is_stable(kind):
    rng = np.random.default_rng(0)
    u = rng.normal(size=200)
    outputs = {"integrator": u.cumsum(), "growth": 1.03 ** np.arange(200), "constant": 0 * u + 2}
    data = gf.Data(y=outputs.get(kind, rng.normal(size=200)), u=u)
    model = gf.Model.state_space(data, 3)
    assert np.abs(np.linalg.eigvals(model.params["A"].value)).max() < 1
    assert np.isfinite(model.simulate(data).y).all()


def test_gaps_are_left_out():
    truth = system(3)
    data = record(truth, 600, noise=0.01)
    y = np.where(np.random.default_rng(1).random(data.y.shape) < 0.1, np.nan, data.y)
    gappy = gf.Data(y=y, u=data.u)
    assert_close(response_of(gf.fit(gf.Model.state_space(gappy, 4), gappy)), response(*truth), 0.01)


def test_a_free_decay_needs_no_input():
    k = np.arange(150)
    data = gf.Data(y=2 + 0.97**k * np.cos(0.4 * k))
    poles = np.linalg.eigvals(gf.fit(gf.Model.state_space(data, 2), data).params["A"])
    assert np.abs(poles) == pytest.approx(0.97) and np.abs(np.angle(poles)) == pytest.approx(0.4)


def test_a_network_learns_a_curved_sensor():
    u = np.random.default_rng(0).normal(size=1200)
    y = np.tanh(signal.lfilter([0, 0.5], [1, -0.7], u))
    data = gf.Data(y=y + np.random.default_rng(1).normal(0, 0.005, 1200), u=u)
    model = gf.Model.state_space(data[:800], 1, residual=Network(5))
    result = gf.fit(model, data[:800], penalties=[Ridge()])
    assert result.success and result.simulate(data[800:], warmup=10).rmse[0] < 0.01


def test_a_function_of_ones_own_is_added():
    data = record(system(0, 2, 1, 1), 50)
    plain = gf.Model.state_space(data, 2).simulate(data).y
    shifted = gf.Model.state_space(data, 2, residual=lambda x, u, p: [0, 0, u[0]])
    assert_close(shifted.simulate(data).y, plain + data.u, 1e-12)


@pytest.mark.parametrize("residual", [None, Network(3)])
def test_it_is_stored_whole(residual, tmp_path):
    data = record(system(0), 200, noise=0.05)
    result = gf.fit(gf.Model.state_space(data, 4, residual=residual), data)
    result.save(tmp_path / "result")
    for copy in (gf.load(tmp_path / "result"), pickle.loads(pickle.dumps(result))):
        assert str(copy) == str(result)
        np.testing.assert_array_equal(copy.simulate(data).y, result.simulate(data).y)
        assert gf.fit(copy.model, data).cost <= result.cost * (1 + 1e-9)


def test_linearize_gives_the_matrices():
    model = gf.Model.state_space(record(system(0), 100), 4)
    for found, name in zip(model.linearize(np.zeros(4), [0, 0]), "ABCD", strict=True):
        assert_close(found, model.params[name].value, 1e-14)


GOOD = record(system(0), 100)


@pytest.mark.parametrize(
    ("data", "order", "message"),
    [
        (GOOD, 0, "order"),
        (GOOD, 2.5, "order"),
        (GOOD[:6], 4, "needs a record of at least"),
        (gf.Data(u=GOOD.u), 2, "y"),
        (gf.Data(y=GOOD.y * [1, np.nan], u=GOOD.u), 2, "is all NaN"),
        ([GOOD, gf.Data(y=GOOD.y)], 2, "record 1 has 0 inputs"),
        (gf.Data(y=GOOD.y, t=np.r_[:50, 60:110]), 2, "evenly spaced"),
    ],
)
def test_bad_input(data, order, message):
    with pytest.raises(gf.InputError, match=message):
        gf.Model.state_space(data, order)
