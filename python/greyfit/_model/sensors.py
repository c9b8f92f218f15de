"""The states that an output measures through a sensor: y = offset + gain · x."""

from __future__ import annotations

from typing import Any

import numpy as np

from greyfit._base.arrays import Array
from greyfit._model.equations import Equations
from greyfit._model.record import Record
from greyfit._model.spec import ModelSpec
from greyfit._trace import Graph, as_nodes, call, new_inputs
from greyfit._trace.evaluate import evaluate
from greyfit._trace.graph import is_affine


def sensed_states(equations: Equations) -> dict[int, int]:
    """For each such state the number of its output. One that is the state itself comes first."""
    function = equations.output
    # For each node the one state in which it is affine; None if it has none, and else -1.
    states: list[int | None] = []
    for op, *arguments in function.nodes:
        if op in ("input", "const"):
            is_state = op == "input" and arguments[0] < equations.sizes.n_states
            states.append(arguments[0] if is_state else None)
            continue
        found = {states[index] for index in arguments} - {None}
        affine = is_affine(op, [states[index] is not None for index in arguments])
        states.append(None if not found else found.pop() if affine and len(found) == 1 else -1)
    sensors = [
        (state, output, function.nodes[index][0] == "input")
        for output, index in enumerate(function.outputs)
        if (state := states[index]) is not None and state >= 0
    ]
    direct = {state: output for state, output, is_direct in sensors if is_direct}
    return {state: output for state, output, _ in sensors} | direct


def outputs_at_zero_and_one(
    graph: Graph, equations: Equations, rest: list[Any]
) -> tuple[list[Any], list[Any]]:
    """A sensor's offset, and that plus its gain. `rest` is [u, p, t]."""
    at_zero, at_one = (
        call(graph, equations.output, [*[x] * equations.sizes.n_states, *rest]) for x in (0.0, 1.0)
    )
    return at_zero, at_one


def sensor_readings(model: ModelSpec, record: Record) -> Array:
    """Rows × states: what the measurements say of each state at the model's values, or NaN."""
    readings = np.full((len(record), len(model.states)), np.nan)
    equations = model.known_equations(record.n_inputs)
    if equations is None or not (sensed := sensed_states(equations)):
        return readings
    graph = Graph()
    *u, t = new_inputs(graph, record.n_inputs + 1)
    levels = outputs_at_zero_and_one(graph, equations, [*u, *model.flat_params().value, t])
    function = graph.finish(as_nodes(graph, levels))
    offsets, at_one = np.split(evaluate(function, np.column_stack([record.u, record.t])), 2, axis=1)
    with np.errstate(all="ignore"):
        for state, output in sensed.items():
            gain = at_one[:, output] - offsets[:, output]
            # A gain that varies along the record may pass through zero, and blow up the noise.
            if np.allclose(gain, gain[0], atol=0):
                readings[:, state] = (record.y[:, output] - offsets[:, output]) / gain
    return np.where(np.isfinite(readings), readings, np.nan)
