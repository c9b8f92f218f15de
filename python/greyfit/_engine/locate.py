"""Find the operation in the user's code at which a value or a derivative stops being finite."""

from __future__ import annotations

import linecache
from dataclasses import replace

import numpy as np

from greyfit._base.arrays import Array
from greyfit._engine.layout import attach
from greyfit._engine.protocol import EngineSetup
from greyfit._engine.stage import Stage, compose
from greyfit._model.param import Param
from greyfit._model.unknowns import Unknowns
from greyfit._trace import Function
from greyfit._trace.evaluate import evaluate, with_jacobian

_SIGNS = {"add": "+", "sub": "-", "mul": "*", "div": "/", "pow": "**"}


def _node_values(
    setup: EngineSetup, stage: Stage, v: Array, record: int, row: int, states: Array
) -> tuple[Function, Array]:
    """The function of one row, and the value of each of its nodes there."""
    # A neighbour on each side gives the hold the samples that it has in the whole record.
    first = max(row - 1, 0)
    part = setup.records[record].rows(first, row + 3, Param(states[first]))
    unknowns = Unknowns.of(setup.model.with_values(setup.unknowns.all_params(v)), [part])
    stage = replace(stage, free_states=unknowns.free_states, timed=True, outputs="nodes")
    function, _ = compose(stage)
    values = np.empty((len(part), len(function.nodes)))
    kernels, _ = attach(stage, [part], unknowns, setup.weights_of(record, first, row + 3))
    kernels.trajectory(0, unknowns.vector.value, np.empty((len(part), states.shape[1])), values)
    return function, values[row - first]


def _slopes_are_finite(function: Function, index: int, values: Array, varies: list[bool]) -> bool:
    op, *args = function.nodes[index]
    count = len(args)
    alone = Function(count, (*(("input", i) for i in range(count)), (op, *range(count))), (count,))
    slopes = evaluate(with_jacobian(alone, range(count)), values[None, args])[0, 1:]
    return all(
        np.isfinite(slope) or not varies[arg] for slope, arg in zip(slopes, args, strict=True)
    )


def locate_failure(
    setup: EngineSetup, stage: Stage, v: Array, record: int, row: int, states: Array, slope: bool
) -> str:
    """Words for the first operation at `row` whose value, or whose `slope`, is not finite."""
    function, values = _node_values(setup, stage, v, record, row, states)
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
    n_unknown = states.shape[1] + setup.unknowns.n_params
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
