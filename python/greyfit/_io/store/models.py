"""A model as a JSON document, and back. Nothing that is read is trusted until it is checked."""

from __future__ import annotations

import math
from dataclasses import asdict, replace
from typing import Any, TypeVar

import numpy as np

from greyfit._io.store.archive import Archive
from greyfit._model.equations import StoredFunction
from greyfit._model.functions import CallbackFunctions, TracedFunctions
from greyfit._model.initial_state import read_x0
from greyfit._model.integrators import DEFAULT_RTOL, MAX_SUBSTEPS, SavedSteps, Scheme, Tolerance
from greyfit._model.learned import OMEGA, Learned
from greyfit._model.param import FIELDS, Param, read_params
from greyfit._model.spec import ModelSpec
from greyfit._trace import Function
from greyfit._trace.graph import (
    ARITY,
    MAX_NODES,
    MAX_SIZE,
    STRUCTURAL,
    Node,
    Numbers,
    arguments,
    size_of,
)

T = TypeVar("T")

MAX_INPUTS = 100_000
MAX_ELEMENTS = 1 << 30
_LEAF_ARITY = {"input": 1, "inputs": 2, "const": 1, "array": 1}


def typed(value: Any, kind: type[T]) -> T:
    if type(value) is not kind:
        raise ValueError(f"found {str(value)[:40]!r} where a {kind.__name__} belongs")
    return value


def listed(values: Any, kind: type[T]) -> list[T]:
    return [typed(value, kind) for value in typed(values, list)]


def index(value: Any, count: int) -> int:
    if not 0 <= typed(value, int) < count:
        raise ValueError(f"found {value} where a number below {count} belongs")
    return int(value)


def write_param(param: Param) -> dict[str, Any]:
    return {name: getattr(param, name) for name in FIELDS}


def read_param(archive: Archive, fields: Any) -> Param:
    return Param(**{name: archive.array(fields[name]) for name in FIELDS})


def _write_node(node: Node) -> Any:
    if node[0] == "const":
        return ["const", repr(node[1])]
    return ["array", node[1].values] if node[0] == "array" else node


def _write_function(function: Function) -> dict[str, Any]:
    return {"nodes": list(map(_write_node, function.nodes)), "outputs": function.outputs}


def _read_node(archive: Archive, op: Any, args: list[Any], n_inputs: int, place: int) -> Node:
    if len(args) != _LEAF_ARITY.get(op, ARITY.get(op)):
        raise ValueError(
            f"its graph has an unknown operation {str(op)[:40]!r} of {len(args)} arguments"
        )
    if op == "const":
        return op, float(typed(args[0], str))
    if op == "array":
        return op, Numbers(archive.array(args[0], None))
    if op == "inputs":
        first = index(args[0], n_inputs)
        return op, first, 2 + index(typed(args[1], int) - 2, n_inputs - first - 1)
    return op, *(index(arg, n_inputs if op == "input" else place) for arg in args)


def _fits(node: Node, nodes: list[Node], sizes: list[int]) -> bool:
    """Whether an operation suits the sizes of its arguments."""
    op, given = node[0], [sizes[arg] for arg in arguments(node)]
    if op not in STRUCTURAL:
        return len(set(given) - {1}) <= 1
    if op in ("join", "take"):
        return True
    kind, count = nodes[node[3]][:2]
    if (
        kind != "const"
        or not 0 <= count <= MAX_SIZE
        or count % 1
        or (count == 0 and op != "search")
    ):
        return False
    if op == "put":
        return given[0] == given[1] and nodes[node[2]][0] in ("const", "array")
    return op == "search" or given[0] % int(count) == given[1] % int(count) == 0


def _read_function(archive: Archive, fields: Any, n_inputs: int, n_outputs: int) -> Function:
    nodes: list[Node] = []
    sizes: list[int] = []
    if len(typed(fields["nodes"], list)) > MAX_NODES:
        raise ValueError(f"its graph has more than {MAX_NODES:,} nodes")
    for op, *args in fields["nodes"]:
        node = _read_node(archive, op, args, n_inputs, len(nodes))
        sizes.append(size_of(node, nodes, sizes) if _fits(node, nodes, sizes) else 0)
        if not 1 <= sizes[-1] <= MAX_SIZE:
            raise ValueError(f"in its graph, node {len(nodes)} has arguments of the wrong size")
        nodes.append(node)
    if sum(sizes) > MAX_ELEMENTS:
        raise ValueError(f"its graph has more than {MAX_ELEMENTS:,} elements")
    outputs = tuple(index(output, len(nodes)) for output in typed(fields["outputs"], list))
    function = Function(n_inputs, tuple(nodes), outputs)
    if function.n_outputs != n_outputs:
        raise ValueError(f"its graph has {function.n_outputs} outputs where {n_outputs} belong")
    return function


def _write_scheme(scheme: Scheme, saved: SavedSteps | None) -> dict[str, Any]:
    tolerance = scheme.tolerance
    return {
        "method": scheme.method,
        "hold": scheme.hold,
        "substeps": "auto" if tolerance else scheme.substeps,
        "rtol": tolerance and tolerance.rtol,
        "atol": (tolerance and tolerance.atol) or None,
        "saved_steps": saved and asdict(saved),
    }


