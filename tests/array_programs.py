"""Random NumPy programs on arrays, which run on complex numbers too."""

import numpy as np


def interp(x, knots, values):
    """`np.interp`, continued to complex numbers on the piece that holds the real part."""
    if not any(isinstance(a, np.ndarray | np.generic) and a.dtype == complex for a in (x, values)):
        return np.interp(x, knots, values)
    x = np.where(x.real < knots[0], knots[0], np.where(x.real > knots[-1], knots[-1], x))
    piece = np.clip(np.searchsorted(knots, x.real, "right") - 1, 0, len(knots) - 2)
    share = (x - knots[piece]) / np.diff(knots)[piece]
    return values[piece] + share * (values[piece + 1] - values[piece])


def _operations(rng, n):
    """Each takes two arrays of `n` elements, the input and the parameters, and gives another."""
    k, order, places = int(rng.integers(1, 10)), rng.permutation(n), rng.integers(0, n, n)
    weights, matrix = rng.normal(size=n), rng.normal(size=(n, n)) / n**0.5
    narrow, knots = rng.normal(size=(k, n)) / n**0.5, np.sort(rng.uniform(-1, 1, 40))
    curve = np.sin(3 * knots)
    return [
        lambda a, b, u, p: a * b,
        lambda a, b, u, p: a - p.s * b,
        lambda a, b, u, p: a * p.v + u[0],
        lambda a, b, u, p: a * weights,
        lambda a, b, u, p: np.tanh(a),
        lambda a, b, u, p: a / (2 + b * b),
        lambda a, b, u, p: np.where(a.real > 0.1, b, p.s * a),
        lambda a, b, u, p: np.roll(a, k) - b,
        lambda a, b, u, p: a[::-1] + b,
        lambda a, b, u, p: a[order] * b,
        lambda a, b, u, p: a[places] + b,
        lambda a, b, u, p: np.concatenate([a[k:] * b[:-k], np.zeros(k)]),
        lambda a, b, u, p: np.concatenate([b[:k] * p.s, a[:-k]]) * b,
        lambda a, b, u, p: np.diff(np.concatenate([u, a[1:] * b[:-1], p.s * a[-1:]])),
        lambda a, b, u, p: np.concatenate([a[::2], b[1::2]]) * a,
        lambda a, b, u, p: a * b.mean(),
        lambda a, b, u, p: a + (a * b).sum() / n,
        lambda a, b, u, p: a + np.sin(b[k] * a[-1]),
        lambda a, b, u, p: a * (b[k:] @ a[:-k]) / n,
        lambda a, b, u, p: np.cumsum(a) / n + b,
        lambda a, b, u, p: matrix @ a,
        lambda a, b, u, p: np.sin(narrow @ a) @ narrow + b,
        lambda a, b, u, p: np.cos(a[:, None] - b[None, :k]).mean(axis=1),
        lambda a, b, u, p: (a[:k, None] * b).mean(axis=0),
        lambda a, b, u, p: interp(a, knots, curve),
        lambda a, b, u, p: interp(a, np.linspace(-1, 1, n), p.v) * b,
    ]


def random_program(seed, n):
    """A step of `n` states and one input, and its parameters."""
    rng = np.random.default_rng(seed)
    operations = _operations(rng, n)
    count = int(rng.integers(2, 9))
    chosen = [operations[i] for i in rng.integers(0, len(operations), count)]
    pairs = [rng.integers(max(0, i - 2), i + 1, 2) for i in range(count)]

    def step(x, u, p):
        values = [x]
        for operation, (first, second) in zip(chosen, pairs, strict=True):
            values.append(operation(values[first], values[second], u, p))
        return 0.7 * x + 0.1 * sum(values[-3:]) + 0.01 * p.s * p.v

    return step, {"s": 0.8, "v": rng.uniform(0.3, 1, n)}
