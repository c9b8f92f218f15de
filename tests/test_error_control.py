"""Steps under error control: their accuracy on any schedule, their derivatives, and their lanes."""

from itertools import pairwise

import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.optimize import least_squares

import greyfit as gf
from greyfit import _core
from greyfit._engine.kernels import compile_stage
from models import CATALOGUE, DT, build, duffing_data, forcing, step_counts
from reference import assert_close, central_differences, namespace, normal_equations

RTOL = 1e-6


def random_schedule(rng, kind):
    rows = rng.integers(6, 30)
    if kind == "log-spaced":
        return np.append(0, np.geomspace(10 ** rng.uniform(-5, -2), 10 ** rng.uniform(0, 2), rows))
    gaps = rng.exponential(0.4, rows) if kind == "uneven" else np.full(rows, 0.1)
    if kind == "with gaps":
        gaps[rng.integers(0, rows, 2)] = rng.uniform(3, 30, 2)
    return np.append(0, np.cumsum(gaps))


def random_stable_model(rng):
    """Damping, a rotation and cubic losses, so that the energy falls. The rates span up to six
    decades, and the states' units up to twelve."""
    n = rng.integers(1, 6)
    units, damping = 10 ** rng.uniform(-6, 6, n), 10 ** rng.uniform(-1, rng.choice([1, 5]), n)
    mixing, cubic, gain = rng.normal(size=(n, n)), rng.uniform(0, 2, n), rng.normal(size=n)
    frequency = rng.uniform(0, 3)

    def rhs(x, u, p, t):
        z = x / units
        drive = gain * (u[0] + np.sin(frequency * t))
        return units * ((mixing - mixing.T) @ z - p.damping * z - cubic * z**3 + drive)

    return rhs, {"damping": damping}, units * rng.normal(size=n) * rng.integers(0, 2, n), units


@pytest.mark.parametrize("seed", range(12))
@pytest.mark.parametrize("kind", ["uneven", "log-spaced", "with gaps"])
def test_a_random_stable_model_agrees_with_radau(kind, seed):
    rng = np.random.default_rng([seed, len(kind)])
    (rhs, params, x0, units), t = random_stable_model(rng), random_schedule(rng, kind)
    u, exact = rng.normal(size=(len(t), 1)), [x0]
    for span, row in zip(pairwise(t), u, strict=False):
        run = solve_ivp(
            lambda t, x, row=row: rhs(x, row, namespace(params), t),
            span,
            exact[-1],
            "Radau",
            rtol=1e-8,
            atol=1e-13 * units,
        )
        exact.append(run.y[:, -1])
    x = gf.Model.from_ode(rhs, params=params, x0=x0).simulate(gf.Data(u=u, t=t)).x
    assert (np.abs(x - exact) <= 100 * RTOL * np.abs(exact).max(axis=0)).all()


@pytest.mark.parametrize("name", [name for name, system in CATALOGUE.items() if system.scheme])
def test_every_system_is_right_by_default(name):
    t, u = DT * np.array([0, 0.01, 1, 2, 7, 8, 30]), forcing(7)
    assert_close(build(name).simulate(gf.Data(u=u, t=t)).x, CATALOGUE[name].solution(t, u), 1e-4)


@pytest.mark.parametrize(
    ("method", "rtols"),
    [("auto", (1e-3, 1e-12)), ("rk4", (1e-4, 1e-9)), ("rosenbrock", (1e-4, 1e-9))],
)
def test_the_error_follows_rtol(backend, method, rtols):
    t = np.array([0, 0.1, 2, 2.5, 6])
    for rtol in rtols:
        x = build("rotation", method=method, rtol=rtol).simulate(gf.Data(t=t)).x
        assert rtol / 1000 < np.abs(x - CATALOGUE["rotation"].solution(t, None)).max() < 100 * rtol


def test_euler_under_error_control():
    x = build("decay", method="euler").simulate(gf.Data(t=[0, 1, 3])).x[:, 0]
    assert x == pytest.approx(np.exp([0, -1, -3]), rel=3e-3)


def test_a_decay_is_followed_relative_to_its_present_size():
    t = np.arange(12.0)
    assert build("decay").simulate(gf.Data(t=t)).x[:, 0] == pytest.approx(np.exp(-t), rel=1e-5)


