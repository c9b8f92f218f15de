"""Black-box terms and sparsity."""

import numpy as np
import pytest
from missing_term import CUBIC, STATES, TRUTH, discover, linear, record

import greyfit as gf
from greyfit.penalties import L1, GroupSparsity, Ridge
from greyfit.residuals import Dictionary, Fourier, Network, Polynomial, Radial
from models import regression
from reference import assert_close, complex_step, namespace

KINDS = {
    "polynomial": Polynomial(3, states="v", of=["x", "u[0]"]),
    "radial": Radial(12, states=[1], of="x"),
    "fourier": Fourier(4, states="v", of="x"),
    "own": Dictionary(
        {"cube": lambda x, u: x[0] ** 3, "drag": lambda x, u, p: p.c * x[1] ** 3}, states="v"
    ),
    "network": Network([5, 4], states="v", of="x"),
}


@pytest.fixture(scope="module")
def data():
    whole = record(0)
    return gf.Data(y=whole.y[:600], u=whole.u[:600], dt=0.05)


def model_with(residual, **options):
    return gf.Model.from_ode(
        linear, **{"params": TRUTH, "x0": STATES, "substeps": 1} | options, residual=residual
    )


@pytest.mark.parametrize("kind", KINDS)
def test_it_starts_as_the_physics_and_has_exact_gradients(data, kind):
    physics, problem = gf.Problem(model_with(None), data), gf.Problem(model_with(KINDS[kind]), data)
    assert problem.value(problem.start) == pytest.approx(physics.value(physics.start), rel=1e-12)
    assert problem.names[:3] + problem.names[-2:] == physics.names
    rng = np.random.default_rng(0)
    v, direction = (
        problem.start + 0.001 * rng.normal(size=len(problem.names)),
        rng.normal(size=len(problem.names)),
    )
    slope = (problem.value(v + 1e-6 * direction) - problem.value(v - 1e-6 * direction)) / 2e-6
    for mode in ("forward", "adjoint"):
        assert problem.value_and_grad(v, mode)[1] @ direction == pytest.approx(slope, rel=1e-6)


def learned_at_random_weights(model, data):
    """δ's effect on the errors, which shows how it was scaled."""
    problem = gf.Problem(model, data)
    v = problem.start + 0.01 * np.random.default_rng(0).normal(size=len(problem.names))
    return problem.residuals(v) - problem.residuals(problem.start)


@pytest.mark.parametrize("kind", ["radial", "fourier", "network"])
def test_a_term_takes_its_scales_from_a_sensor_with_a_gain_and_an_offset(data, kind):
    sensed = gf.Data(y=5 * data.y + 2 * data.u - 7, u=data.u, dt=0.05)
    model = model_with(KINDS[kind], output=lambda x, u, p: 5 * x + 2 * u - 7)
    direct = learned_at_random_weights(model_with(KINDS[kind]), data)
    assert_close(learned_at_random_weights(model, sensed), 5 * direct, 1e-8)


def test_a_gain_that_passes_through_zero_gives_no_scales(data):
    model = model_with(KINDS["network"], output=lambda x, u, p: u * x)
    found = [
        learned_at_random_weights(model, gf.Data(y=data.u * data.y + bias, u=data.u, dt=0.05))
        for bias in (0, 0.01)
    ]
    assert_close(*found)


@pytest.mark.parametrize("kind", KINDS)
def test_each_kind_learns_the_missing_force(data, kind):
    known = {name: gf.Param(value, fixed=True) for name, value in TRUTH.items()}
    result = gf.fit(model_with(KINDS[kind], params=known), data, max_iter=150)
    x = np.linspace(-0.6, 0.6, 7)
    learned = result.residual(np.column_stack([x, 0 * x]), np.zeros((7, 1)))
    np.testing.assert_allclose(learned, np.column_stack([0 * x, -CUBIC * x**3]), atol=0.01)
    assert (result.simulate(data).rmse < 0.012 * data.y.std(axis=0)).all()
    assert set(result.params) == set(TRUTH)


@pytest.mark.parametrize("kind", ["polynomial", "radial", "fourier"])
def test_the_printed_equation_is_the_learned_term(data, kind):
    result = gf.fit(model_with(KINDS[kind]), data, penalties=Ridge(10.0), max_iter=5)
    left, right = str(result.residual).split(" += ")
    assert left == "d(v)/dt"
    printed = eval(right, {"x": 0.4, "u": [0.3], "exp": np.exp, "sin": np.sin, "cos": np.cos})
    assert printed == pytest.approx(result.residual([0.4, 0.0], [0.3])[1], abs=2e-3)
    assert right in str(result)


def test_a_dictionary_keeps_exactly_the_missing_term():
    found = [discover(seed).residual.terms for seed in range(20)]
    right = [terms == {"x": {}, "v": {"x**3": pytest.approx(-CUBIC, rel=0.02)}} for terms in found]
    assert sum(right) >= 18, found


def test_selection_does_not_depend_on_units():
    whole = record(1)
    small = gf.Data(y=1e-3 * whole.y, u=1e-3 * whole.u, dt=0.05)
    model = model_with(Polynomial(3, states="v"), x0={"x": 5e-4, "v": 0.0})
    terms = gf.fit(
        model,
        small,
        penalties=L1(validation=gf.Data(y=1e-3 * record(2).y, u=1e-3 * record(2).u, dt=0.05)),
    ).residual.terms
    assert terms == {"v": {"x**3": pytest.approx(-1e6 * CUBIC, rel=0.02)}}


