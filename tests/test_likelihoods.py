"""Losses of (predicted, measured), with parameters of the noise or without."""

from types import SimpleNamespace

import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.optimize import minimize

import greyfit as gf
from experiments import by_name
from reference import assert_close, central_differences


def gaussian(predicted, measured, p):
    deviation = p.base + p.share * predicted
    return ((predicted - measured) / deviation) ** 2 + 2 * np.log(deviation)


@pytest.mark.parametrize("make", [gf.Model, gf.Model.from_callbacks])
def test_a_loss_with_noise_parameters(make):
    rng, steps = np.random.default_rng(0), np.arange(300)
    truth = 50 * 0.98**steps
    y = truth + (0.2 + 0.05 * truth) * rng.normal(size=300)
    y[7], present = np.nan, steps != 7
    params = {"a": 0.97, "base": gf.Param(1, log=True), "share": gf.Param(0.1, log=True)}
    result = gf.fit(
        make(lambda x, u, p: p.a * x, params=params, x0=[40]), gf.Data(y=y), loss=gaussian
    )

    def rows(v):
        p = by_name(result, v)
        return gaussian(v[3] * p.a**steps, y, p)[present]

    v = result.history[-1].v
    best = minimize(lambda w: rows(w * v).sum(), np.ones(4), method="Nelder-Mead", tol=1e-12)
    assert result.success
    assert result.cost == pytest.approx(best.fun, abs=1e-5)
    slopes = central_differences(lambda w: w[3] * w[0] ** steps, v)

    def linearised(w):
        return gaussian(v[3] * v[0] ** steps + slopes @ (w - v), y, by_name(result, w))[present]

    scores = central_differences(linearised, v)
    curvature = central_differences(lambda w: central_differences(linearised, w).sum(0), v, 1e-4)
    bread = np.linalg.inv(curvature)
    expected = np.sqrt(np.diagonal(bread @ scores.T @ scores @ bread) * 299 / 295)
    assert np.sqrt(result.cov.diagonal()) == pytest.approx(expected, rel=1e-3)
    assert result.robust().stderr["share"] == pytest.approx(expected[2], rel=0.5)


def poisson(predicted, measured):
    return 2 * (predicted - measured * np.log(predicted))


def normal(predicted, measured, p):
    return ((predicted - measured) / p.noise) ** 2 + 2 * np.log(p.noise)


def decay(params, x0):
    return gf.Model(lambda x, u, p: p.a * x, params={"a": 0.8} | params, x0=x0)


@pytest.mark.parametrize("summed", [False, True])
@pytest.mark.parametrize("outputs", [2, 300])
def test_the_curvature_of_counts_is_fishers_information(backend, outputs, summed):
    rng, steps = np.random.default_rng(0), np.arange(12)[:, None]
    x0 = rng.uniform(1, 9, outputs)
    z = x0 * 0.8**steps
    y, weights = rng.poisson(z).astype(float), rng.uniform(1, 2, (12, 1 if summed else outputs))
    y[3, : None if summed else 1] = np.nan
    result = gf.fit(
        decay({}, gf.Param(x0, fixed=True)),
        gf.Data(y=y),
        loss=(lambda z, y: np.sum(poisson(z, y))) if summed else poisson,
        weights=weights * np.ones(y.shape),
        max_iter=0,
    )
    problem = result._outcome.solution.problem
    information = np.sum(weights * (z * steps / 0.8) ** 2 / z, where=~np.isnan(y))
    assert_close(problem.normals(problem.start).grams, [[[information]]], 1e-8)


