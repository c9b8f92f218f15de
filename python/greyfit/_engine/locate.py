"""Find the operation in the user's code at which a value or a derivative stops being finite."""

from __future__ import annotations

import linecache
from dataclasses import replace
from typing import Any

import numpy as np

import greyfit._core as core
from greyfit._base.arrays import Array, Mask
from greyfit._engine.kernels import compose
from greyfit._engine.stage import Stage
from greyfit._trace import Function
from greyfit._trace.evaluate import evaluate, with_jacobian
from greyfit._trace.graph import STRUCTURAL, arguments, element_at, input_range

_SIGNS = {"add": "+", "sub": "-", "mul": "*", "div": "/", "pow": "**"}
# Of a long interval, at most so many numbers of derivatives are looked through.
MOST_SLOPES = 1 << 24


def locate_failure(
    stage: Stage, kernels: core.Problem, v: Array, place: tuple[int, int], state: Array, slope: bool
) -> str:
    """Words for the operation whose value, or whose `slope`, is not finite between the `state` at
    a `place` (record, row) and the next row."""
    (record, row), state = place, np.pad(state, (0, stage.n_covariances))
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
        field = with_jacobian(field, n_unknown)
        table = table[: max(MOST_SLOPES // field.n_outputs, 1)]
    faulty = table[~np.isfinite(evaluate(field, table)).all(axis=1)]
    # Error control recovers from a fault that a shorter step avoids, so it is the last that counts.
    return _first_fault(composed.field, faulty[-1], n_unknown, slope) if len(faulty) else ""


def _slopes_are_finite(op: str, operands: Array, varies: list[bool]) -> Mask:
    """`operands` has a row for each element."""
    count = len(varies)
    alone = Function(count, (*(("input", i) for i in range(count)), (op, *range(count))), (count,))
    return np.asarray(
        np.isfinite(evaluate(with_jacobian(alone, count), operands)[:, 1:][:, varies]).all(axis=1)
    )


def _counting(function: Function, values: list[Array], slope: bool) -> list[Mask]:
    """The elements that reach a result: no branch that was not taken, nor a harmless infinity."""
    counts = [np.zeros(size, dtype=bool) for size in function.sizes]
    for index in function.outputs:
        counts[index][:] = True
    for index, node in reversed(list(enumerate(function.nodes))):
        op, args = node[0], arguments(node)
        own = counts[index] & (slope | ~np.isfinite(values[index]))
        if not args or not own.any():
            continue
        shares: list[Any] = [own.any()] * len(args) if op in STRUCTURAL else [own] * len(args)
        if op == "select":
            shares = [False, own & (values[args[0]] != 0), own & (values[args[0]] == 0)]
        elif op == "join":
            shares = np.split(own, [function.sizes[args[0]]])
        elif op == "take":
            read = element_at(values[args[1]], function.sizes[args[0]])[own]
            shares = [np.bincount(read, minlength=function.sizes[args[0]]) > 0, own]
        for arg, share in zip(args, shares, strict=True):
            counts[arg] |= np.any(share) if function.sizes[arg] == 1 else share
    return counts


def _first_fault(function: Function, inputs: Array, n_unknown: int, slope: bool) -> str:
    """Derivatives are those for the first `n_unknown` inputs."""
    nodes = function.nodes
    flat = evaluate(replace(function, outputs=tuple(range(len(nodes)))), inputs[None])[0]
    values = np.split(flat, np.cumsum(function.sizes)[:-1])
    varies: list[bool] = []
    for node in nodes:
        is_unknown = input_range(node) and input_range(node).start < n_unknown
        varies.append(bool(is_unknown) or any(varies[arg] for arg in arguments(node)))
    for index, counts in enumerate(_counting(function, values, slope)):
        op, args = nodes[index][0], arguments(nodes[index])
        if not args or not counts.any() or (slope and op in ("add", "sub", "neg", *STRUCTURAL)):
            continue
        if op in ("select", *STRUCTURAL):
            has_no_value = not slope and (counts & np.isnan(values[index])).any()
            if (
                has_no_value
                and index in function.origins
                and not any(varies[arg] and np.isnan(values[arg]).any() for arg in args)
            ):
                return f" At {_place(function, index)}, an index or a value is outside its table."
            continue
        operands = np.column_stack(np.broadcast_arrays(*(values[arg] for arg in args)))
        is_fine = np.isfinite(values[index])
        if slope:
            is_fine = _slopes_are_finite(op, operands, [varies[arg] for arg in args])
        if not (counts & ~is_fine).any():
            continue
        element = np.argmax(counts & ~is_fine)
        numbers = [f"{number:.4g}" for number in operands[element]]
        text = (
            f" {_SIGNS[op]} ".join(f"({n})" if n[0] == "-" else n for n in numbers)
            if op in _SIGNS
            else f"{op}({', '.join(numbers)})"
        )
        outcome = "has no finite derivative" if slope else f"gives {values[index][element]}"
        if index not in function.origins:
            return f" In the loss, {text} {outcome}."
        return f" At {_place(function, index)}, {text} {outcome}."
    return ""


def _place(function: Function, index: int) -> str:
    file, line = function.origins[index]
    source = linecache.getline(file, line).strip()
    return f"{file}, line {line}{f' (`{source}`)' if source else ''}"
