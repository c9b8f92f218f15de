"""The filter's likelihood and its gradient, against statsmodels and a textbook filter."""

import pickle

import mpmath
import numpy as np
import pytest
from scipy.linalg import expm
from statsmodels.tsa.statespace.kalman_filter import KalmanFilter

import greyfit as gf
from experiments import by_name, gauge, schedule, timed_mixer
from greyfit._engine import kalman
from greyfit._trace import Graph, as_nodes, new_inputs
from greyfit._trace.evaluate import evaluate
from kalman import kicked, lag_data, lag_model, textbook
from models import duffing_data, duffing_model
from reference import assert_close, central_differences


def known(value):
    return gf.Param(value, fixed=True)


def linear_record(seed, n, n_outputs, t=None, rows=200):
    rng = np.random.default_rng(seed)
    A, B, C = rng.normal(size=(n, n)), rng.normal(size=(n, 1)), rng.normal(size=(n_outputs, n))
    y, u = rng.normal(size=(rows, n_outputs)), rng.normal(size=(rows, 1))
    y[rng.random(y.shape) < 0.2] = np.nan
    return A, B, C, rng.normal(size=n), gf.Data(y=y, u=u, t=t)


def by_statsmodels(data, transitions, pushes, covariances, C, r, x0, P0):
    """Its matrices go by row, on their last axis."""
    n = len(x0)
    found = KalmanFilter(len(C), n, tolerance=0)
    found.bind(np.array(data.y))
    found["design"], found["obs_cov"], found["selection"] = C, np.diag(r**2), np.eye(n)
    found["transition"], found["state_cov"] = transitions, covariances
    found["state_intercept"] = pushes
    found.initialize_known(x0, P0)
    return -2 * found.loglike()


@pytest.mark.parametrize(("n", "n_outputs"), [(1, 1), (2, 1), (3, 2), (5, 3)])
@pytest.mark.parametrize("is_known", [True, False])
def test_a_linear_map_has_the_likelihood_of_statsmodels(backend, n, n_outputs, is_known):
    A, B, C, x0, data = linear_record(n, n, n_outputs)
    A *= 0.95 / np.abs(np.linalg.eigvals(A)).max()
    model = gf.Model(
        lambda x, u, p: p.A @ x + B @ u,
        output=lambda x, u, p: C @ x,
        params={"A": A},
        x0=gf.Param(x0, fixed=is_known),
    )
    q, r = np.linspace(0.2, 0.6, n), np.linspace(0.5, 0.1, n_outputs)
    problem, Q = gf.Problem(model, data, process_noise="auto"), np.diag(q**2)
    powers = [np.linalg.matrix_power(A, i) for i in range(n)]
    P0 = sum(power @ Q @ power.T for power in powers) * (not is_known)
    expected = by_statsmodels(data, A, B @ data.u.T, Q, C, r, x0, P0)
    v = np.concatenate([A.ravel(), q, r, [] if is_known else x0])
    assert problem.value(v) == pytest.approx(expected, rel=1e-12)


@pytest.mark.parametrize("fastest", [1, 1e4])
def test_a_linear_flow_at_uneven_times_has_that_of_its_exact_discretisation(fastest):
    t = np.cumsum(np.random.default_rng(0).uniform(0.05, 1, 200))
    A, B, C, x0, data = linear_record(1, 3, 2, t)
    A, q, r = 0.3 * A - np.diag([1, 0.7, fastest]), np.array([0.3, 0, 0.5]), np.array([0.4, 0.01])
    model = gf.Model.from_ode(
        lambda x, u, p: A @ x + B @ u, output=lambda x, u, p: C @ x, params={}, x0=x0, rtol=1e-10
    )
    lyapunov = np.kron(A, np.eye(3)) + np.kron(np.eye(3), A)
    steady = -np.linalg.solve(lyapunov, np.diag(q**2).ravel()).reshape(3, 3)
    F = np.array([expm(A * h) for h in np.diff(t, append=t[-1])])
    pushes = np.linalg.solve(A, (F - np.eye(3)) @ B)[..., 0] * data.u
    Q = steady - F @ steady @ F.swapaxes(1, 2)
    by_row = [np.moveaxis(part, 0, -1).copy() for part in (F, pushes, Q)]
    expected = by_statsmodels(data, *by_row, C, r, x0, Q[0])
    problem = gf.Problem(model, data, process_noise=[0, 2])
    assert problem.value([0.3, 0.5, *r, *x0]) == pytest.approx(expected, rel=1e-9)


