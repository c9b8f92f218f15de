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


class Watched:
    """One of the user's functions, with its graphs by the number of inputs."""

    def __init__(self, function: ModelFunction) -> None:
        self.function = function
        self.graphs: dict[int, Function] = {}
        is_users = function is not whole_state and not isinstance(function, StoredFunction)
        self._surroundings = Surroundings(function) if is_users else None
        self._checked: set[int] = set()

    def forget(self) -> None:
        self.graphs.clear()
        self._checked.clear()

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
        self,
        step: ModelFunction,
        output: ModelFunction,
        residual: ModelFunction | None = None,
        jump: ModelFunction | None = None,
    ) -> None:
        """`step` is the right-hand side in continuous time. `residual` is added to it."""
        self.step, self.output, self.residual, self.jump = step, output, residual, jump
        # By the number of inputs. Models that differ only in their values share it.
        self.traced: dict[int, Equations] = {}
        given = {"step": step, "output": output, "residual": residual, "jump": jump}
        self._watched = {name: Watched(each) for name, each in given.items() if each is not None}

    def add_jump(self, jump: ModelFunction) -> None:
        """Before anything is traced."""
        self.jump, self._watched["jump"] = jump, Watched(jump)

    def _with_roles(self, role: str) -> list[tuple[Watched, str]]:
        return [(each, role if name == "step" else name) for name, each in self._watched.items()]

    def equations(self, sizes: Sizes, role: str, start: Callable[[], Array]) -> Equations:
        """`role` names the step in messages. `start` gives some point [x, u, p, t]."""
        if sizes.n_inputs not in self.traced:
            point = start()
            graphs = {name: f.trace(sizes, name, point) for f, name in self._with_roles(role)}
            for name in (name for name in graphs if name != "output"):
                check_step_length(graphs[name].n_outputs, sizes.n_states, name)
            step = graphs[role]
            if "residual" in graphs:
                step = summed(step, graphs["residual"], sizes)
            self.traced[sizes.n_inputs] = Equations(
                sizes, step, graphs["output"], graphs.get("jump")
            )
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

        def stored(name: str) -> StoredFunction:
            return StoredFunction({n: getattr(each, name) for n, each in self.traced.items()})

        jump = None if self.jump is None else stored("jump")
        return TracedFunctions(stored("step"), stored("output"), jump=jump)


@dataclass(frozen=True, eq=False)
class CallbackFunctions:
    """Python calls them at every row."""

    step: ModelFunction
    output: ModelFunction
    jacobians: JacobianFunction | None
    check_jacobians: bool

    def equations(self, sizes: Sizes, role: str, start: Callable[[], Array]) -> Equations:
        raise InputError("this needs a traced model, and not one from callbacks")
