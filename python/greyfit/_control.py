"""A model for control design: its Jacobians at a point, or a python-control system."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from greyfit._arrays import Array, as_count, as_floats, as_positive
from greyfit._equations import Equations
from greyfit._errors import InputError
from greyfit._evaluate import evaluate, with_jacobian
from greyfit._extras import require
from greyfit._model import Model
from greyfit._trace import Function


class Linearization(NamedTuple):
    A: Array
    B: Array
    C: Array
    D: Array


def _equations(model: Model, n_inputs: int) -> Equations:
    if model._untraced:
        raise InputError("this needs a traced model, and not one from callbacks")
    return model._equations(n_inputs)


def linearize(model: Model, x: Any, u: Any, t: Any) -> Linearization:
    state, inputs, time = (
        as_floats(value, name).ravel() for value, name in ((x, "x"), (u, "u"), (t, "t"))
    )
    if len(state) != len(model.states) or len(time) != 1:
        raise InputError(
            f"x must have {len(model.states)} values and t one, got {len(state)} and {len(time)}"
        )
    equations, nx, n = _equations(model, len(inputs)), len(state), len(state) + len(inputs)
    point = np.concatenate([state, inputs, model._flat().value, time])[None]
    step, output = (
        evaluate(with_jacobian(function, range(n)), point)[0, len(function.outputs) :].reshape(
            -1, n
        )
        for function in (equations.step, equations.output)
    )
    return Linearization(step[:, :nx], step[:, nx:], output[:, :nx], output[:, nx:])


def to_control(model: Model, inputs: Any, dt: Any) -> Any:
    control = require("control", "to_control")
    if inputs is None and not model._channels[1] and not model._untraced:
        inputs = min(model._source.recorded(model._sizes).functions["output"].functions)  # type: ignore[attr-defined]
    count = len(model._channels[0]) if inputs is None else as_count(inputs, "inputs", 0, 100_000)
    equations, values = _equations(model, count), model._values()
    if dt is not None and model._scheme is not None:
        raise InputError(
            "dt is for a model in discrete time; sample the system with python-control"
        )
    omega = model._flat().value[sum(np.size(value) for value in values.values()) :]

    def callback(function: Function) -> Any:
        def call(t: float, x: Any, u: Any, params: dict[str, Any]) -> Array:
            parts = [x, u, *(params.get(name, value) for name, value in values.items()), omega, t]
            return evaluate(
                function, np.concatenate([np.ravel(part) for part in parts])[None]
            ).ravel()

        return call

    def labels(names: Any) -> list[str]:
        """python-control keeps the dot for the signals of subsystems."""
        return [name.replace(".", "_") for name in names]

    named = len(model._channels[0]) == count
    return control.nlsys(
        callback(equations.step),
        callback(equations.output),
        states=labels(model.states),
        inputs=labels(model._channels[0]) if named and count else count,
        outputs=labels(model._output_names(len(equations.output.outputs))),
        params=values,
        dt=0 if model._scheme is not None else True if dt is None else as_positive(dt, "dt"),
    )
