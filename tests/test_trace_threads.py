"""Stand-ins sit in the user's own variables during a trace, where other threads meet them."""

import math
import threading
from concurrent.futures import ThreadPoolExecutor
from math import cos
from types import SimpleNamespace

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse
from scipy.interpolate import CubicSpline

import greyfit as gf

MATRIX, RATIOS = np.array([[0.5, 0.1], [0.0, 0.3]]), [1.0, 0.5, 0.25, 0.0]
SPLINE, SPARSE = CubicSpline([0, 1, 2], [0, 1, 0]), scipy.sparse.csr_array(MATRIX)


def plant(x, u, p, t):
    out = np.zeros(2, dtype=float)
    out[0] = math.sin(x[0]) * cos(t) + float(SPLINE(x[1])) * RATIOS[int(t)]
    for i in range(10):
        if math.sin(i * x[0]) > 0:
            out[1] += max(p.k, 0.0) / 10
    scaled = MATRIX.copy()
    scaled *= p.k
    return out + scipy.linalg.solve(MATRIX, x) / 9 + SPARSE @ x + scaled.dot(x), MATRIX[0] * 2


def on_numbers():
    return plant(np.array([0.4, 0.7]), None, SimpleNamespace(k=0.5), 1.0)


def test_another_thread_may_call_the_function_during_a_trace():
    expected, tracing, results = on_numbers(), threading.get_ident(), []

    def step(x, u, p, t):
        # The trace waits here, so that the other thread is sure to run in the middle of it.
        assert threading.get_ident() == tracing
        ask(on_numbers)
        return plant(x, u, p, t)[0]

    class Asker(ThreadPoolExecutor):
        __module__ = ThreadPoolExecutor.__module__  # the tracer leaves a library's objects alone

        def __call__(self, function):
            self.found.append(self.submit(function).result())

    with Asker(1) as ask:
        ask.found = results
        run = gf.Model(step, params={"k": 0.5}, x0=[0.4, 0.7]).simulate(gf.Data(t=[1.0, 2.0]))
    assert run.x[1] == pytest.approx(expected[0])
    assert len(results) > 3
    for result in results:
        assert [type(part) for part in result] == [np.ndarray] * 2
        np.testing.assert_array_equal(result, expected)
    assert plant.__globals__["cos"] is math.cos and "float" not in plant.__globals__


def test_models_of_one_function_may_be_traced_at_once():
    def work(k):
        model = gf.Model(lambda x, u, p, t: plant(x, u, p, t)[0], params={"k": k}, x0=[0.4, 0.7])
        return model.simulate(gf.Data(t=[1.0, 2.0])).x[1]

    with ThreadPoolExecutor(3) as pool:
        found = list(pool.map(work, [0.5] * 3))
    np.testing.assert_allclose(found, [on_numbers()[0]] * 3)
