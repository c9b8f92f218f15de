"""Traced NumPy gives the values that NumPy gives."""

import copy
import inspect

import numpy as np
import pytest
import scipy.linalg
from scipy import special

from graph_eval import assert_matches_numpy, evaluate, traced
from greyfit._trace import Graph, Symbol, SymbolArray, as_nodes, new_inputs

A = np.random.default_rng(1).normal(size=(4, 4))
KNOTS = np.linspace(-2, 2, 300)

UNARY = (
    "negative positive absolute fabs sign sqrt cbrt square reciprocal floor ceil trunc rint exp "
    "exp2 expm1 log log2 log10 log1p sin cos tan sinh cosh tanh arcsin arccos arctan arcsinh "
    "arccosh arctanh deg2rad rad2deg radians degrees isnan isinf isfinite signbit logical_not "
    "conjugate"
)
BINARY = (
    "add subtract multiply divide power float_power mod fmod floor_divide divmod minimum maximum "
    "fmin fmax hypot arctan2 copysign heaviside logaddexp logaddexp2 less less_equal greater "
    "greater_equal equal not_equal logical_and logical_or logical_xor"
)


@pytest.mark.parametrize(
    "ufunc",
    [getattr(np, name) for name in UNARY.split()]
    + [special.expit, special.logit, special.erf, special.erfc, special.exp10],
    ids=lambda ufunc: ufunc.__name__,
)
def test_unary_ufuncs(ufunc):
    def function(x):
        return ufunc(x), ufunc(x[0]), ufunc([x[1], 0.5])

    assert_matches_numpy(function)
    assert_matches_numpy(function, points=[[np.nan, np.inf, -np.inf, -800.0]])


@pytest.mark.parametrize("name", BINARY.split())
def test_binary_ufuncs(name):
    ufunc = getattr(np, name)
    points = np.random.default_rng(0).choice([-2.5, -1, -0.3, 0.7, 1, 2], (30, 4))
    assert_matches_numpy(
        lambda x: [ufunc(x, x[::-1]), ufunc(x[0], 1.5), ufunc(-2, x), ufunc([x[0], 2], A[0, :2])],
        points=points,
    )


def matrix(x):
    return A + np.outer(x, x[::-1])


