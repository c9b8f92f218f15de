"""Batches, threads and back ends change no result."""

import threading

import numpy as np
import pytest

import greyfit as gf
from greyfit import _core
from models import build, duffing_data, duffing_model, logistic_data


def cloud(problem, count, seed=0):
    return problem.start * np.random.default_rng(seed).uniform(
        0.9, 1.1, (count, len(problem.start))
    )


@pytest.mark.parametrize("mode", ["forward", "adjoint", "auto"])
def test_a_member_does_not_depend_on_threads_or_company(backend, mode):
    problem = gf.Problem(duffing_model(), [duffing_data(400, 0.1), duffing_data(150, 0.1, seed=1)])
    batch = cloud(problem, 70)
    gf.set_threads(1)
    costs, gradients = problem.value_and_grad(batch, mode)
    gf.set_threads(3)
    for chosen in (np.random.default_rng(0).permutation(70), [5], [69, 3, 4]):
        again = problem.value_and_grad(batch[chosen], mode)
        np.testing.assert_array_equal(again[0], costs[chosen])
        np.testing.assert_array_equal(again[1], gradients[chosen])
    np.testing.assert_array_equal(problem.value(batch), costs)
    assert problem.value(batch[7]) == costs[7]


def test_all_back_ends_give_the_same_bits(monkeypatch):
    def step(x, u, p):
        return [np.tanh(p.a * x[1]) + np.sin(x[0] + u[0]), np.log(1 + np.exp(x[0])) ** p.a / 2]

    found = []
    for name in _core.backends():
        monkeypatch.setenv("GREYFIT_BACKEND", name)
        problem = gf.Problem(gf.Model(step, params={"a": 0.7}, x0=[0.1, 0.2]), duffing_data(200))
        found.append(
            [problem.value_and_grad(problem.start, mode) for mode in ("forward", "adjoint")]
        )
    for other in found[1:]:
        np.testing.assert_equal(other, found[0])


@pytest.mark.parametrize("mode", ["forward", "adjoint"])
def test_a_diverged_member_disturbs_no_other(backend, mode):
    problem = gf.Problem(
        build("logistic", params={"r": 3.2}, x0=[0.3]), logistic_data(3.2, 0.4, 500)
    )
    calm = cloud(problem, 20)
    mixed, lost = calm.copy(), [0, 7, 19]
    mixed[lost, 0] = 4.5, np.nan, np.inf
    expected, found = problem.value_and_grad(calm, mode), problem.value_and_grad(mixed, mode)
    assert (found[0][lost] == np.inf).all()
    assert np.isnan(found[1][lost]).all()
    for part in (0, 1):
        np.testing.assert_array_equal(
            np.delete(found[part], lost, 0), np.delete(expected[part], lost, 0)
        )


def test_a_diverged_hidden_state_costs_infinity():
    model = gf.Model(
        lambda x, u, p: [x[0], p.a * x[1] ** 2],
        output=lambda x, u, p: x[0],
        params={"a": 2},
        x0=[0, 2],
    )
    problem = gf.Problem(model, gf.Data(y=np.zeros(50)))
    assert problem.value(problem.start) == np.inf


def test_an_empty_batch():
    problem = gf.Problem(duffing_model(), duffing_data(10))
    costs, gradients = problem.value_and_grad(np.empty((0, 6)))
    assert (costs.shape, gradients.shape) == ((0,), (0, 6))


def test_one_compilation_serves_every_length():
    model = duffing_model()
    compiled = []
    for rows in (10, 11, 1000, 40_000, 50_001):
        problem = gf.Problem(model, duffing_data(rows))
        problem.value_and_grad(problem.start)
        compiled.append(_core.work_counters()[0])
    # A long record also needs the kernels for its stretches.
    assert compiled[0] == compiled[2] and compiled[3] == compiled[4]


def test_python_runs_while_the_engine_does():
    problem = gf.Problem(
        duffing_model(), gf.Data(y=np.zeros((100_000, 2)), u=np.zeros(100_000), dt=0.1)
    )
    batch = cloud(problem, 256)
    before = _core.work_counters()[1]
    worker = threading.Thread(target=problem.value_and_grad, args=(batch,))
    worker.start()
    seen = set()
    while worker.is_alive():
        seen.add(_core.work_counters()[1])
    # With the GIL held, this thread could not see the counter part of the way.
    assert seen - {before, _core.work_counters()[1]}
