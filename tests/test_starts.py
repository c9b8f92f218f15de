"""Initial states that follow from the parameters, start before the first row, or jump."""

import itertools

import numpy as np
import pytest
from scipy.optimize import brentq

import greyfit as gf
from experiments import by_name, gauge, mixer, newton, schedule, simulate, timed_mixer
from reference import assert_close, assert_gradients, complex_step

PARAMS = {"a": 1.2, "b": 0.7, "c": 0.4}
STEPS = {"substeps": 3}


def known(value):
    return gf.Param(value, fixed=True)


def mixer_problem(x0, start, kind="uneven", t0=None, jump=None, own=None, **options):
    """`start(p, u)` is the initial state by hand."""
    t, u = schedule(kind)
    y = np.random.default_rng(1).normal(size=(len(t), 2))
    model = gf.Model.from_ode(timed_mixer, output=gauge, params=PARAMS, x0=x0, jump=jump, **options)
    problem = gf.Problem(model, gf.Data(y=y, u=u, t=t, t0=t0, x0=own))

    def errors(v):
        p, run = by_name(problem, v), {"t0": t0, "jump": jump, "hold": options.get("hold", "zero")}
        first = start(p, u[0], t[0] if t0 is None else t0)
        steps = options.get("substeps", 24)
        return (simulate(timed_mixer, gauge, p, first, t, u, steps=steps, **run) - y).ravel()

    return problem, errors


def at_rest(p, u, t):
    return newton(lambda x: timed_mixer(x, u, p, t), [0.1, 0.1])


FORMS = {
    "whole": (lambda p: [p.a * p.c, np.exp(-p.c)], lambda p, *_: [p.a * p.c, np.exp(-p.c)]),
    "dict": (lambda p: {"s": p.c**2, "r": 1}, lambda p, *_: [p.c**2, 1]),
    "entry": ([0.3, lambda p: p.c / p.b], lambda p, *_: [p.x0_0, p.c / p.b]),
    "named": ({"s": lambda p: max(p.c, 0.1), "r": known(2)}, lambda p, *_: [p.c, 2]),
    "steady": (gf.Steady([0.1, 0.1]), at_rest),
}


@pytest.mark.parametrize("form", FORMS)
def test_gradients_with_fixed_steps(backend, form):
    problem, errors = mixer_problem(*FORMS[form], **STEPS)
    assert_gradients(problem, problem.start, errors)
    direction = gf.diagnose(problem).direction
    gradient = problem.value_and_grad(problem.start)[1]
    assert_close(direction, gradient / np.linalg.norm(gradient))


@pytest.mark.parametrize("form", ["entry", "steady"])
def test_gradients_under_error_control(backend, form):
    problem, errors = mixer_problem(*FORMS[form], kind="repeated", t0=-0.5, rtol=1e-10)
    assert_gradients(problem, problem.start, errors, 1e-7)


@pytest.mark.parametrize(
    ("own", "start"),
    [
        ({"r": known(3)}, lambda p, u, t: [at_rest(p, u, t)[0], 3]),
        ({"s": 0.5}, lambda p, u, t: [p.x0_s, at_rest(p, u, t)[1]]),
        (lambda p: {"r": 2 * p.c}, lambda p, u, t: [at_rest(p, u, t)[0], 2 * p.c]),
        ([lambda p: p.c, known(1)], lambda p, *_: [p.c, 1]),
    ],
)
def test_a_record_changes_part_of_a_rest(own, start):
    problem, errors = mixer_problem(gf.Steady({"s": 0.1, "r": 0.1}), start, own=own, **STEPS)
    assert_gradients(problem, problem.start, errors)


@pytest.mark.parametrize("hold", ["zero", "linear", "cubic"])
@pytest.mark.parametrize(("kind", "t0"), [("even", 0.2), ("repeated", None), ("repeated", -1)])
def test_an_earlier_start_and_replicates(backend, kind, t0, hold):
    options = {"kind": kind, "t0": t0, "hold": hold, **STEPS}
    problem, errors = mixer_problem([0.3, 0.1], lambda p, *_: [p.x0_0, p.x0_1], **options)
    assert_gradients(problem, problem.start, errors)


