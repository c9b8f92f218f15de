"""The tuned paths give the numbers of the plain ones, and the elementary functions their bounds."""

import mpmath
import numpy as np
import pytest

import greyfit as gf
from greyfit import _core
from greyfit._trace import Function
from greyfit._trace.evaluate import evaluate
from models import DT, DUFFING, build, duffing, duffing_data, duffing_model, forcing, layered
from reference import (
    assert_close,
    assert_gradients,
    errors_of,
    normal_equations,
    rk4,
    rollout,
    unpack,
)

TINY = np.finfo(float).tiny


def apply(op, *arguments):
    count = len(arguments)
    function = Function(
        count, (*(("input", i) for i in range(count)), (op, *range(count))), (count,)
    )
    return evaluate(function, np.column_stack(arguments))[:, 0]


def ulps(op, *arguments):
    """The worst error in units of the last place, where the true result is a normal number."""
    worst = 0.0
    exact = {"pow": mpmath.power}.get(op) or getattr(mpmath, op)
    with mpmath.workprec(120):
        for found, *point in zip(apply(op, *arguments), *arguments, strict=True):
            true = exact(*map(mpmath.mpf, point))
            if 1.001 * TINY < abs(true) < 1.79e308:
                worst = max(worst, float(abs(found - true) / np.spacing(abs(float(true)))))
    return worst


def magnitudes(rng, low, high, count=1500):
    return 10.0 ** rng.uniform(low, high, count)


def both_signs(rng, low, high):
    return np.concatenate(
        [magnitudes(rng, low, high) * rng.choice([-1, 1], 1500), rng.uniform(-4, 4, 1500)]
    )


# The doubles nearest to multiples of π/2, where the reduction of an angle cancels most.
HARD_ANGLES = np.concatenate(
    [np.pi / 2 * np.arange(1, 400), np.pi / 2 * np.arange(1, 200) * 3_000_001]
)
BOUNDS = {
    "exp": (
        1.5,
        lambda rng: np.append(both_signs(rng, -300, 2.8), rng.uniform(-708.39, 709.78, 1500)),
    ),
    "expm1": (2.5, lambda rng: np.append(both_signs(rng, -300, 2.8), rng.uniform(-50, 50, 1500))),
    "log": (1, lambda rng: np.append(magnitudes(rng, -323, 308), rng.uniform(0.5, 2, 1500))),
    "log1p": (1.5, lambda rng: np.append(magnitudes(rng, -300, 308), rng.uniform(-1, 1, 1500))),
    "sin": (
        2,
        lambda rng: np.concatenate(
            [both_signs(rng, -300, 308), both_signs(rng, 0, 10), HARD_ANGLES]
        ),
    ),
    "cos": (
        2,
        lambda rng: np.concatenate(
            [both_signs(rng, -300, 308), both_signs(rng, 0, 10), HARD_ANGLES]
        ),
    ),
    "tan": (4, lambda rng: np.append(both_signs(rng, -20, 20), HARD_ANGLES)),
    "tanh": (4, lambda rng: np.append(both_signs(rng, -300, 308), both_signs(rng, -2, 1.4))),
    "sinh": (3, lambda rng: np.append(both_signs(rng, -300, 2.85), [710.4])),
    "cosh": (2, lambda rng: np.append(both_signs(rng, -300, 2.85), [710.4])),
    "atan": (3, lambda rng: both_signs(rng, -300, 308)),
}


@pytest.mark.parametrize("op", BOUNDS)
def test_error_bounds(op):
    bound, draw = BOUNDS[op]
    assert ulps(op, draw(np.random.default_rng(0))) <= bound


@pytest.mark.parametrize(("digits", "bound"), [(10, 2), (307, 24)])
def test_the_error_bound_of_pow(digits, bound):
    rng = np.random.default_rng(0)
    base = np.append(magnitudes(rng, -320, 308), rng.uniform(0.5, 2, 3000))
    assert ulps("pow", base, rng.uniform(-digits, digits, len(base)) / np.log10(base)) <= bound


SPECIAL = np.array(
    [0, 1, -1, 2, -2, 3, -3, 0.5, -0.5, 710, -746, 1e308, -1e308, np.inf, -np.inf, np.nan]
)