def bent_gauge(x, u, p, t):
    first, second = gauge(x, u, p, t)
    return [first + 0.2 * x[0] ** 2, second * (1 + 0.1 * p.b * x[1])]


def dose(x, u, p, t):
    return [x[0] * (1 - 0.1 * x[1]), x[1] + 0.2 * p.a * u[1]]


def mixer_map(x, u, p, t):
    return x + 0.3 * np.array(timed_mixer(x, u, p, t))


VARIANTS = {
    "even": {},
    "uneven": {"times": "uneven"},
    "replicates": {"times": "repeated"},
    "early start": {"t0": -0.7},
    "jump": {"jump": dose},
    "delay": {"delay": 0.37},
    "weights": {"weights": True},
    "start from p": {"x0": lambda p: [p.a / p.b, 0.3]},
    "fixed steps": {"scheme": {"substeps": 24}},
    "stiff method": {"scheme": {"method": "rosenbrock", "rtol": 1e-11}},
    "atol": {"scheme": {"rtol": 1e-11, "atol": 1e-13}},
    "map": {"is_map": True},
    "uneven map": {"is_map": True, "times": "uneven"},
}


def mixer_problem(times="even", t0=None, weights=False, x0=(0.4, -0.3), is_map=False, **options):
    (t, u), rng = schedule(times, rows=8), np.random.default_rng(3)
    y = 0.5 * rng.normal(size=(len(t), 2))
    y[2], y[4, 0] = np.nan, np.nan
    data, weights = gf.Data(y=y, u=u, t=t, t0=t0), rng.uniform(0.5, 2, y.shape) if weights else None
    scheme, params = options.pop("scheme", {"rtol": 1e-11}), {"a": 0.8, "b": 0.6}
    if "delay" in options:
        params["late"], options["delay"] = options["delay"], "late"
    make, f = (gf.Model, mixer_map) if is_map else (gf.Model.from_ode, timed_mixer)
    model = make(
        f, output=bent_gauge, params=params, x0=x0, **options, **({} if is_map else scheme)
    )
    problem = gf.Problem(model, data, weights=weights, process_noise={0: 0.3, 1: 0.2})

    def truth(v):
        p = by_name(problem, v)
        start = x0(p) if callable(x0) else [p.x0_0, p.x0_1]
        r = np.array([p.noise_0, p.noise_1]) / (1 if weights is None else np.sqrt(weights))
        setup = {
            "lead_in": (1 + is_map) * (not callable(x0)),
            "delay": getattr(p, "late", 0.0),
            "t0": t0,
        }
        q, jump = [p.process_noise_0, p.process_noise_1], options.get("jump")
        return textbook(f, bent_gauge, p, start, data, q, r, is_map=is_map, jump=jump, **setup).cost

    return problem, truth


@pytest.mark.parametrize("name", VARIANTS)
def test_a_nonlinear_model_has_the_textbook_likelihood_and_an_exact_gradient(name):
    problem, truth = mixer_problem(**VARIANTS[name])
    v = problem.start
    assert problem.value(v) == pytest.approx(truth(v), rel=2e-7)
    slopes = central_differences(problem.value, v, 1e-4)
    for mode in ("forward", "adjoint"):
        assert_close(problem.value_and_grad(v, mode)[1], slopes, 1e-6)
    batch = v * np.linspace(0.9, 1.1, 11)[:, None]
    assert np.array_equal(problem.value(batch), [problem.value(member) for member in batch])


