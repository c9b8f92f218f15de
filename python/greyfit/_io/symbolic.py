"""A model from SymPy expressions, by way of the NumPy code that SymPy writes for them."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

from greyfit._base.arrays import unknown_name
from greyfit._base.errors import InputError
from greyfit._base.extras import require
from greyfit._model.equations import ModelFunction
from greyfit._model.initial_state import SteadyGuess


def _name(symbol: Any) -> str:
    """Of a string, a symbol, or a function of time such as x(t)."""
    return str(getattr(symbol, "name", symbol))


def _arguments(symbol: Any) -> tuple[Any, ...]:
    return tuple(getattr(symbol, "args", ()))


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
    jump: ModelFunction | None


def delay_by_name(delay: Any) -> Any:
    if isinstance(delay, list | tuple):
        return list(map(delay_by_name, delay))
    return _name(delay) if getattr(delay, "is_Symbol", False) else delay


def _check_arguments(expression: Any, applied: set[Any], time: Any, inputs: list[str]) -> None:
    """x(t) stands for the present value of x, and no other argument can be honoured."""
    for function in sorted(applied, key=str):
        arguments = function.args
        is_plain = len(arguments) == 1 and arguments[0].is_Symbol
        if is_plain and (time is None or _name(arguments[0]) == _name(time)):
            continue
        advice = "A state has only its present value: there are no delay differential equations"
        if _name(function) in inputs:
            advice = f"For dead time, write the input as {_name(function)}(t) and give delay="
        raise InputError(f"{expression} has {function}, whose argument is not the time. {advice}")


def from_sympy(
    equations: Any,
    params: Any,
    x0: Any,
    inputs: Any,
    output: Any,
    time: Any,
    jump: Any,
    discrete: bool,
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

    clocks = {
        _name(symbol)
        for state in equations
        for symbol in getattr(state, "free_symbols", ())
        if _arguments(state)
    }
    clock = time if time is not None or len(clocks) != 1 else clocks.pop()
    for state in filter(_arguments, equations):
        # A map may name its next state, x(k + 1).
        is_next = (
            discrete and len(state.args) == 1 and getattr(state.args[0] - 1, "is_Symbol", False)
        )
        if not is_next:
            _check_arguments("a key of equations", {state}, clock, channels)
    for symbol in inputs if isinstance(inputs, list | tuple) else [inputs]:
        if _arguments(symbol):
            _check_arguments("inputs", {symbol}, clock, channels)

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
            if expression.has(sympy.Integral):
                raise InputError(f"{expression} has an integral; make that a state of its own")
            if expression.has(sympy.DiracDelta):
                raise InputError(f"{expression} has an impulse; give that as an input to jump=")
            if expression.has(sympy.Subs, sympy.Limit):
                raise InputError(
                    f"{expression} has a substitution or a limit; evaluate it with .doit()"
                )
            applied = expression.atoms(sympy.core.function.AppliedUndef)
            _check_arguments(expression, {f for f in applied if _name(f) in names}, clock, channels)
            for other in (
                f for f in applied if set(map(_name, f.args)) & {*states, *channels, *values}
            ):
                raise InputError(f"{expression} has {other}, but no function of that name is known")
            expression = expression.xreplace({f: sympy.Symbol(_name(f)) for f in applied})
            for unknown in {_name(symbol) for symbol in expression.free_symbols} - set(names):
                raise InputError(f"in {expression}, {unknown_name(unknown, 'symbol', names)}")
            replaced.append(
                expression.xreplace({s: stand_ins[_name(s)] for s in expression.free_symbols})
            )
        try:
            code = sympy.lambdify(list(stand_ins.values()), replaced, ["scipy", "numpy"], cse=True)
        except NotImplementedError as error:
            raise InputError(f"SymPy cannot write {list(expressions)} in NumPy: {error}") from None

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

    def in_order(by_state: Mapping[Any, Any], role: str) -> list[Any]:
        named = by_name(by_state)
        if set(named) != set(states):
            raise InputError(f"{role} has {list(named)}, but the states are {states}")
        return [named[state] for state in states]

    def initial_value(entry: Any) -> Any:
        if not isinstance(entry, sympy.Expr) or not entry.free_symbols:
            return entry
        for other in {_name(symbol) for symbol in entry.free_symbols} - set(values):
            raise InputError(f"x0 may depend only on the parameters, but {entry} has {other}")
        function, x, u = function_of([entry]), [0.0] * len(states), [0.0] * len(channels)
        return lambda p: function(x, u, p, 0.0)[0]

    if isinstance(x0, SteadyGuess):
        x0 = x0.in_order(states)
    elif isinstance(x0, sympy.Expr):
        x0 = initial_value(x0)
    elif isinstance(x0, Mapping | list | tuple):
        x0 = list(map(initial_value, in_order(x0, "x0") if isinstance(x0, Mapping) else x0))
    elif callable(whole := x0):

        def x0(p: Any) -> Any:
            found = whole(p)
            return in_order(found, "x0") if isinstance(found, Mapping) else found

    if isinstance(jump, Mapping):
        unchanged = {state: sympy.Symbol(state) for state in states}
        jump = function_of(in_order(unchanged | by_name(jump), "jump"))
    if output is not None:
        output = function_of(output if sympy.utilities.iterables.iterable(output) else [output])
    return NumericModel(function_of(equations.values()), output, values, x0, tuple(states), jump)