@pytest.mark.parametrize("dt", [0.01, 10])
@pytest.mark.parametrize(("depth", "atol"), [(45, None), (400, 0)])
def test_a_state_that_dips_grows_back_right(depth, atol, dt):
    t = np.arange(0, 60.001, dt)
    rhs = lambda x, u, p, t: depth * x * (t - 30) / 450  # noqa: E731
    x = gf.Model.from_ode(rhs, params={}, x0=[1.0], atol=atol).simulate(gf.Data(t=t)).x[:, 0]
    assert np.log(x) == pytest.approx(depth * ((t - 30) ** 2 / 900 - 1), abs=1e-3)


@pytest.mark.parametrize("t", [np.append(0, np.geomspace(1, 100, 8)), 4.0 * np.arange(700)])
def test_a_small_change_far_from_zero_is_resolved(t):
    def pressure(tau):
        rhs = lambda x, u, p: (101_326 - x) / p.tau  # noqa: E731
        return gf.Model.from_ode(rhs, params={"tau": tau}, x0=gf.Param([101_325], fixed=True))

    exact = 101_326 - np.exp(-t / 10)
    assert pressure(10).simulate(gf.Data(t=t)).x[:, 0] == pytest.approx(exact, rel=0, abs=1e-5)
    assert gf.fit(pressure(25), gf.Data(y=exact, t=t)).params["tau"] == pytest.approx(10, rel=1e-4)


def test_atol_saves_the_steps_of_a_state_that_does_not_matter():
    def steps(atol):
        rhs = lambda x, u, p: [-x[0], 50 * x[2], -50 * x[1]]  # noqa: E731
        model = gf.Model.from_ode(rhs, params={}, x0={"a": 1, "b": 1e-9, "c": 0}, atol=atol)
        assert model.simulate(gf.Data(t=[0, 2])).x[1, 0] == pytest.approx(np.exp(-2), rel=1e-5)
        return step_counts(model, gf.Data(t=[0, 2]))

    assert steps(1e-8) == steps([1e-8] * 3) == steps({"c": 1e-8, "a": 1e-8, "b": 1e-8})
    assert steps(1e-8).explicit < steps(None).explicit / 2


def test_another_tolerance_needs_no_other_code():
    build("van der pol").simulate(gf.Data(t=[0, 1]))
    compiled = compile_stage.cache_info().misses
    build("van der pol", rtol=1e-9).simulate(gf.Data(t=[0, 1]))
    assert compile_stage.cache_info().misses == compiled


def test_each_interval_gets_the_steps_that_it_needs():
    t = 0.005 * np.arange(1000)
    assert step_counts(build("rotation"), gf.Data(t=t)).whole >= 990
    with_gap = step_counts(build("rotation"), gf.Data(t=t + 20 * (t > 2)))
    assert with_gap.whole >= 980
    assert 100 < with_gap.explicit < 1000


def test_the_end_of_a_long_record_is_seen():
    u = np.where(np.arange(70_000) < 69_990, 1e-6, 1.0)
    model = gf.Model.from_ode(lambda x, u, p: -u * x, params={}, x0=[1.0])
    last = model.simulate(gf.Data(u=u, dt=1)).x[-1, 0]
    assert last == pytest.approx(np.exp(-u[:-1].sum()), rel=1e-5)


@pytest.mark.parametrize("periods", [1, 4, 28])
def test_a_forcing_is_not_aliased(periods):
    w, t = 2 * np.pi * periods, np.arange(30.0)
    model = gf.Model.from_ode(lambda x, u, p, t: [p.a * np.cos(w * t)], params={"a": 1}, x0=[1])
    assert_close(model.simulate(gf.Data(t=t)).y[:, 0], 1 + np.sin(w * t) / w, 1e-4)


