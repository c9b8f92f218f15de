"""JᵀJ and the gradient of models with many parameters, whose Jacobians are written out."""

import numpy as np
import pytest

import greyfit as gf
from greyfit import _core
from greyfit._search.horizon import at_horizon
from greyfit._solve.point import Point
from greyfit.residuals import Network
from reference import assert_close


def spring(x, u, p):
    return [x[1], u[0] - p.k * x[0] - p.c * x[1]]


def flow(rhs=spring, hidden=8, **options):
    given = {"params": {"k": 1.0, "c": 0.4}, "x0": [0.3, 0.0], "output": lambda x, u, p: x[0]}
    return gf.Model.from_ode(rhs, residual=Network(hidden), **given | options)


def rubbing(x, u, p):
    return [x[1], u[0] - p.k * x[0] - p.c * x[1] - (0.2 if x[0] > 0.1 else 0.0)]


def ring(n_states, n_outputs, hidden):
    return gf.Model(
        lambda x, u, p: p.a * np.roll(x, 1) + u[0],
        output=lambda x, u, p: x[:n_outputs],
        params={"a": 0.6},
        x0=gf.Param(np.zeros(n_states), fixed=np.arange(n_states) % 2 == 0),
        residual=Network(hidden),
    )


CASES = {
    "map": (lambda: ring(3, 2, 6), {}),
    "more outputs than lanes": (lambda: ring(7, 3, 4), {}),
    "arrays": (lambda: ring(2, 1, 110), {}),
    "one step": (lambda: flow(substeps=1), {}),
    "a loop of steps": (lambda: flow(substeps=5, hold="cubic"), {}),
    "error control": (flow, {}),
    "stiff": (lambda: flow(params={"k": 400.0, "c": 400.0}), {}),
    "switch": (lambda: flow(rubbing), {}),
    "jump": (lambda: flow(jump=lambda x, u, p: [x[0], 0.9 * x[1] + 0.1 * p.c]), {}),
    "delay": (lambda: flow(params={"k": 1.0, "c": 0.4, "d": 0.33}, delay="d"), {}),
    "start at rest": (lambda: flow(x0=gf.Steady([0.0, 0.0])), {}),
    "robust loss": (lambda: flow(substeps=1), {"loss": gf.losses.Huber(0.3)}),
    "filter": (lambda: flow(substeps=1), {"process_noise": {1: 0.1}}),
}


def problem_and_point(case, rows):
    make, options = CASES[case]
    rng, model = np.random.default_rng(0), make()
    u = np.repeat(rng.normal(size=rows // 10), 10)
    y = model.simulate(gf.Data(u=u, dt=0.2)).y
    y = y + rng.normal(0, 0.3, y.shape)
    y[rows // 2, 0] = np.nan
    problem = gf.Problem(model, gf.Data(y=y, u=u, dt=0.2), **options)
    return problem._problem, problem.start + 0.01 * rng.random(len(problem.names))


@pytest.mark.parametrize("case", CASES)
def test_they_agree_with_the_columns_of_the_forward_recursion(case, backend):
    problem, v = problem_and_point(case, 20 if backend == "interpreter" else 700)
    normals, jacobian = problem.normals(v), problem.engine.jacobian(v, 0).reshape(-1, len(v))
    assert_close(normals.costs[0], problem.value(v), 1e-12)
    assert_close(normals.gradients[0], problem.value_and_grad(v, "adjoint")[1], 1e-9)
    assert_close(normals.grams[0], jacobian.T @ jacobian, 1e-9)


@pytest.mark.parametrize("case", ["map", "one step", "error control"])
def test_segments_have_the_gradient_of_their_cost(case):
    problem, v = problem_and_point(case, 100)
    objective = at_horizon(problem, Point.at(v), 7).objective(problem)
    w, free = objective.start, objective.lower < objective.upper
    step = 1e-6 * free * np.random.default_rng(1).normal(size=len(w))
    rise = (objective.value(w + step) - objective.value(w - step)) / 2
    assert objective.quadratic(w).gradient @ step == pytest.approx(rise, rel=1e-5)


def test_threads_change_nothing():
    problem, v = problem_and_point("error control", 3000)
    found = []
    for threads in (1, 3):
        gf.set_threads(threads)
        found.append(problem.engine.normals(v))
    for one, other in zip(*found, strict=True):
        np.testing.assert_array_equal(one, other)


def test_the_work_is_little_more_than_half_of_the_product():
    problem, v = problem_and_point("arrays", 1000)
    before = _core.work_counters()[1]
    problem.engine.normals(v)
    assert _core.work_counters()[1] - before < 0.75 * 1000 * len(v) ** 2


@pytest.mark.parametrize("case", ["map", "error control", "switch", "jump", "start at rest"])
def test_the_recursion_in_wide_numbers_gives_the_adjoints_gradient(case):
    problem, v = problem_and_point(case, 200)
    wide = problem.wide_gradient(v)
    assert_close(wide.capped(100), problem.value_and_grad(v, "adjoint")[1], 1e-9)


def test_a_large_network_that_is_cut_short_keeps_its_result():
    data = gf.Data(y=np.sin(np.arange(20.0)), u=np.ones(20), dt=0.2)
    result = gf.fit(flow(hidden=(70, 70)), data, max_iter=1)
    assert not result.success and "max_iter" in result.message and np.isfinite(result.cost)


@pytest.mark.parametrize("size", [1, 7, 49, 130, 301])
def test_the_cholesky_solver_agrees_with_numpy(size):
    rng = np.random.default_rng(size)
    factor = rng.normal(size=(size, size + 5))
    matrix = factor @ factor.T
    scale = 1 / np.sqrt(matrix.diagonal() + 0.1) * (np.arange(size) % 5 != 3)
    scaled, rhs = matrix * np.outer(scale, scale), scale * rng.normal(size=size)
    np.fill_diagonal(scaled, 1.0)
    assert_close(_core.solve_scaled(matrix, scale, rhs), np.linalg.solve(scaled, rhs), 1e-9)
    assert size == 1 or _core.solve_scaled(matrix, 100 * scale, rhs) is None
