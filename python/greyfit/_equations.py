"""The user's functions f(x, u, p[, t]), traced into graphs over the inputs [x, u, p, t]."""

from __future__ import annotations

import inspect
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from greyfit._arrays import unknown_name
from greyfit._errors import InputError
from greyfit._trace import Function, Graph, Symbol, as_nodes, new_inputs, trace

Shapes = tuple[tuple[str, tuple[int, ...]], ...]

PROBED_INPUTS = 8


class _UnknownParameter(InputError, AttributeError):
    pass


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
class Recorded:
    """Stands in for a function that is gone, with its graph for each number of inputs."""

    functions: dict[int, Function]

    def __call__(self, x: Any, u: Any, p: Any) -> Any:
        raise InputError(
            "this model ran on Python callbacks, which a file cannot hold; make it again with "
            "Model.from_callbacks and the loaded params"
        )


def required_arguments(function: Callable[..., Any]) -> list[inspect.Parameter] | None:
    """The positional arguments that a caller must give, or None if that cannot be told.
    One with a default counts only if it is named for time."""
    try:
        declared = inspect.signature(function).parameters.values()
    except (TypeError, ValueError):
        return None
    if any(argument.kind == argument.VAR_POSITIONAL for argument in declared):
        return None
    return [
        argument
        for argument in declared
        if argument.kind in (argument.POSITIONAL_ONLY, argument.POSITIONAL_OR_KEYWORD)
        and (argument.default is argument.empty or argument.name in ("u", "p", "t", "time"))
    ]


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
        if isinstance(function, Recorded):
            if self.n_inputs not in function.functions:
                known = " or ".join(map(str, function.functions))
                raise InputError(
                    f"the data has {self.n_inputs} inputs, but this stored model takes {known}"
                )
            return function.functions[self.n_inputs]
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


def call(graph: Graph, function: Function, arguments: Sequence[Any]) -> list[Any]:
    """`function` on symbols or numbers."""
    nodes = [a.node if isinstance(a, Symbol) else graph.constant(a) for a in arguments]
    return [Symbol(graph, node) for node in graph.inline(function, nodes)]


def summed(function: Function, term: Function | None, sizes: Sizes) -> Function:
    """`function` plus `term`, over the inputs of `sizes`. The last parameters may be new to
    `function`."""
    graph = Graph(keep_origins=True)
    inputs = list(new_inputs(graph, sizes.time + 1))
    values = call(graph, function, [*inputs[: function.n_inputs - 1], inputs[-1]])
    if term is not None:
        values = [a + b for a, b in zip(values, call(graph, term, inputs), strict=True)]
    return graph.finish(as_nodes(graph, values))


def used_inputs(function: Function) -> set[int]:
    return {node[1] for node in function.nodes if node[0] == "input"}


def plain(function: Function) -> tuple[int, tuple[Any, ...], tuple[int, ...]]:
    """The form in which the core takes a function."""
    return function.n_inputs, function.nodes, function.outputs


@dataclass(frozen=True)
class Equations:
    """A model's step (or right-hand side) and output, for a given number of inputs."""

    sizes: Sizes
    step: Function
    output: Function

    def measured_states(self) -> dict[int, int]:
        """For each state that is an output as it stands, the number of that output."""
        nodes = [self.output.nodes[index] for index in self.output.outputs]
        return {
            node[1]: output
            for output, node in enumerate(nodes)
            if node[0] == "input" and node[1] < self.sizes.n_states
        }

    def sensed_states(self) -> dict[int, int]:
        """Likewise for each state that is an output up to a gain and an offset."""
        # For each node the one state in which it is affine; None if it has none, and else -1.
        states: list[int | None] = []
        for op, *arguments in self.output.nodes:
            if op in ("input", "const"):
                is_state = op == "input" and arguments[0] < self.sizes.n_states
                states.append(arguments[0] if is_state else None)
                continue
            used = [states[index] for index in arguments]
            affine = (
                op in ("add", "sub", "neg")
                or (op in ("mul", "fma") and None in used[:2])
                or (op == "div" and used[1] is None)
            )
            found = set(used) - {None}
            states.append(None if not found else found.pop() if affine and len(found) == 1 else -1)
        sensed = {
            state: output
            for output, index in enumerate(self.output.outputs)
            if (state := states[index]) is not None and state >= 0
        }
        return sensed | self.measured_states()


def whole_state(x: Any, u: Any, p: Any) -> Any:
    return x


def check_step_length(length: int, states: tuple[str, ...], role: str) -> None:
    if length != len(states):
        raise InputError(
            f"{role} returned {length} values, but x0 has {len(states)} states; "
            "it must return one value per state"
        )


class Source:
    """A model's functions, and their graphs for each number of inputs met so far."""

    def __init__(
        self, functions: Mapping[str, Callable[..., Any]], states: tuple[str, ...]
    ) -> None:
        """`functions` maps roles to the step, the output and perhaps a residual, in that order."""
        for role, function in functions.items():
            takes_time(function, role)
        self.functions = dict(functions)
        self.states = states
        self.traced: dict[int, Equations] = {}

    def equations(self, sizes: Sizes) -> Equations:
        if sizes.n_inputs not in self.traced:
            step, output, *terms = (sizes.trace(f, role) for role, f in self.functions.items())
            check_step_length(len(step.outputs), self.states, next(iter(self.functions)))
            for term in terms:
                check_step_length(len(term.outputs), self.states, "residual")
                step = summed(step, term, sizes)
            self.traced[sizes.n_inputs] = Equations(sizes, step, output)
        return self.traced[sizes.n_inputs]

    def recorded(self, sizes: Callable[[int], Sizes]) -> Source:
        """The graphs alone. A model that has not met data is tried with each small number of
        inputs."""
        role, step = next(iter(self.functions.items()))
        if isinstance(step, Recorded):
            return self
        failures = []
        for count in () if self.traced else range(PROBED_INPUTS + 1):
            try:
                self.equations(sizes(count))
            except InputError as error:
                failures.append(error)
        if not self.traced:
            raise InputError(
                f"the model cannot be traced with 0 to {PROBED_INPUTS} inputs. If it has more, use "
                f"it on data before pickling it. With {PROBED_INPUTS}: {failures[-1]}"
            )
        steps, outputs = (
            {n: getattr(e, part) for n, e in self.traced.items()} for part in ("step", "output")
        )
        return Source({role: Recorded(steps), "output": Recorded(outputs)}, self.states)