@pytest.mark.parametrize("size", [30, 1e7])
def test_counts_in_many_records_take_few_steps(size):
    rng, t = np.random.default_rng(0), np.arange(6.0)
    counts = rng.poisson(size * rng.lognormal(0, 0.5, (200, 1)) * np.exp(-0.3 * t))
    params = {"k": 0.5, "first": gf.Param(size, per_record=True)}
    model = gf.Model.from_ode(lambda x, u, p: -p.k * x, params=params, x0=lambda p: [p.first])
    result = gf.fit(model, [gf.Data(y=y, t=t) for y in counts], loss=poisson, horizon="full")
    # At the maximum, each record's total is matched, and so is the mean time of all counts.
    shape = np.exp(-result.params["k"] * t)
    assert result.params["first"] == pytest.approx(counts.sum(axis=1) / shape.sum(), rel=1e-5)
    assert t @ shape / shape.sum() == pytest.approx(np.sum(counts * t) / counts.sum(), rel=1e-5)
    assert result.success
    assert len(result.history) < 15


@pytest.mark.parametrize(
    ("loss", "draw"),
    [
        (lambda z, y: np.exp(z) - y * z, lambda rng, z: rng.poisson(np.exp(z))),
        (lambda z, y: np.log1p(np.exp(z)) - y * z, lambda rng, z: z > rng.logistic(size=len(z))),
        (
            lambda z, y: np.log1p(np.exp(np.where(y == 1, -z, z))),
            lambda rng, z: z > rng.logistic(size=len(z)),
        ),
        (lambda z, y: abs(z - y), lambda rng, z: np.rint(z + rng.normal(size=len(z)))),
        (lambda z, y: np.maximum(3 * (z - y), y - z), lambda rng, z: z + rng.normal(size=len(z))),
    ],
    ids=["log", "logit", "labels", "absolute", "quantile"],
)
def test_links_and_kinks_from_a_start_at_zero(loss, draw):
    rng, t = np.random.default_rng(0), np.linspace(0, 1, 400)
    y = draw(rng, 7 * t - 2).astype(float)
    model = gf.Model.from_ode(lambda x, u, p: [p.slope], params={"slope": 0}, x0=[0])
    result = gf.fit(model, gf.Data(y=y, t=t), loss=loss, horizon="full")
    best = minimize(
        lambda v: loss(v[0] * t + v[1], y).sum(), [7, -2], method="Nelder-Mead", tol=1e-10
    )
    assert result.success
    assert result.cost == pytest.approx(best.fun, rel=1e-5)


def test_exact_data_under_a_loss_of_predictions_converge():
    t = np.linspace(0, 9, 50)
    model = gf.Model.from_ode(lambda x, u, p: -p.k * x, params={"k": 1}, x0=[1e5])
    data = gf.Data(y=3e5 * np.exp(-0.4 * t), t=t)
    for loss in (poisson, lambda z, y: (z - y) ** 2, lambda z, y: np.log(z / y) ** 2):
        result = gf.fit(model, data, loss=loss)
        assert result.success
        assert result.params["k"] == pytest.approx(0.4, rel=1e-5)


def test_days_without_counts_do_not_decide_the_errors():
    rng, steps = np.random.default_rng(0), np.arange(14)
    firsts = rng.lognormal(8, 0.3, 300)
    counts = rng.poisson(np.outer(firsts, 0.3**steps))
    model = decay({"first": gf.Param(3000, per_record=True)}, lambda p: [p.first])
    result = gf.fit(model, [gf.Data(y=y) for y in counts], loss=poisson)
    assert np.std((result.params["first"] - firsts) / result.stderr["first"]) == pytest.approx(
        1, abs=0.15
    )


def test_on_segments_a_gaussian_likelihood_has_the_errors_of_least_squares():
    y = 50 * 0.99 ** np.arange(300) + np.random.default_rng(0).normal(0, 0.5, 300)
    start = {"a": 0.98, "noise": gf.Param(3, log=True)}
    result = gf.fit(decay(start, [40]), gf.Data(y=y), loss=normal, horizon=30)
    plain = gf.fit(decay({"a": 0.98}, [40]), gf.Data(y=y), horizon=30)
    assert result.stderr["a"] == pytest.approx(plain.stderr["a"], rel=0.02)
    assert result.stderr["noise"] == pytest.approx(0.5 / np.sqrt(600), rel=0.25)


