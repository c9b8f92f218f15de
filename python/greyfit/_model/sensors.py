"""The states that an output measures through a sensor: y = offset + gain · x."""

from __future__ import annotations

from functools import lru_cache
from typing import Any

import numpy as np

from greyfit._base.arrays import Array
from greyfit._model.equations import Equations
from greyfit._model.record import Record
from greyfit._model.spec import ModelSpec
from greyfit._trace import Function, Graph, as_nodes, call, new_inputs
from greyfit._trace.evaluate import evaluate
from greyfit._trace.graph import (
    STRUCTURAL,
    arguments,
    constant_values,
    element_at,
    input_range,
    is_affine,
)

# In place of the one state in which an element is affine.
_NO_STATE, _OTHER = -1, -2


def _affine_states(function: Function, n_states: int) -> list[Any]:
    """For each element of each node."""
    found: list[Any] = []
    for node, size in zip(function.nodes, function.sizes, strict=True):
        op, given = node[0], [found[index] for index in arguments(node)]
        indices = constant_values(function.nodes[node[2]]) if op == "take" else None
        if op in ("input", "inputs"):
            states = np.array(input_range(node))
            states[states >= n_states] = _NO_STATE
        elif op == "join":
            states = np.concatenate(given)
        elif indices is not None:
            states = given[0][element_at(indices, len(given[0]))]
        elif all((each == _NO_STATE).all() for each in given):
            states = np.broadcast_to(_NO_STATE, size)
        elif op in STRUCTURAL:
            states = np.broadcast_to(_OTHER, size)
        else:
            given = np.broadcast_arrays(*given)  # type: ignore[assignment]
            states = np.max(given, axis=0)
            is_one = np.all([(each == states) | (each == _NO_STATE) for each in given], axis=0)
            is_kept = is_affine(op, [each != _NO_STATE for each in given]) | (states == _NO_STATE)
            states = np.where(is_one & is_kept, states, _OTHER)
        found.append(states)
    return found


@lru_cache(maxsize=16)
def _sensors(function: Function, n_states: int) -> dict[int, int]:
    found, outputs = _affine_states(function, n_states), function.outputs

    def is_direct(index: int) -> bool:
        node = function.nodes[index]
        moved = arguments(node)[: 1 + (node[0] == "join")]
        return all(map(is_direct, moved)) if node[0] in ("take", "join") else not moved

    states = np.concatenate([np.empty(0, int), *(found[index] for index in outputs)])
    direct = np.repeat([is_direct(i) for i in outputs], [function.sizes[i] for i in outputs])
    sensing = np.flatnonzero(states >= 0)
    sensing = np.concatenate([sensing, sensing[direct[sensing].astype(bool)]])
    return dict(zip(states[sensing].tolist(), sensing.tolist(), strict=True))


def sensed_states(equations: Equations) -> dict[int, int]:
    """For each such state the number of its output. One that is the state itself comes first."""
    return _sensors(equations.output, equations.sizes.n_states)


def outputs_at_zero_and_one(graph: Graph, equations: Equations, rest: list[Any]) -> tuple[Any, Any]:
    """A sensor's offset, and that plus its gain. `rest` is [u, p, t]."""
    states = (np.full(equations.sizes.n_states, x) for x in (0.0, 1.0))
    at_zero, at_one = (call(graph, equations.output, [x, rest]) for x in states)
    return at_zero, at_one


def sensor_readings(model: ModelSpec, record: Record) -> Array:
    """Rows × states: what the measurements say of each state at the model's values, or NaN."""
    readings = np.full((len(record), len(model.states)), np.nan)
    equations = model.known_equations(record.n_inputs)
    if equations is None or not (sensed := sensed_states(equations)):
        return readings
    graph = Graph()
    u, t = new_inputs(graph, record.n_inputs), new_inputs(graph, 1)
    levels = outputs_at_zero_and_one(graph, equations, [u, model.record_values(record), t])
    function = graph.finish(as_nodes(graph, levels))
    offsets, at_one = np.split(evaluate(function, np.column_stack([record.u, record.t])), 2, axis=1)
    with np.errstate(all="ignore"):
        for state, output in sensed.items():
            gain = at_one[:, output] - offsets[:, output]
            # A gain that varies along the record may pass through zero, and blow up the noise.
            if np.allclose(gain, gain[0], atol=0):
                readings[:, state] = (record.y[:, output] - offsets[:, output]) / gain
    return np.where(np.isfinite(readings), readings, np.nan)