def test_a_fit_is_unbiased_although_its_start_needs_fewer_steps():
    t = np.arange(12.0)
    data = gf.Data(y=np.exp(-1.5 * t), t=t)
    slow = {"params": {"k": 0.01}}
    assert abs(gf.fit(build("decay", **slow, substeps=1), data).params["k"] - 1.5) > 0.02
    result = gf.fit(build("decay", **slow), data)
    assert result.success
    assert result.params["k"] == pytest.approx(1.5, rel=1e-5)
    problem = gf.Problem(build("decay", **slow), data)
    found = least_squares(problem.residuals, problem.start, problem.jacobian)
    assert found.x[0] == pytest.approx(1.5, rel=1e-5)


@pytest.mark.parametrize("start", [1e-9, 100.0])
def test_a_start_on_a_plateau(start):
    t = np.linspace(0, 500, 15)
    y = 5 * np.exp(-0.008 * t) + np.random.default_rng(0).normal(0, 0.01, 15)
    model = build("decay", params={"k": start}, x0=gf.Param([5.0], fixed=True))
    result = gf.fit(model, gf.Data(y=y, t=t))
    assert result.success
    assert result.params["k"] == pytest.approx(0.008, rel=0.01)


def relaxing(x, u, p):
    """Stiff if the rate is large."""
    return [x[1], p.k * (np.tanh(u[0]) - x[0] - x[1]) - p.c * x[0] ** 3]


def relaxing_problem(rows, k=3.0, **options):
    t = np.cumsum(np.random.default_rng(0).choice([0.02, 0.1, 1.5], rows, p=[0.6, 0.37, 0.03]))
    model = gf.Model.from_ode(relaxing, params={"k": k, "c": 0.5}, x0=[0.4, -0.1], **options)
    return gf.Problem(model, gf.Data(y=np.tile(forcing(rows, 1), 2), u=forcing(rows), t=t))


@pytest.mark.parametrize("hold", ["zero", "cubic"])
@pytest.mark.parametrize("k", [3.0, 1e5])
def test_every_derivative_is_that_of_the_steps_taken(backend, k, hold):
    # At so loose a tolerance, the true solution's derivatives differ in the third digit.
    problem = relaxing_problem(40, k, hold=hold, rtol=1e-2)
    v = problem.start
    jacobian, residuals = problem.jacobian(v), problem.residuals(v)
    scales = np.abs(v)
    assert_close(jacobian * scales, central_differences(problem.residuals, v) * scales, 1e-7)
    cost, gradient, gram = normal_equations(problem, v)
    assert cost == pytest.approx(residuals @ residuals, rel=1e-13)
    assert_close(gram, jacobian.T @ jacobian)
    others = [problem.value_and_grad(v, mode)[1] for mode in ("forward", "adjoint")]
    for found in (gradient, *others):
        assert_close(found * scales, 2 * residuals @ jacobian * scales)
    diagnosis = gf.diagnose(problem)
    assert_close(diagnosis.direction, gradient / np.linalg.norm(gradient))
    assert 10 ** diagnosis.log10_grad_norm[-1] == pytest.approx(np.linalg.norm(gradient[:2]))


def members(count):
    """From less than a step a row to very stiff."""
    rng = np.random.default_rng(count)
    rates = rng.permutation(np.geomspace(0.05, 1e5, count))
    return np.column_stack([rates, rng.uniform(0, 2, count), rng.normal(size=(count, 2))])


def even_model(k=3.0, x0=(0, 0), **options):
    return gf.Model.from_ode(relaxing, params={"k": k, "c": 0.5}, x0=x0, hold="linear", **options)


def even_problem(rows, **options):
    """Long enough for streaks, of which the members take different kinds side by side."""
    return gf.Problem(
        even_model(**options), gf.Data(y=np.tile(forcing(rows, 1), 2), u=forcing(rows), dt=DT)
    )


def kick(x, u, p):
    return [0.9 * x[0], x[1] + 0.3 * u[0] * x[0]]


def kicked_problem(rows):
    return even_problem(rows, jump=kick)