EXPRESSIONS = [
    lambda x: [1 + x[0], 2 - x[1], np.float64(3) * x[2], 4 / x[3], -x[0], +x[1], abs(x[2])],
    lambda x: [A[0] * x[0], x[0] * A[0], A[0] < x[0], x[0] > A[0], np.int64(2) ** x[1]],
    lambda x: [x[0] % 0.7, x[0] // -0.7, divmod(x[1], 2), 3 % (abs(x[1]) + 1), x % -1],
    lambda x: [round(x[0]), round(x[1], 1), np.round(x, 2), x.round(), np.around(30 * x, -1)],
    lambda x: [x**n for n in (0, 1, 2, 3, 7, -1, -2, 0.5, -0.5, 1.5, -2.5, 0.3, 100)],
    lambda x: [(x > 0) & (x < 1), (x[0] > 0) | (x[1] > 0), ~(x > 0), (x > 0) ^ (x > 1)],
    lambda x: [x[0].shape == (), x[0].ndim, x[0].sum(), x[0].copy(), x[0].item(), x[0].real],
    lambda x: [x[0].clip(0, 1), x[0].astype(float), x[0].reshape(1, 1), np.isscalar(x[0])],
    lambda x: [np.array([x[0], 1]) * 2, np.asarray([x[0], x[1]], dtype=float), np.array(x[0])],
    lambda x: [np.array([np.asarray(x[0]), 2]).sum(), np.array(x, ndmin=2).shape, np.copy(x)],
    lambda x: [x.astype(float), (x > 0).astype(int), x.astype(int), x.astype(bool)],
    lambda x: [np.zeros_like(x), np.ones_like(x[0]), np.full_like(x, x[0]), np.full(2, x[1])],
    lambda x: [np.linspace(x[0], x[1], 4), np.fromiter((v * v for v in x), float)],
    lambda x: [x[1:], x[::-1], x[[0, 2]], x[np.array([1, 0])], x[np.arange(4) > 1], x[None].T],
    lambda x: [A @ x, x @ A, x @ x, matrix(x) @ matrix(x), A.dot(x), x.dot(A), np.dot(x[0], x)],
    lambda x: [np.stack([A, matrix(x)]) @ x, x @ np.stack([A, A]), np.dot(x, np.stack([A, A]))],
    lambda x: [np.cross(x[:3], x[1:]), np.cross([x[0], 0, 1], A[0, :3]), np.cross(A[:, :3], x[1:])],
    lambda x: [np.cross(matrix(x)[:3], A[:3], axis=0), np.cross([0, 0, 1], x[:3])],
    lambda x: [np.outer(x, A[0]), np.inner(x, x), np.vdot(x, x), np.kron(x, [1, 2])],
    lambda x: [np.einsum("ij,j->i", A, x), np.einsum("i,ij,j", x, A, x), np.tensordot(A, x, 1)],
    lambda x: [np.sum(x), x.sum(), sum(x), np.sum([x[0], 1]), matrix(x).sum(0), np.sum(x > 0)],
    lambda x: [x.mean(), np.mean(matrix(x), axis=1), x.std(), np.var(x, ddof=1), x.prod()],
    lambda x: [np.average(x, weights=A[0]), np.average(matrix(x), 0, A[0]), np.ptp(x)],
    lambda x: [np.cumsum(x), x.cumprod(), matrix(x).cumsum(1), np.diff(x), np.diff(x, prepend=0)],
    lambda x: [x.max(), np.min(x), np.max([x[0], 0]), matrix(x).max(axis=0, keepdims=True)],
    lambda x: [np.any(x > 1), (x > -1).all(), np.any(x[:1]), np.count_nonzero(x), np.sort(x)],
    lambda x: [np.sum(x, where=x > 0), np.max(x, initial=0), x[np.argmax(x)]],
    lambda x: [np.add.reduce(x), np.maximum.accumulate(x), np.subtract.outer(x, x)],
    lambda x: [np.add.reduce(matrix(x), 1), np.divide(1, x, out=np.zeros(4), where=x != 0)],
    lambda x: [np.concatenate([x, [1], [x[0]]]), np.stack([x, A[0]], 1), np.hstack([x[0], 1, x])],
    lambda x: [np.vstack([x, x]), np.append(x, x[0]), np.column_stack([x, x]), np.roll(x, 1)],
    lambda x: [np.block([[np.eye(4), x[:, None]], [x, x[0]]]), np.diag(x), np.diag([x[0], 1])],
    lambda x: [np.r_[x[0], 1, x], np.c_[x, A[0]], np.tile(x, 2), np.repeat(x[0], 2), np.flip(x)],
    lambda x: [np.insert(x, 1, x[0]), np.delete(x, 1), np.pad(x, 1), np.split(x, 2)],
    lambda x: [np.trace(matrix(x)), matrix(x).trace(), np.tril(matrix(x)), np.atleast_1d(x[0])],
    lambda x: [np.convolve(x, [1, 2]), np.shape(x), np.ndim(x[0]), copy.deepcopy(x)],
    lambda x: [np.where(x > 0, np.sqrt(x), 0), np.where(x[0] > 0, x, 1), np.where(A[0] > 0, x, 2)],
    lambda x: np.select([x < -1, x < 1], [0, x], default=x[0]),
    lambda x: np.piecewise(x, [x < 1, x < -1], [lambda v: v * v, 3, np.sin]),
    lambda x: [np.clip(x, -1, 1), x.clip(min=0), np.clip(x[0], None, x[1]), np.clip(0, x, 1)],
    lambda x: [np.polyval([1, 2, 3], x), np.polyval(x, 0.5), np.poly1d([1, 2])(x[0]), np.sinc(x)],
    lambda x: [np.nan_to_num(np.log(x), neginf=-9), np.isclose(x, 0.5), np.allclose(x, 0)],
    lambda x: [np.fmax(np.sqrt(x), 1), np.logaddexp(0, 1000 * x), np.fix(x), np.real(x)],
    lambda x: [np.interp(x, [-1, 0, 2], [3, 1, 4]), np.interp(x[0], KNOTS, np.sin(KNOTS))],
    lambda x: [np.interp(x[0], [-1, 0, 1, 2], x, left=x[1], right=9), np.interp(x, [0], [1])],
    lambda x: [np.interp(x, [-1, 0, 0, 1, 1], [0, 1, 2, 3, 4]), np.interp(0.3, [0, 1], x[:2])],
    lambda x: np.interp([x[0], 0.5], np.cumsum(abs(x)) - 1, A[0]),
    lambda x: [np.linalg.solve(matrix(x), x), np.linalg.solve(A, x), np.linalg.inv(matrix(x))],
    lambda x: np.linalg.solve([[0, 2, 0], [x[0], 1, 1], [1, 0, 9]], [x[1], 0, 1]),
    lambda x: np.linalg.solve(np.stack([A, matrix(x)]), np.stack([matrix(x), A])),
    lambda x: [np.linalg.det(matrix(x)[:n, :n]) for n in (1, 2, 3, 4)] + [np.linalg.det(x * A)],
    lambda x: [np.linalg.matrix_power(matrix(x), n) for n in (-1, 0, 3)],
    lambda x: [np.linalg.norm(x, order) for order in (None, 0, 1, 2, 3, np.inf, -np.inf)],
    lambda x: [np.linalg.norm(matrix(x), order) for order in (None, "fro", 1, np.inf)],
    lambda x: [np.linalg.norm(matrix(x), axis=1), np.linalg.norm([x[0], 1]), np.linalg.norm(x[0])],
    lambda x: [scipy.linalg.expm(np.eye(4) * A) @ x, np.linalg.eigvalsh(np.ones((4, 4))) * x],
]


@pytest.mark.parametrize(
    "function", EXPRESSIONS, ids=lambda f: inspect.getsource(f).strip().partition(": ")[2][:40]
)
@pytest.mark.filterwarnings("ignore:numpy.fix is deprecated")
def test_expressions(function):
    assert_matches_numpy(function)


def test_arrays_are_filled_and_changed_in_place():
    def function(x):
        dx, grid, unset = np.zeros(4), np.eye(3) * 2, np.empty(2)
        dx[0], dx[1:3] = x[1], x[:2]
        dx += x
        dx[3] *= x[0]
        grid[0, 1] = x[2]
        np.fill_diagonal(grid, 5.0)
        np.ravel(grid)[2] = x[3]
        unset[:] = x[0]
        np.multiply(unset, x[1], out=unset)
        np.add.at(dx, [0, 0, 1], x[1:])
        np.asarray(x)[0] = 7
        np.clip(x, -1, 8, out=x)
        return dx, grid, unset, x

    assert_matches_numpy(function)


def test_masks():
    def assign(x):
        x[x < 0] = 0
        return x

    def update(x):
        x[x < 0] *= 2
        return x, x[x > 1].sum()

    assert sum(node[0] == "select" for node in assert_matches_numpy(assign).nodes) == 4
    assert_matches_numpy(update)


def test_pivoting_survives_a_zero_on_the_diagonal():
    assert_matches_numpy(
        lambda x: np.linalg.solve(x.reshape(2, 2), [1, 2]), points=[[0, 1, 2, 3], [1e-20, 1, 1, 1]]
    )


def operations(function, n=4):
    return [node[0] for node in traced(function, n).nodes if node[0] not in ("input", "const")]


def test_the_graph_has_the_shape_the_engine_expects():
    assert operations(lambda x: x[0] ** 3) == ["mul", "mul"]
    assert operations(lambda x: x[0] ** 1.5) == ["sqrt", "mul"]
    assert operations(lambda x: x[0] ** 0.3) == ["pow"]
    assert operations(lambda x: np.clip(x[0], 0, 1)) == ["max", "min"]
    assert operations(lambda x: np.array([2, 0, 3, 4]) @ x) == ["mul", "mul", "add", "mul", "add"]
    assert "select" not in operations(lambda x: np.linalg.solve(np.diag(x), x))


@pytest.mark.parametrize("function", [lambda x: np.logaddexp(x, 0), special.expit])
def test_smooth_functions_use_no_operation_with_a_kink(function):
    graph = traced(function, 1)
    tested = {node[1] for node in graph.nodes if node[0] == "eq"}
    kinks = {i for i, node in enumerate(graph.nodes) if node[0] in ("abs", "min", "max")}
    assert kinks <= tested


def test_a_long_sum_needs_no_recursion():
    function = traced(lambda x: np.sum(np.repeat(x, 25_000)))
    assert evaluate(function, [1, 2, 3, 4]) == [250_000]


def test_arithmetic_works_outside_a_trace():
    graph = Graph()
    x = new_inputs(graph, 4)
    y = np.where(x > 0, A @ x, 0.5 * x[:1])
    assert isinstance(y, SymbolArray) and isinstance(y[0], Symbol)
    point = np.array([1.0, -2, 3, -4])
    function = graph.finish(as_nodes(graph, y))
    np.testing.assert_allclose(evaluate(function, point), np.where(point > 0, A @ point, 0.5))
    assert not function.origins


def test_ragged_results_are_flattened():
    function = traced(lambda x: (x[:1], 2, [x[1], (np.ones((1, 2)), True)], np.array(x[2])))
    assert evaluate(function, [5, 6, 7, 8]).tolist() == [5, 2, 6, 1, 1, 1, 7]
