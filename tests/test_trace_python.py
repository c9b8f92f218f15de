"""Branches, and the ways in which Python code reaches NumPy."""

import functools
import math
import types
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass

import numpy as np
import pytest
from numpy import array, zeros
from numpy.linalg import norm

from graph_eval import assert_matches_numpy, evaluate, traced

GAINS = np.array([1.0, 2.0, 3.0, 4.0])
BUFFER = np.zeros(2)


def logic(x):
    a, b, c, d = x
    if (a > 0 and b > 0) or not c < d:
        x[0] += 1
    if -1 < a <= 1:
        return x * 2
    return x if d else -x


def opposite(x):
    if x[0] > 0:
        return 1
    elif x[0] <= 0:
        return 2


def intervals(x):
    if x[0] < -1:
        return 1
    elif -1 <= x[0] < 0.5:
        return 2
    elif (x[0] >= 0.5) & (x[0] < 1):
        return 3
    elif x[0] == 1:
        return 4
    elif x[0] > 1:
        return 5


def three_way(x):
    if x[0] < x[1]:
        return 1
    elif x[1] < x[0]:
        return 2
    elif x[0] == x[1]:
        return 3


def dead_zone(x):
    if abs(x[0]) <= 1:
        a = 0
    elif x[0] > 1:
        a = x[0] - 1
    elif x[0] < -1:
        a = x[0] + 1
    if x[1] > 1:
        return a, 1
    elif x[1] < -1:
        return a, -1
    elif abs(x[1]) <= 1:
        return a, 0


def bounded_loop(x):
    value = x[0]
    for _ in range(5):
        if value < 0.2:
            break
        value = value / 2
    return value


def builtins(x):
    root = np.sqrt(x[0]) if x[0] > 0 else 0
    scalar = isinstance(x[0], float)
    return min(x), max(0, x[1], 1), max(v * v for v in x), min(x, key=abs), root, scalar


@pytest.mark.parametrize(
    "function", [logic, opposite, intervals, three_way, dead_zone, bounded_loop, builtins]
)
def test_branches(function):
    assert_matches_numpy(function)


def test_random_conditions_are_never_pruned_wrongly():
    rng = np.random.default_rng(0)
    terms = ["x[0]", "x[0]", "abs(x[0])", "x[1]", "0", "1", "-1", "0.5"]

    def comparison():
        operator = rng.choice(["<", "<=", ">", ">=", "==", "!="])
        return f"({rng.choice(terms[:4])} {operator} {rng.choice(terms)})"

    def condition():
        first, second = comparison(), comparison()
        return rng.choice([first, first, f"~{first}", f"{first} & {second}", f"{first} | {second}"])

    points = [(a / 4, b / 2) for a in range(-6, 7) for b in range(-3, 4, 2)] + [(0, 0), (1, 1)]
    for _ in range(40):
        source = ", ".join(f"1 if {condition()} else 0" for _ in range(5))
        assert_matches_numpy(eval(f"lambda x: [{source}]"), 2, points)


def test_independent_branches_merge_into_one_select_each():
    function = assert_matches_numpy(lambda x: [v if v > 0 else 0 for v in x], 8)
    assert sum(node[0] == "select" for node in function.nodes) == 8


def test_builtin_max_does_not_branch():
    assert_matches_numpy(lambda x: sum(max(v, 0) for v in x), 40)


def fill(x, scale=2.0):
    out = zeros(2)
    out[0], out[1] = norm([x[0], x[1]]), scale * array([x[2]], float)[0]
    return out


def recursive(x, n=3):
    return recursive(x, n - 1) + fill(x) if n else np.zeros(2)


def local_import(x):
    import numpy.linalg
    from numpy import ones

    out = ones(2) + numpy.zeros(2)
    out[0] = numpy.linalg.norm(x)
    return out


def captured_arrays(x):
    gains = GAINS.copy()
    gains[0] = x[0]
    if x[1] > 0:
        gains += x
    BUFFER[:] = x[2:]
    return gains, BUFFER


def decorated(function):
    @functools.wraps(function)
    def wrapper(*args):
        return function(*args)

    return wrapper


class Plant:
    def __init__(self):
        self.gains, self.part = GAINS, Part(3.0)

    @property
    def empty(self):
        return np.zeros(4)

    @staticmethod
    def helper(x):
        return fill(x)

    def step(self, x):
        out = self.empty
        out[:2] = self.helper(x) + self.part(x)
        return out * self.gains


@dataclass(frozen=True, slots=True)
class Part:
    scale: float

    def __call__(self, x):
        return fill(x, self.scale)


PLANT = Plant()
TABLE = {"laws": [fill]}
MODULE = types.ModuleType("user_module")
MODULE.__file__, MODULE.fill = __file__, fill


@pytest.mark.parametrize(
    "function",
    [
        fill,
        recursive,
        local_import,
        captured_arrays,
        decorated(fill),
        functools.partial(fill, scale=5.0),
        Plant().step,
        Part(4.0),
        lambda x: PLANT.step(x),
        lambda x: TABLE["laws"][0](x),
        lambda x: MODULE.fill(x),
        lambda x, first=fill, *, second=fill: first(x) + second(x),
        np.vectorize(lambda v: v if v > 0 else 0.0),
        lambda x: np.vectorize(lambda v: max(v, 0.0))(x),
        lambda x: math.sin(np.ones(2)[0]) * x * np.random.default_rng(0).normal(size=4),
    ],
)
def test_ways_to_reach_numpy(function):
    assert_matches_numpy(function)


def test_the_users_objects_are_left_alone():
    BUFFER[:] = 0
    traced(captured_arrays)
    assert BUFFER.dtype == float and not BUFFER.any()
    assert fill.__globals__["zeros"] is np.zeros and type(np.zeros(1)) is np.ndarray


def test_the_unmodified_function_is_tried_when_a_stand_in_fails():
    assert_matches_numpy(lambda x: x * np.ones(4).view(np.int64).astype(bool))


def test_plain_object_arrays_work_in_code_without_stand_ins():
    class Static:
        @staticmethod
        def step(x):
            v = np.array([x[0], x[1]])
            return np.sin(v), np.maximum(v, 0), np.eye(2) @ v, np.floor(v), v**2, x[:2] * v

    assert_matches_numpy(lambda x: Static.step(x))


def test_origins_point_at_the_innermost_user_line():
    function = traced(lambda x: fill(x)[0] + 1)
    lines = {function.nodes[i][0]: place for i, place in function.origins.items()}
    assert lines["sqrt"] == (__file__, fill.__code__.co_firstlineno + 2)
    operations = [i for i, node in enumerate(function.nodes) if node[0] not in ("input", "const")]
    assert sorted(function.origins) == operations


def test_threads_trace_independently():
    def work(k):
        function = traced(lambda x: [k * v if v > 0 else -v for v in x], 7)
        return evaluate(function, np.ones(7))[0]

    with ThreadPoolExecutor(3) as pool:
        assert list(pool.map(work, range(6))) == list(range(6))
