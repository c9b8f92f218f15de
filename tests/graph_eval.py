"""A NumPy evaluator of traced graphs, independent of the compiled engine."""

import numpy as np
from scipy.special import erf, erfc

from greyfit._trace import Graph, new_inputs, trace


def _element(index, size):
    return np.where((index > -1) & (index < size), index, size - 1).astype(int)


_RENAMED = {
    "neg": np.negative,
    "not": np.logical_not,
    "sub": np.subtract,
    "mul": np.multiply,
    "div": np.divide,
    "min": np.minimum,
    "max": np.maximum,
    "lt": np.less,
    "le": np.less_equal,
    "eq": np.equal,
    "ne": np.not_equal,
    "and": np.logical_and,
    "or": np.logical_or,
    "pow": np.power,
    "erf": erf,
    "erfc": erfc,
    "select": np.where,
    "join": lambda a, b: np.concatenate([a, b]),
    "take": lambda table, i: table[_element(i, len(table))],
    "put": lambda terms, i, size: np.bincount(_element(i, int(size[0])), terms, int(size[0])),
    "search": lambda knots, x, _: np.sum(knots <= x[:, None], axis=1),
    "matmul": lambda a, b, n: a.reshape(-1, int(n[0])) @ b.reshape(-1, int(n[0])).T,
    "fma": lambda a, b, c: a * b + c,
    **{
        f"a{name}": getattr(np, f"arc{name}")
        for name in ("sin", "cos", "tan", "sinh", "cosh", "tanh", "tan2")
    },
}


def evaluate(function, inputs):
    """The outputs of a `Function` at one point."""
    values = []
    with np.errstate(all="ignore"):
        for op, *operands in function.nodes:
            if op == "input":
                value = inputs[operands[0]]
            elif op == "inputs":
                value = inputs[operands[0] : sum(operands)]
            elif op in ("const", "array"):
                value = getattr(operands[0], "values", operands[0])
            else:
                value = (_RENAMED.get(op) or getattr(np, op))(*[values[i] for i in operands])
            values.append(np.ravel(value).astype(float))
    return np.concatenate([values[i] for i in function.outputs])


def traced(function, n=4):
    """The `Function` for a Python function of one vector of length `n`."""
    graph = Graph()
    x = new_inputs(graph, n)
    return graph.finish(trace(graph, function, lambda: (x.copy(),), "step"))


def _flat(result):
    if isinstance(result, list | tuple):
        return [value for item in result for value in _flat(item)]
    return np.ravel(result).astype(float).tolist()


def assert_matches_numpy(function, n=4, points=None):
    """Check the traced function against the function itself on floats, and return the former."""
    if points is None:
        rng = np.random.default_rng(0)
        # Halves land on kinks and ties.
        points = [*rng.normal(0, 1.5, (12, n)), *rng.integers(-4, 5, (12, n)) / 2]
    result = traced(function, n)
    for point in points:
        with np.errstate(all="ignore"):
            expected = _flat(function(np.array(point, dtype=float)))
        actual = evaluate(result, point)
        np.testing.assert_allclose(actual, expected, rtol=1e-11, atol=1e-13, err_msg=f"at {point}")
    return result