@pytest.mark.parametrize("name", ["even", "map", "jump"])
def test_every_back_end_agrees(backend, name):
    problem, truth = mixer_problem(**VARIANTS[name])
    cost, gradient = problem.value_and_grad(problem.start)
    assert cost == pytest.approx(truth(problem.start), rel=2e-7)
    assert_close(gradient, central_differences(problem.value, problem.start, 1e-4), 1e-6)


def test_roots_that_stay_away_from_zero_have_their_exact_slopes():
    def tanks(x, u, p, t):
        flow = p.a * np.sqrt(x[0] + 0.1 * x[1] ** 0.3)
        return [1 + 0.1 * u[0] - flow, flow - x[1] ** p.b - 0.1 * x[1] ** (p.b + 1)]

    (t, u), y = schedule("even"), 1 + 0.1 * np.random.default_rng(0).normal(size=(14, 2))
    model = gf.Model.from_ode(tanks, params={"a": 0.9, "b": 0.6}, x0=known([1, 1]), rtol=1e-11)
    problem = gf.Problem(model, data := gf.Data(y=y, u=u, t=t), process_noise="auto")
    v = np.array([0.9, 0.6, 0.1, 0.2, 0.1, 0.15])
    expected = textbook(tanks, lambda x, *_: x, by_name(problem, v), [1, 1], data, v[2:4], v[4:])
    cost, gradient = problem.value_and_grad(v)
    assert cost == pytest.approx(expected.cost, rel=1e-8)
    assert_close(gradient, central_differences(problem.value, v, 1e-4), 1e-6)


def in_one_piece(problem, v, mode):
    return [part[0] for part in problem.value_and_grad([v], mode)]


def long_problem(rows, x0=(0.4, -0.3), delay=None):
    rng, t = np.random.default_rng(rows), 0.3 * np.arange(rows)
    y = np.where(rng.random((rows, 2)) < 0.1, np.nan, 0.3 * rng.normal(size=(rows, 2)))
    params = {"a": 0.8, "b": 0.6, "late": 0.4}
    options = {"output": gauge, "params": params, "x0": x0, "delay": delay, "substeps": 1}
    model = gf.Model.from_ode(timed_mixer, **options)
    data = gf.Data(y=y, u=0.3 * rng.normal(size=(rows, 2)), t=t)
    return gf.Problem(model, data, process_noise={0: 0.1, 1: 0.05})


@pytest.mark.parametrize(
    "options",
    [{"rows": rows} for rows in (16_383, 16_384, 16_386)]
    + [{"rows": 16_000, "x0": lambda p: [p.a, p.b]}, {"rows": 16_000, "delay": "late"}],
)
def test_stretches_in_the_lanes_give_the_serial_gradient(backend, options):
    problem = long_problem(**options)
    cost, gradient = problem.value_and_grad(problem.start)
    for mode in ("forward", "adjoint"):
        serial = in_one_piece(problem, problem.start, mode)
        assert cost == pytest.approx(serial[0], rel=1e-12)
        assert_close(gradient, serial[1], 1e-12)
        # The sums are taken in another order, which shows that the stretches were used.
        assert not np.array_equal(gradient, serial[1])


@pytest.mark.parametrize("level", [0.02, 0.01, 0.005, 0.003])
def test_stretches_outlast_a_long_memory(backend, level):
    """A random walk's filter loses the share level / noise of its past in each row."""
    problem = gf.Problem(lag_model(), lag_data(30_000)[0], process_noise={0: 1.0})
    v = [1.0, 0.5, level, 0.2, 1.0]
    found, serial = problem.value_and_grad(v), in_one_piece(problem, v, "forward")
    assert found[0] == pytest.approx(serial[0], rel=1e-12)
    assert_close(found[1], serial[1], 1e-11)
    assert not np.array_equal(found[1], serial[1])


