"""Fits that run side by side end where each would alone."""

import copy
import gc
import pickle
import weakref
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from scipy.optimize import least_squares

import greyfit as gf
from greyfit import _core
from greyfit._assess import bootstrap, profile
from greyfit._search import starts
from models import DUFFING, ROBERTSON, duffing, first_state, robertson

COUNT = 9


def lag(x, u, p):
    return (p.gain * u - x) / p.tau


def records(model, count=COUNT, rows=120, noise=0.02, spread=0.3, seed=0, inputs=1, **given):
    """Each from other true values. `given` are functions of the record's number, for `Data`."""
    rng, found = np.random.default_rng(seed), []
    for number in range(count):
        length = rows if isinstance(rows, int) else rows[number % len(rows)]
        u = np.repeat(rng.normal(size=(length, inputs)), 8, axis=0)[:length]
        options = {"dt": 0.1} if "t" not in given else {}
        options |= {name: value(number) for name, value in given.items()}
        truth = {
            name: [param.value * np.exp(rng.uniform(-spread, spread))]
            for name, param in model.params.items()
            if name not in options.get("params", ())
        }
        y = model.simulate(gf.Data(u=u, **options), params=truth).y[0]
        found.append(gf.Data(y=y + noise * rng.normal(size=y.shape), u=u, **options))
    return found


def spring(params=DUFFING, **options):
    options = {"x0": [0.3, 0.0], "output": first_state} | options
    return gf.Model.from_ode(duffing, params=params, **options)


def with_gaps(data):
    y = np.where(np.random.default_rng(len(data)).random(data.y.shape) < 0.3, np.nan, data.y)
    return gf.Data(y=y, u=data.u, dt=0.1)


def is_deferred(result):
    return "message" not in vars(result)


def assert_each_as_alone(model, sets, least_deferred=0, **options):
    found = gf.fit_each(model, sets, **options)
    assert sum(map(is_deferred, found)) >= least_deferred
    for ours, data in zip(found, sets, strict=True):
        theirs = gf.fit(model, data, **options)
        assert ours.success == theirs.success
        assert ours.cost == pytest.approx(theirs.cost, rel=1e-7, abs=1e-18)
        assert list(ours.params) == list(theirs.params)
        for name, value in theirs.params.items():
            assert type(ours.params[name]) is type(value)
            assert np.shape(ours.params[name]) == np.shape(value)
            np.testing.assert_allclose(ours.params[name], value, rtol=1e-6, atol=1e-9)
        assert ours.x0.shape == theirs.x0.shape
        np.testing.assert_allclose(ours.x0, theirs.x0, rtol=1e-6, atol=1e-8)
        assert (ours.names, ours.horizon) == (theirs.names, theirs.horizon)
        if theirs.cost > 1e-10:
            assert len(ours.history) == len(theirs.history)
            assert ours.message.split()[:4] == theirs.message.split()[:4]
            first, its_first = ours.history[0], theirs.history[0]
            assert first.log10_grad_norm == pytest.approx(its_first.log10_grad_norm)
            np.testing.assert_allclose(ours.cov, theirs.cov, rtol=1e-4, atol=1e-12)
    return found


@pytest.mark.parametrize("substeps", ["auto", 2])
def test_each_member_takes_the_steps_of_a_fit_alone(backend, substeps):
    model = spring(substeps=substeps)
    assert_each_as_alone(model, records(model), COUNT)


def test_each_member_ends_at_scipys_minimum():
    model = spring(substeps=2)
    sets = records(model)
    for result, data in zip(gf.fit_each(model, sets), sets, strict=True):
        problem = gf.Problem(model, data)
        truth = least_squares(problem.residuals, problem.start, xtol=1e-14, ftol=1e-14, gtol=1e-14)
        np.testing.assert_allclose([*result.params.values(), *result.x0[0]], truth.x, 1e-5, 1e-6)