@pytest.mark.parametrize("hold", ["linear", "cubic"])
def test_inputs_that_differ_at_one_time_are_a_step(hold):
    t = np.array([0, 1, 2, 3, 3, 4, 5, 6.0])
    model = gf.Model.from_ode(lambda x, u, p: u, params={}, x0=[0], hold=hold)
    run = model.simulate(gf.Data(u=t + 10 * (np.arange(8) > 3), t=t))
    assert_close(run.x[:, 0], t**2 / 2 + 10 * np.maximum(t - 3, 0))


def dose(x, u, p, t):
    return [x[0] + p.c * u[1] * np.cos(t), 0.5 * x[1] * x[0]]


@pytest.mark.parametrize(
    ("options", "tolerance"),
    [
        (STEPS, 1e-10),
        ({"substeps": 40, "hold": "cubic"}, 1e-10),
        ({"rtol": 1e-10, "hold": "linear"}, 1e-7),
        ({"rtol": 1e-10, "method": "rosenbrock"}, 1e-6),
    ],
    ids=str,
)
@pytest.mark.parametrize(("kind", "t0"), [("even", None), ("repeated", 0)])
def test_jumps(backend, kind, t0, options, tolerance):
    problem, errors = mixer_problem(*FORMS["entry"], kind, t0, dose, **options)
    assert_gradients(problem, problem.start, errors, tolerance)


def test_a_jump_across_a_switch_of_the_right_hand_side():
    """A tank that drains at a fixed rate until it is empty, and is refilled."""
    model = gf.Model.from_ode(
        lambda x, u, p: [-p.q * (x[0] > 0)],
        jump=lambda x, u, p: x + u,
        params={"q": 2},
        x0=known([0]),
    )
    refills = np.array([5, 0, 0, 0, 1, 0, 7, 0, 0, 0, 0, 0.0])
    problem = gf.Problem(model, gf.Data(y=np.zeros(12), u=refills, dt=1))
    assert_close(problem.residuals([2]), [0, 3, 1, 0, 0, 0, 0, 5, 3, 1, 0, 0], 1e-8)
    assert_close(problem.jacobian([2])[:, 0], [0, -1, -2, 0, 0, 0, 0, -1, -2, -3, 0, 0], 1e-7)


def test_a_penalty_counts_only_the_rows():
    model = gf.Model.from_ode(lambda x, u, p: 0 * u, params={}, x0=[3], delay=0.5)
    data = gf.Data(y=[3, 3, 3], u=[1, 2, 3], t=[1, 2, 3], t0=0)
    assert gf.Problem(model, data, penalties=lambda x, u, p: x[0] ** 2).value([3]) == 27


def growth(x, u, p):
    return x + p.r * x * (1 - x / p.K) - u


@pytest.mark.parametrize("make", [gf.Model, gf.Model.from_callbacks])
@pytest.mark.parametrize("form", ["free", "function", "steady"])
def test_maps_of_both_engines(make, form):
    t, u = np.array([3, 4, 4, 5, 6, 6, 6, 7.0]), np.array([0.1, 0.3, 0.3, 0, 0.2, 0.2, 0.2, 0])
    x0, start = {
        "free": ([1.0], lambda p: [p.x0_0]),
        "function": (lambda p: p.K / 4, lambda p: [p.K / 4]),
        "steady": (gf.Steady([4]), lambda p: newton(lambda x: growth(x, u[0], p) - x, [4])),
    }[form]
    problem = gf.Problem(
        make(growth, params={"r": 0.6, "K": 5}, x0=x0), gf.Data(y=t, u=u, t=t, t0=1)
    )

    def errors(v):
        p = by_name(problem, v)
        states = itertools.accumulate(
            [0.1, 0.1, 0.1, 0.3, 0, 0.2], lambda x, u: growth(x, u, p), initial=start(p)[0]
        )
        return np.array(list(states))[t.astype(int) - 1] - t

    assert_gradients(problem, problem.start, errors, 1e-10 if make is gf.Model else 1e-7)
    gradient = problem.value_and_grad(problem.start)[1]
    assert_close(gf.diagnose(problem).direction, gradient / np.linalg.norm(gradient), 1e-7)
    assert len(gf.diagnose(problem).log10_grad_norm) == len(t)