@pytest.mark.parametrize(("a", "level"), [(1.0, 0.0), (1.0, 1e-3), (0.999, 0.0), (1e200, 0.1)])
def test_a_filter_that_does_not_forget_has_the_serial_gradient(backend, a, level):
    problem = gf.Problem(lag_model(), lag_data(6000)[0], process_noise={0: 1.0})
    v = [a, 0.5, level, 0.2, 1.0]
    found, serial = problem.value_and_grad(v), in_one_piece(problem, v, "forward")
    np.testing.assert_allclose(found[1], serial[1], rtol=1e-9)
    assert found[0] == pytest.approx(serial[0], rel=1e-13) and np.isinf(found[0]) == (a > 1)


def test_a_filter_under_error_control_does_not_depend_on_its_company(backend):
    def wells(x, u, p):
        return p.a * x - x**3 + u

    t, u = 0.5 * np.arange(300), np.repeat(np.random.default_rng(0).normal(size=30), 10)
    data = kicked(wells, {"a": 2.0}, [1.0], t, [0.3], 0.1, u)
    model = gf.Model.from_ode(wells, params={"a": 2.0}, x0=[1.0])
    problem = gf.Problem(model, data, process_noise="auto")
    batch = [2.0, 0.3, 0.1, 1.0] * np.random.default_rng(1).lognormal(0, 0.5, (40, 4))
    assert problem.value(batch).tolist() == [problem.value(v) for v in batch]


def test_eulers_steps_give_the_filter_of_their_map():
    (t, u), y = schedule("even"), np.random.default_rng(0).normal(size=(14, 2))
    shared = {"output": bent_gauge, "params": {"a": 0.8, "b": 0.6}, "x0": known([0.4, -0.3])}
    flow = gf.Model.from_ode(timed_mixer, method="euler", substeps=1, **shared)
    stepped = gf.Model(lambda x, u, p, t: x + 0.5 * np.array(timed_mixer(x, u, p, t)), **shared)
    v, data = [0.8, 0.6, 0.3, 0.2, 0.5, 0.4], gf.Data(y=y, u=u, t=t)
    costs = [gf.Problem(model, data, process_noise="auto").value(v) for model in (flow, stepped)]
    assert costs[0] == pytest.approx(costs[1], rel=1e-12)


def test_records_add_up_each_with_its_own_start_and_values():
    records = [lag_data(50, seed)[0] for seed in range(3)]
    records[1] = gf.Data(y=records[1].y, u=records[1].u, x0=known([0.3]), params={"b": 0.7})
    model = lag_model(params={"a": gf.Param(0.5, per_record=True), "b": 1.0})
    levels = {"level": gf.Param(0.2, per_record=True)}
    problem = gf.Problem(model, records, process_noise=levels, penalties=[lambda x, u, p: 0.01])
    assert problem.names[4:8] == [*(f"process_noise.level[{i}]" for i in range(3)), "noise.level"]
    v = [0.8, 0.7, 0.6, 0.5, 0.1, 0.2, 0.3, 0.4, -1.0, 1.0]
    own = [(0.8, 0.5, 0.1, -1.0, 1), (0.7, 0.7, 0.2, 0.3, 0), (0.6, 0.5, 0.3, 1.0, 1)]
    expected = 150 * 0.01
    for data, (a, b, q, x0, lead_in) in zip(records, own, strict=True):
        functions = lambda x, u, p, t: p[0] * x + p[1] * u, lambda x, u, p, t: x
        expected += textbook(
            *functions, (a, b), [x0], data, [q], 0.4, is_map=True, lead_in=lead_in
        ).cost
    assert problem.value(v) == pytest.approx(expected, rel=1e-12)