def test_l1_is_soft_thresholding_and_the_refit_removes_its_bias():
    model, data = regression({"w": np.zeros(4)})
    shrunk = gf.fit(model, data, penalties=L1(0.7, "w", refit=False))
    np.testing.assert_allclose(shrunk.params["w"], [2.65, 0, 0, -0.05], rtol=1e-4)
    refitted = gf.fit(model, data, penalties=L1(0.7, "w"))
    np.testing.assert_allclose(refitted.params["w"], [3, 0, 0, -0.4], rtol=1e-6)
    assert shrunk.success
    assert refitted.success


def test_group_sparsity_shrinks_whole_groups():
    model, data = regression({"a": np.ones(2), "b": np.ones(2)})
    result = gf.fit(model, data, penalties=GroupSparsity(1.2, ["a", "b"], refit=False))
    assert (result.params["b"] == 0).all()
    assert_close(result.params["a"], np.array([3, -0.2]) * (1 - 0.6 / np.hypot(3, 0.2)), 1e-5)


def test_group_sparsity_drops_a_term_from_every_equation(data):
    terms = gf.fit(
        model_with(Polynomial(3, of="x")), data, penalties=GroupSparsity()
    ).residual.terms
    assert [list(row) for row in terms.values()] == [["x**3"], ["x**3"]]


@pytest.mark.parametrize("optimizer", ["lm", "lbfgs", "nesterov"])
def test_ridge_and_priors_have_their_closed_forms(optimizer):
    model, data = regression({"a": np.ones(2), "b": np.ones(2)})
    penalties = [Ridge(0.5, "a"), gf.penalties.Prior({"b": ([1.0, 2.0], 0.5)})]
    result = gf.fit(model, data, penalties=penalties, optimizer=optimizer)
    assert_close(np.hstack(list(result.params.values())), [2, -0.2 / 1.5, 4.3 / 5, 7.6 / 5], 1e-5)


def test_penalties_enter_the_cost_the_gradient_and_the_residuals(backend):
    def step(x, u, p):
        return [p.a * x[1], x[0] - p.b * x[1] ** 2]

    def energy(x, u, p):
        return (p.a * x[0] ** 2 + x[1] ** 2 - 1) ** 2

    def cost(v):
        p, x, total = (
            namespace({"a": v[0], "b": v[1]}),
            v[2:],
            0.3 * (v[0] ** 2 + v[1] ** 2),
        )
        for _ in range(6):
            barrier = np.exp(4 * (x[0] - 0.5)) + np.exp(4 * (-0.2 - x)).sum()
            total, x = total + x @ x + 2 * barrier + energy(x, None, p), np.array(step(x, None, p))
        return total

    penalties = [energy, gf.penalties.StateBarrier(-0.2, [0.5, None], 2, 4), Ridge(0.3)]
    model = gf.Model(step, params={"a": 0.9, "b": 0.4}, x0=[0.3, 0.6])
    problem = gf.Problem(model, gf.Data(y=np.zeros((6, 2))), penalties=penalties)
    v = problem.start
    gradient, residuals = complex_step(cost, v), problem.residuals(v)
    for mode in ("forward", "adjoint"):
        assert_close(problem.value_and_grad(v, mode)[1], gradient)
        assert_close(problem.value_and_grad([v, v], mode)[1][1], gradient)
    assert_close([problem.value(v), residuals @ residuals], [cost(v)] * 2)
    assert_close(2 * residuals @ problem.jacobian(v), gradient)


def test_the_barrier_stays_finite_and_smooth_far_outside():
    model = gf.Model(lambda x, u, p: x, output=lambda x, u, p: 0 * x, params={}, x0={"level": 0.0})
    barrier = gf.penalties.StateBarrier(0, {"level": 1}, weight=10, sharpness=100)
    problem = gf.Problem(model, gf.Data(y=[0.0]), penalties=barrier)
    costs, slopes = problem.value_and_grad([[1.5 - 1e-9], [1.5], [1.5 + 1e-9], [1e50]])
    assert costs[:3] == pytest.approx(10 * np.exp(50))
    assert slopes[:3, 0] == pytest.approx(1000 * np.exp(50))
    assert np.isfinite([costs[3], slopes[3, 0]]).all()


@pytest.mark.parametrize(
    ("misuse", "message"),
    [
        (lambda data: gf.Problem(model_with(Polynomial(states="w")), data), "no state 'w'"),
        (lambda data: gf.Problem(model_with(Polynomial(60)), data), "limit is 10,000"),
        (lambda data: model_with("cubic"), "residual must be"),
        (
            lambda data: gf.Problem(model_with(None), data, penalties=L1(1.0)),
            "needs a model with a residual",
        ),
        (lambda data: gf.Problem(model_with(Polynomial()), data, penalties=L1()), "only fit"),
        (
            lambda data: gf.fit(model_with(Polynomial()), data, penalties=L1(), optimizer="adam"),
            "proximal",
        ),
        (
            lambda data: gf.Problem(model_with(None), data, penalties=Ridge(1, "kk")),
            "Did you mean 'k'",
        ),
        (lambda data: gf.Problem(model_with(None), data, penalties=[3]), "each penalty must be"),
    ],
)
def test_misuse(data, misuse, message):
    with pytest.raises(gf.InputError, match=message):
        misuse(data)
