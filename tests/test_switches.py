"""Jumps, kinks and sliding between two samples, against closed forms.

Each closed form takes complex parameters, so that it gives the true derivatives too.
"""

import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.special import erf

import greyfit as gf
from models import step_counts
from reference import assert_close, complex_step, namespace

T = np.array([0, 0.3, 1.1, 1.2, 2.9, 4.0, 7.0])


def since(start, t):
    return np.where(t > np.real(start), t - start, 0)


def coasting(p, t):
    stop = np.log(1 + 2 * p.b / p.a) / p.b
    return np.where(t < stop.real, (2 + p.a / p.b) * np.exp(-p.b * t) - p.a / p.b, 0)


def breaking_away(p, t):
    return p.b * since(p.a / p.b, t) ** 2 / 2


def reversing(p, t):
    turn = 1 / (p.b + p.a)
    return 1 - (p.b + p.a) * (t - since(turn, t)) - (p.b - p.a) * since(turn, t)


def saturating(p, t):
    free = (2 - p.b) / (p.a * p.b)
    return np.where(t < free.real, 2 - p.a * p.b * t, p.b * np.exp(-p.a * since(free, t)))


def bouncing(p, t):
    """Between an elastic wall at 0 and one at 1."""
    w = np.sqrt(p.a)
    flight, contact = 1 / p.b, np.pi / w
    half = np.floor((t / (flight + contact)).real)
    phase = t - half * (flight + contact)
    x = np.where(phase.real < flight.real, p.b * phase, 1 + p.b / w * np.sin(w * (phase - flight)))
    return np.where(half % 2 == 0, x, 1 - x)


def square_wave(p, t):
    periods = np.floor((t / p.b).real)
    rest = t - periods * p.b
    return periods * p.a * p.b + np.where(rest.real < (p.a * p.b).real, rest, p.a * p.b)


def reversing_flow(p, t):
    head = 2 - p.a * t
    return 2 * p.b / (3 * p.a) * (2**1.5 - (np.sign(head.real) * head) ** 1.5)


def shutting(p, t):
    is_open = t < (2 / p.a).real
    root = 2 / (3 * p.a) * (2**1.5 - np.where(is_open, 2 - p.a * t, 0) ** 1.5)
    return p.b * (t - since(2 / p.a, t)) + root


def meeting(p, t):
    root = 1 - (p.a + p.b) * t / 2
    return (p.b + p.a * np.where(root.real > 0, root**2, 0)) / (p.a + p.b)