BOUNDED = {
    "k": gf.Param(1.3, log=True),
    "c": gf.Param(0.25, min=0.24, max=0.27),
    "k3": gf.Param(0.7, fixed=True),
    "b": gf.Param(0.9, log=True, max=1.0),
}
MODELS = {
    "bounds and logarithms": lambda: spring(BOUNDED),
    "a start from the parameters": lambda: spring(x0=lambda p: [p.b / p.k, 0.0]),
    "a start at rest": lambda: spring(x0=gf.Steady([0.0, 0.0])),
    "a known start": lambda: spring(x0=gf.Param([0.3, 0.0], fixed=True)),
    "a known delay": lambda: spring(delay=0.13),
    "a cubic hold": lambda: spring(hold="cubic"),
    "two outputs": lambda: spring(output=None),
}


@pytest.mark.parametrize("name", MODELS)
def test_what_a_model_may_have(name):
    model = MODELS[name]()
    truth = spring() if name.startswith("bounds") else model
    assert_each_as_alone(model, records(truth, spread=0.1), 5)


@pytest.mark.parametrize(
    "options",
    [
        {"loss": gf.losses.Huber(0.03)},
        {"loss": lambda predicted, measured: (predicted - measured) ** 2 / (1 + measured**2)},
        {"weights": 3.0},
        {"weights": np.arange(120) % 3.0},
        {"weights": "auto"},
        {"penalties": [gf.penalties.Prior({"k": (1.0, 0.1)}), gf.penalties.Ridge(0.01)]},
        {"horizon": "full"},
        {"horizon": 20},
        {"max_iter": 2},
        {"max_iter": 0},
        {"max_time": 100.0},
        {"optimizer": gf.optimizers.LevenbergMarquardt(tolerance=1e-3)},
        {"starts": 4},
    ],
)
def test_what_a_fit_may_be_asked(options):
    assert_each_as_alone(spring(), records(spring(), 5), **options)


@pytest.mark.parametrize(
    "make",
    [
        lambda m: records(m, rows=[30, 31, 120, 300], count=17),
        lambda m: records(m, noise=0.0),
        lambda m: records(m, noise=0.5, rows=300),
        lambda m: records(m, rows=2100, count=4),
        lambda m: [with_gaps(data) if i % 2 else data for i, data in enumerate(records(m))],
        lambda m: records(m, x0=lambda i: [0.1 * i, gf.Param(0.0, fixed=i % 2 == 0)]),
        lambda m: records(m, params=lambda i: {"b": 0.5 + 0.1 * i} if i % 2 else {}),
        lambda m: records(m, t=lambda i: np.cumsum(0.05 + 0.01 * ((np.arange(120) + i) % 7))),
        lambda m: [records(m, 2, [50, 110], spread=0.0, seed=i) for i in range(5)] + records(m, 2),
    ],
)
def test_what_the_records_may_have(make):
    model = spring(substeps=2)
    assert_each_as_alone(model, make(model), 1)


def test_parameters_that_are_arrays_or_per_record():
    params = {"gain": gf.Param([1.0, 2.0], per_record=True), "tau": gf.Param([0.5, 0.9])}
    model = gf.Model.from_ode(lag, params=params, x0=[0.0, 0.0])
    sets = [records(model, 3, spread=0.0, seed=i, inputs=2) for i in range(5)]
    for i, own in enumerate(sets):
        own[1] = gf.Data(y=own[1].y, u=own[1].u, dt=0.1, params={"gain": [1 + 1e-3 * i, 2.0]})
    assert_each_as_alone(model, sets, 5)


def test_hard_members_go_on_to_the_full_search():
    def swing(k):
        model = spring(DUFFING | {"k": k, "c": 0.05, "k3": 0.0, "b": 0.1}, x0=[1.0, 0.0])
        return records(model, 1, 300, spread=0.0)[0]

    model = spring(
        {"k": 1.3, "c": 0.1, "k3": gf.Param(0.0, fixed=True), "b": gf.Param(0.1, fixed=True)},
        x0=[1.0, 0.0],
    )
    stiffnesses = [1.25, 30.0, 1.35, 9.0, 1.3]
    noise = gf.Data(y=np.random.default_rng(0).normal(size=300), u=np.zeros(300), dt=0.1)
    found = gf.fit_each(model, [*map(swing, stiffnesses), noise])
    assert [is_deferred(result) for result in found] == [True, False, True, False, True, False]
    np.testing.assert_allclose(
        [result.params["k"] for result in found[:-1]], stiffnesses, rtol=0.01
    )
    assert found[-1].message.startswith("The fit is poor")