@pytest.mark.parametrize(
    ("make", "rows"), [(relaxing_problem, 60), (even_problem, 1100), (kicked_problem, 1100)]
)
def test_a_member_depends_on_no_other_and_on_no_thread_count(backend, make, rows):
    problem, batch = make(rows), members(37)
    alone = [problem.value_and_grad(v, "forward") for v in batch]
    assert problem.value(batch).tolist() == [cost for cost, _ in alone]
    for mode in ("forward", "adjoint"):
        gf.set_threads(3)
        costs, gradients = problem.value_and_grad(batch, mode)
        gf.set_threads(1)
        for chosen in (slice(None, None, -1), slice(5, 8)):
            again = problem.value_and_grad(batch[chosen], mode)
            np.testing.assert_equal(again, (costs[chosen], gradients[chosen]))
        assert costs.tolist() == [cost for cost, _ in alone]
        for found, (_, expected) in zip(gradients, alone, strict=True):
            assert_close(found, expected, 1e-9)


@pytest.mark.parametrize("jump", [None, kick])
def test_a_batch_of_trajectories_is_each_members_own(jump):
    data, rates = gf.Data(u=forcing(1100), dt=DT), members(19)[:, 0]
    batch = even_model(x0=[0.3, 0], jump=jump).simulate(data, params={"k": rates})
    for k, x, y in zip(rates, batch.x, batch.y, strict=True):
        alone = even_model(k, [0.3, 0], jump=jump).simulate(data)
        np.testing.assert_array_equal([x, y], [alone.x, alone.y])


@pytest.mark.parametrize(("k", "is_cheap"), [(0.5, True), (3.0, False)])
def test_rows_that_move_the_state_run_in_streaks_and_each_moves_it_once(backend, k, is_cheap):
    problem, exact = (even_problem(700, k=k, jump=kick, **how) for how in ({}, {"substeps": 64}))
    v = problem.start
    assert_close(problem.residuals(v), exact.residuals(v), 10 * RTOL)
    assert_close(problem.jacobian(v), exact.jacobian(v), 100 * RTOL)
    for mode in ("forward", "adjoint"):
        gradient = problem.value_and_grad(v, mode)[1]
        assert_close(gradient, 2 * problem.residuals(v) @ problem.jacobian(v), 1e-9)
    counts = step_counts(even_model(k, jump=kick), gf.Data(u=forcing(700), dt=DT))
    assert counts.refused and (counts.whole > counts.explicit) == is_cheap


def test_all_back_ends_take_the_same_steps(monkeypatch):
    found = []
    for name in _core.backends():
        monkeypatch.setenv("GREYFIT_BACKEND", name)
        found.append(even_problem(700).value_and_grad(members(9), "forward"))
        np.testing.assert_equal(found[-1], found[0])


def test_a_long_record_has_one_gradient_by_both_recursions_on_any_threads():
    # Long enough for the second core, and for the adjoint's checkpoints.
    problem, v = even_problem(150_000), np.array([8.0, 0.5, 0.1, 0.2])
    found = []
    for threads in (1, 2):
        gf.set_threads(threads)
        found.append([problem.value_and_grad(v, mode) for mode in ("forward", "adjoint")])
    np.testing.assert_equal(*found)
    assert_close(found[0][0][1], found[0][1][1])


@pytest.mark.parametrize("horizon", [1, 7])
def test_multiple_shooting_recovers_a_model(backend, horizon):
    t = np.cumsum(np.random.default_rng(0).exponential(0.3, 120))
    truth = {"k": 1.3, "c": 0.25, "k3": 0.7, "b": 0.9}
    y = CATALOGUE["duffing"].solution(t, forcing(120))
    model = build("duffing", params={name: 1.3 * value for name, value in truth.items()})
    result = gf.fit(model, gf.Data(y=y, u=forcing(120), t=t), horizon=horizon)
    assert result.success, result.message
    assert dict(result.params) == pytest.approx(truth, rel=1e-4)


@pytest.mark.parametrize("optimizer", ["lbfgs", "lm"])
def test_optimizers_converge_on_a_cost_that_is_rough_at_the_tolerance(optimizer):
    data = duffing_data(200, 0.02)
    settings = {"lbfgs": gf.optimizers.LBFGSB(), "lm": gf.optimizers.LevenbergMarquardt()}
    result = gf.fit(build("duffing", rtol=1e-4), data, optimizer=settings[optimizer])
    exact = gf.fit(build("duffing", substeps=16), data)
    assert result.success, result.message
    for name, value in exact.params.items():
        assert abs(result.params[name] - value) < 0.1 * exact.stderr[name]
