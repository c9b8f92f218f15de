"""Find the operation in the user's code at which a value or a derivative stops being finite."""

from __future__ import annotations

import linecache
from dataclasses import replace

import numpy as np

import greyfit._core as core
from greyfit._base.arrays import Array
from greyfit._engine.stage import Stage, compose
from greyfit._trace import Function
from greyfit._trace.evaluate import evaluate, with_jacobian

_SIGNS = {"add": "+", "sub": "-", "mul": "*", "div": "/", "pow": "**"}
# Of a long interval, at most so many numbers of derivatives are looked through.
MOST_SLOPES = 1 << 24


def locate_failure(
    stage: Stage, kernels: core.Problem, v: Array, place: tuple[int, int], state: Array, slope: bool
) -> str:
    """Words for the operation whose value, or whose `slope`, is not finite between the `state` at
    a `place` (record, row) and the next row."""
    record, row = place
    composed = compose(stage, keep_origins=True)
    n_unknown = composed.signature.n_states + composed.signature.n_params
    inputs, points = kernels.points(record, v, row, state.tolist())
    found = _first_fault(composed.row, inputs, n_unknown, slope)
    if found or composed.field is None:
        return found
    points = points.reshape(-1, len(state) + 1)
    context, field = np.tile(inputs[len(state) :], (len(points), 1)), composed.field
    table = np.column_stack([points[:, :-1], context, points[:, -1], points[:, -1]])
    table = table[np.isfinite(points).all(axis=1)]
    if slope:
        field = with_jacobian(field, range(n_unknown))
        table = table[: max(MOST_SLOPES // len(field.outputs), 1)]
    faulty = table[~np.isfinite(evaluate(field, table)).all(axis=1)]
    # Error control recovers from a fault that a shorter step avoids, so it is the last that counts.
    return _first_fault(composed.field, faulty[-1], n_unknown, slope) if len(faulty) else ""


def _slopes_are_finite(function: Function, index: int, values: Array, varies: list[bool]) -> bool:
    op, *args = function.nodes[index]
    count = len(args)
    alone = Function(count, (*(("input", i) for i in range(count)), (op, *range(count))), (count,))
    slopes = evaluate(with_jacobian(alone, range(count)), values[None, args])[0, 1:]
    return all(
        np.isfinite(slope) or not varies[arg] for slope, arg in zip(slopes, args, strict=True)
    )


def _first_fault(function: Function, inputs: Array, n_unknown: int, slope: bool) -> str:
    """Derivatives are those for the first `n_unknown` inputs."""
    nodes = function.nodes
    values = evaluate(replace(function, outputs=tuple(range(len(nodes)))), inputs[None])[0]
    # Only what reaches a result counts: not a branch that was not taken, nor a harmless infinity.
    counts = set(function.outputs)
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
            return f" In the loss, {text} {outcome}."
        file, line = function.origins[index]
        source = linecache.getline(file, line).strip()
        return f" At {file}, line {line}{f' (`{source}`)' if source else ''}, {text} {outcome}."
    return ""