def test_a_member_that_diverges_disturbs_no_other():
    model = spring(substeps=1)
    sets = records(model, 5)
    sets[2] = gf.Data(y=sets[2].y, u=1e9 * sets[2].u, dt=0.1)
    found = gf.fit_each(model, sets, horizon="full")
    assert [result.success for result in found] == [True, True, False, True, True]
    assert found[3].cost == gf.fit_each(model, sets[3:] + sets[:2], horizon="full")[0].cost


def test_stiff_members_have_their_tolerance_checked():
    params, t = {"k": gf.Param(ROBERTSON, log=True)}, np.append(0, np.logspace(-3, 3, 110))
    model = gf.Model.from_ode(robertson, params=params, x0=gf.Param([1.0, 0, 0], fixed=True))
    assert_each_as_alone(model, records(model, 5, 111, 1e-6, t=lambda _: t), 5)


def test_company_threads_and_executors_change_no_bit():
    model = spring()
    sets = records(model, 21)
    expected = [result.params for result in gf.fit_each(model, sets)]
    gf.set_threads(1)
    assert [result.params for result in gf.fit_each(model, sets[::-3])] == expected[::-3]
    with ThreadPoolExecutor(2) as executor:
        assert [result.params for result in gf.fit_each(model, sets, executor=executor)] == expected


def test_finished_members_take_no_more_work():
    model = spring(substeps=1)
    easy, work = records(model, 1, noise=0.0, spread=0.0) * 127, []
    for sets in (easy, easy + records(model, 1)):
        gf.fit_each(model, sets)
        before = _core.work_counters()[1]
        found = gf.fit_each(model, sets)
        work.append(_core.work_counters()[1] - before)
    assert len(found[-1].history) > 4 and work[1] < 1.6 * work[0]


def test_a_deferred_result_is_like_any_other(tmp_path):
    model = spring()
    sets = records(model, 6)
    found, alone = gf.fit_each(model, sets), [gf.fit(model, data) for data in sets]
    found[0].history = []
    assert found[0].message and found[0].history == []
    assert len(pickle.dumps(found[1])) < 1.2 * len(pickle.dumps(alone[1]))
    assert copy.copy(found[2]).stderr == pytest.approx(alone[2].stderr, rel=1e-5)
    found[3].save(tmp_path / "fit.npz")
    assert gf.load(tmp_path / "fit.npz").params == found[3].params
    np.testing.assert_allclose(
        found[4].simulate(sets[4]).y, alone[4].simulate(sets[4]).y, atol=1e-7
    )
    assert found[5].model.params["k"].value == found[5].params["k"] and "Converged" in repr(
        found[5]
    )


def test_a_result_keeps_no_other_record_alive():
    sets = records(spring(), 6)
    other, kept = weakref.ref(sets[0]._record), gf.fit_each(spring(), sets)[3]
    del sets
    gc.collect()
    assert is_deferred(kept) and other() is None


def test_a_report_is_of_the_functions_as_they_were():
    scale = [1.0]
    model = gf.Model.from_ode(
        lambda x, u, p: scale[0] * lag(x, u, p), params={"gain": 1.0, "tau": 0.5}, x0=[0.0]
    )
    sets = records(model, 4)
    found, alone = gf.fit_each(model, sets), gf.fit(model, sets[0])
    scale[0] = 2.0
    assert is_deferred(found[0]) and found[0].stderr == pytest.approx(alone.stderr, rel=1e-5)


@pytest.mark.parametrize("horizon", ["auto", "full"])
def test_starts_find_the_minima_that_they_find_in_turn(monkeypatch, horizon):
    model = spring(DUFFING | {"k": gf.Param(1.3, min=0.3, max=6)})
    (data,) = records(spring(DUFFING | {"c": 0.05}), 1, 200)
    found = gf.fit(model, data, starts=12, horizon=horizon)
    monkeypatch.setattr(starts, "starts_side_by_side", lambda *_: False)
    expected = gf.fit(model, data, starts=12, horizon=horizon)
    assert [each.count for each in found.minima] == [each.count for each in expected.minima]
    assert found.params == pytest.approx(expected.params, rel=1e-5)


