"""The user's functions f(x, u, p[, t]), traced into graphs over the inputs [x, u, p, t]."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeAlias

from numpy.typing import ArrayLike

from greyfit._base.arrays import unknown_name
from greyfit._base.errors import InputError
from greyfit._base.signatures import required_arguments
from greyfit._trace import Function, Graph, as_nodes, call, new_inputs, trace

Shapes = tuple[tuple[str, tuple[int, ...]], ...]

# f(x, u, p) or f(x, u, p, t).
ModelFunction: TypeAlias = Callable[..., ArrayLike]


class _UnknownParameter(InputError, AttributeError):
    """An `InputError` to users, and an `AttributeError` so that `hasattr(p, name)` works."""

    __module__, __qualname__ = "greyfit", "InputError"

    def __reduce__(self) -> tuple[Any, ...]:
        return InputError, self.args


class Parameters:
    """The `p` that a callback gets: `p.name` or `p["name"]`."""

    def __init__(self, shapes: Shapes, flat: Any) -> None:
        start = 0
        for name, shape in shapes:
            stop = start + math.prod(shape)
            vars(self)[name] = flat[start:stop].reshape(shape).copy() if shape else flat[start]
            start = stop

    def __getattr__(self, name: str) -> Any:
        raise _UnknownParameter(unknown_name(name, "parameter", vars(self)))

    def __getitem__(self, name: str) -> Any:
        if not isinstance(name, str):
            raise InputError(
                f"parameters go by name, as p.name; there are: {', '.join(vars(self))}"
            )
        return getattr(self, name)

    def __repr__(self) -> str:
        return f"Parameters({vars(self)})"


@dataclass(frozen=True, eq=False)
class StoredFunction:
    """Stands in for a function that is gone, with its graph for each number of inputs."""

    graphs: dict[int, Function]

    def __call__(self, x: Any, u: Any, p: Any) -> Any:
        raise InputError(
            "this model ran on Python callbacks, which a file cannot hold; make it again with "
            "Model.from_callbacks and the loaded params"
        )


def takes_time(function: Any, role: str) -> bool:
    if not callable(function):
        raise InputError(f"{role} must be a function f(x, u, p), got {function!r}")
    arguments = required_arguments(function)
    if arguments is None:
        return False
    names = [argument.name for argument in arguments]
    if len(names) not in (3, 4) or names[0] == "t":
        raise InputError(f"{role} must take (x, u, p) or (x, u, p, t), not ({', '.join(names)})")
    return len(names) == 4


@dataclass(frozen=True)
class Sizes:
    """How the inputs of a traced function divide into x, u, p and t."""

    n_states: int
    n_inputs: int
    shapes: Shapes

    @property
    def n_params(self) -> int:
        return sum(math.prod(shape) for _, shape in self.shapes)

    @property
    def time(self) -> int:
        return self.n_states + self.n_inputs + self.n_params

    def trace(self, function: Callable[..., Any], role: str) -> Function:
        if isinstance(function, StoredFunction):
            if self.n_inputs not in function.graphs:
                known = " or ".join(map(str, function.graphs))
                raise InputError(
                    f"the data has {self.n_inputs} inputs, but this stored model takes {known}"
                )
            return function.graphs[self.n_inputs]
        graph = Graph()
        x, u, p, t = (
            new_inputs(graph, n) for n in (self.n_states, self.n_inputs, self.n_params, 1)
        )
        time = (t[0],) if takes_time(function, role) else ()
        try:
            outputs = trace(
                graph,
                function,
                lambda: (x.copy(), u.copy(), Parameters(self.shapes, p), *time),
                role,
            )
        except InputError as error:
            if isinstance(error.__cause__, IndexError | ValueError):
                sizes = f"x has {self.n_states} states and the data has {self.n_inputs} inputs in u"
                error.args = (f"{error}\nHere {sizes}.",)
            raise
        return graph.finish(outputs)


def summed(function: Function, term: Function | None, sizes: Sizes) -> Function:
    """`function` plus `term`, over the inputs of `sizes`. The last parameters may be new to
    `function`."""
    graph = Graph(keep_origins=True)
    inputs = list(new_inputs(graph, sizes.time + 1))
    values = call(graph, function, [*inputs[: function.n_inputs - 1], inputs[-1]])
    if term is not None:
        values = [a + b for a, b in zip(values, call(graph, term, inputs), strict=True)]
    return graph.finish(as_nodes(graph, values))


@dataclass(frozen=True)
class Equations:
    """A model's step (or right-hand side) and output, for a given number of inputs."""

    sizes: Sizes
    step: Function
    output: Function


def whole_state(x: Any, u: Any, p: Any) -> Any:
    return x


def check_step_length(length: int, n_states: int, role: str) -> None:
    if length != n_states:
        raise InputError(
            f"{role} returned {length} values, but x0 has {n_states} states; "
            "it must return one value per state"
        )
