"""Look-ups: their values and derivatives, and that no index leads out of a table."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import graph_eval
import greyfit as gf
from array_programs import interp
from greyfit._trace import Graph
from greyfit._trace.evaluate import evaluate, with_jacobian
from models import forcing
from reference import assert_close, assert_gradients, errors_of, namespace, rollout

GRIDS = {
    "even": np.linspace(-2, 3, 501),
    "uneven": np.sort(np.random.default_rng(0).uniform(-2, 3, 500)),
    "clustered": np.concatenate([np.geomspace(1e-12, 1, 300), [1e3, 1e9]]),
    "steps": np.repeat(np.arange(20.0), 2),
    "short": np.array([0.0, 1.0]),
}
WILD = [np.nan, np.inf, -np.inf, 1e300, -1e300, 2.0**31, 2.0**32, -(2.0**31), 2.0**63, -0.5, -1.0]


@pytest.mark.parametrize("grid", GRIDS)
def test_interp_on_and_beside_every_knot(backend, grid):
    knots = GRIDS[grid]
    values = np.random.default_rng(1).normal(size=len(knots))
    beside = [np.nextafter(knots[knots != 0], side) for side in (-np.inf, np.inf)]
    x = np.concatenate([knots, *beside, (knots[1:] + knots[:-1]) / 2, WILD])
    for n in (1, len(x)):
        function = graph_eval.traced(lambda x: np.interp(x, knots, values), n)
        found = evaluate(function, x.reshape(-1, n)).ravel()
        np.testing.assert_allclose(found, np.interp(x, knots, values), rtol=0, atol=1e-11)


@pytest.mark.parametrize("count", [5, 60])
def test_derivatives_by_the_values_of_a_table(backend, count):
    knots = np.linspace(-1, 1, count) ** 3
    params = {"curve": np.sin(2 * knots), "gain": 0.9}

    def step(x, u, p):
        return [0.8 * x[0] - 0.3 * interp(x[0], knots, p.curve) + p.gain * u[0]]

    u, y = forcing(40), np.zeros((40, 1))
    problem = gf.Problem(gf.Model(step, params=params, x0=gf.Param([0.2])), gf.Data(u=u, y=y))
    assert_gradients(problem, problem.start, errors_of(step, params, u, y))


def test_a_curve_is_recovered():
    knots = np.linspace(-1, 1, 31)
    curve = np.tanh(3 * knots)

    def step(x, u, p):
        return [0.5 * x[0] - 0.2 * np.interp(x[0], knots, p.curve) + u[0]]

    u = np.random.default_rng(0).uniform(-1, 1, (2000, 1))
    y = rollout(step, namespace({"curve": curve}), [0.0], u)
    result = gf.fit(gf.Model(step, params={"curve": knots}, x0=[0.0]), gf.Data(u=u, y=y))
    assert_close(result.params["curve"], curve, 1e-6)


@pytest.mark.parametrize(
    "values",
    [np.sqrt, lambda knots: np.sqrt(knots) + 0.2 * (np.arange(len(knots)) % 2)],
    ids=["smooth", "jagged"],
)
@pytest.mark.parametrize("count", [6, 400])
def test_error_control_meets_its_tolerance_across_knots(count, values):
    knots = np.linspace(0.01, 5, count)
    outflow, times = values(knots), np.linspace(0, 4, 9)

    def drain(x, u, p):
        return [-p.valve * np.interp(x[0], knots, outflow)]

    p, options = namespace({"valve": 0.6}), {"rtol": 1e-12, "atol": 1e-13, "max_step": 2e-3}
    level = solve_ivp(lambda t, x: drain(x, (), p), (0, 4), [4.5], t_eval=times, **options).y[0]
    model = gf.Model.from_ode(drain, params={"valve": 0.6}, x0=gf.Param([4.5], fixed=True))
    problem = gf.Problem(model, gf.Data(y=np.zeros(9), dt=0.5))
    assert_close(problem.residuals([0.6]), level, 1e-5)
    # The valve only scales the time.
    assert_close(problem.jacobian([0.6])[:, 0], -times * np.interp(level, knots, outflow), 1e-3)


def random_graph(rng, n_inputs):
    """Look-ups into constants, inputs and results, at indices that come straight from inputs."""
    graph = Graph()
    pool = [graph.new_input(n_inputs - 2), graph.new_input(), graph.new_input()]
    pool += [graph.array(rng.integers(-9, 99, size) * 1.0) for size in (1, 2, 7, 70)]
    if rng.random() < 0.4:
        pool = pool[1:]
    for _ in range(12):
        a, b = (int(node) for node in rng.choice(pool, 2))
        op = str(rng.choice(["take", "take", "search", "join", "put", "add", "min"]))
        if op == "search":
            knots = np.sort(rng.integers(-50, 50, rng.choice([2, 9, 300]))) ** rng.choice([1, 3])
            node = op, graph.array(knots * 1.0), b, graph.constant(1)
        elif op == "put":
            places = rng.choice([*WILD, *range(40)], graph.sizes[a])
            node = op, a, graph.array(places), graph.constant(rng.choice([1, 3, 80]))
        else:
            fits = op in ("take", "join") or graph.sizes[b] in (1, graph.sizes[a])
            node = op, a, b if fits else a
        pool.append(graph.add(node))
    return graph.finish(pool[-4:])


@pytest.mark.parametrize("seed", range(40))
def test_no_index_leads_out_of_a_table(backend, seed):
    rng = np.random.default_rng(seed)
    function = random_graph(rng, n := int(rng.choice([4, 9, 75])))
    rows = rng.integers(-5, 90, (19, n)) / 2
    rows = np.where(rng.random(rows.shape) < 0.3, rng.choice(WILD, rows.shape), rows)
    for row, found in zip(rows, evaluate(function, rows), strict=True):
        expected = graph_eval.evaluate(function, row)
        # Sums of huge terms depend on their order.
        is_plain = ~(np.abs(expected) > 1e15) & ~(np.abs(found) > 1e15)
        np.testing.assert_allclose(found[is_plain], expected[is_plain], atol=1e-6)
    derived = evaluate(with_jacobian(function, n), rows)
    assert derived.shape == (19, function.n_outputs * (n + 1))
