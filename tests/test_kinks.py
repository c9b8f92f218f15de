"""Derivatives stay finite where the mathematics allows, and follow the stated conventions."""

import numpy as np
import pytest

import greyfit as gf
from reference import assert_close

pytestmark = pytest.mark.usefixtures("backend")


def slopes(f, x, a=1.0):
    """The derivatives of f(x, a) for a and x, which every mode must agree on."""
    model = gf.Model(lambda x, u, p: [f(x[0], p.a)], params={"a": a}, x0=[x])
    problem = gf.Problem(model, gf.Data(y=[np.nan, 0.0]), loss=lambda e: e)
    found = [problem.value_and_grad(problem.start, mode)[1] for mode in ("forward", "adjoint")]
    found += [
        problem.value_and_grad([problem.start] * 3, mode)[1][1] for mode in ("forward", "adjoint")
    ]
    assert np.isfinite(found).all()
    for other in found[1:]:
        np.testing.assert_allclose(other, found[0], rtol=1e-13)
    return found[0].tolist()


@pytest.mark.parametrize(
    ("f", "x", "a", "expected"),
    [
        (lambda x, a: a * np.sqrt(x) if x > 0 else 0, -1.0, 2.0, [0, 0]),
        (lambda x, a: a * np.sqrt(x) if x > 0 else 0, 4.0, 2.0, [2, 0.5]),
        (lambda x, a: np.where(x > 0, a * np.log(x), a * x), -1.0, 2.0, [-1, 2]),
        (lambda x, a: np.where(x == 0, a, np.sin(a * x) / x), 0.0, 2.0, [1, 0]),
        (lambda x, a: x**a, 0.0, 2.5, [0, 0]),
        (lambda x, a: x**a, 0.0, 1.0, [0, 1]),
        (lambda x, a: x**a, 0.0, 0.5, [0, 0]),
        (lambda x, a: a * np.sqrt(x), 0.0, 1.0, [0, 0]),
        (lambda x, a: a * x * np.linalg.norm([x, 2 * x]) + x, 0.0, 1.0, [0, 1]),
        (lambda x, a: 1 / (1 + np.exp(-1000 * a * x)), -1.0, 1.0, [0, 0]),
        (lambda x, a: a * abs(x), 0.0, 1.0, [0, 0]),
        (lambda x, a: max(x, a), 1.0, 1.0, [0, 1]),
        (lambda x, a: np.minimum(a, x), 1.0, 1.0, [1, 0]),
        (lambda x, a: np.clip(x, 0, a), 0.0, 1.0, [0, 1]),
        (lambda x, a: a * np.sign(x) + np.floor(x), 1.5, 1.0, [1, 0]),
    ],
)
def test_conventions(f, x, a, expected):
    assert slopes(f, x, a) == expected


def central(problem, v, h=1e-6):
    return [(problem.value(v + h * e) - problem.value(v - h * e)) / (2 * h) for e in np.eye(len(v))]


@pytest.mark.parametrize(
    "rhs",
    [
        lambda v, u, p: np.array([u[0], 0.5]) - p.a * v * np.linalg.norm(v),
        lambda h, u, p: [u[0] - p.a * np.sqrt(h[0]), p.a * np.sqrt(h[0]) - 0.1 * np.sqrt(h[1])],
        lambda c, u, p: [u[0] - c[0] ** (1 + p.a), c[0] ** (1 + p.a)],
    ],
    ids=["drag from rest", "empty tanks", "fitted order"],
)
def test_a_start_at_zero(rhs):
    model = gf.Model.from_ode(rhs, params={"a": 0.4}, x0=gf.Param([0, 0], fixed=True), substeps=2)
    problem = gf.Problem(model, gf.Data(y=np.ones((30, 2)), u=np.ones(30), dt=0.1))
    for mode in ("forward", "adjoint"):
        assert_close(
            problem.value_and_grad(problem.start, mode)[1], central(problem, problem.start), 1e-7
        )
    assert np.isfinite(problem.jacobian(problem.start)).all()


def test_the_step_after_the_last_row_does_not_count():
    model = gf.Model(lambda x, u, p: [p.a * np.log(x[0])], params={"a": 1.0}, x0=[0.5])
    problem = gf.Problem(model, gf.Data(y=[0.0, 0.0]))
    for mode in ("forward", "adjoint"):
        assert_close(
            problem.value_and_grad(problem.start, mode)[1], central(problem, problem.start), 1e-8
        )


@pytest.mark.parametrize(
    "limit",
    [lambda x, p: min(x, 1.0), lambda x, p: np.maximum(p.a, x), lambda x, p: np.minimum(x, p.a)],
)
def test_a_saturation_does_not_hide_nan(limit):
    model = gf.Model(lambda x, u, p: [limit(np.sqrt(x[0] - 5), p)], params={"a": 1.0}, x0=[0.0])
    problem = gf.Problem(model, gf.Data(y=np.zeros(4)))
    assert problem.value(problem.start) == np.inf


def test_rounding_cannot_move_a_jump_or_unbalance_a_difference():
    model = gf.Model(
        lambda x, u, p, t: [np.floor(t / 49), 3 * t >= 0.1 * 3 * 10], params={}, x0=[0, 0]
    )
    t = np.arange(200.0)
    expected = np.column_stack([np.floor(t / 49), 3 * t >= 0.1 * 3 * 10])
    np.testing.assert_array_equal(
        model.simulate(gf.Data(y=np.zeros((200, 2)))).x[1:], expected[:-1]
    )
    for level in (0.1, 0.3, 0.7):
        level_tanks = gf.Model(
            lambda x, u, p: [x[0] - np.sqrt(p.g * x[0] - p.g * x[1]), x[1]],
            params={"g": 9.81},
            x0=[level] * 2,
        )
        assert (level_tanks.simulate(gf.Data(t=[0, 1, 2])).x == level).all()