# The right-hand side, the initial state, a and b, and the first state's closed form.
CASES = {
    "a step in time": (
        lambda x, u, p, t: p.b * (t > p.a) - x,
        [0],
        (1.7, 2.0),
        lambda p, t: p.b * (1 - np.exp(-since(p.a, t))),
    ),
    "a pulse of a microsecond": (
        lambda x, u, p, t: [1e6 * p.b if p.a < t < p.a + 1e-6 else 0.0],
        [0],
        (5.3, 2.0),
        lambda p, t: p.b * (t > 5.3),
    ),
    "a square wave": (
        lambda x, u, p, t: [1.0 * (t % p.b < p.a * p.b)],
        [0],
        (0.3, 0.171),
        square_wave,
    ),
    "a threshold": (
        lambda x, u, p: [1.0 if x[0] < p.a else p.b],
        [0],
        (1.5, 3.0),
        lambda p, t: t + (p.b - 1) * since(p.a, t),
    ),
    "a threshold at a saturation": (
        lambda x, u, p: [p.b if min(x[0], p.a) >= p.a else 1.0],
        [0],
        (1.5, 3.0),
        lambda p, t: t + (p.b - 1) * since(p.a, t),
    ),
    "a table of a saturated index": (
        lambda x, u, p, t: [p.b * np.array([0.0, 0.0, 1.0])[int(np.clip(2 * t / p.a, 0, 2))]],
        [0],
        (1.7, 2.0),
        lambda p, t: p.b * since(p.a, t),
    ),
    "the sign of a dead band": (
        lambda x, u, p, t: [p.b * np.sign(np.interp(t / p.a, [0, 1, 2, 3], [-0.3, 0, 0, 0.7]))],
        [0],
        (1.7, 2.0),
        lambda p, t: p.b * (since(p.a, t) - t + since(2 * p.a, t)),
    ),
    "a pump that stops at a level of zero, against an inflow": (
        lambda x, u, p: [p.a - (p.b if max(x[0], 0) > 0 else 0)],
        [1],
        (0.3, 0.9),
        lambda p, t: 1 - (p.b - p.a) * (t - since(1 / (p.b - p.a), t)),
    ),
    "friction on a saturated speed": (
        lambda v, u, p: -p.a * np.sign(np.clip(v, -1, 1)) - p.b * v,
        [2],
        (0.7, 0.4),
        coasting,
    ),
    "an end stop": (
        lambda x, u, p: np.where(x < p.a, p.b, 0),
        [0],
        (1.0, 0.6),
        lambda p, t: p.b * (t - since(p.a / p.b, t)),
    ),
    "friction that sticks": (
        lambda v, u, p: -p.a * np.sign(v) - p.b * v,
        [2],
        (0.7, 0.4),
        coasting,
    ),
    "friction that lets go": (
        lambda v, u, p, t: p.b * t - p.a * np.sign(v),
        [0],
        (1.0, 0.6),
        breaking_away,
    ),
    "friction that a step in time breaks": (
        lambda v, u, p, t: 0.2 + p.b * (t > p.a) - np.sign(v),
        [0],
        (1.7, 2.0),
        lambda p, t: (p.b - 0.8) * since(p.a, t),
    ),
    "friction that reverses": (
        lambda v, u, p: -p.b - p.a * np.sign(v),
        [1],
        (0.2, 0.5),
        reversing,
    ),
    "a saturation": (
        lambda x, u, p: -p.a * np.clip(x, -p.b, p.b),
        [2],
        (1.3, 0.6),
        saturating,
    ),
    "elastic walls": (
        lambda x, u, p: [x[1] * p.b, -p.a / p.b * (max(x[0] - 1, 0) + min(x[0], 0))],
        [0, 1],
        (1e4, 0.83),
        bouncing,
    ),
    "an induction time": (
        lambda x, u, p, t: [p.b * np.sqrt(max(t - p.a, 0))],
        [0],
        (1.7, 0.8),
        lambda p, t: 2 / 3 * p.b * since(p.a, t) ** 1.5,
    ),
    "an outlet that opens": (
        lambda x, u, p: [np.sqrt(np.clip(x[1] - 2, 0, 1e30)) * p.b, p.a],
        [0, 0],
        (1.3, 0.8),
        lambda p, t: 2 / 3 * p.b * np.sqrt(p.a) * since(2 / p.a, t) ** 1.5,
    ),
    "a flow that reverses": (
        lambda x, u, p: [p.b * np.sign(x[1]) * np.sqrt(abs(x[1])), -p.a],
        [0, 2],
        (0.9, 0.8),
        reversing_flow,
    ),
    "a valve with a jump and a root": (
        lambda x, u, p: [p.b + np.sqrt(x[1] - 2) if x[1] > 2 else 0, p.a],
        [0, 0],
        (1.3, 0.8),
        lambda p, t: p.b * since(2 / p.a, t) + 2 / 3 * np.sqrt(p.a) * since(2 / p.a, t) ** 1.5,
    ),
    "a valve that shuts": (
        lambda x, u, p: [p.b + np.sqrt(2 - x[1]) if x[1] < 2 else 0, p.a],
        [0, 0],
        (1.3, 0.8),
        shutting,
    ),
    "levels that meet": (
        lambda h, u, p: np.array([-p.a, p.b]) * np.sign(h[0] - h[1]) * np.sqrt(abs(h[0] - h[1])),
        [1, 0],
        (0.5, 0.3),
        meeting,
    ),
    "levels that meet through two check valves": (
        lambda h, u, p: (
            np.array([-p.a, p.b]) * (np.sqrt(max(h[0] - h[1], 0)) - np.sqrt(max(h[1] - h[0], 0)))
        ),
        [1, 0],
        (0.5, 0.3),
        meeting,
    ),
    "a tank that runs dry": (
        lambda h, u, p: -p.a * p.b * np.sqrt(np.maximum(h, 0)),
        [1],
        (0.5, 1.1),
        lambda p, t: np.where(t < 2 / 0.55, (1 - p.a * p.b * t / 2) ** 2, 0),
    ),
}


