"""The rules by which initial states follow from the parameters, as a file holds them."""

from __future__ import annotations

from typing import Any

from greyfit._io.store.archive import Archive
from greyfit._io.store.values import (
    indices,
    read_function,
    read_param,
    typed,
    write_function,
    write_param,
)
from greyfit._model.equations import Sizes, shapes_of
from greyfit._model.functions import TracedFunctions
from greyfit._model.initial_state import Rule
from greyfit._model.param import Param
from greyfit._model.spec import ModelSpec
from greyfit._model.state_function import StateFunction


def write_rule(model: ModelSpec, rule: Rule) -> dict[str, Any]:
    source, fields = rule.source, {"picks": rule.picks}
    if isinstance(source, Param):
        return fields | {"guess": write_param(source)}
    if not isinstance(model.functions, TracedFunctions):
        return fields | {"function": None}
    graph = source.graph(model.physical_params)
    return fields | {"function": write_function(graph), "size": graph.n_outputs}


def read_rule(archive: Archive, fields: Any, model: ModelSpec) -> Rule:
    size = nx = len(model.states)
    source: Param | StateFunction = StateFunction(None)
    if "guess" in fields:
        source = read_param(archive, fields["guess"])
        if source.value.shape != (nx,):
            raise ValueError("the guess at its equilibrium does not match its states")
    elif isinstance(model.functions, TracedFunctions) and isinstance(source, StateFunction):
        shapes, size = shapes_of(model.physical_params), typed(fields["size"], int)
        width = Sizes(0, 0, shapes).time + 1
        source.graphs[shapes] = read_function(archive, fields["function"], width, size)
    return Rule(source, indices(archive, fields["picks"], range(-1, size), nx))
