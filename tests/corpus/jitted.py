"""Helpers under Numba's decorators."""

import math

import numba
import numpy as np
from numba import njit, prange

from corpus import traces, traces_long


@njit
def friction(speed, level):
    return level * math.tanh(5 * speed) if abs(speed) < 1 else level * speed


@njit(fastmath=False)
def rates(x, k):
    out = np.zeros(3, dtype=np.float64)
    for i in prange(3):
        out[i] = -friction(x[i], k)
    return out


@numba.njit("float64(float64)")
def declared(v):
    return max(v, 0.0) ** 2


@numba.vectorize
def rectified(v):
    return v if v > 0 else 0.0


@numba.jit(nopython=True)
def drain(x, out):
    for i in range(30):
        if x[i] > x[i + 1]:
            out[i] = x[i] - x[i + 1]


@traces
def scalar_helper(x, u, p, t):
    return friction(x[0], p.k) + declared(x[1])


@traces
def nested_helpers(x, u, p, t):
    return rates(x, p.k)


@traces
def own_ufunc(x, u, p, t):
    return rectified(x) * rectified(u[0])


@traces_long
def writes_its_argument(x, u, p, t):
    out = np.zeros(30)
    drain(x, out)
    return out


@njit
def count_above(x, level):
    return (x[0] > level) + (x[1] > level), (x > level) + (x[::-1] > level)


@traces
def counts_truth_values(x, u, p, t):
    return count_above(x, 1.0)