def problem_of(name, t=T, **options):
    rhs, x0, (a, b), _ = CASES[name]
    model = gf.Model.from_ode(
        rhs,
        output=lambda x, u, p: x[0],
        params={"a": a, "b": b},
        x0=gf.Param(x0, fixed=True),
        **options,
    )
    return gf.Problem(model, gf.Data(y=np.zeros(len(t)), t=t))


def closed_form(name, t=T):
    return lambda v: CASES[name][3](namespace({"a": v[0], "b": v[1]}), t)


@pytest.mark.parametrize("method", ["auto", "rosenbrock"])
@pytest.mark.parametrize("name", CASES)
def test_the_solution_and_its_derivatives(backend, name, method):
    problem, exact = problem_of(name, method=method), closed_form(name)
    v = problem.start
    assert_close(problem.residuals(v), exact(v), 1e-4)
    jacobian = problem.jacobian(v)
    assert_close(jacobian * v, complex_step(exact, v) * v, 1e-3)
    for mode in ("forward", "adjoint"):
        assert_close(problem.value_and_grad(v, mode)[1], 2 * problem.residuals(v) @ jacobian, 1e-8)


@pytest.mark.parametrize("name", CASES)
def test_many_rows_and_many_members(name):
    t = np.linspace(0, 7, 1502)
    problem, exact = problem_of(name, t), closed_form(name, t)
    assert_close(problem.residuals(problem.start), exact(problem.start), 1e-4)
    batch = problem.start * np.random.default_rng(0).uniform(0.8, 1.2, (13, 2))
    for mode in ("forward", "adjoint"):
        for v, cost, gradient in zip(batch, *problem.value_and_grad(batch, mode), strict=True):
            alone = problem.value_and_grad(v, "forward")
            assert cost == alone[0]
            assert_close(gradient, alone[1], 1e-7)


def test_an_array_comes_to_rest_on_its_jumps(backend):
    levels = np.linspace(0.1, 9, 90)

    def pumps(x, u, p):
        return -p.rate * np.sign(np.concatenate([np.maximum(x[1:], 0), u])[np.arange(-1, 89)])

    model = gf.Model.from_ode(pumps, params={"rate": 1.13}, x0=gf.Param(levels, fixed=True))
    problem = gf.Problem(model, gf.Data(u=np.zeros(len(T)), y=np.zeros((len(T), 90)), t=T))

    def exact(v):
        left = levels - v[0] * np.outer(T, levels > levels[0])
        return np.where(left.real > 0, left, 0).ravel()

    assert_close(problem.residuals(problem.start), exact(problem.start), 1e-6)
    assert_close(problem.jacobian(problem.start), complex_step(exact, problem.start), 1e-6)


def test_a_jump_on_the_very_row():
    model = gf.Model.from_ode(lambda x, u, p, t: [t >= 2, t > 2, t < 2], params={}, x0=[0, 0, 0])
    t = np.arange(5.0)
    late = np.maximum(t - 2, 0)
    assert_close(model.simulate(gf.Data(t=t)).x, np.column_stack([late, late, t - late]), 1e-8)


def test_a_smooth_pulse_between_samples_is_found():
    rhs = lambda x, u, p, t: [np.exp(-(((t - 5.3) / 1e-3) ** 2))]  # noqa: E731
    x = gf.Model.from_ode(rhs, params={}, x0=[1e-3]).simulate(gf.Data(t=T)).x[:, 0]
    assert_close(x, 1e-3 * (1 + np.sqrt(np.pi) / 2 * (1 + erf((T - 5.3) / 1e-3))), 1e-4)


def test_a_narrow_gaussian_in_a_state_is_found():
    rhs = lambda x, u, p: [np.exp(-(((x[1] - 5.3) / 1e-3) ** 2)), 1]  # noqa: E731
    x = gf.Model.from_ode(rhs, params={}, x0=[0, 0]).simulate(gf.Data(t=T)).x
    assert x[-1, 0] == pytest.approx(1e-3 * np.sqrt(np.pi), rel=1e-4)


