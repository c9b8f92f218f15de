"""Both engines give the same answers through their protocol."""

import numpy as np
import pytest

import greyfit as gf
from greyfit._engine.protocol import SegmentRuns
from greyfit._solve.shooting import segment_table
from models import SINE_MAP, forcing, sine_map, sine_map_jacobians
from reference import assert_close

ROWS, HORIZON = 14, 4
STARTS = np.linspace(-1, 1, 12).reshape(6, 2)


@pytest.fixture(scope="module")
def problems():
    rng = np.random.default_rng(0)
    y = rng.normal(size=(ROWS, 2))
    y[3, 1] = np.nan
    records = [
        gf.Data(y=y, u=forcing(ROWS)),
        gf.Data(y=y[:8], u=forcing(8, 1), x0=[gf.Param(0.1, fixed=True), 0.2]),
    ]
    options = {"params": SINE_MAP | {"a": gf.Param(0.8, fixed=True)}, "x0": [0.5, 0.4]}
    weights = [rng.uniform(0.5, 2, len(record)) for record in records]
    return [
        gf.Problem(model, records, loss=gf.losses.Huber(0.7), weights=weights)._problem
        for model in (
            gf.Model(sine_map, **options),
            gf.Model.from_callbacks(sine_map, **options, jacobians=sine_map_jacobians),
        )
    ]


def segments(problem, v):
    """Without the ends of each record's last segment, which nothing follows."""
    table = segment_table(problem.records, HORIZON)
    runs = problem.engine.run_segments(v, table, STARTS)
    runs = SegmentRuns(*map(np.ravel, runs))
    linked = np.append(table[1:, 1] > 0, False)
    return runs._replace(
        ends=runs.ends.reshape(len(table), -1)[linked],
        sensitivities=runs.sensitivities.reshape(len(table), -1)[linked],
    )


def stability(problem, v):
    curves = np.empty((ROWS, 3))
    rows, gradient, product = problem.engine.stability(v, 0, None, [1.0, 2.0], curves)
    return rows, [np.ldexp(*number) for number in gradient + product], curves[1:]


QUESTIONS = {
    "cost": lambda p, v: [p.engine.cost(v), p.engine.costs(np.array([v, 2 * v]))],
    "gradient": lambda p, v: [*p.engine.gradient(v, "adjoint"), *p.engine.gradient(v, "forward")],
    "gradients": lambda p, v: p.engine.gradients(np.array([v, 2 * v]), "auto"),
    "trajectory": lambda p, v: p.engine.trajectory(v, 1),
    "simulate": lambda p, v: p.engine.simulate(p.model, p.records, p.unknowns, v[None])[1],
    "residuals": lambda p, v: [p.engine.residuals(v, 0), p.engine.jacobian(v, 0)],
    "normals": lambda p, v: p.normals(v)[:3],
    "segments": segments,
    "segment outputs": lambda p, v: [p.engine.segment_outputs(v, 0, HORIZON, STARTS[:4])],
    "stability": stability,
}


@pytest.mark.parametrize("question", QUESTIONS)
def test_the_engines_agree(problems, question):
    compiled, called = (QUESTIONS[question](problem, problem.start) for problem in problems)
    for found, expected in zip(called, compiled, strict=True):
        assert_close(found, expected)
