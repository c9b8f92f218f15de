"""A model for control design: its Jacobians at a point, or a python-control system."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from greyfit._base.arrays import Array, as_count, as_floats, as_positive
from greyfit._base.errors import InputError
from greyfit._base.extras import require
from greyfit._model.spec import ModelSpec
from greyfit._trace import Function
from greyfit._trace.evaluate import evaluate, with_jacobian


class Linearization(NamedTuple):
    """The Jacobians at one point, which `Model.linearize` gives. It unpacks like a tuple.

    Attributes
    ----------
    A, B : ndarray
        Of the step or the right-hand side, for the state and for the input.
    C, D : ndarray
        Of the output, likewise.

    Examples
    --------
    >>> import greyfit as gf
    >>> model = gf.Model(lambda x, u, p: p.a * x + u, params={"a": 0.5}, x0=[0])
    >>> print(model.linearize([0], [0]).A)
    [[0.5]]
    """

    A: Array
    B: Array
    C: Array
    D: Array


def linearize(model: ModelSpec, x: Any, u: Any, t: Any) -> Linearization:
    state, inputs, time = (
        as_floats(value, name).ravel() for value, name in ((x, "x"), (u, "u"), (t, "t"))
    )
    if len(state) != len(model.states) or len(time) != 1:
        raise InputError(
            f"x must have {len(model.states)} values and t one, got {len(state)} and {len(time)}"
        )
    equations, nx, n = model.equations(len(inputs)), len(state), len(state) + len(inputs)
    point = np.concatenate([state, inputs, model.flat_params().value, time])[None]
    model.check_functions(len(inputs))
    step, output = (
        evaluate(with_jacobian(function, n), point)[0, function.n_outputs :].reshape(-1, n)
        for function in (equations.step, equations.output)
    )
    return Linearization(step[:, :nx], step[:, nx:], output[:, :nx], output[:, nx:])


class _Pooled:
    """Marks a value that an interconnection has collected from its parts."""


class _PooledNumber(float, _Pooled):
    pass


class _PooledArray(np.ndarray[Any, Any], _Pooled):
    pass


class _Pool(dict[str, Any]):
    def __or__(self, params: Any) -> Any:
        def marked(value: Any) -> Any:
            if isinstance(value, np.ndarray):
                return value.view(_PooledArray)
            return _PooledNumber(value) if isinstance(value, float | int) else value

        # Another library's system cannot tell whose a value is, so its own has to win.
        is_ours = isinstance(params, _OwnParams)
        merged = {**params, **self} if is_ours else {**self, **params}
        ours = {name for name, value in self.items() if isinstance(value, _Pooled)}
        ours |= params.keys() if is_ours else set()
        return _Pool({k: marked(value) if k in ours else value for k, value in merged.items()})


class _OwnParams(dict[str, Any]):
    """To join systems, python-control 0.10.2 pools their parameters with `|`, and then updates a
    copy of each system's from the pool. These take only what the user has set."""

    def __ror__(self, pool: Any) -> Any:
        return _Pool(pool) | self

    def copy(self) -> _OwnParams:
        return _OwnParams(self)

    def update(self, *others: Any, **named: Any) -> None:
        given = dict(*others, **named)
        super().update({k: value for k, value in given.items() if not isinstance(value, _Pooled)})


def to_control(model: ModelSpec, inputs: Any, dt: Any) -> Any:
    control = require("control", "to_control")
    if model.delay is not None or model.has_jump:
        raise InputError(
            "a python-control system has no dead time and no jumps. Make the model without them, "
            "and put control.pade in front of its inputs for a delay"
        )
    if inputs is None and not model.output_names:
        inputs = min(model.input_counts(), default=0)
    count = len(model.input_names) if inputs is None else as_count(inputs, "inputs", 0, 100_000)
    equations, values = model.equations(count), model.values_by_name()
    model.check_functions(count)
    if dt is not None and model.scheme is not None:
        raise InputError(
            "dt is for a model in discrete time; sample the system with python-control"
        )
    omega = model.flat_params().value[sum(np.size(value) for value in values.values()) :]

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

    named = len(model.input_names) == count
    return control.nlsys(
        callback(equations.step),
        callback(equations.output),
        states=labels(model.states),
        inputs=labels(model.input_names) if named and count else count,
        outputs=labels(model.output_labels(equations.output.n_outputs)),
        params=_OwnParams(values),
        dt=0 if model.scheme is not None else True if dt is None else as_positive(dt, "dt"),
    )
