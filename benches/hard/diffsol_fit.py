"""The BDF method of pydiffsol, with forward sensitivities. It takes its model as text."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pydiffsol as ds

from benches.hard.exchange import ATOL_SHARE, Task, serve
from benches.hard.least_squares import minimise
from benches.workloads import Array

# Above this many states, sparse matrices are faster.
MAX_DENSE = 20


def _operator(pattern: str) -> Callable[["Text", Any], "Text"]:
    return lambda own, other: Text(pattern.format(own, other))


class Text(str):
    """An expression in DiffSL."""

    __add__, __radd__ = _operator("({0} + {1})"), _operator("({1} + {0})")
    __sub__, __rsub__ = _operator("({0} - {1})"), _operator("({1} - {0})")
    __mul__, __rmul__ = _operator("({0} * {1})"), _operator("({1} * {0})")
    __truediv__ = _operator("({0} / {1})")

    def __neg__(self) -> "Text":
        return Text(f"(-{self})")

    def __pow__(self, exponent: int) -> "Text":
        return Text(f"({' * '.join([self] * exponent)})")


def source(task: Task) -> str:
    problem, sizes = task.problem, task.sizes.tolist()
    x = [Text(f"z{i}") * size for i, size in enumerate(sizes)]
    rates = problem.rates(x, [Text(f"k{j}") for j in range(len(problem.truth))])
    tensors = {
        "in": [f"w{j} = 0" for j in range(len(problem.truth))],
        "u": [f"z{i} = {x0 / sizes[i]}" for i, x0 in enumerate(problem.x0)],
        "F": [rate / size for rate, size in zip(rates, sizes, strict=True)],
    }
    lines = [f"{name}_i {{ {', '.join(entries)} }}" for name, entries in tensors.items()]
    lines[1:1] = [f"k{j} {{ exp(w{j}) }}" for j in range(len(problem.truth))]
    return "\n".join(lines)


def fit(task: Task) -> Array:
    matrices = ds.nalgebra_dense if len(task.sizes) <= MAX_DENSE else ds.faer_sparse
    ode = ds.Ode(source(task), matrix_type=matrices, ode_solver=ds.bdf)
    ode.rtol, ode.atol = task.rtol, ATOL_SHARE * task.rtol

    def slopes(w: Array) -> Array:
        return np.transpose(ode.solve_fwd_sens(w, task.problem.t).sens)

    return minimise(task, lambda w: ode.solve_dense(w, task.problem.t).ys.T, slopes)


if __name__ == "__main__":
    serve(fit, f"pydiffsol {ds.version()}")
