"""Closures, globals, module attributes, and two names for one array."""

import functools
import math

import numpy as np

from corpus import refused, settings, traces

K = 1.0
WORK = np.zeros(6)
POSITIONS, SPEEDS = WORK[:3], WORK[3:]
MATRIX = np.array([[0.0, 1.0, 0.0], [0.0, 0.0, 1.0], [-1.0, -2.0, -3.0]])
ALIAS = MATRIX
OPTIONS = {"gains": {"k": 1.0}, "shape": math.tanh, "limits": [-1.0, 1.0]}
FIRST = SECOND = [0.0]


def restoring(position):
    return -K * position


@traces
def assigns_a_global(x, u, p, t):
    global K
    K = p.k
    return restoring(x)


@traces
def assigns_a_module_attribute(x, u, p, t):
    settings.gain = p.c
    return settings.rate(x[0]) + settings.offsets


@traces
def writes_through_views(x, u, p, t):
    POSITIONS[:] = x
    SPEEDS[:] = p.k * POSITIONS[::-1]
    return WORK


@traces
def fills_in_a_matrix(x, u, p, t):
    MATRIX[2, :2] = -p.k, -p.c
    return ALIAS @ x * (ALIAS is MATRIX)


@traces
def aliased_lists(x, u, p, t):
    FIRST[0] = x[0] * p.k
    return SECOND[0]


@traces
def nested_options(x, u, p, t):
    OPTIONS["gains"].update(k=p.k)
    return np.clip(OPTIONS["shape"](x[0]) * 3 * OPTIONS["gains"]["k"], *OPTIONS["limits"])


@traces
def local_aliases(x, u, p, t):
    a = np.zeros(3)
    b, c = a, a[1:]
    b += x
    c *= p.k
    return a


@traces
def scalars_are_not_aliased(x, u, p, t):
    a = x[0]
    b = a
    b += 1.0
    x[0] = 7.0
    return a, b, x


@traces
def asarray_shares(x, u, p, t):
    y, z = np.asarray(x), np.array(x)
    y[0] = p.k
    z[1] = p.c
    return x, y, z


@traces
def no_copy_shares(x, u, p, t):
    y, z = x.astype(float, copy=False), np.array(x, copy=False)
    if t > 5:
        y[0] = p.k
        z[1] = p.c
    return x


@traces
def writes_through_flat(x, u, p, t):
    a = np.zeros((2, 3))
    a.T.flat[::2] = x * (t > 5)
    return a


def with_nonlocal():
    drag = 0.0

    def force(speed):
        return -drag * speed * abs(speed)

    def sets_a_nonlocal(x, u, p, t):
        nonlocal drag
        drag = p.c
        return force(x)

    return sets_a_nonlocal


traces(with_nonlocal())


def with_buffer(size):
    out, sine = np.empty(size), math.sin

    def reuses_a_buffer(x, u, p, t):
        for i in range(size):
            out[i] = sine(x[i - 1]) * p.w[i]
        return out

    return reuses_a_buffer


traces(with_buffer(3))


@traces
def accumulates_in_a_closure(x, u, p, t):
    total = 0.0

    def add(force):
        nonlocal total
        total += force

    for position in x:
        add(p.k * position)
    return total


def scaled(function):
    @functools.wraps(function)
    def wrapper(*args, **kwargs):
        return 2 * np.asarray(function(*args, **kwargs))

    return wrapper


@traces
@scaled
def decorated(x, u, p, t):
    return [math.cos(x[0]), float(t)]


def shaped(x, u, p, t, shape, weights):
    out = weights.copy()
    out[0] = shape(x[0])
    return out


traces(functools.partial(shaped, shape=math.cos, weights=np.ones(2)))
LAWS = [lambda v, n=n, f=math.sin: f(n * v) for n in range(3)]


@traces
def list_of_lambdas(x, u, p, t):
    return [law(v) for law, v in zip(LAWS, x, strict=True)]


@traces
def globals_by_name(x, u, p, t):
    globals().update(BY_NAME=p.k)
    return x * globals()["BY_NAME"]


@traces
def formula_in_a_string(x, u, p, t):
    return eval("k * np.sin(v)", {"np": np}, {"k": p.k, "v": x})


@refused("remember earlier calls")
def remembers_in_a_module(x, u, p, t):
    change = x[0] - settings.previous  # refused
    settings.previous = x[0]
    return change
