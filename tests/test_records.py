"""Values of each record, and everything at once through fits, errors, files and sweeps."""

import pickle
import tracemalloc

import numpy as np
import pytest
from scipy.optimize import least_squares

import greyfit as gf
from experiments import by_name, gauge, mixer, schedule, simulate
from greyfit._search.segment_start import split
from greyfit._solve.point import Point
from reference import assert_close, assert_gradients, assert_shooting_model, central_differences

GIVEN = [{"b": 0.5, "heat": 2.0}, {"heat": 3.0}, {"heat": 1.0, "floor": [0.1, 0.2]}]


def known(value):
    return gf.Param(value, fixed=True)


def sensor(x, u, p, t):
    return p.heat * np.array(gauge(x, u, p, t)) + p.floor


def bolus(x, u, p, t):
    return [x[0], x[1] + 0.2 * p.a * u[1]]


def experiment(noise=None):
    """Three records with all that a record can say. Without `noise`, the measurements are
    random."""
    params = {
        "a": gf.Param(1.2, per_record=True, log=True),
        "heat": 1.0,
        "b": 0.7,
        "floor": gf.Param([0.0, 0.0], per_record=True),
        "lag": 0.83,
    }
    x0 = [lambda p: p.a * p.b, 0.1]
    options = {"delay": ["lag", 0], "jump": bolus, "hold": "linear", "substeps": 2}
    model, rng, records = (
        gf.Model.from_ode(mixer, output=sensor, params=params, x0=x0, **options),
        np.random.default_rng(0),
        [],
    )
    for number, kind in enumerate(["even", "repeated", "uneven"]):
        t, u = schedule(kind, 14 if noise is None else 40, number)
        own = {"u": u, "t": t, "t0": -0.2 * number or None, "params": GIVEN[number]}
        own["x0"] = {"x[1]": known(0.3)} if number == 1 else None
        y = rng.normal(size=(len(t), 2))
        if noise is not None:
            y = noise * y + model.simulate(gf.Data(**own), params={"a": [1 + 0.2 * number]}).y[0]
        records.append(gf.Data(y=y, **own))
    return model, records


def test_gradients(backend):
    model, records = experiment()
    problem = gf.Problem(model, records)
    assert problem.names == [
        *["a[0]", "a[1]", "a[2]", "b", "floor[0,0]", "floor[0,1]", "floor[1,0]", "floor[1,1]"],
        *["lag", "x0[0][1]", "x0[2][1]"],
    ]

    def errors(v):
        found, parts = dict(zip(problem.names, v, strict=True)), []
        for n, data in enumerate(records):
            p = by_name(problem, v)
            p.a, p.floor = (
                found[f"a[{n}]"],
                np.array([found.get(f"floor[{n},{i}]") for i in (0, 1)]),
            )
            vars(p).update(GIVEN[n])
            x0 = [p.a * p.b, found.get(f"x0[{n}][1]", 0.3)]
            run = {"delays": [p.lag, 0], "hold": "linear", "t0": -0.2 * n or None, "jump": bolus}
            parts.append(simulate(mixer, sensor, p, x0, data.t, data.u, steps=2, **run) - data.y)
        return np.concatenate(parts).ravel()

    assert_gradients(problem, problem.start + 0.01 * np.arange(11), errors)


PRIOR = gf.penalties.Prior({"a": ([1, 2, 3], 2), "floor": (0, [1, 3]), "x0[2][1]": (1, 0.5)})


@pytest.mark.parametrize("horizon", [3, 50], ids=["in lanes", "in turn"])
def test_the_shooting_model(backend, horizon):
    inner = gf.Problem(*experiment(), penalties=PRIOR)._problem
    point = split(inner, Point.at(inner.start), horizon)
    objective = point.objective(inner)
    hessian = assert_shooting_model(objective)
    if horizon == 50:
        whole = Point.at(point.v).objective(inner)
        expected = whole.quadratic(whole.start).times(np.eye(len(point.v)))
        assert_close(hessian[objective.v_places][:, objective.v_places], expected)


