"""A model as a JSON document, and back. Nothing that is read is trusted until it is checked."""

from __future__ import annotations

import math
from typing import Any, TypeVar

import numpy as np

from greyfit._equations import Equations, Recorded
from greyfit._learned import OMEGA, Learned
from greyfit._model import Model
from greyfit._param import FIELDS, Param
from greyfit._store.archive import Archive
from greyfit._trace import Function
from greyfit._trace.graph import ARITY, MAX_NODES

T = TypeVar("T")

MAX_INPUTS = 100_000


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


def _write_function(function: Function) -> dict[str, Any]:
    nodes = [["const", repr(node[1])] if node[0] == "const" else node for node in function.nodes]
    return {"nodes": nodes, "outputs": function.outputs}


def _read_function(fields: Any, n_inputs: int, n_outputs: int | None) -> Function:
    nodes: list[tuple[Any, ...]] = []
    if len(typed(fields["nodes"], list)) > MAX_NODES:
        raise ValueError(f"its graph has more than {MAX_NODES:,} nodes")
    for op, *args in fields["nodes"]:
        if len(args) != (1 if op in ("input", "const") else ARITY.get(op)):
            raise ValueError(
                f"its graph has an unknown operation {str(op)[:40]!r} of {len(args)} arguments"
            )
        if op == "const":
            nodes.append((op, float(typed(args[0], str))))
        else:
            nodes.append(
                (op, *(index(arg, n_inputs if op == "input" else len(nodes)) for arg in args))
            )
    outputs = tuple(index(output, len(nodes)) for output in typed(fields["outputs"], list))
    if n_outputs not in (None, len(outputs)):
        raise ValueError(f"its graph has {len(outputs)} outputs where {n_outputs} belong")
    return Function(n_inputs, tuple(nodes), outputs)


def write_model(model: Model) -> dict[str, Any]:
    """The model must have met data, so that its number of inputs is known."""
    inputs, outputs = model._channels
    scheme, learned = model._scheme, model._learned
    equations = None if model._untraced else model._equations(len(inputs))
    return {
        "params": [[name, write_param(param)] for name, param in model._params.items()],
        "x0": write_param(model.x0),
        "states": model.states,
        "inputs": inputs,
        "outputs": outputs,
        "has_output": model._has_output,
        "has_jacobians": model._jacobians is not None,
        "step": equations and _write_function(equations.step),
        "output": equations and _write_function(equations.output),
        "scheme": scheme
        and {
            **vars(scheme),
            "auto": model._auto_substeps,
            "accepted_error": float(model._accepted_error),
        },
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


def _read_learned(archive: Archive, fields: Any, model: Model, n_inputs: int) -> Learned:
    name, omega = list(model._params.items())[-1]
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
        _read_function(fields["function"], model._sizes(n_inputs).time + 1, nx),
        n_inputs,
        equations,
        terms,
        typed(fields["description"], str),
        tuple(sizes.tolist()),
        tuple(tuple(index(entry, count) for entry in group) for group in fields["groups"]),
    )


def read_model(archive: Archive, fields: Any) -> Model:
    params = {typed(name, str): read_param(archive, param) for name, param in fields["params"]}
    inputs, outputs, states = (
        tuple(listed(fields[key], str)) for key in ("inputs", "outputs", "states")
    )
    step, output, scheme = Recorded({}), Recorded({}), fields["scheme"]
    options: dict[str, Any] = {
        "params": params,
        "x0": read_param(archive, fields["x0"]),
        "output": output,
    }
    if fields["step"] is None:
        model = Model.from_callbacks(
            step, **options, jacobians=step if fields["has_jacobians"] else None
        )
    elif scheme is None:
        model = Model(step, **options)
    else:
        substeps = typed(scheme["substeps"], int)
        model = Model.from_ode(
            step, **options, method=scheme["method"], hold=scheme["hold"], substeps=substeps
        )
        model._auto_substeps = typed(scheme["auto"], bool)
        model._accepted_error = typed(scheme["accepted_error"], float)
    if len(states) != len(model.states) or len(inputs) > MAX_INPUTS:
        raise ValueError("its names do not match its sizes")
    model._states, model._channels = states, (inputs, outputs)
    model._has_output = typed(fields["has_output"], bool)
    if not model._untraced:
        sizes = model._sizes(len(inputs))
        step.functions[len(inputs)] = _read_function(fields["step"], sizes.time + 1, len(states))
        output.functions[len(inputs)] = _read_function(
            fields["output"], sizes.time + 1, len(outputs)
        )
        if fields["learned"] is not None:
            model._learned = _read_learned(archive, fields["learned"], model, len(inputs))
            model._learned_equations = Equations(
                sizes, step.functions[len(inputs)], output.functions[len(inputs)]
            )
    return model
