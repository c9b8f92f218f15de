"""The user's functions f(x, u, p[, t]), traced into graphs over the inputs [x, u, p, t]."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import partial
from typing import Any, TypeAlias

from numpy.typing import ArrayLike

from greyfit._base.arrays import Array, unknown_name
from greyfit._base.errors import InputError, TraceError, warn
from greyfit._base.signatures import required_arguments
from greyfit._model.param import Param
from greyfit._trace import Function, Graph, as_nodes, as_vector, call, new_inputs, trace
from greyfit._trace.agreement import MakeArguments, check_agreement
from greyfit._trace.source import definition_of, quote

Shapes = tuple[tuple[str, tuple[int, ...]], ...]

# A function is faster written out than in loops, unless its arrays come to so many elements, or its
# products to so many terms.
LEAST_ELEMENTS, LEAST_TERMS = 200, 3200
_STEP_NAMES = ("dt", "deltat", "h", "ts", "step", "timestep", "stepsize")

# f(x, u, p) or f(x, u, p, t).
ModelFunction: TypeAlias = Callable[..., ArrayLike]


def shapes_of(params: Mapping[str, Param]) -> Shapes:
    return tuple((name, param.value.shape) for name, param in params.items())


class _UnknownParameter(InputError, AttributeError):
    """An `InputError` to users, and an `AttributeError` so that `hasattr(p, name)` works."""

    __module__, __qualname__ = "greyfit", "InputError"

    def __reduce__(self) -> tuple[Any, ...]:
        return InputError, self.args


class Parameters:
    """The `p` that a callback gets: `p.name` or `p["name"]`."""

    def __init__(self, shapes: Shapes, flat: Any, is_native: bool = False) -> None:
        """With `is_native`, single numbers are Python's own."""
        start = 0
        for name, shape in shapes:
            stop = start + math.prod(shape)
            if shape:
                vars(self)[name] = flat[start:stop].reshape(shape).copy()
            else:
                vars(self)[name] = flat[start].item() if is_native else flat[start]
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


def warn_of_signature(function: Any, role: str) -> None:
    names = [argument.name for argument in required_arguments(function) or ()]
    if names[1:2] in (["t"], ["time"]):
        warn(
            f"{role} takes ({', '.join(names)}), in the order of odeint. Here the second argument "
            "is the input u, and the time comes last: write (x, u, p, t)"
        )
    elif len(names) == 4 and names[3].lower().replace("_", "") in _STEP_NAMES:
        warn(
            f"the fourth argument of {role} is named {names[3]}, but it gets the time t and not "
            "the length of a step. Use Model.from_ode, or take the sample time from a constant"
        )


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
        make = self.maker(function, role)
        try:
            traced = self._traced(Graph(), function, make, role)
            if traced.has_loops and not _gains_from_loops(traced):
                return self._traced(Graph(least_whole=math.inf), function, make, role, again=True)
        except InputError as error:
            cause = error.__cause__
            if isinstance(cause, IndexError | ValueError) and not isinstance(cause, TraceError):
                sizes = f"x has {self.n_states} states and the data has {self.n_inputs} inputs in u"
                error.args = (f"{error}\nHere {sizes}.",)
            raise
        return traced

    def _traced(
        self, graph: Graph, function: Any, make: MakeArguments, role: str, again: bool = False
    ) -> Function:
        inputs, given = self.new_inputs(graph), []

        def arguments() -> tuple[Any, ...]:
            given.append(make(inputs, True))
            return given[-1]

        traced = graph.finish(trace(graph, function, arguments, role, is_vetted=again))
        states = inputs[: self.n_states].codes.tobytes()
        if role == "rhs" and not again and any(x.codes.tobytes() != states for x, *_ in given):
            warn(
                "rhs assigns to x, which changes only its own copy and never the state. For a dose "
                "or a reset use jump=; to limit a value, give it a new name"
                f"{quote(definition_of(function))}"
            )
        return traced

    def new_inputs(self, graph: Graph, with_time: bool = True) -> Any:
        """The vector [x, u, p, t]."""
        counts = (self.n_states, self.n_inputs, self.n_params, int(with_time))
        return as_vector(graph, [new_inputs(graph, count) for count in counts])

    def maker(self, function: Any, role: str) -> MakeArguments:
        """Of the function's arguments, from a vector [x, u, p, t] of numbers or traced."""
        return partial(self._arguments, takes_time(function, role))

    def _arguments(self, is_timed: bool, point: Any, is_native: bool) -> tuple[Any, ...]:
        first = self.n_states + self.n_inputs
        x, u = point[: self.n_states].copy(), point[self.n_states : first].copy()
        time = [point[-1].item() if is_native else point[-1]] * is_timed
        return x, u, Parameters(self.shapes, point[first:-1], is_native), *time

    def check(self, function: Any, traced: Function, points: Array, role: str) -> None:
        """Refuse a graph that differs from its function at the rows [x, u, p, t]."""
        if not isinstance(function, StoredFunction):
            check_agreement(function, traced, points, self.maker(function, role), role)


def _gains_from_loops(function: Function) -> bool:
    elements, terms = function.whole_work
    return elements >= LEAST_ELEMENTS or terms >= LEAST_TERMS


def summed(function: Function, term: Function | None, sizes: Sizes, first: int = 0) -> Function:
    """`function` plus the outputs of `term` from the `first` on, if it has such, over the inputs of
    `sizes`. The last parameters may be new to `function`."""
    graph = Graph(keep_origins=True)
    inputs = sizes.new_inputs(graph)
    values = call(graph, function, [inputs[: function.n_inputs - 1], inputs[-1]])
    if term is not None and term.n_outputs > first:
        values = values + call(graph, term, inputs)[first : first + len(values)]
    return graph.finish(as_nodes(graph, values))


@dataclass(frozen=True)
class Equations:
    """A model's step (or right-hand side) and output, for a given number of inputs."""

    sizes: Sizes
    step: Function
    output: Function
    # Left out of the repr for the sake of `Stage`'s.
    jump: Function | None = field(default=None, repr=False)

    def widened(self, sizes: Sizes, term: Function | None = None) -> Equations:
        """Over more parameters, and with a `term` of them all added to the step. If that is longer
        than the state, the rest is added to the output."""
        step, jump = summed(self.step, term, sizes), self.jump and summed(self.jump, None, sizes)
        return Equations(sizes, step, summed(self.output, term, sizes, sizes.n_states), jump)


def whole_state(x: Any, u: Any, p: Any) -> Any:
    return x


def check_step_length(length: int, n_states: int, role: str) -> None:
    if length != n_states:
        raise InputError(
            f"{role} returned {length} values, but x0 has {n_states} states; "
            "it must return one value per state"
        )
