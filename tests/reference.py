"""Independent truth: plain NumPy loops, differentiated by the complex step."""

from types import SimpleNamespace

import numpy as np

from greyfit import Param
from greyfit._solve.objective import SingleShooting


def complex_step(function, v):
    """The Jacobian of `function` at `v`, with one column per entry, free of cancellation."""
    v = np.asarray(v, dtype=complex)
    return np.stack([np.imag(function(v + 1e-100j * unit)) * 1e100 for unit in np.eye(len(v))], -1)


def central_differences(function, v, step=1e-6):
    """The Jacobian of a function that takes no complex numbers. `step` is relative."""
    moves = np.diag(step * np.abs(v))
    return np.stack([(function(v + m) - function(v - m)) / (2 * m.sum()) for m in moves], -1)


def namespace(params):
    """The `p` that a model's function gets."""
    return SimpleNamespace(**params)


def unpack(params, v):
    """The namespace of parameters shaped like `params`, and the rest of `v`."""
    p, start = {}, 0
    for name, value in params.items():
        stop = start + np.size(value)
        p[name] = np.reshape(v[start:stop], np.shape(value))[()]
        start = stop
    return SimpleNamespace(**p), v[start:]


def rollout(step, p, x0, u):
    states = [np.asarray(x0)]
    for row in u[:-1]:
        states.append(np.asarray(step(states[-1], row, p)))
    return np.array(states)


def rk4(rhs, dt, substeps=1):
    def step(x, u, p):
        h = dt / substeps
        for _ in range(substeps):
            k1 = np.array(rhs(x, u, p))
            k2 = np.array(rhs(x + h / 2 * k1, u, p))
            k3 = np.array(rhs(x + h / 2 * k2, u, p))
            k4 = np.array(rhs(x + h * k3, u, p))
            x = x + h / 6 * (k1 + 2 * k2 + 2 * k3 + k4)
        return x

    return step


def errors_of(step, params, u, y):
    """The function from v to the flattened errors on the whole state."""
    return lambda v: (rollout(step, *unpack(params, v), u) - y).ravel()


def assert_close(actual, expected, tolerance=1e-10):
    """Relative to the largest entry of `expected`."""
    expected = np.asarray(expected)
    assert np.shape(actual) == expected.shape
    assert np.isfinite(expected).all()
    np.testing.assert_allclose(actual, expected, rtol=0, atol=tolerance * np.abs(expected).max())


def normal_equations(problem, v):
    """The cost, its gradient and the dense JᵀJ, as Levenberg-Marquardt gets them."""
    inner, size = problem._problem, len(v)
    model = SingleShooting(inner, Param(v)).quadratic(np.asarray(v, dtype=float))
    return model.cost, model.gradient, model.times(np.eye(size)) / 2


def assert_gradients(problem, v, errors, tolerance=1e-10):
    """Every way of getting the problem's derivatives agrees with the complex step on `errors`."""
    v = np.asarray(v, dtype=float)
    residuals, jacobian = errors(v), complex_step(errors, v)
    cost, gradient = residuals @ residuals, 2 * residuals @ jacobian
    assert_close(problem.value(v), cost, tolerance)
    assert_close(problem.residuals(v), residuals, tolerance)
    assert_close(problem.jacobian(v), jacobian, tolerance)
    for actual, expected in zip(
        normal_equations(problem, v), (cost, gradient, jacobian.T @ jacobian), strict=True
    ):
        assert_close(actual, expected, tolerance)
    batch = np.tile(v * 1.001, (11, 1))
    batch[9] = v
    assert_close(problem.value(batch)[9], cost, tolerance)
    for mode in ("forward", "adjoint", "auto"):
        costs, gradients = problem.value_and_grad(batch, mode)
        for actual in (problem.value_and_grad(v, mode), (costs[9], gradients[9])):
            assert_close(actual[0], cost, tolerance)
            assert_close(actual[1], gradient, tolerance)


def assert_shooting_model(objective):
    """Its gradient against differences, and its solve against a dense one. Returns its Hessian."""
    w, free = objective.start, objective.lower < objective.upper
    model, units = objective.quadratic(w), np.eye(len(w))
    slopes = [
        (objective.value(w + 1e-6 * e) - objective.value(w - 1e-6 * e)) / 2e-6 for e in units[free]
    ]
    assert_close(model.gradient[free], slopes, 1e-7)
    hessian, damping = model.times(units), 1e-3 * model.diagonal() + 1e-6
    assert_close(hessian, hessian.T)
    assert_close(model.diagonal(), hessian.diagonal())
    dense = np.linalg.solve((hessian + np.diag(damping))[free][:, free], model.gradient[free])
    assert_close(model.solve(model.gradient, damping, free)[free], dense, 1e-8)
    return hessian