def test_without_disturbances_it_is_the_simulation_error():
    model, data = duffing_model(), duffing_data(noise=0.1)
    plain, filtered = gf.Problem(model, data), gf.Problem(model, data, process_noise={1: known(0)})
    at = next(i for i, name in enumerate(filtered.names) if name.startswith("noise"))
    v, count = plain.start * 1.1, data.y.size
    expected = plain.value(v) / 0.3**2 + count * np.log(2 * np.pi * 0.3**2)
    noises = [0.3] * data.y.shape[1]
    assert filtered.value(np.insert(v, at, noises)) == pytest.approx(expected, rel=1e-12)


@pytest.mark.parametrize("noise", [1e-4, 1e-7, 1e-10])
def test_an_almost_exact_sensor_against_sixty_digits(noise):
    """A chain of integrators with one disturbance, seen through a mix of its states."""
    F, c = np.array([[1, 0.1, 0], [0, 1, 0.1], [0, 0, 1]]), np.array([1.0, 0.3, 0])
    rng, x, y = np.random.default_rng(0), np.zeros(3), []
    for _ in range(100):
        y.append(c @ x + noise * rng.normal())
        x = F @ x + [0, 0, rng.normal()]
    with mpmath.workdps(60):
        G, C, x, P, cost = (
            mpmath.matrix(F),
            mpmath.matrix(c).T,
            mpmath.zeros(3, 1),
            mpmath.zeros(3),
            0,
        )
        for value in y:
            e, S = value - (C * x)[0], (C * P * C.T)[0] + mpmath.mpf(noise) ** 2
            cost, gain = cost + e**2 / S + mpmath.log(2 * mpmath.pi * S), P * C.T / S
            x, P = G * (x + gain * e), G * (P - gain * S * gain.T) * G.T + mpmath.diag([0, 0, 1])
    model = gf.Model(
        lambda x, u, p: F @ x, output=lambda x, u, p: c @ x, params={}, x0=known([0] * 3)
    )
    found, gradient = gf.Problem(model, gf.Data(y=y), process_noise=[2]).value_and_grad([1, noise])
    assert found == pytest.approx(float(cost), rel=1e-10) and np.isfinite(gradient).all()


def test_a_covariance_is_made_positive_and_a_positive_one_is_left_alone():
    graph, rng, lower = Graph(), np.random.default_rng(0), np.tril_indices(4)
    mended = kalman.made_positive(kalman.symmetric(list(new_inputs(graph, 10)), 4))
    function = graph.finish(as_nodes(graph, mended))
    factors = rng.normal(size=(300, 4, 5)) * 10 ** rng.uniform(-6, 6, (300, 4, 1))
    positive = factors @ factors.swapaxes(1, 2)
    positive = np.tril(positive) + np.tril(positive, -1).swapaxes(1, 2)
    assert np.array_equal(evaluate(function, positive[:, *lower]).reshape(-1, 4, 4), positive)
    entries = rng.normal(size=(300, 10)) * (rng.random((300, 10)) < 0.8)
    found = evaluate(function, entries).reshape(-1, 4, 4)
    assert (np.linalg.eigvalsh(found) > -1e-10).all() and np.abs(found).max() < 20


def test_a_sweep_of_the_likelihood_resumes_and_travels(tmp_path):
    data, grid = lag_data()[0], {"a": np.linspace(0.8, 0.98, 10), "noise.level": [0.1, 0.2, 0.4]}
    model = lag_model(params={"a": 0.5, "b": known(0.5)})
    problem = gf.Problem(model, data, process_noise={"level": known(0.3)})
    found = gf.sweep(problem, grid, grad=True, out=tmp_path / "sweep")
    assert found.best == pytest.approx({"a": 0.9, "noise.level": 0.2})
    assert found.cost[3, 2] == pickle.loads(pickle.dumps(problem)).value([0.86, 0.4, 0])
    assert np.array_equal(
        gf.sweep(problem, grid, grad=True, out=tmp_path / "sweep").cost, found.cost
    )
    other = gf.Problem(model, data, process_noise={"level": known(0.31)})
    with pytest.raises(gf.InputError):
        gf.sweep(other, grid, grad=True, out=tmp_path / "sweep")
    levels = gf.sweep(problem, {"a": [0.9], "process_noise.level": [0.0, 0.1, 0.3, 1.0]})
    assert levels.best["process_noise.level"] == 0.3