@pytest.mark.parametrize("start", [1e-3, 30])
@pytest.mark.parametrize("unit", [1e-3, 1e4])
def test_a_large_noise_does_not_excuse_a_wrong_valley(unit, start):
    def hunt(x, u, p):
        return [x[0] * (p.birth - 0.5 * x[1]), x[1] * (0.3 * x[0] - p.death)]

    t, truth = np.linspace(0, 60, 400), SimpleNamespace(birth=1.0, death=0.8)
    states = solve_ivp(lambda _, x: hunt(x, 0, truth), (0, 60), [1, 1], t_eval=t, rtol=1e-9).y.T
    data = gf.Data(y=unit * (states + np.random.default_rng(0).normal(0, 0.1, states.shape)), t=t)
    params = {"birth": 2.0, "death": 0.4, "noise": gf.Param(start * unit, log=True)}
    model = gf.Model.from_ode(hunt, output=lambda x, u, p: unit * x, params=params, x0=[1, 1])
    for horizon in ("auto", 20):
        result = gf.fit(model, data, loss=normal, horizon=horizon)
        assert result.success
        assert list(result.params.values())[:2] == pytest.approx([1, 0.8], rel=0.02)
        assert result.params["noise"] == pytest.approx(0.1 * unit, rel=0.1)


def test_correlated_noise_is_left_to_quasi_newton_steps():
    def correlated(predicted, measured, p):
        first, second = predicted - measured
        variance = 1 - p.rho**2
        return first**2 + (second - p.rho * first) ** 2 / variance + np.log(variance)

    rng, z = np.random.default_rng(0), np.outer(0.99 ** np.arange(400), [50, 20])
    y = z + rng.multivariate_normal([0, 0], [[1, 0.98], [0.98, 1]], 400)
    model = decay({"a": 0.97, "rho": gf.Param(0, min=-0.999, max=0.999)}, [40, 10])
    result = gf.fit(model, gf.Data(y=y), loss=correlated)
    assert result.success
    assert "L-BFGS-B" in str(result)
    for name, value in {"a": 0.99, "rho": 0.98}.items():
        assert abs(result.params[name] - value) < 4 * result.stderr[name] < 0.01


def test_the_bootstrap_keeps_the_noise_with_its_row():
    y = np.random.default_rng(0).poisson(3000 * 0.9 ** np.arange(80))
    result = gf.fit(decay({}, [2000]), gf.Data(y=y), loss=poisson)
    assert result.bootstrap(100)["a"].std() == pytest.approx(result.stderr["a"], rel=0.3)


def test_a_loss_that_sums_the_outputs_cannot_skip_one():
    model, data = decay({}, [1, 2]), gf.Data(y=[[1, 2], [1, np.nan], [1, 1]])
    with pytest.raises(gf.InputError, match="Return one value for each output"):
        gf.Problem(model, data, loss=lambda z, y: np.sum(poisson(z, y)))
    with pytest.raises(gf.InputError, match="one value per output"):
        gf.Problem(model, data, loss=lambda z, y: np.sum((z - y) ** 2), weights=[1, 2])


def test_a_loss_that_sums_the_outputs_is_not_reweighted_by_their_noise():
    """The outputs have one spread, so the weights differ only after the first fit."""
    data = gf.Data(y=[[8, 8], [4, 2], [2, 4], [1, 1]])
    with pytest.raises(gf.InputError, match="one value per output"):
        gf.fit(decay({}, [7, 7]), data, loss=lambda z, y: np.sum((z - y) ** 2), weights="auto")


def test_a_loss_of_the_error_and_the_parameters_gets_a_hint():
    with pytest.raises(gf.InputError, match=r"is f\(predicted, measured, p\)"):
        gf.Problem(decay({}, [1]), gf.Data(y=[1, 2]), loss=lambda e, p: (e / p.a) ** 2)
