"""What cannot be traced is refused with the user's line and the fix."""

import inspect
import math
import random
import time
from itertools import count

import numpy as np
import pytest
import scipy.interpolate
import scipy.linalg
import scipy.special

from graph_eval import traced
from greyfit._base.errors import InputError, TraceError
from greyfit._trace import Graph, new_inputs, trace

RNG = np.random.default_rng(0)
FOREIGN = new_inputs(Graph(), 1)[0]
SPLINE = scipy.interpolate.CubicSpline([0, 1, 2], [0, 1, 0])
CALLS = count()
PREVIOUS = np.zeros(4)


def halving(x):
    while x[0] > 1:  # here
        x[0] /= 2
    return x


def until(x):
    while True:
        if abs(x[0]) < 1:  # here
            return x
        x = x / 2


def raising(x):
    if x[0] < 0:
        raise ValueError("negative level")  # here
    return x


def asserting(x):
    assert x[0] > 0  # here
    return x


def swallowing(x):
    try:
        return math.gamma(x[0])  # here
    except ValueError:
        return 0.0


def unset(x):
    if x[0] > 0:
        y = 1
    return y  # here


def no_else(x):
    if x[0] > 0:  # here
        return x


def integer_buffer(x):
    dx = np.array([0, 0])
    dx += x[:2]  # here
    return dx


def delay(x):
    change = x - PREVIOUS  # here
    PREVIOUS[:] = x
    return change


def too_long(x):
    x[0] = x[1:]  # here
    return x


CASES = [
    (lambda x: math.lgamma(x[0]), "math.lgamma is not supported.*Tabulate"),
    (lambda x: complex(x[0]), "cannot become a plain number"),
    (lambda x: float(str(x[0])), "read back from text"),
    (lambda x: int(x[0]) & 1, "n % 2"),
    (lambda x: x[: int(x[0])], "the end of a slice"),
    (lambda x: x[x[0]], r"must be whole. Write int\(value\)"),
    (lambda x: [1, 2][x[0]], "must be whole"),
    (lambda x: np.arange(3)[x[0]], "must be whole"),
    (lambda x: len({x[0], 1}), "dict, set or cache"),
    (lambda x: np.linalg.eigvals(np.diag(x)), "np.linalg.eigvals is not supported"),
    (lambda x: scipy.linalg.expm(np.diag(x)), "scipy.linalg.expm is not supported"),
    (lambda x: scipy.special.gamma(x), "gamma is not supported"),
    (lambda x: SPLINE.integrate(0, x[0]), "CubicSpline.integrate is not supported.*np.interp"),
    (lambda x: np.interp(x, [1, 0], [0, 1]), "increasing"),
    (lambda x: x + np.random.normal(), "random numbers"),  # noqa: NPY002
    (lambda x: x + np.random.default_rng().normal(), "random numbers"),
    (lambda x: x + RNG.normal(), "random numbers"),
    (lambda x: x + random.random(), "random numbers"),
    (lambda x: 1 if x[0] > next(CALLS) else 0, "through an iterator"),
    (lambda x: 1 if x[0] > time.perf_counter_ns() else 0, "behaved differently"),
    (delay, "remember earlier calls"),
    (lambda x: x[0] + FOREIGN, "another trace"),
    (lambda x: FOREIGN, "another trace"),
    (lambda x: x if x[0] > 0 else x[:2], "different lengths.* 4 where .* 2 where"),
    (lambda x: len([k for k in range(1, 16) if x[0] * k > 1]), "too many branches.*np.where"),
    (lambda x: x[0] * 1j, "complex"),
    (lambda x: [x[0], 1j], "complex"),
    (lambda x: "level", "the str 'level'"),
    (lambda x: {"a": x[0]}, "the dict"),
    (lambda x: None, "got None"),
    (lambda x: x[7], "IndexError: index 7 is out of bounds"),
    (lambda x: np.ones((2, 3)) @ x, r"\(2, 3\) and \(4,\)"),
    (lambda x: x + np.ones(3), "broadcast"),
    (halving, "`while`"),
    (until, "`while`"),
    (raising, "negative level.*none may raise"),
    (asserting, "none may raise or assert"),
    (swallowing, "math.gamma is not supported"),
    (unset, "`else` missing"),
    (no_else, "`else` missing"),
    (integer_buffer, "in place"),
    (too_long, "sequence of 3 values"),
]


@pytest.mark.parametrize(("function", "advice"), CASES, ids=[advice for _, advice in CASES])
def test_refusals(function, advice):
    with pytest.raises(TraceError, match=f"(?s)^cannot trace the step function: .*{advice}") as e:
        traced(function)
    lines, first = inspect.getsourcelines(function)
    offset = next((i for i, line in enumerate(lines) if "# here" in line), 0)
    assert f'File "{__file__}", line {first + offset}\n    {lines[offset].strip()}' in str(e.value)


def test_the_last_resort_is_mentioned():
    with pytest.raises(TraceError, match=r"Model\.from_callbacks"):
        traced(halving)


def test_the_users_exception_is_chained():
    with pytest.raises(TraceError) as error:
        traced(lambda x: x[7])
    assert isinstance(error.value.__cause__, IndexError)


def test_an_input_error_keeps_its_type_and_gains_the_line():
    def misspelt():
        raise InputError("no parameter named kk")

    with pytest.raises(InputError, match=r"(?s)^no parameter named kk\n  File .*line") as error:
        trace(Graph(), lambda p: p(), lambda: (misspelt,), "step")
    assert type(error.value) is InputError


def test_truth_needs_a_trace():
    with pytest.raises(TraceError, match="outside a trace"):
        bool(FOREIGN > 0)
