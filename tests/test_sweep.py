"""Sweeps, batched simulation and independent fits give what single calls give."""

import io
import itertools
import sys

import numpy as np
import pandas as pd
import pytest
from scipy.stats import qmc

import greyfit as gf
from greyfit._base import progress
from greyfit._sweep import run
from models import (
    CATALOGUE,
    DT,
    DUFFING,
    duffing_data,
    duffing_model,
    forcing,
    logistic_data,
)
from reference import assert_close


@pytest.fixture
def small_chunks(monkeypatch):
    monkeypatch.setattr(run, "MOST_POINTS", 32)


def problem(**options):
    return gf.Problem(duffing_model(x0={"q": 0.5, "w": -0.2}, **options), duffing_data(60))


GRID = {"c": np.linspace(0.05, 0.45, 9), "x0.w": [-0.3, -0.2], "k": np.linspace(1, 1.6, 7)}


@pytest.mark.parametrize("on_disk", [False, True])
def test_a_grid(small_chunks, tmp_path, on_disk):
    found = gf.sweep(problem(), GRID, grad=True, out=tmp_path / "grid" if on_disk else None)
    v = np.array([[k, c, 0.7, 0.9, 0.5, w] for c, w, k in itertools.product(*GRID.values())])
    costs, gradients = problem().value_and_grad(v)
    np.testing.assert_array_equal(found.cost, costs.reshape(9, 2, 7))
    np.testing.assert_array_equal(found.grad, gradients.reshape(9, 2, 7, 6))
    assert found.best == pytest.approx({"c": 0.25, "x0.w": -0.2, "k": 1.3})
    frame = found.to_frame()
    np.testing.assert_array_equal(
        frame[["k", "c", "x0.w", "cost", "d cost / d b"]],
        np.column_stack([v[:, [0, 1, 5]], costs, gradients[:, 3]]),
    )
    if on_disk:
        pd.testing.assert_frame_equal(pd.read_parquet(tmp_path / "grid"), frame)
        assert gf.load(tmp_path / "grid").best == found.best


def test_an_array_of_points(small_chunks):
    v = problem().start * np.random.default_rng(0).uniform(0.9, 1.1, (100, 6))
    found = gf.sweep(problem(), v)
    np.testing.assert_array_equal(found.cost, problem().value(v))
    assert found.grad is None
    assert list(found.best.values()) == v[found.cost.argmin()].tolist()


def test_fixed_values_and_whole_arrays_can_be_swept():
    def build(a, b, x0):
        params = {"a": gf.Param(a, fixed=True), "b": b}
        model = gf.Model(
            lambda x, u, p: p.a * x + p.b[0] * p.b[1],
            params=params,
            x0={"level": gf.Param(x0, fixed=True)},
        )
        return gf.Problem(model, gf.Data(y=np.ones(9)), penalties=gf.penalties.Ridge(2.0))

    grid = {"a": [0.1, 0.5], "b": [[1, 2], [3, 4], [5, 6]], "level": [7.0]}
    expected = [
        (each := build(*point)).value(each.start) for point in itertools.product(*grid.values())
    ]
    assert_close(gf.sweep(build(0.3, [0, 0], 0), grid).cost.ravel(), expected, 1e-14)


def test_designs(small_chunks):
    ranges = {"k": (1, 2), "c": (0.01, 1)}
    sobol = gf.sweep(problem(), gf.designs.Sobol(ranges, 128, seed=3)).to_frame()
    assert_close(
        sobol[["k", "c"]].to_numpy(),
        qmc.scale(qmc.Sobol(2, seed=3).random(128), [1, 0.01], [2, 1]),
        1e-15,
    )
    latin = gf.sweep(problem(), gf.designs.LatinHypercube(ranges, 301, log="c")).to_frame()
    for share in (latin["k"] - 1, np.log10(latin["c"]) / 2 + 1):
        assert sorted(np.floor(301 * share)) == list(range(301))
    assert abs(latin["k"].corr(latin["c"])) < 0.2


def test_a_diverged_point_is_marked_and_stops_early():
    logistic_problem = gf.Problem(
        CATALOGUE["logistic"].model(params={"r": 3.2}, x0=[0.3]), logistic_data(3.2, 0.3, 100_000)
    )
    found = gf.sweep(logistic_problem, {"r": [3.1, 4.5, 3.2]})
    assert found.diverged.tolist() == [False, True, False]
    assert found.best == {"r": 3.2}
    counts = [gf._core.work_counters()[1]]
    for r in (3.2, 4.5):
        assert (gf.sweep(logistic_problem, {"r": [r] * 8}).best is None) == (r > 4)
        counts.append(gf._core.work_counters()[1])
    assert np.diff(counts)[1] < np.diff(counts)[0] / 10


def test_every_point_gets_its_own_steps():
    model, t, k = CATALOGUE["decay"].model(params={"k": 0.01}), np.arange(9), [0.01, 1.5, 1e6]
    found = gf.sweep(gf.Problem(model, gf.Data(y=np.zeros(9), t=t)), {"k": k})
    assert found.cost == pytest.approx(np.exp(-2 * np.outer(k, t)).sum(axis=1), rel=1e-5)


