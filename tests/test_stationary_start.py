"""Under process noise, a plant that has been at rest starts with its stationary covariance."""

import numpy as np
import pytest
from scipy.linalg import solve_continuous_lyapunov, solve_discrete_lyapunov
from scipy.optimize import fsolve
from scipy.signal import lfilter
from statsmodels.tsa.statespace.sarimax import SARIMAX

import greyfit as gf
from experiments import by_name
from kalman import lag_model, linearised, textbook
from reference import assert_close, central_differences


def spring(x, u, p, t):
    return [x[1], u[0] - p.k * x[0] - 0.3 * x[0] ** 3 - p.c * (1 + x[0] ** 2) * x[1]]


def spring_map(x, u, p, t):
    return x + 0.2 * np.array(spring(x, u, p, t))


def position(x, u, p, t):
    return x[:1]


def noise_record(seed=0, rows=10, **options):
    rng = np.random.default_rng(seed)
    return gf.Data(y=rng.normal(size=rows), u=rng.uniform(0.5, 1, rows), dt=0.2, **options)


def assert_exact_gradient(problem):
    v = problem.start
    slopes = central_differences(problem.value, v, 1e-4)
    for mode in ("forward", "adjoint"):
        assert_close(problem.value_and_grad(v, mode)[1], slopes, 1e-6)
    batch = v * np.linspace(0.95, 1.05, 5)[:, None]
    assert_close(problem.value(batch), [problem.value(member) for member in batch], 1e-13)


@pytest.mark.parametrize("is_map", [False, True])
@pytest.mark.parametrize("damping", [0.7, -0.2])
def test_against_scipys_solution_of_lyapunovs_equation(is_map, damping):
    """An unstable equilibrium is damped by twice its rate of growth."""
    f, records = spring_map if is_map else spring, [noise_record(0), noise_record(1, 7)]
    options = {"output": position, "params": {"k": 1.3, "c": damping}, "x0": gf.Steady([0, 0])}
    model = gf.Model(f, **options) if is_map else gf.Model.from_ode(f, rtol=1e-11, **options)
    problem = gf.Problem(model, records, process_noise={0: 0.1, 1: 0.4})
    p, Q, expected = by_name(problem, problem.start), np.diag([0.1, 0.4]) ** 2, 0.0
    for data in records:
        x0 = fsolve(spring, [0, 0], (data.u[0], p, 0), xtol=1e-12)
        A = linearised(lambda x, data=data: f(x, data.u[0], p, 0), x0)[1]
        if is_map:
            radius = max(abs(np.linalg.eigvals(A)).max(), 1)
            P0 = solve_discrete_lyapunov(A / radius**2, 0.2 * Q)
        else:
            growth = max(np.linalg.eigvals(A).real.max(), 0)
            P0 = solve_continuous_lyapunov(A - 2 * growth * np.eye(2), -Q)
        noise = [0.1, 0.4], [p.noise_0]
        expected += textbook(f, position, p, x0, data, *noise, is_map=is_map, P0=P0).cost
    assert problem.value(problem.start) == pytest.approx(expected, rel=1e-7)
    assert_exact_gradient(problem)


def test_an_autoregression_has_the_exact_likelihood_of_statsmodels():
    rng = np.random.default_rng(0)
    y = lfilter([0.3], [1, -0.9], rng.normal(size=300))[100:] + rng.normal(0, 0.2, 200)
    model = lag_model(params={"a": 0.5, "b": gf.Param(0, fixed=True)}, x0=gf.Steady([0.0]))
    data = gf.Data(y=y, u=0 * y)
    result = gf.fit(model, data, process_noise="auto")
    a, q, r = result.params["a"], *result.process_noise.values(), *result.noise
    peer = SARIMAX(y, order=(1, 0, 0), measurement_error=True, tolerance=0)
    assert result.log_likelihood == pytest.approx(peer.loglike([a, r**2, q**2]), rel=1e-10)
    # A free run is as unsure at its start as ever after.
    widths = np.ptp(result.simulate(data).band(noise=False), axis=0)
    assert widths == pytest.approx(2 * 1.972 * q / np.sqrt(1 - a**2), rel=1e-3)


def exchange(x, u, p):
    flow = p.k * x[0] * u[0] - p.c * x[1] ** 2
    return [-flow, flow]


def offset_lag(x, u, p):
    return [p.k * u[0] + x[1] - p.c * x[0] ** 3, 0.0]


def rod(x, u, p):
    return p.k * np.diff(np.concatenate([u, x, [0.0]]), 2) - p.c * x**2


@pytest.mark.parametrize(
    ("rates", "guess", "own"),
    [
        (exchange, [1.0, 2.0], None),
        (offset_lag, {"level": 1.0, "offset": gf.Param(0.1, fixed=True)}, None),
        (offset_lag, {"level": 1.0, "offset": gf.Param(0.1, fixed=True)}, {"offset": 0.3}),
        (spring, {"position": 0.0, "speed": 0.0}, {"speed": 0.1}),
        (spring, {"position": 0.0, "speed": 0.0}, lambda p: [p.k, 0.0]),
        (rod, np.zeros(5), None),
    ],
)
def test_totals_held_states_and_records_that_start_otherwise(rates, guess, own):
    params = {"k": 1.3, "c": gf.Param(0.7, per_record=True)}
    model = gf.Model.from_ode(
        rates, output=position, params=params, x0=gf.Steady(guess), substeps=4
    )
    records = [noise_record(0), noise_record(1, x0=own)]
    assert_exact_gradient(gf.Problem(model, records, process_noise={0: 0.2, 1: 0.3}))


def test_short_records_of_a_plant_that_has_idled_give_its_rate():
    rng, a = np.random.default_rng(0), np.exp(-0.5 * 0.1)
    x = lfilter([np.sqrt(1 - a**2)], [1, -a], rng.normal(size=(400, 205)))[:, 200:]
    records = [gf.Data(y=row + rng.normal(0, 0.2, 5), dt=0.1) for row in x]
    at_rest, estimated = (
        gf.fit(
            gf.Model.from_ode(lambda x, u, p: -p.k * x, params={"k": 2.0}, x0=x0),
            records,
            process_noise="auto",
        )
        for x0 in (gf.Steady([0.0]), [0.0])
    )
    assert abs(at_rest.params["k"] - 0.5) < 3 * at_rest.stderr["k"] < 0.25
    assert not at_rest.warnings
    assert "The records are short" in " ".join(estimated.warnings)


def test_short_records_from_known_states_are_told_to_share_their_parameters():
    rng, params = np.random.default_rng(0), {"drift": gf.Param(0.0, per_record=True)}
    walks = np.cumsum(rng.normal(1, 0.3, (30, 6)), axis=1) + rng.normal(0, 0.1, (30, 6))
    model = gf.Model(lambda x, u, p: x + p.drift, params=params, x0=gf.Param([0.0], fixed=True))
    result = gf.fit(model, [gf.Data(y=np.append(np.nan, y)) for y in walks], process_noise="auto")
    warnings = " ".join(result.warnings)
    assert "share more of their parameters" in warnings and "initial states" not in warnings