def _migrated_scheme(fields: Any) -> dict[str, Any]:
    """From format 1, whose "auto" meant a number of equal steps that a search had chosen."""
    scheme = {key: fields[key] for key in ("method", "hold", "substeps")}
    scheme |= {"rtol": None, "atol": None, "saved_steps": None}
    if typed(fields["auto"], bool):
        saved = {key: fields[key] for key in ("substeps", "accepted_error")}
        scheme |= {"substeps": "auto", "rtol": DEFAULT_RTOL, "saved_steps": saved}
    return scheme


def _with_scheme(model: ModelSpec, fields: Any) -> ModelSpec:
    tolerance, saved = Tolerance(), None
    if fields["substeps"] == "auto":
        atol = None if fields["atol"] is None else listed(fields["atol"], float)
        tolerance = Tolerance.checked(typed(fields["rtol"], float), atol, model.states)
    scheme = Scheme.checked(fields["method"], fields["substeps"], fields["hold"], tolerance)
    if (steps := fields["saved_steps"]) is not None:
        # The check of such steps takes twice as many.
        count = 1 + index(typed(steps["substeps"], int) - 1, MAX_SUBSTEPS // 2)
        saved = SavedSteps(count, typed(steps["accepted_error"], float))
        if scheme.tolerance is None or scheme.method == "auto":
            raise ValueError("its saved steps do not match its method")
    return replace(model, scheme=scheme, saved_steps=saved)


def write_model(model: ModelSpec) -> dict[str, Any]:
    """The model must have met data, so that its number of inputs is known."""
    inputs, outputs = model.input_names, model.output_names
    scheme, learned, equations = model.scheme, model.learned, model.known_equations(len(inputs))
    return {
        "params": [[name, write_param(param)] for name, param in model.params.items()],
        "x0": write_param(model.x0),
        "states": model.states,
        "inputs": inputs,
        "outputs": outputs,
        "has_output": model.has_output,
        "has_jacobians": model.has_jacobians,
        "step": equations and _write_function(equations.step),
        "output": equations and _write_function(equations.output),
        "scheme": scheme and _write_scheme(scheme, model.saved_steps),
        "learned": learned
        and {
            "function": _write_function(learned.function),
            "equations": learned.equations,
            "terms": learned.terms,
            "description": learned.description,
            "sizes": np.array(learned.sizes),
            "groups": learned.groups,
        },
    }


def _read_learned(archive: Archive, fields: Any, model: ModelSpec, n_inputs: int) -> Learned:
    name, omega = list(model.params.items())[-1]
    count, nx = omega.value.size, len(model.states)
    equations = tuple(index(state, nx) for state in fields["equations"])
    terms = tuple(listed(fields["terms"], str))
    if (
        name != OMEGA
        or omega.value.shape != (count,)
        or count == 0
        or len(equations) * len(terms) not in (0, count)
    ):
        raise ValueError("its learned term does not match its weights")
    sizes = archive.array(fields["sizes"], count)
    if not ((sizes > 0) & (sizes < math.inf)).all():
        raise ValueError("its learned term has a size that is not positive")
    return Learned(
        _read_function(archive, fields["function"], model.sizes(n_inputs).time + 1, nx),
        n_inputs,
        equations,
        terms,
        typed(fields["description"], str),
        tuple(sizes.tolist()),
        tuple(tuple(index(entry, count) for entry in group) for group in fields["groups"]),
    )


def read_model(archive: Archive, fields: Any) -> ModelSpec:
    params = {typed(name, str): read_param(archive, param) for name, param in fields["params"]}
    inputs, outputs, states = (
        tuple(listed(fields[key], str)) for key in ("inputs", "outputs", "states")
    )
    x0, _ = read_x0(read_param(archive, fields["x0"]))
    if len(states) != x0.value.size or len(inputs) > MAX_INPUTS:
        raise ValueError("its names do not match its sizes")
    # A file cannot hold callbacks, and these say so when they are called.
    gone = StoredFunction({})
    model = ModelSpec(
        CallbackFunctions(gone, gone, gone if fields["has_jacobians"] else None, False),
        read_params(params),
        x0,
        states,
        has_output=typed(fields["has_output"], bool),
        input_names=inputs,
        output_names=outputs,
    )
    if fields["step"] is None:
        return model

    width = model.sizes(len(inputs)).time + 1
    step, output = (
        StoredFunction({len(inputs): _read_function(archive, fields[key], width, len(names))})
        for key, names in (("step", states), ("output", outputs))
    )
    model = replace(model, functions=TracedFunctions(step, output))
    if (scheme := fields["scheme"]) is not None:
        model = _with_scheme(model, _migrated_scheme(scheme) if archive.version == 1 else scheme)
    if fields["learned"] is not None:
        learned = _read_learned(archive, fields["learned"], model, len(inputs))
        model = replace(model, learned=learned, learned_equations=model.equations(len(inputs)))
    return model
