"""The same filter in JAX, in each formulation that has a chance. Prints the fastest as JSON.

It has Joseph's form, takes the outputs one at a time, and integrates P along with the state. It is
spared greyfit's tests for missing values and for a P that is not positive.
"""

import itertools
import json
import timeit
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np

from benches.disturbed.workloads import WORKLOADS


def dot(a, b):
    terms = [x * y for x, y in zip(a, b, strict=True) if not (isinstance(x, int) and x == 0)]
    return sum(terms[1:], terms[0])


def rk4(rates, z, h):
    def moved(step, slope):
        return jax.tree.map(lambda a, b: a + step * b, z, slope)

    k1 = rates(z)
    k2 = rates(moved(h / 2, k1))
    k3 = rates(moved(h / 2, k2))
    k4 = rates(moved(h, k3))
    return moved(h / 6, jax.tree.map(lambda a, b, c, d: a + 2 * (b + c) + d, k1, k2, k3, k4))


def on_numbers(work, p, q, r):
    """Each state and each entry of P's triangle is a variable of its own."""
    n = len(work.x0)
    places = [(i, j) for i in range(n) for j in range(i + 1)]

    def full(P):
        return [[P[places.index((max(i, j), min(i, j)))] for j in range(n)] for i in range(n)]

    def following(z, u):
        (x, P), A = z, work.jacobian(z[0], u, p)
        AP = [[dot(row, column) for column in full(P)] for row in A]
        grown = [AP[i][j] + AP[j][i] if work.dt else dot(A[j], AP[i]) for i, j in places]
        grown = [g + q[i] if i == j else g for g, (i, j) in zip(grown, places, strict=True)]
        return list(work.function(x, u, p)), grown

    def update(x, P, state, y, noise):
        M = full(P)
        e, S = y - x[state], M[state][state] + noise
        gain = [entry * (1 / S) for entry in M[state]]
        once = [[M[i][j] - gain[i] * M[state][j] for j in range(n)] for i in range(n)]
        P = [once[i][j] + (noise * gain[i] - once[i][state]) * gain[j] for i, j in places]
        return [a + k * e for a, k in zip(x, gain, strict=True)], P, e, S

    return ([*map(jnp.asarray, work.x0)], [jnp.zeros(())] * len(places)), update, following


def on_matrices(work, p, q, r):
    n = len(work.x0)

    def following(z, u):
        (x, P), A = z, jnp.array(work.jacobian(z[0], u, p), dtype=float)
        grown = A @ P + P @ A.T if work.dt else A @ P @ A.T
        return jnp.array(work.function(x, u, p)), grown + jnp.diag(jnp.array(q))

    def update(x, P, state, y, noise):
        e, S = y - x[state], P[state, state] + noise
        gain = P[state] / S
        once = P - jnp.outer(gain, P[state])
        return x + gain * e, once + jnp.outer(noise * gain - once[:, state], gain), e, S

    return (jnp.array(work.x0), jnp.zeros((n, n))), update, following


def cost(work, form, checkpoints, unroll, v, y, u):
    v, k, n = list(v), len(work.truth), len(work.x0)
    q, r = [each**2 for each in v[k : k + n]], [each**2 for each in v[k + n :]]
    start, update, following = form(work, v[:k], q, r)

    def row(carried, data):
        ((x, P), total), (y, u) = carried, data
        for output, state in enumerate(work.measured):
            x, P, e, S = update(x, P, state, y[output], r[output])
            total += e * e / S + jnp.log(2 * np.pi * S)
        z = rk4(partial(following, u=u), (x, P), work.dt) if work.dt else following((x, P), u)
        return (z, total), None

    body = jax.checkpoint(row, prevent_cse=False) if checkpoints else row
    return jax.lax.scan(body, (start, jnp.zeros(())), (y, u), unroll=unroll)[0][1]


def forward(function):
    def both(v, y, u):
        gradient, value = jax.jacfwd(lambda v: (function(v, y, u),) * 2, has_aux=True)(v)
        return value, gradient

    return both


def fastest(work):
    found, arguments = [], jax.device_put((work.point, *work.record()))
    modes = ("reverse", "checkpoint", "jacfwd")
    for form, mode, unroll in itertools.product((on_numbers, on_matrices), modes, (1, 2)):
        function = partial(cost, work, form, mode == "checkpoint", unroll)
        both = forward(function) if mode == "jacfwd" else jax.value_and_grad(function)
        compiled = jax.jit(both).lower(*arguments).compile()

        def call(compiled=compiled):
            return [np.asarray(part) for part in compiled(*arguments)]

        runs = int(np.clip(0.5 / timeit.timeit(call, number=1), 2, 200))
        seconds = min(timeit.repeat(call, number=1, repeat=runs))
        name = f"{jax.__version__}, {mode} {form.__name__.replace('_', ' ')}, unroll {unroll}"
        found.append((seconds, name, *(part.tolist() for part in call())))
    return min(found)


if __name__ == "__main__":
    jax.config.update("jax_platforms", "cpu")
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_cpu_enable_async_dispatch", False)
    print(json.dumps({name: fastest(work) for name, work in WORKLOADS.items()}))