@pytest.mark.parametrize("op", [*BOUNDS, "pow"])
def test_special_values(backend, op):
    arguments = [grid.ravel() for grid in np.meshgrid(*[SPECIAL] * (2 if op == "pow" else 1))]
    with np.errstate(all="ignore"):
        expected = getattr(np, {"pow": "power", "atan": "arctan"}.get(op, op))(*arguments)
    np.testing.assert_allclose(apply(op, *arguments), expected, rtol=1e-14, atol=TINY)


@pytest.mark.parametrize(
    ("widths", "activation"),
    [
        ((16, 16, 2), np.tanh),
        ((13, 9, 5), np.sin),
        ((20, 3), lambda z: z / (1 + np.exp(-z))),
        ((19, 11), lambda z: np.where(z.real > 0, z, z / 10)),
        ((24,), None),
    ],
)
def test_networks_and_linear_maps(backend, widths, activation):
    step, params = layered(widths, activation)
    rng = np.random.default_rng(0)
    u, y = forcing(4), rng.normal(size=(4, widths[-1]))
    problem = gf.Problem(gf.Model(step, params=params, x0=y[0] / 2), gf.Data(y=y, u=u))
    assert_gradients(problem, problem.start, errors_of(step, params, u, y))
    states = rollout(step, *unpack(params, problem.start), u)
    assert_close(problem._problem.engine.trajectory(problem.start, 0)[0], states, 1e-13)


def test_a_network_fills_the_lanes(monkeypatch):
    # Unpacked, the interpreter would count one lane per operation, and packed it counts eight.
    monkeypatch.setenv("GREYFIT_BACKEND", "interpreter")
    step, params = layered((32, 32, 3), np.tanh)
    problem = gf.Problem(
        gf.Model(step, params=params, x0=[0, 0, 0]), gf.Data(y=np.zeros((1, 3)), u=[0])
    )
    before = _core.work_counters()[1]
    problem.value_and_grad(problem.start, "adjoint")
    instructions, rest = divmod(_core.work_counters()[1] - before, 8)
    assert rest == 0
    assert instructions < len(problem.names)


def test_no_back_end_wastes_its_lanes_on_a_network(backend):
    step, params = layered((32, 32, 3), np.tanh)
    problem = gf.Problem(
        gf.Model(step, params=params, x0=[0, 0, 0]), gf.Data(y=np.zeros((1, 3)), u=[0])
    )
    before = _core.work_counters()[1]
    problem.value_and_grad(problem.start, "adjoint")
    # Each weight takes three products. Two lanes that did the same would count them twice.
    assert _core.work_counters()[1] - before < 8 * len(problem.names)


@pytest.mark.parametrize("x0", [[0.5, -0.2], [gf.Param(0.5, fixed=True), -0.2]])
@pytest.mark.parametrize("residual", [None, gf.residuals.Polynomial(4, states=1, of=[0, 1])])
def test_a_long_record_split_over_cores(backend, x0, residual):
    data = duffing_data(6000, 0.05)
    problem = gf.Problem(duffing_model(1.1, x0=x0, residual=residual), data)
    v, found = problem.start, []
    for threads in (1, 2, 5):
        gf.set_threads(threads)
        found.append((problem.value_and_grad(v, "forward"), problem._problem.engine.normals(v)))
    np.testing.assert_equal(found[1:], found[:1] * 2)
    jacobian, residuals = problem.jacobian(v), problem.residuals(v)
    cost, gradient, gram = normal_equations(problem, v)
    assert cost == pytest.approx(problem.value(v), rel=1e-14)
    assert_close(gradient, 2 * residuals @ jacobian)
    assert_close(found[0][0][1], gradient)
    assert_close(gram, jacobian.T @ jacobian)
    assert_close(
        residuals, errors_of(rk4(duffing, DT), DUFFING, data.u, data.y)(np.r_[v[:4], 0.5, -0.2])
    )


def test_a_decaying_state_never_becomes_subnormal(backend):
    model = build("geometric")
    x = model.simulate(gf.Data(t=np.arange(10_000))).x[:, 0]
    assert ((x == 0) | (x >= TINY)).all()
    assert x[-1] == 0
    assert np.float64(TINY) / 2 > 0  # the caller's mode is as it was
