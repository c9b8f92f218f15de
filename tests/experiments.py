"""An experiment simulated by hand, in arithmetic that takes the complex step."""

import itertools
from types import SimpleNamespace

import numpy as np


def held(t, u, hold, at, time):
    """One input at `time`, on the piece that holds at the real time `at`."""
    piece = np.searchsorted(t, at, side="right") - 1
    if hold == "zero" or not 0 <= piece < len(t) - 1:
        return u[max(piece, 0)]
    distinct = np.append(np.diff(t) > 0, True)
    t, u, piece = t[distinct], u[distinct], distinct[:piece].sum()
    first = piece if hold == "linear" else min(max(piece - 1, 0), max(len(t) - 4, 0))
    near = range(first, min(first + (2 if hold == "linear" else 4), len(t)))
    weights = [np.prod([(time - t[j]) / (t[i] - t[j]) for j in near if j != i]) for i in near]
    return np.dot(weights, u[near])


def simulate(rhs, output, p, x0, t, u, *, delays=None, hold="zero", t0=None, jump=None, steps=12):
    """The outputs, by RK4 from each row or arrival to the next. `jump` acts after the rows."""
    delays = np.zeros(u.shape[1]) if delays is None else delays

    def inputs(at, time):
        pairs = zip(u.T, delays, strict=True)
        return np.array([held(t, own, hold, at - np.real(d), time - d) for own, d in pairs])

    def advance(x, start, end):
        arrivals = [a for d in delays for a in t + d if start + 1e-9 < a.real < end - 1e-9]
        for a, b in itertools.pairwise([start, *sorted(arrivals, key=np.real), end]):
            h, middle = (b - a) / steps, np.real(a + b) / 2

            def f(x, time, middle=middle):
                return np.array(rhs(x, inputs(middle, time), p, time))

            for time in a + h * np.arange(steps):
                k1 = f(x, time)
                k2 = f(x + h / 2 * k1, time + h / 2)
                k3 = f(x + h / 2 * k2, time + h / 2)
                x = x + h / 6 * (k1 + 2 * k2 + 2 * k3 + f(x + h * k3, time + h))
        return x

    x, outputs = np.array(x0), []
    for row, (start, end) in enumerate(zip([t[0] if t0 is None else t0, *t], t, strict=False)):
        x = advance(x, start, end) if end > start else x
        now = np.where(np.equal(delays, 0), u[row], inputs(end + 1e-9, end))
        outputs.append(output(x, now, p, end))
        x = x if jump is None else np.array(jump(x, u[row], p, end))
    return np.array(outputs).reshape(len(t), -1)


def newton(function, x):
    """A root that the complex step passes through."""
    x = np.array(x, dtype=complex)
    for _ in range(40):
        moves = 1e-6 * np.eye(len(x))
        slopes = [np.subtract(function(x + m), function(x - m)).real / 2e-6 for m in moves]
        x = x - np.linalg.solve(np.transpose(slopes), function(x))
    return x


def by_name(problem, v, **known):
    """The entries of v as a namespace. `k[1]` is `k_1`, and `x0[1][0]` is `x0_1_0`."""
    names = [n.replace("[", "_").replace("]", "").replace(".", "_") for n in problem.names]
    return SimpleNamespace(**known | dict(zip(names, v, strict=True)))


def mixer(x, u, p, t):
    return [p.a * u[0] - p.b * x[0] * (1 + 0.2 * x[1] ** 2), x[0] - 0.5 * x[1] + 0.3 * u[1] * x[0]]


def timed_mixer(x, u, p, t):
    first, second = mixer(x, u, p, t)
    return [first + 0.2 * np.sin(0.7 * t), second]


def gauge(x, u, p, t):
    return [x[1] + 0.1 * u[0], x[0]]


def schedule(kind, rows=14, seed=0):
    """Times, and two inputs that are the same in replicates."""
    rng = np.random.default_rng(seed)
    t = 0.5 * np.arange(rows) + 1 if kind == "even" else np.cumsum(rng.uniform(0.1, 0.9, rows))
    u = rng.normal(size=(rows, 2))
    copies = np.where(np.arange(rows) % 4 == 1, 3, 1) if kind == "repeated" else 1
    return np.repeat(t, copies), np.repeat(u, copies, axis=0)