@pytest.mark.parametrize("x0", [gf.Steady(np.zeros(300)), lambda p: p.h / p.k * np.ones(300)])
def test_a_rod_adds_no_directions(x0):
    def rod(x, u, p):
        padded = np.concatenate([x[:1], x, x[-1:]])
        return 30 * np.diff(padded, 2) + p.h * u[0] - p.k * x

    t = np.arange(8.0)
    model = gf.Model.from_ode(
        rod, output=lambda x, u, p: x[7], params={"h": 2, "k": 0.5}, x0=x0, rtol=1e-10
    )
    problem = gf.Problem(model, gf.Data(y=t, u=1 + (t > 0), t=t))

    def errors(v):
        return v[0] / v[1] * (2 - np.exp(-v[1] * np.maximum(t - 1, 0))) - t

    assert problem._problem.engine.jacobian(problem.start, 0).shape == (8, 1, 2)
    assert_gradients(problem, problem.start, errors, 1e-7)


def rest_of(rhs, guess, params, u=0.0):
    """The equilibrium, and its derivatives."""
    model = gf.Model.from_ode(rhs, params=params, x0=gf.Steady(guess))
    problem = gf.Problem(model, gf.Data(y=np.zeros((1, len(model.states))), u=[u], t=[0]))
    return problem.residuals(problem.start), problem.jacobian(problem.start)


def test_conserved_totals_are_those_of_the_guess():
    def binding(x, u, p):
        rate = p.on * x[0] * x[1] - p.off * x[2]
        return [-rate, -rate, rate]

    def truth(v):
        b = 5 + v[1] / v[0]
        bound = (b - np.sqrt(b**2 - 24)) / 2
        return np.array([2 - bound, 3 - bound, bound])

    state, slopes = rest_of(binding, [2, 3, 0], {"on": 4e3, "off": 9e2})
    assert_close(state, truth([4e3, 9e2]))
    assert_close(slopes, complex_step(truth, [4e3, 9e2]))


@pytest.mark.parametrize("guess", [1e-6, 1, 1e6])
@pytest.mark.parametrize(
    "rate",
    [
        lambda x: 2 - 3 * x / (0.01 + x),
        lambda x: 2 - np.sqrt(x),
        lambda x: 1e-3 - 1e-9 * x**4,
        lambda x: np.arctan(50 - x),
        lambda x: 3 - np.log1p(x),
    ],
)
def test_rest_is_found_from_far_off(rate, guess):
    state, _ = rest_of(lambda x, u, p: p.k * rate(x), [guess], {"k": 2})
    assert_close(state, [brentq(rate, 0, 1e4, xtol=1e-15)])


def test_an_unstable_rest_and_an_empty_tank():
    upright, _ = rest_of(lambda x, u, p: [x[1], -p.g * np.sin(x[0])], [3, 0], {"g": 9.8})
    assert_close(upright, [np.pi, 0])
    for guess in (0, 1):
        level, slopes = rest_of(lambda x, u, p: u - p.k * np.sqrt(x), [guess], {"k": 2})
        assert np.abs([level[0], slopes[0, 0]]).max() < 1e-13


def uptake(x, u, p):
    return u - p.most * x / (1 + x)


def test_no_equilibrium_is_said_and_is_a_rejected_step():
    def model(most):
        return gf.Model.from_ode(uptake, params={"most": most}, x0=gf.Steady(gf.Param([1], min=0)))

    t = np.arange(20.0)
    data = gf.Data(u=1 - 0.5 * (t > 3), t=t)
    data = gf.Data(y=model(1.05).simulate(data).y, u=data.u, t=t)
    with pytest.warns(RuntimeWarning, match="Steady found no equilibrium"):
        assert np.isnan(model(0.9).simulate(data).y).all()
    with pytest.warns(RuntimeWarning, match="Steady found no equilibrium"):
        assert gf.Problem(model(2), data).value([[2], [0.9]])[1] == np.inf
    assert gf.fit(model(0.9), data).params["most"] == pytest.approx(1.05, rel=1e-6)
    failed = gf.fit(model(0.9), data, horizon="full")
    assert not failed.success
    assert "Steady found no equilibrium" in failed.message
    result = gf.fit(model(3), data)
    assert result.params["most"] == pytest.approx(1.05, rel=1e-6)
    assert_close(result.x0, [[20]], 1e-4)
    assert "at rest" in str(result)


def test_a_line_of_equilibria_that_moves_with_a_parameter_is_refused():
    def exchange(x, u, p):
        return [(x[1] - x[0]) / p.V, x[0] - x[1]]

    with pytest.warns(RuntimeWarning, match="a whole line of them"):
        assert np.isnan(rest_of(exchange, [1, 0], {"V": 2})[0]).all()


