"""The user's function f(p) for an initial state, or for a part of one."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from greyfit._base.arrays import Array, as_floats
from greyfit._base.errors import InputError
from greyfit._base.signatures import required_arguments
from greyfit._model.equations import Parameters, Shapes, Sizes, StoredFunction, shapes_of
from greyfit._model.functions import Watched
from greyfit._model.param import Param, joined
from greyfit._trace import Function
from greyfit._trace.agreement import MakeArguments, with_nearby

# Each part's name, if a dict gave it one, and its value.
Pieces = list[tuple[str | None, Array]]


@dataclass(frozen=True)
class _OfParameters(Sizes):
    """The inputs [p, t] of a function that takes only p."""

    def maker(self, function: Any, role: str) -> MakeArguments:
        return lambda point, is_native: (Parameters(self.shapes, point[:-1], is_native),)


def _values(function: Callable[..., Any], p: Any) -> Any:
    found = function(p)
    return [*found.values()] if isinstance(found, Mapping) else found


class StateFunction:
    def __init__(self, function: Callable[..., Any] | None) -> None:
        """Without a `function`, it has only the graphs that it is given."""
        arguments = None if function is None else required_arguments(function)
        if arguments is not None and len(arguments) != 1:
            names = ", ".join(argument.name for argument in arguments)
            raise InputError(f"a function for x0 must take the parameters, (p), not ({names})")
        self.function = function
        self.pieces: Pieces = []
        # From [p, t], by the parameters' shapes.
        self.graphs: dict[Shapes, Function] = {}
        self._watched = None if function is None else Watched(partial(_values, function))

    def __reduce__(self) -> tuple[Any, ...]:
        """Once it has graphs, those travel in place of the function."""
        if not self.graphs:
            return StateFunction, (self.function,)
        return StateFunction, (None,), {"pieces": self.pieces, "graphs": self.graphs}

    def __deepcopy__(self, memo: object) -> StateFunction:
        return self

    def on_numbers(self, shapes: Shapes, flat: Array) -> Pieces:
        function, p = self.function, Parameters(shapes, flat)
        try:
            with np.errstate(all="ignore"):
                found = StoredFunction({})(None, None, p) if function is None else function(p)
        except InputError:
            raise
        except Exception as error:
            raise InputError(f"x0 raised {type(error).__name__}: {error}") from error
        if found is None:
            raise InputError("x0 returned None; is its return statement missing?")
        what = "what x0 returns"
        if isinstance(found, Mapping) and found:
            return [(str(name), as_floats(value, what)) for name, value in found.items()]
        if isinstance(found, list | tuple):
            found = np.concatenate([[], *(as_floats(value, what).ravel() for value in found)])
        return [(None, as_floats(found, what))]

    def probe(self, params: Mapping[str, Param]) -> Pieces:
        """At the parameters' starting values, with zero for what is not finite."""
        if self.function is not None:
            found = self.on_numbers(shapes_of(params), joined(params.values()).value)
            self.pieces = [(name, np.where(np.isfinite(part), part, 0.0)) for name, part in found]
        return self.pieces

    def graph(self, params: Mapping[str, Param], twin: StateFunction | None = None) -> Function:
        """A `twin` has the same function and has just been traced, which saves doing it again."""
        shapes = shapes_of(params)
        if twin is not None:
            self.graphs[shapes] = twin.graphs[shapes]
        elif (watched := self._watched) is not None:
            sizes, start = _OfParameters(0, 0, shapes), np.append(joined(params.values()).value, 0)
            if shapes not in self.graphs:
                watched.forget()
                self.graphs[shapes] = watched.trace(sizes, "x0", start)
            watched.graphs[0] = self.graphs[shapes]
            watched.check(sizes, "x0", start, lambda: with_nearby(start[None]), is_final=True)
        if shapes not in self.graphs:
            raise InputError("this stored x0 belongs to a model with other parameters")
        return self.graphs[shapes]
