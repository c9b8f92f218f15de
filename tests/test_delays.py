"""Dead time, against a simulation by hand and against closed forms."""

import numpy as np
import pytest

import greyfit as gf
from experiments import by_name, gauge, mixer, schedule, simulate, timed_mixer
from greyfit import _core
from reference import assert_close, assert_gradients, complex_step

ZERO = gf.Param([0.0], fixed=True)


def lag(x, u, p):
    return (p.K * u[0] - x) / p.tau


def lag_response(t, u, K, tau, delay):
    """From rest at u = 0, under a zero hold."""
    since = np.maximum(t[:, None] - t[1:] - delay, 0)
    return K * (1 - np.exp(-since / tau)) @ np.diff(u)


def mixer_problem(kind, delays, t0=None, rhs=timed_mixer, **options):
    (t, u), params = schedule(kind), {"a": 1.2, "b": 0.7}
    params |= {name: 1.0 for name in delays if isinstance(name, str)}
    y = np.random.default_rng(1).normal(size=(len(t), 2))
    model = gf.Model.from_ode(
        rhs, output=gauge, params=params, x0=[0.3, 0.1], delay=delays, **options
    )
    problem = gf.Problem(model, gf.Data(y=y, u=u, t=t, t0=t0))

    def errors(v):
        p, hold = by_name(problem, v), options.get("hold", "zero")
        own = [getattr(p, d) if isinstance(d, str) else d for d in delays]
        run = {"delays": own, "hold": hold, "t0": t0, "steps": options.get("substeps", 24)}
        return (simulate(rhs, gauge, p, v[-2:], t, u, **run) - y).ravel()

    return problem, errors


@pytest.mark.parametrize("hold", ["zero", "linear", "cubic"])
@pytest.mark.parametrize("kind", ["even", "uneven", "repeated"])
def test_two_delays_under_error_control(kind, hold):
    problem, errors = mixer_problem(kind, ["d", "e"], t0=-0.4, hold=hold, rtol=1e-10)
    assert_gradients(problem, [1.2, 0.7, 0.13, 2.37, 0.3, 0.1], errors, 2e-7)


@pytest.mark.parametrize("hold", ["linear", "cubic"])
@pytest.mark.parametrize("delays", [["d", 0], ["d", "d"], [0.8, "d"]], ids=str)
def test_fixed_steps_are_exact(backend, delays, hold):
    problem, errors = mixer_problem("uneven", delays, hold=hold, substeps=2)
    assert_gradients(problem, [1.2, 0.7, 1.43, 0.3, 0.1], errors)


def test_the_stiff_method(backend):
    problem, errors = mixer_problem("repeated", ["d", 1.0], method="rosenbrock", rtol=1e-10)
    assert_gradients(problem, [1.2, 0.7, 0.61, 0.3, 0.1], errors, 1e-6)


@pytest.mark.parametrize(
    "options", [{"rtol": 1e-10}, {"substeps": 40}, {"method": "rosenbrock", "rtol": 1e-11}], ids=str
)
@pytest.mark.parametrize("delay", [0.0, 0.03, 0.3, 0.7, 25.15, 90.0])
def test_a_lag_against_its_closed_form(delay, options):
    """At a whole number of samples, the derivative is that for a longer delay."""
    t = 0.1 * np.arange(400)
    u = np.append(0, np.random.default_rng(0).normal(size=399))
    model = gf.Model.from_ode(
        lag, params={"K": 2, "tau": 0.8, "d": 1}, x0=ZERO, delay="d", **options
    )
    problem = gf.Problem(model, gf.Data(y=np.sin(t), u=u, dt=0.1))

    def errors(v):
        since = t[:, None] - t[1:] - v[2]
        steps = np.where(since.real > 1e-9, 1 - np.exp(-since * (since.real > 0) / v[1]), 0)
        return v[0] * steps @ np.diff(u) - np.sin(t)

    v = np.array([2, 0.8, delay])
    assert_close(problem.residuals(v), errors(v), 1e-8)
    for mode in ("forward", "adjoint"):
        found, expected = (
            problem.value_and_grad(v, mode)[1],
            2 * errors(v) @ complex_step(errors, v),
        )
        np.testing.assert_allclose(found, expected, atol=1e-7 * np.abs(expected).max())


