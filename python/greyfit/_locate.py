"""Find the operation in the user's code at which a value or a derivative stops being finite."""

from __future__ import annotations

import linecache
from dataclasses import replace

import numpy as np

from greyfit._arrays import Array
from greyfit._evaluate import evaluate, with_jacobian
from greyfit._param import Param
from greyfit._problem import Problem
from greyfit._records import load
from greyfit._stage import compose
from greyfit._trace import Function
from greyfit._unknowns import Unknowns

_SIGNS = {"add": "+", "sub": "-", "mul": "*", "div": "/", "pow": "**"}


def _node_values(
    problem: Problem, v: Array, record: int, row: int, states: Array
) -> tuple[Function, Array]:
    """The function of one row, and the value of each of its nodes there."""
    # A neighbour on each side gives the hold the samples that it has in the whole record.
    first = max(row - 1, 0)
    part = problem._records[record]._rows(first, row + 3, x0=Param(states[first]))
    model = problem._model._with_values(problem._unknowns.all_params(v))
    unknowns, stage = Unknowns(model, [part]), problem._stage
    stage = replace(stage, free_states=unknowns.free_states, timed=True, outputs="nodes")
    roots = None if problem._roots is None else [problem._roots[record]]
    if roots is not None and roots[0].ndim == 2:
        roots = [roots[0][first : row + 3]]
    function, _ = compose(stage)
    values = np.empty((len(part), len(function.nodes)))
    engine, _ = load(stage, [part], unknowns, roots)
    engine.trajectory(0, unknowns.vector.value, np.empty((len(part), states.shape[1])), values)
    return function, values[row - first]


def _slopes_are_finite(function: Function, index: int, values: Array, varies: list[bool]) -> bool:
    op, *args = function.nodes[index]
    count = len(args)
    alone = Function(count, (*(("input", i) for i in range(count)), (op, *range(count))), (count,))
    slopes = evaluate(with_jacobian(alone, range(count)), values[None, args])[0, 1:]
    return all(
        np.isfinite(slope) or not varies[arg] for slope, arg in zip(slopes, args, strict=True)
    )


def locate(problem: Problem, v: Array, record: int, row: int, states: Array, *, slope: bool) -> str:
    """Words for the first operation at `row` whose value, or whose `slope`, is not finite."""
    if problem._model._untraced:
        return ""
    function, values = _node_values(problem, v, record, row, states)
    nodes = function.nodes
    # Only what reaches a result counts: not a branch that was not taken, nor a harmless infinity.
    counts = set(function.outputs[: -len(nodes)])
    for index in range(len(nodes) - 1, -1, -1):
        op, *args = nodes[index]
        if (
            index in counts
            and op not in ("input", "const")
            and (slope or not np.isfinite(values[index]))
        ):
            counts.update(
                [args[1] if values[args[0]] != 0 else args[2]] if op == "select" else args
            )
    n_unknown = states.shape[1] + problem._unknowns.n_params
    varies: list[bool] = []
    for op, *args in nodes:
        varies.append(
            args[0] < n_unknown if op == "input" else op != "const" and any(varies[a] for a in args)
        )
    for index in sorted(counts):
        op, *args = nodes[index]
        if op in ("input", "const", "select") or (slope and op in ("add", "sub", "neg")):
            continue
        if (
            _slopes_are_finite(function, index, values, varies)
            if slope
            else np.isfinite(values[index])
        ):
            continue
        numbers = [f"{values[arg]:.4g}" for arg in args]
        text = (
            f" {_SIGNS[op]} ".join(f"({n})" if n[0] == "-" else n for n in numbers)
            if op in _SIGNS
            else f"{op}({', '.join(numbers)})"
        )
        outcome = "has no finite derivative" if slope else f"gives {values[index]}"
        if index not in function.origins:
            return f" In the loss or the integrator, {text} {outcome}."
        file, line = function.origins[index]
        source = linecache.getline(file, line).strip()
        return f" At {file}, line {line}{f' (`{source}`)' if source else ''}, {text} {outcome}."
    return ""
