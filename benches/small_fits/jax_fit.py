"""Levenberg-Marquardt in JAX, with greyfit's damping and tolerance, mapped over the records.

It prints for each problem the best seconds with and without compilation, that form and its costs,
and the seconds of the plain form: one `vmap` over `jacfwd`.
"""

import itertools
import json
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from benches.small_fits.problems import PROBLEMS, Problem
from benches.trials import available_cores, seconds_per_call

TOLERANCE, MAX_TRIALS = 1e-12, 200


def whole_jacobian(problem: Problem, v: Any, y: Any, u: Any) -> Any:
    def residuals(v: Any) -> Any:
        def row(x: Any, held: Any) -> Any:
            return problem.step(x, held, v, jnp), x[-1]

        return (jax.lax.scan(row, list(v[len(problem.params) :]), u)[1] - y,) * 2

    jacobian, r = jax.jacfwd(residuals, has_aux=True)(v)
    return r @ r, r @ jacobian, jacobian.T @ jacobian


def running_sums(problem: Problem, v: Any, y: Any, u: Any) -> Any:
    """Every entry is a number of its own, so that `vmap` puts the records in the lanes."""
    n, p = len(v), list(v)
    first, pairs = len(problem.params), list(itertools.combinations_with_replacement(range(n), 2))

    def row(carried: Any, data: Any) -> Any:
        x, columns, sums = carried
        r, slopes = x[-1] - data[0], [column[-1] for column in columns]
        terms = [
            r * r,
            *(r * slope for slope in slopes),
            *(slopes[i] * slopes[j] for i, j in pairs),
        ]
        x, push = jax.linearize(lambda x, p: problem.step(x, data[1], p, jnp), x, p)
        columns = [
            push(column, list(seed)) for column, seed in zip(columns, np.eye(n), strict=True)
        ]
        return (x, columns, [a + b for a, b in zip(sums, terms, strict=True)]), None

    start = p[first:], [list(seed[first:]) for seed in np.eye(n)], [0.0] * (1 + n + len(pairs))
    sums = jnp.array(jax.lax.scan(row, start, (y, u))[0][2])
    places = [[1 + n + pairs.index((min(i, j), max(i, j))) for j in range(n)] for i in range(n)]
    return sums[0], sums[1 : 1 + n], sums[np.array(places)]


def solve(matrix: Any, rhs: Any) -> Any:
    """Written out, since LAPACK would be called for each record."""
    rows = jnp.column_stack([matrix, rhs])
    for k in range(len(rhs)):
        pivot_row = rows[k] / rows[k, k]
        rows = (rows - jnp.outer(rows[:, k], pivot_row)).at[k].set(pivot_row)
    return rows[:, -1]


def fit(problem: Problem, normals: Callable[..., Any], y: Any, u: Any) -> Any:
    def planned(model: Any, damping: Any) -> Any:
        _, gradient, gram = model
        step = -solve(gram + damping * jnp.diag(jnp.diag(gram)), gradient)
        return step, -step @ (2 * gradient + gram @ step)

    def goes_on(state: Any) -> Any:
        _, model, _, _, (_, expected), trials = state
        return (expected > TOLERANCE * model[0]) & (trials < MAX_TRIALS)

    def trial(state: Any) -> Any:
        v, model, damping, growth, (step, expected), trials = state
        tried = normals(problem, v + step, y, u)
        gain = jnp.minimum((model[0] - tried[0]) / expected, 1.0)
        better = v + step, tried, damping * jnp.maximum(0.1, 1 - (2 * gain - 1) ** 3), 2.0
        worse = v, model, damping * growth, 2 * growth
        kept = jax.tree.map(partial(jnp.where, gain > 0), better, worse)
        return *kept, planned(*kept[1:3]), trials + 1

    v = jnp.array([*problem.params, *problem.x0])
    model = normals(problem, v, y, u)
    return jax.lax.while_loop(goes_on, trial, (v, model, 1e-3, 2.0, planned(model, 1e-3), 0))[1][0]


def fastest(problem: Problem, pool: ThreadPoolExecutor) -> dict[str, Any]:
    """In smaller parts, fewer records wait for the slowest."""
    found, records = [], problem.records()
    for normals, parts in itertools.product((whole_jacobian, running_sums), (1, 2, 10, 40)):
        chunks = jax.device_put([np.split(table, parts) for table in records])
        began, mapped = time.perf_counter(), jax.jit(jax.vmap(partial(fit, problem, normals)))
        compiled = mapped.lower(chunks[0][0], chunks[1][0]).compile()
        compiling = time.perf_counter() - began

        def call(compiled: Any = compiled, chunks: Any = chunks) -> Any:
            return np.concatenate(
                list(pool.map(lambda *part: np.asarray(compiled(*part)), *chunks))
            )

        seconds, form = seconds_per_call(call), f"{jax.__version__}, {normals.__name__} in {parts}"
        found.append(
            {"warm": seconds, "cold": seconds + compiling, "form": form, "costs": call().tolist()}
        )
    others = {"cold": min(each["cold"] for each in found), "plain": found[0]["warm"]}
    return min(found, key=lambda each: each["warm"]) | others


if __name__ == "__main__":
    jax.config.update("jax_platforms", "cpu")
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_cpu_enable_async_dispatch", False)
    with ThreadPoolExecutor(available_cores()) as threads:
        print(json.dumps({name: fastest(problem, threads) for name, problem in PROBLEMS.items()}))
