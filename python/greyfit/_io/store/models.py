"""A model as a JSON document, and back. Nothing that is read is trusted until it is checked."""

from __future__ import annotations

import itertools
import math
from dataclasses import asdict, replace
from typing import Any

import numpy as np

from greyfit._io.store.archive import Archive
from greyfit._io.store.rules import read_rule, write_rule
from greyfit._io.store.values import (
    index,
    listed,
    read_function,
    read_param,
    typed,
    write_function,
    write_param,
)
from greyfit._model.delay import read_delay
from greyfit._model.equations import StoredFunction
from greyfit._model.functions import CallbackFunctions, TracedFunctions
from greyfit._model.initial_state import Start, read_x0
from greyfit._model.integrators import DEFAULT_RTOL, MAX_SUBSTEPS, SavedSteps, Scheme, Tolerance
from greyfit._model.learned import OMEGA, Learned
from greyfit._model.param import read_params
from greyfit._model.spec import ModelSpec

MAX_INPUTS = 100_000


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
        "x0": write_param(model.x0.values),
        "x0_rules": [write_rule(model, rule) for rule in model.x0.rules],
        "per_record": [name for name, param in model.params.items() if param.per_record],
        "delay": model.delay,
        "states": model.states,
        "inputs": inputs,
        "outputs": outputs,
        "has_output": model.has_output,
        "has_jacobians": model.has_jacobians,
        "step": equations and write_function(equations.step),
        "output": equations and write_function(equations.output),
        "jump": equations and equations.jump and write_function(equations.jump),
        "scheme": scheme and _write_scheme(scheme, model.saved_steps),
        "matrix_sizes": np.array(model.matrix_sizes) if model.matrix_sizes else None,
        "learned": learned
        and {
            "function": write_function(learned.function),
            "equations": learned.equations,
            "terms": learned.terms,
            "description": learned.description,
            "sizes": np.array(learned.sizes),
            "groups": learned.groups,
            "layers": learned.layers,
        },
    }


def _read_sizes(archive: Archive, reference: Any, count: int) -> tuple[float, ...]:
    sizes = archive.array(reference, count)
    if not ((sizes > 0) & (sizes < math.inf)).all():
        raise ValueError("one of its weights has a size that is not positive")
    return tuple(sizes.tolist())


def _read_learned(archive: Archive, fields: Any, model: ModelSpec, n_inputs: int) -> Learned:
    name, omega = list(model.params.items())[-1]
    count, n_terms = omega.value.size, len(model.equation_names())
    equations = tuple(index(equation, n_terms) for equation in fields["equations"])
    terms = tuple(listed(fields["terms"], str))
    layers = tuple(1 + index(width - 1, count) for width in listed(fields.get("layers", []), int))
    if (
        name != OMEGA
        or omega.value.shape != (count,)
        or count == 0
        or len(equations) * len(terms) not in (0, count)
        or (layers and sum((a + 1) * b for a, b in itertools.pairwise(layers)) != count)
    ):
        raise ValueError("its learned term does not match its weights")
    return Learned(
        read_function(archive, fields["function"], model.sizes(n_inputs).time + 1, n_terms),
        n_inputs,
        equations,
        terms,
        typed(fields["description"], str),
        _read_sizes(archive, fields["sizes"], count),
        tuple(tuple(index(entry, count) for entry in group) for group in fields["groups"]),
        layers,
    )


def read_model(archive: Archive, fields: Any) -> ModelSpec:
    own = listed(fields.get("per_record", []), str)
    params = {typed(name, str): read_param(archive, p, name in own) for name, p in fields["params"]}
    inputs, outputs, states = (
        tuple(listed(fields[key], str)) for key in ("inputs", "outputs", "states")
    )
    x0, _ = read_x0(read_param(archive, fields["x0"]), {})
    if len(states) != x0.values.value.size or len(inputs) > MAX_INPUTS:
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
    if fields["step"] is not None:
        model = _with_equations(archive, fields, model)
    rules = (read_rule(archive, rule, model) for rule in typed(fields.get("x0_rules", []), list))
    return replace(model, x0=Start(x0.values, tuple(rules)))


def _with_equations(archive: Archive, fields: Any, model: ModelSpec) -> ModelSpec:
    n_inputs, nx = len(model.input_names), len(model.states)

    def stored(key: str, n_outputs: int) -> StoredFunction:
        width = model.sizes(n_inputs).time + 1
        return StoredFunction({n_inputs: read_function(archive, fields[key], width, n_outputs)})

    jump = None if fields.get("jump") is None else stored("jump", nx)
    step, output = stored("step", nx), stored("output", len(model.output_names))
    model = replace(model, functions=TracedFunctions(step, output, jump=jump))
    if (scheme := fields["scheme"]) is not None:
        model = _with_scheme(model, _migrated_scheme(scheme) if archive.version == 1 else scheme)
    elif jump is not None:
        raise ValueError("it has a jump in discrete time")
    if fields.get("matrix_sizes") is not None:
        count = sum(param.value.size for name, param in model.params.items() if name != OMEGA)
        model = replace(model, matrix_sizes=_read_sizes(archive, fields["matrix_sizes"], count))
    if fields["learned"] is not None:
        learned = _read_learned(archive, fields["learned"], model, n_inputs)
        model = replace(model, learned=learned, learned_equations=model.equations(n_inputs))
    model = replace(model, delay=read_delay(fields.get("delay"), model.physical_params)[0])
    model.delay_groups(n_inputs)
    return model