@pytest.mark.parametrize("name", ["gain", "x0"])
def test_a_prior_may_have_an_axis_for_the_records_of_each_data_set(name):
    params = {"gain": gf.Param(2.0, per_record=True), "tau": 0.7}
    model = gf.Model.from_ode(lag, params=params, x0=[0.5])
    flat = records(gf.Model.from_ode(lag, params={"gain": 2.0, "tau": 0.7}, x0=[0.5]), 10)
    sets = [flat[first : first + 2] for first in range(0, 10, 2)]
    means = {"gain": [1.8, 2.2], "x0": [[0.4], [0.6]]}[name]
    prior = gf.penalties.Prior({name: (means, 0.5)})
    assert_each_as_alone(model, sets, penalties=prior)
    with pytest.raises(gf.InputError, match=r"in data set 5, the prior of .* does not fit"):
        gf.fit_each(model, [*sets, flat[:3]], penalties=prior)


@pytest.mark.parametrize("place", [0, 2, 4])
def test_an_error_names_the_data_set_that_causes_it(place):
    model, good = spring(), records(spring(), 2)
    y, u = good[0].y, good[0].u
    faults = {
        "y of record 1 has": [good[0], gf.Data(y=np.hstack([y, y]), u=u, dt=0.1)],
        "no parameter 'mass'": gf.Data(y=y, u=u, dt=0.1, params={"mass": 1.0}),
        "weights has shape": good[0][:50],
        "must be a Data": None,
    }
    for words, bad in faults.items():
        sets = [bad if index == place else good for index in range(5)]
        with pytest.raises(gf.InputError, match=f"^in data set {place}, .*{words}"):
            gf.fit_each(model, sets, weights=np.ones(len(y)))
    with pytest.raises(gf.InputError, match=r"^starts must"):
        gf.fit_each(model, [good] * 5, starts=0)


@pytest.mark.parametrize("loss", [None, gf.losses.Huber(10.0), lambda z, y: (z - y) ** 2])
def test_a_bootstrap_under_a_prior_has_the_posterior_of_a_linear_model(loss):
    """The data say 0 ± 0.1 and the prior 0.2 ± 0.1."""
    y = np.random.default_rng(0).normal(size=100)
    model = gf.Model(
        lambda x, u, p: x,
        output=lambda x, u, p: x + p.level,
        params={"level": 0.0},
        x0=gf.Param([0.0], fixed=True),
    )
    data, prior = gf.Data(y=(y - y.mean()) / y.std()), gf.penalties.Prior({"level": (0.2, 0.1)})
    samples = gf.fit(model, data, loss=loss, penalties=prior).bootstrap(600)["level"]
    assert samples.mean() == pytest.approx(0.1, abs=0.01)
    assert samples.std() == pytest.approx(0.1 / np.sqrt(2), rel=0.1)


@pytest.mark.parametrize("loss", [None, lambda z, y: (z - y) ** 2 / (1 + y**2)])
def test_a_bootstrap_has_the_samples_that_it_has_in_turn(monkeypatch, loss):
    sets, prior = records(spring(), 2, spread=0.0), gf.penalties.Prior({"k": (1.2, 0.1)})
    result = gf.fit(spring(BOUNDED), sets, loss=loss, penalties=prior)
    found = result.bootstrap(20)
    monkeypatch.setattr(bootstrap, "suits_cohort", lambda _: False)
    for name, values in result.bootstrap(20).items():
        assert found[name].shape == values.shape
        np.testing.assert_allclose(found[name], values, rtol=1e-6)


@pytest.mark.parametrize("name", ["k", "c", "b", "x0[1]"])
@pytest.mark.parametrize("rows", [12, 120])
def test_a_profile_has_the_interval_that_it_has_in_turn(monkeypatch, name, rows):
    result = gf.fit(spring(BOUNDED, substeps=2), records(spring(), 1, rows, spread=0.0))
    found = result.profile(name)
    monkeypatch.setattr(profile, "suits_cohort", lambda _: False)
    expected = result.profile(name).interval
    np.testing.assert_allclose(found.interval, expected, rtol=1e-3, atol=1e-3 * np.ptp(expected))
