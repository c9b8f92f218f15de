"""One long record, parallel in time. A batch of one member takes it in one piece, and is the truth
here; `test_gradients.py` holds that against complex steps."""

import numpy as np
import pytest
from scipy.signal import lfilter

import greyfit as gf
from greyfit import _core
from models import DUFFING, cascaded_tanks, duffing, first_state

ROWS = 34_000


def noise(rows, columns=1, seed=0, hold=1):
    values = np.random.default_rng(seed).normal(size=(rows // hold + 1, columns))
    return np.repeat(values, hold, axis=0)[:rows]


def problem_of(step, params, x0, u, *, ode=None, t=None, outputs=None, **options):
    """On measurements that have nothing to do with the model."""
    if ode is None:
        model = gf.Model(step, params=params, x0=x0)
    else:
        model = gf.Model.from_ode(step, params=params, x0=x0, **ode)
    y = noise(len(u), outputs or len(model.states), seed=1)
    y[5::97] = np.nan
    timing = {"dt": 0.1} if t is None else {"t": t}
    return gf.Problem(model, gf.Data(y=y, u=u, **timing), **options)


def spring(rows=ROWS, x0=(0.3, 0.0), t=None, **ode):
    params = DUFFING | {"c": 1.5}
    # Under error control, stretches serve a fine sampling, or one that needs many steps.
    is_fine = ode.get("substeps", "auto") == "auto" and not {"rtol", "method"} & set(ode)
    t = 0.02 * np.arange(rows) if is_fine else t
    return problem_of(duffing, params, x0, 0.5 * noise(rows, hold=7), ode=ode, t=t)


def normal(problem, v):
    found = problem._problem.normals(v)
    return found.costs[0], found.gradients[0], found.grams[0]


def assert_as_in_one_piece(problem, in_stretches=False):
    """Sums in another order differ in their last bits, which shows that stretches were used."""
    v, is_same = problem.start, []
    assert problem.value(v) == pytest.approx(problem.value(v[None])[0], rel=1e-13)
    for mode in ("auto", "forward", "adjoint"):
        (cost,), (gradient,) = problem.value_and_grad(v[None], mode)
        found = problem.value_and_grad(v, mode)
        assert found[0] == pytest.approx(cost, rel=1e-13)
        np.testing.assert_allclose(found[1], gradient, atol=1e-11 * np.abs(gradient).max(), rtol=0)
        is_same.append(found[0] == cost and np.array_equal(found[1], gradient))
    jacobian = problem.jacobian(v)
    sizes = np.linalg.norm(jacobian, axis=0) + 1e-300
    gram = np.einsum("ki,kj", jacobian, jacobian)
    np.testing.assert_allclose(
        (normal(problem, v)[2] - gram) / sizes / sizes[:, None], 0, atol=1e-11
    )
    assert not (in_stretches and is_same[2])


def test_a_lag_has_the_cost_and_the_gradient_of_a_linear_filter(backend):
    a, b, x0, u, y = 0.9, 0.5, 2.0, noise(200_000)[:, 0], noise(200_000, seed=1)[:, 0]
    x = lfilter([0, b], [1, -a], u) + x0 * a ** np.arange(len(u))
    slopes = [lfilter([0, 1], [1, -a], x), lfilter([0, 1], [1, -a], u), a ** np.arange(len(u))]
    model = gf.Model(lambda x, u, p: p.a * x + p.b * u, params={"a": a, "b": b}, x0=[x0])
    problem = gf.Problem(model, gf.Data(y=y, u=u))
    for mode in ("forward", "adjoint"):
        cost, gradient = problem.value_and_grad(problem.start, mode)
        assert cost == pytest.approx(np.sum((x - y) ** 2), rel=1e-13)
        np.testing.assert_allclose(gradient, 2 * np.array(slopes) @ (x - y), rtol=1e-11)
    gram = np.array(slopes) @ np.transpose(slopes)
    np.testing.assert_allclose(normal(problem, problem.start)[2], gram, rtol=1e-11)


@pytest.mark.parametrize(
    "options",
    [
        {"substeps": 1},
        {"substeps": 1, "hold": "cubic"},
        {"substeps": 1, "hold": "linear", "t": np.cumsum(0.05 + 0.01 * noise(ROWS)[:, 0] ** 2)},
        {"substeps": 1, "delay": 0.23},
        {"substeps": 1, "x0": lambda p: [p.k, p.b * p.c]},
        {"substeps": 1, "x0": [gf.Param(0.3, fixed=True), 0.0]},
        {"substeps": 40, "rows": 6000},
        {"rows": 3 * ROWS},
        {"hold": "linear", "rtol": 1e-12, "rows": 3 * ROWS},
        {"method": "rosenbrock", "rtol": 1e-4, "rows": 3 * ROWS},
        {"x0": lambda p: [p.k, p.b * p.c], "delay": 0.23, "rows": 3 * ROWS},
    ],
)
def test_stretches_agree_with_one_piece(backend, options):
    if backend == "interpreter" and options.get("rows", 0) > ROWS:
        pytest.skip("it would take a minute")
    assert_as_in_one_piece(spring(**options), in_stretches=backend == "avx512")


def test_a_barely_long_record_under_error_control_agrees_with_one_piece(backend):
    """Stretches gain so little here that each recursion may go either way."""
    assert_as_in_one_piece(spring())


def test_the_fine_steps_of_a_start_from_rest_do_not_rule_out_stretches(backend):
    def heater(x, u, p):
        return [p.a * (u[0] + 1) ** 2 - p.b * (x[0] - x[1]), 2 * x[0] - 3.5 * x[1]]

    u, t = 0.3 * noise(100_000, hold=10), 0.02 * np.arange(100_000)
    problem = problem_of(heater, {"a": 1.0, "b": 2.0}, [0.0, 0.0], u, ode={}, t=t)
    assert_as_in_one_piece(problem, in_stretches=backend == "avx2")


@pytest.mark.parametrize("rows", [32_767, 32_768, 32_769, 32_770, 40_001])
@pytest.mark.parametrize("substeps", [1, "auto"])
def test_the_last_stretch_may_have_any_length(rows, substeps):
    assert_as_in_one_piece(spring(rows, substeps=substeps, hold="cubic"))


@pytest.mark.parametrize("substeps", [1, "auto"])
def test_neither_threads_nor_earlier_calls_change_a_bit(substeps):
    found = []
    for threads in (1, 2, 5):
        gf.set_threads(threads)
        problem = spring(300_000, substeps=substeps)
        v = problem.start
        # After some calls, the stretches stay gathered.
        for factor in np.linspace(1, 1.01, 3 * threads):
            problem.value_and_grad(factor * v)
        gradients = [problem.value_and_grad(v, mode) for mode in ("forward", "adjoint")]
        found.append([problem.value(v), gradients, normal(problem, v)])
    np.testing.assert_equal(found[1:], [found[0]] * 2)


def pulses(rows, *places):
    u = np.zeros((rows, 1))
    u[list(places), 0] = (-1.0) ** np.arange(len(places))
    return u


TRAPS = {
    "an integrator": (lambda x, u, p: [p.a * x[0] + u[0], x[1] + 1e-3 * x[0]], noise(ROWS)),
    "a faint slow mode": (
        lambda x, u, p: [p.a * x[0] + u[0] + 1e-9 * x[1], 0.99999 * x[1] + 1e-6 * x[0]],
        noise(ROWS),
    ),
    "two wells": (
        lambda x, u, p: [p.a * np.tanh(3 * x[0]) - 3 * u[0], 0.5 * x[1] + x[0]],
        pulses(ROWS, 5000, 21_000),
    ),
    "one well left briefly": (
        lambda x, u, p: [p.a * np.tanh(3 * x[0]) - 3 * u[0], 0.5 * x[1] + x[0]],
        pulses(ROWS, 10_500, 12_000),
    ),
    "a latch": (
        lambda x, u, p: [p.a * x[0] + x[1], np.where(u[0] > 0.5, 1.0, np.where(x[1] > 0.5, 1, 0))],
        pulses(ROWS, 12_345),
    ),
    "a valve that shuts": (
        lambda x, u, p: [x[0] + u[0] * (np.cos(x[1]) - p.a * x[0]), 0.5 * x[1] + 1],
        1.0 - (np.abs(np.arange(ROWS)[:, None] - 13_000) < 1500),
    ),
    "a clock": (lambda x, u, p, t: [p.a * x[0] + np.sin(t), 0.5 * x[1] + u[0]], noise(ROWS)),
    "a ring-down": (lambda x, u, p: [p.a * x[1], -0.99 * x[0] + u[0]], pulses(ROWS, 17_000)),
    "a period of three": (lambda x, u, p: [(2.93 + p.a) * x[0] * (1 - x[0]), x[0]], noise(ROWS)),
    "a guess that diverges": (
        lambda x, u, p: [p.a * np.sqrt(x[0] - u[0]) + u[0] + 1, 0.5 * x[1] + x[0]],
        np.linspace(0, 50, ROWS)[:, None],
    ),
}


@pytest.mark.parametrize("name", TRAPS)
def test_no_memory_slips_through_a_seam(backend, name):
    step, u = TRAPS[name]
    assert_as_in_one_piece(problem_of(step, {"a": 0.9}, [0.4, 0.2], u))


def test_a_state_that_dwindles_and_returns_is_followed_in_its_own_size():
    """Between two outbreaks it falls to 10⁻⁴⁰, which any absolute check would pass for zero."""

    def step(x, u, p):
        return [x[0] * np.exp(p.a * u[0] - x[0]), 0.5 * x[1] + x[0]]

    u = np.ones((ROWS, 1))
    u[9_000:10_800] = -0.1
    assert_as_in_one_piece(problem_of(step, {"a": 0.5}, [0.4, 0.2], u))


def test_a_divergence_within_a_stretch_costs_infinity(backend):
    u = 3 + noise(ROWS, hold=50).clip(-1, 1)
    u[20_100:20_110] = -1e4
    params, ode = {"k1": 0.5, "k2": 0.6, "k3": 0.55, "k4": 0.4}, {"substeps": 1}
    problem = problem_of(cascaded_tanks, params, [5.0, 5.0], u, ode=ode)
    assert problem.value(problem.start) == normal(problem, problem.start)[0] == np.inf
    for mode in ("forward", "adjoint"):
        cost, gradient = problem.value_and_grad(problem.start, mode)
        assert cost == np.inf and np.isnan(gradient).all()


def test_the_last_input_is_never_used():
    u = 3 + noise(ROWS, hold=50).clip(-1, 1)
    u[-1] = -1e4
    params, ode = {"k1": 2.5, "k2": 3.0, "k3": 2.7, "k4": 2.0}, {"substeps": 1}
    assert_as_in_one_piece(problem_of(cascaded_tanks, params, [5.0, 5.0], u, ode=ode))


def test_weights_losses_and_several_records():
    params = DUFFING | {"c": 1.5}
    model = gf.Model.from_ode(duffing, params=params, x0=[0.3, 0], output=first_state, substeps=1)
    records = [gf.Data(y=noise(n, seed=n), u=noise(n, hold=9), dt=0.1) for n in (ROWS, 50, 20_000)]
    weights = [noise(len(data), seed=2) ** 2 for data in records]
    problem = gf.Problem(model, records, weights=weights, loss=gf.losses.Huber(0.5))
    for mode in ("forward", "adjoint"):
        (cost,), (gradient,) = problem.value_and_grad(problem.start[None], mode)
        found = problem.value_and_grad(problem.start, mode)
        assert found[0] == pytest.approx(cost, rel=1e-13)
        np.testing.assert_allclose(found[1], gradient, rtol=1e-10)


def test_a_model_with_arrays():
    def ladder(x, u, p):
        return 0.5 * x + p.a * np.tanh(np.concatenate([u, x[:-1]]))

    assert_as_in_one_piece(
        problem_of(ladder, {"a": 0.3}, gf.Param(np.zeros(210), fixed=True), noise(4000))
    )


def test_finding_that_nothing_is_forgotten_takes_little_work():
    def step(x, u, p):
        return [p.a * np.tanh(x[0] + u[0]), x[1] + 1e-3 * x[0]]

    problem = problem_of(step, {"a": 0.9}, [0.4, 0.2], noise(10 * ROWS))
    work = []
    for v in (problem.start, problem.start[None]):
        before = _core.work_counters()[1]
        problem.value(v)
        work.append(_core.work_counters()[1] - before)
    # The counter takes each lane for an operation of its own.
    assert work[1] < work[0] < 1.25 * work[1]


def test_many_records_side_by_side_have_their_own_models(backend):
    rng = np.random.default_rng(0)
    params = DUFFING | {"b": gf.Param(0.9, per_record=True)}
    model = gf.Model.from_ode(duffing, params=params, x0=[0.3, 0.0], hold="cubic")
    records = [
        gf.Data(y=noise(n, 2, n), u=noise(n, seed=n + 1), dt=rng.uniform(0.05, 0.3))
        for n in (1, 2, 3, 40, 41, 300, 700, 90, 5, 64, 65)
    ]
    problem = gf.Problem(model, records)
    v = problem.start * rng.uniform(0.9, 1.1, len(problem.start))
    found, inner = problem._problem.normals(v), problem._problem
    for number in range(len(records)):
        jacobian = inner.engine.jacobian(v, number).reshape(-1, 6)
        residuals = inner.engine.residuals(v, number).ravel()
        assert found.costs[number] == pytest.approx(residuals @ residuals, rel=1e-13)
        np.testing.assert_allclose(found.gradients[number], 2 * residuals @ jacobian, 1e-9, 1e-12)
        np.testing.assert_allclose(found.grams[number], jacobian.T @ jacobian, 1e-9, 1e-12)