@pytest.mark.parametrize("delay", [0.3, 0.25, 2.0])
def test_a_map_mixes_the_two_nearest_samples(backend, delay):
    (_, u), t = schedule("even", 40), 0.1 * np.arange(40)
    model = gf.Model(
        lambda x, u, p: p.a * x + u[0] * u[1],
        output=lambda x, u, p: [x[0], u[0]],
        params={"a": 0.8, "d": 0.1},
        x0=[0.2],
        delay=["d", 0],
    )
    problem = gf.Problem(model, gf.Data(y=np.zeros((40, 2)), u=u, dt=0.1))

    def errors(v):
        whole = int(v[1].real / 0.1 + 1e-9)
        new, old = (u[np.maximum(np.arange(40) - whole - back, 0), 0] for back in (0, 1))
        late, x = new + (v[1] / 0.1 - whole) * (old - new), [v[2]]
        for row in range(39):
            x.append(v[0] * x[-1] + late[row] * u[row, 1])
        return np.column_stack([x, late]).ravel()

    assert_gradients(problem, [0.8, delay, 0.2], errors)
    if delay != 0.25:
        found = model.simulate(gf.Data(u=u, t=t), params={"d": [delay]}).y[0, :, 1]
        assert found.tolist() == u[np.maximum(np.arange(40) - round(delay / 0.1), 0), 0].tolist()


def test_no_time_is_lost_between_large_time_stamps():
    t, u = 1.7e9 + np.arange(2000) / 1024, np.random.default_rng(0).normal(size=2000)
    model = gf.Model.from_ode(
        lambda x, u, p: [1, u[0]], params={}, x0=[0, 0], delay=5 / 1024 + 3e-6
    )
    assert_close(model.simulate(gf.Data(u=u, t=t)).x[:, 0], t - t[0], 1e-12)


@pytest.mark.parametrize("size", [3, 2000])
@pytest.mark.parametrize(
    "dose",
    [lambda routes, u: routes @ u, lambda routes, u: routes[:, 0] * u[0] + routes[:, 1] * u[1]],
)
def test_a_jump_in_vectors_tells_its_states_apart(dose, size):
    """Two states get doses with different lags, and the others count time and are reset."""
    routes = np.eye(size, 2)
    keep = routes.sum(axis=1)
    model = gf.Model.from_ode(
        lambda x, u, p: 1 - keep,
        jump=lambda x, u, p: keep * x + dose(routes, u),
        params={},
        x0=np.zeros(size),
        delay=[1.5, 0.25],
    )
    run = model.simulate(gf.Data(u=[[1, 2], [0, 0], [0, 0], [0, 0]], dt=1))
    assert_close(run.x[:, [0, 1, -1]], [[0, 0, 0], [0, 2, 1], [1, 2, 1], [1, 2, 1]])


def test_a_member_does_not_depend_on_its_company(backend):
    problem, _ = mixer_problem("even", ["d", "e"], rhs=mixer)
    batch = np.tile(problem.start, (70, 1))
    batch[:, 2:4] = np.random.default_rng(0).choice([0, 0.1, 0.11, 0.5, 0.62, 3.0], (70, 2))
    batch[5, 2], batch[6, 3] = np.nan, np.inf
    costs = problem.value(batch)
    assert costs.tolist() == [problem.value(v) for v in batch]
    assert np.isinf(costs[5:7]).all()
    for mode in ("forward", "adjoint"):
        alone = [problem.value_and_grad(v[None], mode)[1][0] for v in batch]
        np.testing.assert_array_equal(problem.value_and_grad(batch, mode)[1], alone)


def test_the_work_grows_with_neither_the_delay_nor_the_record():
    def work_per_row(rows, delay):
        model = gf.Model.from_ode(
            lag, params={"K": 2, "tau": 9, "d": delay}, x0=ZERO, delay="d", substeps=1
        )
        u = np.random.default_rng(0).normal(size=rows)
        problem = gf.Problem(model, gf.Data(y=u, u=u, dt=1))
        compiled, before = _core.work_counters()
        # As a batch, since stretches would compile kernels and count a warm-up of their own.
        problem.value(problem.start[None])
        return (_core.work_counters()[1] - before) / rows, _core.work_counters()[0] - compiled

    short, _ = work_per_row(2000, 0.5)
    for rows, delay in [(2000, 300.5), (40_000, 0.5), (40_000, 900.5)]:
        work, compilations = work_per_row(rows, delay)
        assert work <= 1.01 * short
        assert compilations == 0


def test_a_short_interval_lets_no_fast_mode_at_rest_blow_up():
    t, u = np.arange(60.0), np.append(np.zeros(1), np.ones(59))
    model = gf.Model.from_ode(
        lambda x, u, p: [-p.k * x[0], 0.01 * (x[0] + u[0])], params={"k": 40.0}, x0=[0, 0]
    )
    times = np.sort(np.append(t, t + 1e-3))
    problem = gf.Problem(model, gf.Data(y=np.zeros((120, 2)), u=np.repeat(u, 2), t=times))
    assert np.abs(problem.jacobian(problem.start)).max() <= 1


