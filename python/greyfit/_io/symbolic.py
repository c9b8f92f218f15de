"""A model from SymPy expressions, by way of the NumPy code that SymPy writes for them."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

from greyfit._base.arrays import unknown_name
from greyfit._base.errors import InputError
from greyfit._base.extras import require
from greyfit._model.equations import ModelFunction


def _name(symbol: Any) -> str:
    """Of a string, a symbol, or a function of time such as x(t)."""
    return str(getattr(symbol, "name", symbol))


def by_name(values: Mapping[Any, Any]) -> dict[str, Any]:
    return {_name(symbol): value for symbol, value in values.items()}


@dataclass(frozen=True, eq=False)
class NumericModel:
    """The arguments of a `Model`, and the names of its states."""

    step: ModelFunction
    output: ModelFunction | None
    params: dict[str, Any]
    x0: Any
    states: tuple[str, ...]


def from_sympy(
    equations: Any,
    params: Any,
    x0: Any,
    inputs: Any,
    output: Any,
    time: Any,
) -> NumericModel:
    sympy = require("sympy", "Model.from_sympy")
    if not isinstance(equations, Mapping) or not isinstance(params, Mapping):
        raise InputError("equations and params must be dicts, from states and from parameters")
    states, values = [_name(state) for state in equations], by_name(params)
    channels = [
        _name(symbol) for symbol in (inputs if isinstance(inputs, list | tuple) else [inputs])
    ]
    names = [*states, *channels, *values, *([] if time is None else [_name(time)])]
    if len(set(names)) < len(names):
        raise InputError(f"each state, input and parameter needs a name of its own, got {names}")
    stand_ins = {name: sympy.Dummy(real=True) for name in names}

    def function_of(expressions: Any) -> Callable[..., Any]:
        replaced = []
        for expression in expressions:
            if isinstance(expression, str):
                raise InputError(
                    f"expressions must be SymPy objects, got the string {expression!r}"
                )
            expression = sympy.sympify(expression, strict=True)
            if expression.has(sympy.Derivative):
                raise InputError(f"{expression} has a derivative; make that a state of its own")
            applied = expression.atoms(sympy.core.function.AppliedUndef)
            expression = expression.xreplace({f: sympy.Symbol(_name(f)) for f in applied})
            for unknown in {_name(symbol) for symbol in expression.free_symbols} - set(names):
                raise InputError(f"in {expression}, {unknown_name(unknown, 'symbol', names)}")
            replaced.append(
                expression.xreplace({s: stand_ins[_name(s)] for s in expression.free_symbols})
            )
        code = sympy.lambdify(list(stand_ins.values()), replaced, ["scipy", "numpy"], cse=True)

        def function(x: Any, u: Any, p: Any, t: Any) -> Any:
            if len(u) != len(channels) and channels:
                raise InputError(f"the data has {len(u)} inputs, but the equations have {channels}")
            return code(
                *x,
                *u[: len(channels)],
                *(p[name] for name in values),
                *([] if time is None else [t]),
            )

        return function

    if isinstance(x0, Mapping):
        x0 = by_name(x0)
        if set(x0) != set(states):
            raise InputError(f"x0 has {list(x0)}, but the states are {states}")
        x0 = [x0[state] for state in states]
    if output is not None:
        output = function_of(output if sympy.utilities.iterables.iterable(output) else [output])
    return NumericModel(function_of(equations.values()), output, values, x0, tuple(states))