def test_the_shooting_model_is_the_hessian_at_a_perfect_fit():
    model, records = experiment(0.0)
    result = gf.fit(model, records, horizon=7)
    solution = result._outcome.solution
    objective = solution.point.objective(solution.problem)
    w, free = objective.start, objective.lower < objective.upper
    moves = 1e-6 * np.eye(len(w))[free]
    changes = [
        objective.quadratic(w + m).gradient - objective.quadratic(w - m).gradient for m in moves
    ]
    assert result.params["a"] == pytest.approx([1, 1.2, 1.4])
    assert_close(objective.quadratic(w).times(moves.T)[free], np.array(changes)[:, free] / 2, 1e-6)


@pytest.mark.parametrize("seed", range(16))
def test_any_layout_gives_the_dense_normal_equations(seed, monkeypatch):
    """Shared, own, fixed and given values in any order, with one record or several."""
    rng, (t, u) = np.random.default_rng(seed), schedule("even", 20)
    names, count = rng.permutation(["a", "b", "heat", "floor"]).tolist(), 1 + seed % 3
    params = {
        name: gf.Param(0.8, per_record=i == seed % 2 or rng.random() < 0.3, log=rng.random() < 0.3)
        for i, name in enumerate(names)
    }
    x0 = gf.Param([0.3, 0.1], fixed=rng.random(2) < 0.5)
    model = gf.Model.from_ode(mixer, output=sensor, params=params, x0=x0, substeps=1)
    y = model.simulate(gf.Data(u=u, t=t)).y + rng.normal(0, 0.01, (count, 20, 2))
    given = [{name: 0.8 for name in names[2:] if rng.random() < 0.3} for _ in y]
    records = [gf.Data(y=a, u=u, t=t, params=b) for a, b in zip(y, given, strict=True)]
    problem = gf.Problem(model, records)
    inner, v = problem._problem, problem.start
    whole, size = Point.at(v).objective(inner), len(v)
    jacobian = problem.jacobian(v) * whole.slopes(v)
    assert_close(whole.quadratic(whole.start).times(np.eye(size)), 2 * jacobian.T @ jacobian)
    assert_shooting_model(split(inner, Point.at(v), 4).objective(inner))
    for module in ("factored", "information") * (seed % 4 // 2):
        monkeypatch.setattr(f"greyfit._assess.{module}.MAX_DENSE", 2)
    result = gf.fit(model, records)
    jacobian = problem.jacobian(result.history[-1].v)
    variance = result.cost / (len(jacobian) - size)
    assert_close(result.cov, variance * np.linalg.inv(jacobian.T @ jacobian), 1e-6)


def test_priors_reach_each_record_and_initial_states():
    model, records = experiment()
    plain = gf.Problem(model, records)
    v = plain.start + 0.3
    expected = np.sum(((v[:3] - [1, 2, 3]) / 2) ** 2) + np.sum((v[4:8] / [1, 3, 1, 3]) ** 2)
    for prior, added in [
        (PRIOR, expected + (2 * (v[10] - 1)) ** 2),
        (gf.penalties.Prior({"x[1]": (2, 1)}), np.sum((v[9:] - 2) ** 2)),
        (gf.penalties.Prior({"x0": ([9, 2], 1)}), np.sum((v[9:] - 2) ** 2)),
    ]:
        found = gf.Problem(model, records, penalties=prior).value(v)
        assert found - plain.value(v) == pytest.approx(added)


@pytest.fixture(scope="module")
def fitted():
    model, records = experiment(0.02)
    return model, records, gf.fit(model, records)


def test_the_fit_and_its_errors_against_scipy(fitted):
    model, records, result = fitted
    problem = gf.Problem(model, records)
    best = least_squares(problem.residuals, problem.start, "3-point", xtol=1e-14, ftol=1e-14)
    covariance = np.linalg.inv(best.jac.T @ best.jac) * 2 * best.cost / (len(best.fun) - 11)
    assert_close(result.history[-1].v, best.x, 1e-6)
    assert_close(result.cov, covariance, 1e-4)
    assert_close(result.stderr["a"], np.sqrt(covariance.diagonal()[:3]), 1e-4)
    assert result.params["floor"][2].tolist() == [0.1, 0.2]
    assert result.stderr["floor"][2].tolist() == [0, 0]
    assert_close(result.x0[:, 0], result.params["a"] * [0.5, *[result.params["b"]] * 2])
    low, high = result.intervals()["a"]
    assert_close(result.profile("a[1]").interval, [low[1], high[1]], 1e-3)
    assert_close(result.bootstrap(40)["a"].std(axis=0), result.stderr["a"], 0.35)
    assert "given by each record" in str(result)


def test_bands_against_differences(fitted):
    model, records, result = fitted
    problem, start = gf.Problem(model, records), 0
    jacobian = central_differences(problem.residuals, result.history[-1].v, 1e-4)
    ratios = []
    for data, run in zip(records, result.simulate(records), strict=True):
        rows, start = jacobian[start : start + data.y.size], start + data.y.size
        deviations = np.sqrt(np.sum(rows @ result.cov * rows, axis=1)).reshape(data.y.shape)
        assert_close(run.band(noise=False)[1] - run.y, 1.97 * deviations, 5e-3)
        ratios.append(run.rmse / 0.02)
    assert np.max(ratios) < 1.3


def test_how_a_new_record_gets_its_values(fitted):
    model, _, result = fitted
    t, u = schedule("even", 40, 9)

    def new(y=None, **params):
        return gf.Data(y=y, u=u, t=t, params={"heat": 2.0} | params)

    mean = {
        "a": np.exp(np.log(result.params["a"]).mean()),
        "floor": result.params["floor"][:2].mean(0),
    }
    typical, given = result.simulate(new()), result.simulate(new(**mean))
    assert_close(typical.y, given.y)
    assert_close(result.model.params["a"].value, mean["a"])
    assert (
        np.ptp(typical.band(noise=False), axis=0).mean()
        > 10 * np.ptp(given.band(noise=False), axis=0).mean()
    )
    other = new(model.simulate(new(a=2.0, floor=[1, -1])).y)
    assert result.simulate(other).rmse.min() > 0.5
    warmed = result.simulate(other, warmup=20)
    lower, upper = warmed.band()
    assert warmed.rmse.max() < 0.03
    assert ((lower < other.y) & (other.y < upper)).all()


def test_the_fitted_model_knows_its_records(fitted):
    _, records, result = fitted
    assert_close(result.model.simulate(records[1]).y, result.simulate(records[1]).y)
    assert_close(gf.Problem(result.model, records[::-1]).start[:3], result.params["a"][::-1])


@pytest.mark.parametrize("way", ["file", "pickle"])
def test_it_all_travels(fitted, way, tmp_path):
    _, records, result = fitted
    result.save(tmp_path / "fit")
    copy = gf.load(tmp_path / "fit") if way == "file" else pickle.loads(pickle.dumps(result))
    assert str(copy) == str(result)
    new = gf.Data(u=records[0].u, dt=0.3, t0=-1, params={"lag": 2, "heat": 1})
    for data in (*records[::2], new):
        runs = copy.simulate(data), result.simulate(data)
        np.testing.assert_array_equal(*[[run.y, *run.band()] for run in runs])
    assert gf.fit(copy.model, records).cost == pytest.approx(result.cost)


def test_sweeps_and_batches(fitted, tmp_path):
    model, records, _ = fitted
    problem, lags = gf.Problem(model, records), np.linspace(0, 3, 40)
    found = gf.sweep(problem, {"a[1]": [1, 2], "lag": lags}, grad=True, out=tmp_path / "a")
    v = problem.start
    v[[1, 8]] = 2, lags[7]
    assert_close(found.grad[1, 7], problem.value_and_grad(v)[1])
    moved = [gf.Data(y=r.y, u=r.u, t=r.t, params={"heat": 5.0}) for r in records]
    with pytest.raises(gf.InputError, match="sweep"):
        gf.sweep(
            gf.Problem(model, moved), {"a[1]": [1, 2], "lag": lags}, grad=True, out=tmp_path / "a"
        )
    batch = model.simulate(moved[0], params={"heat": [1, 2], "a": [3, 4], "lag": [2, 0.1]})
    single = gf.Data(u=moved[0].u, t=moved[0].t, params={"heat": 2, "a": 4, "lag": 0.1})
    assert_close(batch.y[1], model.simulate(single).y)


def test_a_sweep_leaves_a_record_its_own_value_whatever_else_it_frees():
    model, records = decays(2)
    records[0] = gf.Data(y=records[0].y, dt=1, params={"k": 0.25})
    problem = gf.Problem(model, records)
    assert_close(
        gf.sweep(problem, {"k": [1, 2], "c": [3]}).cost[:, 0], gf.sweep(problem, {"k": [1, 2]}).cost
    )


def test_a_start_for_one_record_gives_way_to_its_estimate():
    model, (data,) = decays(1)
    data = gf.Data(y=data.y, dt=1, params={"floor": gf.Param(1, max=9)})
    result = gf.fit(model, data)
    assert result.history[0].v[1] == 1
    assert result.simulate(data).rmse < 0.1


def test_fit_each_gives_each_set_its_own_layout(fitted):
    model, records, _ = fitted
    prior = gf.penalties.Prior({"a": (1, 0.1), "lag": (1, 0.5)})
    for own, result in zip(
        sets := [records[1:], records[0]], gf.fit_each(model, sets, penalties=prior), strict=True
    ):
        assert result.cost == gf.fit(model, own, penalties=prior).cost


def decays(count, make=gf.Model.from_ode, rows=20, x0=None, noise=(0.05,)):
    rng, t = np.random.default_rng(0), np.arange(float(rows))
    floors, states = rng.normal(size=count), 3 + 2 * np.exp(-0.3 * t)
    records = [
        gf.Data(y=states[:, None] + floor + rng.normal(0, noise, (rows, len(noise))), t=t)
        for floor in floors
    ]
    params = {"k": 0.5, "c": known(3), "floor": gf.Param(0, per_record=True)}
    step = (
        (lambda x, u, p: p.k * (p.c - x))
        if make == gf.Model.from_ode
        else lambda x, u, p: x + p.k * (p.c - x)
    )
    output = lambda x, u, p: [x[0] + p.floor] * len(noise)  # noqa: E731
    return make(step, output=output, params=params, x0=[4] if x0 is None else x0), records


def test_callbacks_agree_with_the_compiled_engine():
    (traced, records), (called, _) = decays(4, gf.Model), decays(4, gf.Model.from_callbacks)
    records[1] = gf.Data(y=records[1].y, dt=1, params={"k": 0.25, "c": 2})
    first, second = (gf.fit(model, records, horizon="full") for model in (traced, called))
    assert_close(second.history[-1].v, first.history[-1].v, 1e-6)
    assert_close(second.cov, first.cov, 1e-5)
    problems = [result._outcome.solution.problem for result in (first, second)]
    point = split(problems[0], Point.at(problems[0].start), 5)
    expected, found = (point.objective(p).quadratic(point.objective(p).start) for p in problems)
    assert_close(found.times(found.gradient), expected.times(expected.gradient), 1e-7)


@pytest.mark.parametrize(
    "case",
    [
        {},
        {"loss": gf.losses.Huber(0.05)},
        {"loss": lambda z, y: np.cosh(z - y), "horizon": "full"},
        {"horizon": 5},
        {"robust": True, "penalties": gf.penalties.Prior({"floor": (0, 3), "x0": (5, 1)})},
        {"robust": True, "horizon": 5, "penalties": gf.penalties.Prior({"floor": (0, 3)})},
        {"noise": (0.02, 0.3)},
    ],
)
def test_the_blocks_give_the_dense_covariance(case, monkeypatch, tmp_path):
    options = {key: value for key, value in case.items() if key not in ("robust", "noise")}
    model, records = decays(6, noise=case.get("noise", (0.05,)))

    def found():
        result = gf.fit(model, records, **options)
        result = result.robust() if "robust" in case else result
        result.save(tmp_path / "fit")
        loaded = gf.load(tmp_path / "fit")
        return (
            loaded.cov,
            result.stderr["floor"],
            loaded.simulate(records[2]).band(),
            result.profile("k").threshold,
        )

    dense = found()
    for module in ("factored", "information", "covariance"):
        monkeypatch.setattr(f"greyfit._assess.{module}.MAX_DENSE", 5)
    for actual, expected in zip(found(), dense, strict=True):
        assert_close(actual, expected, 1e-8)


@pytest.mark.parametrize("count", [3, 700])
def test_what_many_records_cannot_determine(count):
    model, records = decays(count, rows=8)
    short = gf.Data(y=[1.0], t=[0])
    result = gf.fit(model, [*records, short])
    assert np.isinf(result.stderr["floor"]).tolist() == [False] * count + [True]
    assert f"floor[{count}] and x0[{count}][0] cannot be told apart" in result.warnings[0]
    free = gf.Model.from_ode(
        lambda x, u, p: -p.k * x,
        output=lambda x, u, p: x + p.c + p.floor,
        params={**model.params, "c": 1},
        x0=[2],
    )
    errors = gf.fit(free, records).stderr
    assert np.isinf([errors["c"], *errors["floor"]]).all()
    assert errors["k"] < 0.1


def test_memory_is_linear_in_the_records():
    def peak(count):
        model, records = decays(count)
        tracemalloc.start()
        result = gf.fit(model, records)
        errors, used = result.stderr, tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        assert abs(result.params["k"] - 0.3) < 4 * errors["k"]
        assert result.warnings == []
        return used

    peak(2)
    assert peak(2000) < 5.5 * peak(400)


@pytest.mark.parametrize(
    "loss",
    [None, gf.losses.Huber(0.07), lambda z, y: np.cosh((z - y) / 0.1)],
    ids=["squared", "Huber", "own"],
)
def test_short_records_share_their_estimate_of_the_noise(loss):
    model, records = decays(600, rows=5, x0=known([5]))
    result = gf.fit(model, records, loss=loss)
    truth = np.random.default_rng(0).normal(size=600)
    for each in (result, result.robust()):
        low, high = each.intervals()["floor"]
        assert 0.91 < np.mean((low < truth) & (truth < high)) < 0.98


def test_the_fitted_model_resumes_at_its_cost(fitted):
    _, records, result = fitted
    problem = gf.Problem(result.model, records)
    assert problem.value(problem.start) == pytest.approx(result.cost, rel=1e-12)


def dosed(dose, gain=None):
    t = np.linspace(0, 6, 30)
    params = {} if dose is None else {"dose": dose}
    return gf.Data(y=None if gain is None else gain * dose * np.exp(-0.4 * t), t=t, params=params)


@pytest.fixture(scope="module")
def subjects():
    model = gf.Model.from_ode(
        lambda x, u, p: -p.k * x,
        output=lambda x, u, p: p.gain * x,
        params={"k": 1, "dose": 1, "gain": gf.Param(1, per_record=True)},
        x0=lambda p: [p.dose],
    )
    return gf.fit(model, [dosed(10, 2), dosed(20, 3)])


def test_a_warm_up_keeps_a_known_dose(subjects):
    run = subjects.simulate(dosed(50, 7), warmup=5)
    assert_close(run.x[:, 0], 50 * np.exp(-0.4 * run.t), 1e-5)
    assert run.rmse < 1e-3


def test_a_forgotten_dose_is_warned_of(subjects):
    with pytest.warns(RuntimeWarning, match="Every record of the fit gave dose"):
        subjects.simulate(dosed(None))


def test_an_array_of_starts_for_the_records_gets_a_hint():
    params = {"k": gf.Param([1, 2, 3], per_record=True)}
    model = gf.Model.from_ode(lambda x, u, p: -p.k * x, params=params, x0=[1])
    with pytest.raises(gf.InputError, match="Each record has all 3 values of k"):
        gf.fit(model, decays(3)[1])


@pytest.mark.parametrize(
    ("params", "message"),
    [
        ({"flor": 1}, "no parameter 'flor'. Did you mean 'floor'"),
        ({"k": [1, 2]}, "is an input"),
        ({"k": gf.Param(1)}, "per_record=True"),
        ({"k": np.nan}, "finite"),
        ([1], "must be a dict"),
    ],
)
def test_bad_values(params, message):
    with pytest.raises(gf.InputError, match=message):
        decays(1)[0].simulate(gf.Data(t=[0, 1], params=params))