def binary_signal(rng, rows, width):
    return np.append(0, np.repeat(rng.choice([-1.0, 1.0], rows // width + 1), width)[: rows - 1])


SIGNALS = {
    "random": lambda rng, t: binary_signal(rng, len(t), 3),
    "periodic": lambda rng, t: np.append(0, np.sign(np.sin(t[1:] / 4))),
    "steps": lambda rng, t: 1.0 * (t > 50) - 2.0 * (t > 400),
}


@pytest.mark.parametrize("signal", SIGNALS)
@pytest.mark.parametrize(("start", "truth"), [(1.0, 237.4), (400.0, 3.3), (0.0, 61.0)])
def test_a_delay_is_found_from_far_off(signal, start, truth):
    rng = np.random.default_rng(2)
    t = np.arange(900.0) + rng.uniform(-0.1, 0.1, 900)
    u = SIGNALS[signal](rng, t)
    y = lag_response(t, u, -2, 4, truth) + rng.normal(0, 0.1, len(t))
    model = gf.Model.from_ode(lag, params={"K": 1, "tau": 20, "d": start}, x0=ZERO, delay="d")
    result = gf.fit(model, gf.Data(y=y, u=u, t=t))
    assert result.success
    for name, value in {"K": -2, "tau": 4, "d": truth}.items():
        assert abs(result.params[name] - value) < 4 * result.stderr[name] < 1


def test_each_input_and_each_record_finds_its_own_delay():
    rng, t, truths = np.random.default_rng(0), np.arange(500.0), [12.3, 80.6, 45.0]
    records = []
    for truth in truths:
        u = np.column_stack([binary_signal(rng, 500, 4) for _ in range(2)])
        y = lag_response(t, u[:, 0], 2, 5, truth) + lag_response(t, u[:, 1], 1, 5, 140.2)
        records.append(gf.Data(y=y + rng.normal(0, 0.05, 500), u=u, t=t))
    params = {"K": 1, "L": 2, "tau": 2, "d": gf.Param(1, per_record=True), "e": 1}
    model = gf.Model.from_ode(
        lambda x, u, p: (p.K * u[0] + p.L * u[1] - x) / p.tau,
        params=params,
        x0=ZERO,
        delay=["d", "e"],
    )
    result = gf.fit(model, records)
    assert result.params["d"] == pytest.approx(truths, abs=0.1)
    assert result.params["e"] == pytest.approx(140.2, abs=0.1)


def test_a_dose_with_a_lag_arrives_late_while_a_counter_resets_on_time(backend):
    t = np.array([0, 0.5, 1, 2, 4, 4, 6, 7.5, 9])
    doses = np.array([100, 0, 0, 0, 0, 50, 0, 0, 0.0])
    model = gf.Model.from_ode(
        lambda x, u, p: [-p.k * x[0], p.k * x[0]],
        jump=lambda x, u, p: [x[0] + p.f * u[0], 0],
        params={"k": 0.3, "f": 0.9, "d": 1},
        x0=gf.Param([0, 0], fixed=True),
        delay="d",
        rtol=1e-11,
    )

    def errors(v):
        since = t[:, None] - t - v[2]
        arrived = since.real > 1e-9
        left = v[1] * np.where(arrived, np.exp(-v[0] * since), 0) @ doses
        gone = v[1] * arrived @ doses - left
        return np.column_stack([left, np.diff(gone, prepend=0)]).ravel()

    problem = gf.Problem(model, gf.Data(y=np.zeros((9, 2)), u=doses, t=t))
    for delay in (0.7, 2.0):
        v = np.array([0.3, 0.9, delay])
        assert_close(problem.residuals(v), errors(v), 1e-9)
        assert_close(problem.jacobian(v), complex_step(errors, v), 1e-8)
    assert_gradients(problem, [0.3, 0.9, 0.7], errors, 1e-8)


@pytest.mark.parametrize("jitter", [0, 0.3])
@pytest.mark.parametrize("truth", [5.22, 18.59, 51.33])
@pytest.mark.parametrize("kind", ["dose", "direct"])
def test_a_delay_is_found_where_the_cost_jumps(kind, truth, jitter):
    rng = np.random.default_rng(1)
    t = np.arange(300.0) + rng.uniform(-jitter, jitter, 300)
    u = np.append(0, (rng.random(299) < 0.05) * rng.uniform(0.5, 2, 299))
    since = t[:, None] - t - truth
    if kind == "dose":
        y = 1.5 * np.where(since > 0, np.exp(-since / 5), 0) @ u
        options = {"rhs": lambda x, u, p: -x / p.tau, "jump": lambda x, u, p: x + p.K * u}
    else:
        y = lag_response(t, u, 1.5, 5, truth) + u[np.maximum((since >= 0).sum(axis=1) - 1, 0)]
        options = {"rhs": lag, "output": lambda x, u, p: x + u}
    model = gf.Model.from_ode(params={"K": 1, "tau": 9, "d": 1}, x0=ZERO, delay="d", **options)
    noise = rng.normal(0, 0.02, 300)
    result = gf.fit(model, gf.Data(y=y + noise, u=u, t=t))
    assert result.success
    assert result.cost <= noise @ noise


@pytest.mark.parametrize("process_noise", [None, "auto"])
def test_a_delay_of_whole_samples_converges_on_its_kink(process_noise):
    def fitted(delay, data):
        params = {"K": 1.0, "tau": 3.0, "lag": delay}
        model = gf.Model.from_ode(lag, params=params, x0=ZERO, delay="lag")
        return gf.fit(model, data, process_noise=process_noise)

    t, on_kinks = np.arange(150.0), 0
    for seed in range(16):
        rng = np.random.default_rng(seed)
        u = np.append(0, rng.normal(size=len(t) - 1))
        y = lag_response(t, u, 2.0, 1.5, 4.0) + rng.normal(0, 0.05, len(t))
        result, at_four = (
            fitted(delay, gf.Data(y=y, u=u, t=t))
            for delay in (gf.Param(1.0, min=0), gf.Param(4.0, fixed=True))
        )
        assert result.success, result.message
        assert result.log_likelihood > at_four.log_likelihood - 1e-3
        on_kinks += abs(result.params["lag"] - 4) < 1e-9
    assert on_kinks


def test_a_delay_is_found_for_a_plant_without_dynamics():
    rng, t = np.random.default_rng(0), np.arange(400.0)
    u = rng.normal(size=400)
    model = gf.Model(
        lambda x, u, p: x,
        output=lambda x, u, p: p.K * u,
        params={"K": 1, "d": 2},
        x0=ZERO,
        delay="d",
    )
    y = 3 * np.interp(t - 41.25, t, u) + rng.normal(0, 0.1, 400)
    assert gf.fit(model, gf.Data(y=y, u=u, t=t)).params["d"] == pytest.approx(41.25, abs=0.01)


def test_a_delay_is_found_for_a_fit_on_short_segments():
    rng, t = np.random.default_rng(0), np.arange(600.0)
    u = binary_signal(rng, 600, 3)
    y = lag_response(t, u, 2, 4, 73.6) + rng.normal(0, 0.05, 600)
    model = gf.Model.from_ode(lag, params={"K": 1, "tau": 20, "d": 1}, x0=ZERO, delay="d")
    result = gf.fit(model, gf.Data(y=y, u=u, t=t), horizon=8)
    assert result.params["d"] == pytest.approx(73.6, abs=0.05)


def test_a_record_cannot_give_a_negative_delay():
    model = gf.Model.from_ode(lag, params={"K": 1, "tau": 1, "d": 1}, x0=ZERO, delay="d")
    with pytest.raises(gf.InputError, match=r"is a delay of -1\.0, below its min"):
        model.simulate(gf.Data(u=[0, 1], dt=1, params={"d": -1}))


def test_held_out_rows_keep_the_inputs_that_are_on_their_way():
    rng, t = np.random.default_rng(0), np.arange(60.0)
    record = gf.Data(u=rng.normal(size=60), t=t, y=t)._record
    model = gf.Model.from_ode(
        lag, params={"K": 2, "tau": 3}, x0=[0], delay=7.4, hold="cubic", rtol=1e-10
    )
    whole, later = model.simulate(gf.Data(u=record.u, t=t)).x, gf.Data(t=[0])
    later._record = record.continued(30, 60, gf.Param(whole[30]))
    assert_close(model.simulate(later).x, whole[30:], 1e-8)


@pytest.mark.parametrize(
    ("delay", "message"),
    [
        (-1, "non-negative"),
        (np.nan, "non-negative"),
        ("lags", "no parameter 'lags'. Did you mean 'lag'"),
        ("early", "the delay 'early' must be one non-negative"),
        (gf.Param(1.0), "put it in params"),
        ([1, 2, 3], "delay has 3 entries, but the data has 2 inputs"),
        (["lag", 0], "jump of state 0 reads inputs with different delays"),
    ],
)
def test_bad_delays(delay, message):
    options = {"params": {"lag": 1, "early": -1}, "x0": [0], "jump": lambda x, u, p: x + u.sum()}
    with pytest.raises(gf.InputError, match=message):
        gf.Model.from_ode(lambda x, u, p: -x, delay=delay, **options).simulate(
            gf.Data(u=np.ones((5, 2)), dt=1)
        )


def test_where_a_delay_has_no_meaning():
    model = gf.Model.from_ode(lambda x, u, p: -x, params={}, x0=[1], delay=2)
    with pytest.raises(gf.InputError, match="the data has none"):
        model.simulate(gf.Data(t=[0, 1]))
    with pytest.raises(gf.InputError, match="no dead time"):
        model.to_control(inputs=1)
