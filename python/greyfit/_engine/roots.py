"""The Jacobian of a right-hand side with roots, for a filter.

Where a tank runs dry, the slope of √level has no bound. P could not be integrated through there,
and its derivatives would be noise. So a root's slope is held to what moves its own argument at a
given rate. Below that rate the Jacobian is the exact one.
"""

from __future__ import annotations

from dataclasses import replace
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from greyfit._trace import Function, Graph, call
from greyfit._trace.evaluate import with_jacobian
from greyfit._trace.graph import ARITY, arguments, input_range
from greyfit._trace.symbol import known, select


class Roots(NamedTuple):
    # Of the function's inputs: each root's argument, its value and its exponent.
    parts: Function
    # Of the state, a slope for each root, and the function's inputs: values, then the Jacobian for
    # the first state. Each root is the line of that slope through its point at the second state.
    jacobian: Function


def _exponents(function: Function, n_states: int) -> dict[int, float | int]:
    """By the nodes that are roots of a state: the exponent, or else the node that is."""
    found: dict[int, float | int] = {}
    moves: list[bool] = []
    for index, node in enumerate(function.nodes):
        inputs = input_range(node)
        is_state = bool(inputs) and inputs.start < n_states
        moves.append(is_state or any(moves[argument] for argument in arguments(node)))
        if (
            node[0] not in ("sqrt", "cbrt", "pow")
            or function.sizes[index] > 1
            or not moves[node[1]]
        ):
            continue
        if node[0] != "pow":
            found[index] = 0.5 if node[0] == "sqrt" else 1 / 3
        elif not moves[node[2]]:
            exponent = function.nodes[node[2]]
            if exponent[0] != "const" or 0 < exponent[1] < 1:
                found[index] = node[2]
    return found


def _with_lines(function: Function, n_states: int, roots: list[int]) -> Function:
    graph, offset = Graph(), n_states + len(roots)
    graph.n_inputs = offset + function.n_inputs
    at_point: list[int] = []
    moved: list[int] = []
    for index, node in enumerate(function.nodes):
        if inputs := input_range(node):
            at_point.append(graph.inputs(offset + inputs.start, len(inputs)))
            is_state = inputs.start < n_states
            moved.append(graph.inputs(inputs.start, len(inputs)) if is_state else at_point[-1])
            continue
        for copies in (at_point, moved):
            is_leaf = node[0] not in ARITY
            copies.append(graph.add(node if is_leaf else (node[0], *[copies[i] for i in node[1:]])))
        if index in roots:
            change = graph.add(("sub", moved[node[1]], at_point[node[1]]))
            slope = graph.inputs(n_states + roots.index(index), 1)
            moved[-1] = graph.add(("fma", slope, change, at_point[-1]))
    return graph.finish([moved[output] for output in function.outputs])


@lru_cache(maxsize=16)
def roots_of(function: Function, n_states: int) -> Roots | None:
    if not (exponents := _exponents(function, n_states)):
        return None
    nodes, outputs = list(function.nodes), list[int]()
    for index, exponent in exponents.items():
        if isinstance(exponent, float):
            nodes.append(("const", exponent))
        outputs += [
            nodes[index][1],
            index,
            exponent if isinstance(exponent, int) else len(nodes) - 1,
        ]
    parts = replace(function, nodes=tuple(nodes), outputs=tuple(outputs))
    lines = _with_lines(function, n_states, list(exponents))
    return Roots(parts, with_jacobian(lines, n_states, guarded=False))


def bounded_jacobian(
    graph: Graph, roots: Roots, point: list[Any], shortest: Any
) -> list[list[Any]]:
    """At [x, u, p, t]. No root gives its argument a time constant below `shortest`."""
    n, parts = len(point[0]), call(graph, roots.parts, point).reshape(-1, 3)

    def jacobian(slopes: Any) -> list[list[Any]]:
        rows = call(graph, roots.jacobian, [point[0], slopes, point])[n:].reshape(n, n)
        return [[known(entry) for entry in row] for row in rows]

    def trace(slopes: Any) -> Any:
        return sum(row[i] for i, row in enumerate(jacobian(slopes)))

    slopes, without = [], trace(np.zeros(len(parts)))
    for (argument, value, exponent), unit in zip(parts, np.eye(len(parts)), strict=True):
        # The slope is exponent / run. Its rate is that times what a slope of one adds to the trace.
        least = abs((trace(unit) - without) * exponent) * shortest
        run = argument / select(value, value, 1.0)
        run = select((exponent > 0) & (exponent < 1), np.maximum(run, least), run)
        slopes.append(select(run, exponent / select(run, run, 1.0), 0.0))
    return jacobian(slopes)
