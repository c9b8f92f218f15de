"""The two kinds of functions that a model may have: those that are traced, and callbacks."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache
from typing import TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from greyfit._base.arrays import Array
from greyfit._base.errors import InputError, warn
from greyfit._model.equations import (
    Equations,
    ModelFunction,
    Sizes,
    StoredFunction,
    check_step_length,
    summed,
    whole_state,
)
from greyfit._trace import Function
from greyfit._trace.agreement import with_nearby
from greyfit._trace.source import quote
from greyfit._trace.surroundings import Surroundings

# From (x, u, p) or (x, u, p, t) to the pair (∂step/∂x, ∂step/∂p).
JacobianFunction: TypeAlias = Callable[..., Sequence[ArrayLike]]
_Points: TypeAlias = Callable[[], Array]


class _Watched:
    """One of the user's functions, with its graphs by the number of inputs."""

    def __init__(self, function: ModelFunction) -> None:
        self.function = function
        self.graphs: dict[int, Function] = {}
        is_users = function is not whole_state and not isinstance(function, StoredFunction)
        self._surroundings = Surroundings(function) if is_users else None
        self._checked: set[int] = set()

    def trace(self, sizes: Sizes, role: str, start: Array) -> Function:
        self._notice_changes(sizes, role, start)
        return self.graphs.setdefault(sizes.n_inputs, sizes.trace(self.function, role))

    def _notice_changes(self, sizes: Sizes, role: str, start: Array) -> None:
        if self._surroundings is None:
            return
        changed = self._surroundings.changed(
            lambda: self.function(*sizes.maker(self.function, role)(start, True))
        )
        if changed is None:
            return
        outcome = "The model takes the value that it has now"
        if (graph := self.graphs.get(sizes.n_inputs)) is not None:
            try:
                if sizes.trace(self.function, role) == graph:
                    return
            except InputError:
                pass
            outcome = "The model keeps the value that it had when it first met data"
        # The graphs no longer stand for the function.
        self._checked.update(self.graphs)
        warn(
            f"{changed.text} has changed since the model was made. {outcome}. Make a new model for "
            f"each value, or make it a parameter{quote(changed.place())}"
        )

    def check(self, sizes: Sizes, role: str, start: Array, rows: _Points, is_final: bool) -> None:
        self._notice_changes(sizes, role, start)
        if self._surroundings is not None and sizes.n_inputs not in self._checked:
            sizes.check(self.function, self.graphs[sizes.n_inputs], rows(), role)
            if is_final:
                self._checked.add(sizes.n_inputs)


class TracedFunctions:
    """Each is traced once for each number of inputs that the model meets."""

    def __init__(
        self, step: ModelFunction, output: ModelFunction, residual: ModelFunction | None = None
    ) -> None:
        """`step` is the right-hand side in continuous time. `residual` is added to it."""
        self.step, self.output, self.residual = step, output, residual
        # By the number of inputs. Models that differ only in their values share it.
        self.traced: dict[int, Equations] = {}
        self._watched = [_Watched(each) for each in (step, output, residual) if each is not None]

    def _with_roles(self, role: str) -> list[tuple[_Watched, str]]:
        return list(zip(self._watched, (role, "output", "residual"), strict=False))

    def equations(self, sizes: Sizes, role: str, start: Callable[[], Array]) -> Equations:
        """`role` names the step in messages. `start` gives some point [x, u, p, t]."""
        if sizes.n_inputs not in self.traced:
            point = start()
            step, output, *terms = (
                f.trace(sizes, name, point) for f, name in self._with_roles(role)
            )
            check_step_length(step.n_outputs, sizes.n_states, role)
            for term in terms:
                check_step_length(term.n_outputs, sizes.n_states, "residual")
                step = summed(step, term, sizes)
            self.traced[sizes.n_inputs] = Equations(sizes, step, output)
        return self.traced[sizes.n_inputs]

    def check(self, n_inputs: int, role: str, start: Array, points: _Points | None) -> None:
        """Warn if the functions' surroundings have changed. The first time, also hold the graphs
        against the functions at the `points`, or without those at the `start`. Both may have
        parameters that came later."""
        if (equations := self.traced.get(n_inputs)) is not None:
            later = np.arange(equations.sizes.time, len(start) - 1)

            def own(rows: Array) -> Array:
                return np.delete(rows, later, axis=-1) if len(later) else rows

            rows = cache(lambda: with_nearby(own(start[None] if points is None else points())))
            for watched, name in self._with_roles(role):
                watched.check(equations.sizes, name, own(start), rows, points is not None)

    def stored(self) -> TracedFunctions:
        """With the graphs traced so far in place of the functions."""
        if isinstance(self.step, StoredFunction):
            return self
        return TracedFunctions(
            StoredFunction({count: each.step for count, each in self.traced.items()}),
            StoredFunction({count: each.output for count, each in self.traced.items()}),
        )


@dataclass(frozen=True, eq=False)
class CallbackFunctions:
    """Python calls them at every row."""

    step: ModelFunction
    output: ModelFunction
    jacobians: JacobianFunction | None
    check_jacobians: bool

    def equations(self, sizes: Sizes, role: str, start: Callable[[], Array]) -> Equations:
        raise InputError("this needs a traced model, and not one from callbacks")