def test_a_counter_is_held_while_the_rest_is_found():
    guess = {"level": 1.0, "drained": known(7)}
    state, slopes = rest_of(lambda x, u, p: [u[0] - p.k * x[0], p.k * x[0]], guess, {"k": 2}, 3.0)
    assert_close(state, [1.5, 7])
    assert_close(slopes, [[-0.75], [0]])


@pytest.mark.parametrize("rate", [lambda x: 1 - x / (1 + x), lambda x: 1 - np.tanh(x)])
def test_a_rate_that_only_approaches_zero_has_no_rest(rate):
    with pytest.warns(RuntimeWarning, match="Steady found no equilibrium"):
        assert np.isnan(rest_of(lambda x, u, p: p.k * rate(x), [1], {"k": 2})[0]).all()


def test_a_function_without_a_value_is_named():
    model = gf.Model.from_ode(lambda x, u, p: -x, params={"a": -1}, x0={"c": lambda p: np.log(p.a)})
    data = gf.Data(y=[1, 2, 3], dt=1)
    failed, elsewhere = gf.fit(model, data, horizon="full"), gf.fit(model, data)
    assert not failed.success
    assert "x0 gives nan for the state c" in failed.message
    assert elsewhere.message.startswith("The fit is poor")
    assert "x0 gives nan for the state c" in elsewhere.message


def test_a_failure_before_the_first_row_has_its_time():
    model = gf.Model.from_ode(lambda x, u, p: x**2, params={}, x0=[1])
    with pytest.warns(RuntimeWarning, match="blows up at t = -2,"):
        model.simulate(gf.Data(t=[0], t0=-3))


def test_functions_made_in_a_loop_are_warned_of():
    model = gf.Model.from_ode(lambda x, u, p: -x, params={"V": 2}, x0=[0])
    records = [gf.Data(t=[0, 1], x0=lambda p: dose / p.V) for dose in (1, 2)]  # noqa: B023
    with pytest.warns(RuntimeWarning, match="dose has changed"):
        model.simulate(records)


def test_the_report_tells_an_estimated_start_from_a_held_one():
    def report(x0):
        model = gf.Model.from_ode(mixer, params=PARAMS, x0=x0)
        return " ".join(str(gf.fit(model, gf.Data(y=u, u=u, t=t), max_iter=1)).split())

    t, u = schedule("even")
    assert "x0=gf.Param([...], fixed=True)" in report([1, 0])
    for x0, note in [(known([1, 0]), "fixed"), (lambda p: [p.c, 0], "from the parameters")]:
        assert "fixed=True" not in report(x0)
        assert report(x0).endswith(note)


def ode(**options):
    return gf.Model.from_ode(lambda x, u, p: -x, **{"params": {"a": 1}, "x0": [1]} | options)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: ode(x0=lambda x, u, p: x), r"must take the parameters, \(p\), not \(x, u, p\)"),
        (lambda: ode(x0=lambda p: p.b), "no parameter 'b'"),
        (lambda: ode(x0=lambda p: None), "return statement"),
        (lambda: ode(x0=lambda p: 1 / 0), "x0 raised ZeroDivisionError"),
        (lambda: ode(x0=[lambda p: {"s": 1}]), "only a function for the whole of x0"),
        (lambda: ode(x0=[gf.Steady([1])]), "the whole initial state"),
        (lambda: ode(x0=gf.Steady), "the whole initial state"),
        (lambda: gf.Steady(lambda p: 1), "no function"),
        (lambda: gf.Data(t=[1, 2], t0=1.5), "no later than the first row"),
        (lambda: gf.Data(t=[1, 2], t0=np.nan), "one finite number"),
        (lambda: ode(jump=lambda x: x), "jump must take"),
        (lambda: ode(jump=lambda x, u, p: [1, 2]).simulate(gf.Data(t=[0])), "jump returned 2"),
        (lambda: ode().simulate(gf.Data(t=[0], x0=lambda p: [1, 2])), "has 2 values"),
        (
            lambda: gf.Model(lambda x, u, p: x, params={}, x0=[1]).simulate(
                gf.Data(t=[1, 2], t0=0.5)
            ),
            "a whole number of samples",
        ),
        (
            lambda: gf.Problem(
                ode(x0=lambda p: p.a),
                gf.Data(y=[1], dt=1),
                penalties=gf.penalties.Prior({"x0": (0, 1)}),
            ),
            "follows from the parameters",
        ),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(gf.InputError, match=message):
        call()