def test_a_folder_resumes_and_refuses_anything_else(small_chunks, tmp_path):
    whole = gf.sweep(problem(), GRID, out=tmp_path).cost
    parts = sorted(tmp_path.glob("*.parquet"))
    parts[1].unlink()
    parts[2].write_bytes(parts[2].read_bytes()[:100])
    with pytest.raises(gf.InputError, match="missing or damaged"):
        gf.load(tmp_path)
    before = {path: path.stat().st_mtime_ns for path in tmp_path.iterdir()}
    others = [
        (problem(substeps=2), GRID, False),
        (problem(), GRID | {"k": [1.0]}, False),
        (problem(), GRID, True),
    ]
    others.append(
        (gf.Problem(duffing_model(x0={"q": 0.5, "w": -0.2}), duffing_data(60, 1e-9)), GRID, False)
    )
    for other, points, grad in others:
        with pytest.raises(gf.InputError, match="different sweep"):
            gf.sweep(other, points, grad=grad, out=tmp_path)
    assert before == {path: path.stat().st_mtime_ns for path in tmp_path.iterdir()}
    np.testing.assert_array_equal(gf.sweep(problem(), GRID, out=tmp_path).cost, whole)
    assert parts[0].stat().st_mtime_ns == before[parts[0]]
    (tmp_path / "_sweep.json").unlink()
    with pytest.raises(gf.InputError, match="other files"):
        gf.sweep(problem(), GRID, out=tmp_path)


@pytest.mark.parametrize(
    ("points", "message"),
    [
        ({"kk": [1]}, "Did you mean 'k'"),
        ({"k": []}, "list of values"),
        ({"k": [np.nan]}, "finite"),
        ({"q": [1], "x0.q": [2]}, "more than once"),
        ({}, "needs a name"),
        (np.ones((3, 2)), r"shape \(B, 6\)"),
        (dict.fromkeys(DUFFING, np.ones(500)), "too many for memory"),
        (dict.fromkeys(DUFFING, np.ones(5000)), "at most"),
    ],
)
def test_bad_points(points, message):
    with pytest.raises(gf.InputError, match=message):
        gf.sweep(problem(), points)


class Terminal(io.StringIO):
    def isatty(self):
        return True


def test_progress_shows_in_a_terminal_and_not_in_a_pipe(small_chunks, monkeypatch):
    monkeypatch.setattr(progress, "DELAY", 0.0)
    for stream in (io.StringIO(), Terminal()):
        monkeypatch.setattr(sys, "stdout", stream)
        monkeypatch.setattr(sys, "stderr", stream)
        gf.sweep(problem(), GRID)
        gf.fit(duffing_model(1.1), duffing_data(60))
        assert (" points/s" in stream.getvalue() and "cost" in stream.getvalue()) == stream.isatty()
        assert bool(stream.getvalue()) == stream.isatty()


def test_a_batch_of_simulations(backend):
    data, rng = duffing_data(150), np.random.default_rng(0)
    k, q = rng.uniform(1, 2, 37), rng.normal(size=37)
    batch = duffing_model(params=DUFFING | {"k": gf.Param(1, fixed=True)}).simulate(
        data, params={"k": k, "x[0]": q, "c": 0.1}
    )
    for i in (0, 20, 36):
        single = duffing_model(params=DUFFING | {"k": k[i], "c": 0.1}, x0=[q[i], -0.2]).simulate(
            data
        )
        for field in ("x", "y", "rmse", "fit_percent", "whiteness"):
            np.testing.assert_allclose(getattr(batch, field)[i], getattr(single, field), rtol=1e-12)


def test_each_member_of_a_batch_gets_its_own_steps():
    model = CATALOGUE["decay"].model(params={"k": 0.01})
    x = model.simulate(gf.Data(t=[0, 1]), params={"k": [0.01, 3.0]}).x
    assert x[:, 1, 0] == pytest.approx(np.exp([-0.01, -3]), rel=1e-4)


def test_many_inputs_at_once():
    records = [gf.Data(u=forcing(30 + seed, seed), dt=DT) for seed in range(5)] + [
        gf.Data(u=[1, 2, 3], t=[0, 1, 3])
    ]
    model = duffing_model(substeps="auto")
    for together, record in zip(model.simulate(records), records, strict=True):
        np.testing.assert_array_equal(together.x, model.simulate(record).x)


def test_each_record_gets_its_own_fit():
    records = [duffing_data(100 + seed, 0.05, seed) for seed in range(5)]
    options = {"weights": [1, 2], "loss": gf.losses.Huber(0.1)}
    for found, record in zip(
        gf.fit_each(duffing_model(1.1), records, **options), records, strict=True
    ):
        alone = gf.fit(duffing_model(1.1), record, **options)
        assert found.params == pytest.approx(alone.params, rel=1e-12)
        assert found.stderr == pytest.approx(alone.stderr, rel=1e-12)


def test_the_bootstrap_agrees_with_the_standard_errors():
    result = gf.fit(duffing_model(1.1), duffing_data(200, 0.05))
    samples = result.bootstrap(200)
    assert {name: values.std() for name, values in samples.items()} == pytest.approx(
        result.stderr, rel=0.2
    )