def test_the_filter_of_a_chaotic_map_has_a_stable_gradient():
    x = [0.3]
    for _ in range(400):
        x.append(3.9 * x[-1] * (1 - x[-1]))
    model = gf.Model(lambda x, u, p: p.r * x * (1 - x), params={"r": 3.8}, x0=[0.3])
    assert gf.diagnose(gf.Problem(model, gf.Data(y=x))).lyapunov > 0.2
    problem = gf.Problem(model, gf.Data(y=x), process_noise={0: 0.05})
    found, gradient = (
        gf.diagnose(problem, [3.8, 0.05, 0.01, 0.3]),
        problem.value_and_grad([3.8, 0.05, 0.01, 0.3])[1],
    )
    assert found.lyapunov < 0 and found.safe_horizon == 400
    assert_close(found.direction, gradient / np.linalg.norm(gradient))


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"process_noise": "level"}, "must be 'auto', a list of states"),
        ({"process_noise": 0.1}, "must be 'auto'"),
        ({"process_noise": True}, "must be 'auto'"),
        ({"process_noise": ["levle"]}, "level"),
        ({"process_noise": [0.1]}, "Levels go in a dict"),
        ({"process_noise": [1]}, "number from 0 to 0"),
        ({"process_noise": []}, "names no state"),
        ({"process_noise": [0, "level"]}, "twice"),
        ({"process_noise": {0: -1.0}}, "at least 0"),
        ({"process_noise": {0: [1.0, 2.0]}}, "one deviation"),
        ({"process_noise": {0: np.nan}}, "finite"),
        ({"process_noise": "auto", "loss": gf.losses.Huber(1)}, "no other loss"),
        ({"process_noise": "auto", "horizon": 10}, "leave horizon out"),
    ],
)
def test_bad_options(options, words):
    with pytest.raises(gf.InputError, match=words):
        gf.fit(lag_model(), lag_data(20)[0], **options)


def test_models_that_have_no_filter():
    data, options = lag_data(20)[0], {"params": {"a": 0.5}, "x0": [0.0]}
    large = gf.Model(lambda x, u, p: x, output=lambda x, u, p: x[0], params={}, x0=np.zeros(31))
    for model, words in [
        (gf.Model.from_callbacks(lambda x, u, p: p.a * x, **options), "needs a traced model"),
        (large, "up to 30 states"),
        (gf.Model(lambda x, u, p: x, params={"process_noise": [1.0]}, x0=[0.0]), "rename"),
    ]:
        with pytest.raises(gf.InputError, match=words):
            gf.Problem(model, data, process_noise="auto")
    problem = gf.Problem(lag_model(), data, process_noise="auto")
    with pytest.raises(gf.InputError, match="no sum of squares"):
        problem.jacobian(problem.start)


def test_a_variance_that_overflows_is_named_and_gives_no_cost(backend):
    """No stretch overflows by itself."""
    model = gf.Model(
        lambda x, u, p: [p.a * x[0], 1.5 * x[1]],
        output=lambda x, u, p: x[0],
        params={"a": 0.5},
        x0={"seen": 0.0, "hidden": 0.0},
    )
    for rows in (1500, 3000, 6000):
        problem = gf.Problem(model, lag_data(rows)[0], process_noise={0: 1.0, 1: 1.0})
        assert problem.value_and_grad(problem.start)[0] == np.inf
    assert "variance of state hidden overflows" in " ".join(str(gf.diagnose(problem)).split())