@pytest.mark.parametrize("flow", [np.cbrt, lambda x: np.sign(x) * np.sqrt(abs(x))])
def test_rest_on_a_root_takes_few_steps(flow):
    model, data = gf.Model.from_ode(lambda x, u, p: -flow(x), params={}, x0=[2]), gf.Data(t=10 * T)
    assert model.simulate(data).x[1:] == pytest.approx(0, abs=1e-20)
    assert sum(step_counts(model, data)) < 500


@pytest.mark.parametrize("method", ["auto", "rk4", "rosenbrock"])
def test_a_chain_of_tanks_fills_from_empty(method):
    def chain(h, u, p):
        return -np.diff(np.sqrt(np.concatenate([[1], h])))

    model = gf.Model.from_ode(chain, params={}, x0=np.zeros(5), method=method)
    exact = solve_ivp(
        lambda t, h: chain(np.abs(h), None, None),
        T[[0, -1]],
        np.zeros(5),
        t_eval=T,
        rtol=1e-10,
        atol=1e-14,
    )
    assert_close(model.simulate(gf.Data(t=T)).x, exact.y.T, 1e-5)


def dry_friction(v, u, p):
    return (u - p.a * np.sign(v) - p.b * v) / p.c


def pushed(u, dt, a, b, c):
    """The speed under a held force, piece by piece."""
    speeds = [0.0]
    for force in u[:-1]:
        v, left = speeds[-1], dt
        while left > 0 and (v != 0 or abs(force) > a):
            final = (force - a * np.sign(v or force)) / b
            stop = c / b * np.log(1 - v / final) if v * final < 0 else np.inf
            v = 0.0 if stop < left else final + (v - final) * np.exp(-b / c * left)
            left -= stop
        speeds.append(v)
    return np.array(speeds)


def test_sticking_does_not_collapse_the_step_and_a_fit_finds_the_friction():
    truth, u = {"a": 0.6, "b": 0.4, "c": 0.9}, np.repeat([0.3, 1.5, 0.2, -0.5, -2, 2, 0, 0.5], 50)
    y = pushed(u, 0.1, **truth)
    assert (y == 0).mean() > 0.3
    rest = gf.Param([0.0], fixed=True)
    model = gf.Model.from_ode(dry_friction, params=truth, x0=rest)
    assert_close(model.simulate(gf.Data(u=u, dt=0.1)).y[:, 0], y, 1e-6)
    assert sum(step_counts(model, gf.Data(u=u, dt=0.1))) < 1.3 * len(u)
    guess = gf.Model.from_ode(dry_friction, params={"a": 0.2, "b": 1.0, "c": 0.5}, x0=rest)
    result = gf.fit(guess, gf.Data(y=y, u=u, dt=0.1))
    assert result.success, result.message
    assert dict(result.params) == pytest.approx(truth, rel=1e-5)


def test_two_surfaces_hold_at_once():
    model = gf.Model.from_ode(
        lambda v, u, p, t: [0.1 * t - np.sign(v[0]), 0.3 * np.sign(v[0]) - np.sign(v[1])],
        params={},
        x0=[1, 0.5],
    )
    assert model.simulate(gf.Data(t=[0, 3, 9])).x[1:] == pytest.approx(np.zeros((2, 2)), abs=1e-7)


def test_a_switching_time_is_fitted_and_not_called_flat():
    rhs, x0, (a, b), exact = CASES["a step in time"]
    t = np.linspace(0, 6, 25)
    data = gf.Data(y=exact(namespace({"a": a, "b": b}), t), t=t)
    options = {"params": {"a": 0.6, "b": 1.0}, "x0": gf.Param(x0, fixed=True)}
    result = gf.fit(gf.Model.from_ode(rhs, **options), data)
    assert dict(result.params) == pytest.approx({"a": a, "b": b}, rel=1e-5)
    assert "jump" not in str(result)
    assert "through a jump" in str(gf.fit(gf.Model.from_ode(rhs, **options, substeps=4), data))


def test_a_threshold_on_a_held_input_has_no_gradient():
    def fitted(hold):
        model = gf.Model.from_ode(
            lambda x, u, p: (u > p.a) - x, params={"a": 0.4}, x0=[0.0], hold=hold
        )
        return str(gf.fit(model, gf.Data(y=np.linspace(0, 1, 9), u=np.linspace(0, 1, 9), dt=1)))

    assert "through a jump" in fitted("zero")
    assert "through a jump" not in fitted("linear")
