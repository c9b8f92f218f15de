"""The two kinds of functions that a model may have: those that are traced, and callbacks."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import TypeAlias

from numpy.typing import ArrayLike

from greyfit._base.errors import InputError
from greyfit._model.equations import (
    Equations,
    ModelFunction,
    Sizes,
    StoredFunction,
    check_step_length,
    summed,
)

# From (x, u, p) or (x, u, p, t) to the pair (∂step/∂x, ∂step/∂p).
JacobianFunction: TypeAlias = Callable[..., Sequence[ArrayLike]]


@dataclass(frozen=True, eq=False)
class TracedFunctions:
    """Each is traced once for each number of inputs that the model meets."""

    # The step in discrete time, or the right-hand side.
    step: ModelFunction
    output: ModelFunction
    # A function of the user's that is added to the step.
    residual: ModelFunction | None = None
    # By the number of inputs. Models that differ only in their values share it.
    traced: dict[int, Equations] = field(default_factory=dict)

    def equations(self, sizes: Sizes, role: str) -> Equations:
        """`role` names the step in messages."""
        if sizes.n_inputs not in self.traced:
            step, output = sizes.trace(self.step, role), sizes.trace(self.output, "output")
            term = None if self.residual is None else sizes.trace(self.residual, "residual")
            check_step_length(len(step.outputs), sizes.n_states, role)
            if term is not None:
                check_step_length(len(term.outputs), sizes.n_states, "residual")
                step = summed(step, term, sizes)
            self.traced[sizes.n_inputs] = Equations(sizes, step, output)
        return self.traced[sizes.n_inputs]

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

    def equations(self, sizes: Sizes, role: str) -> Equations:
        raise InputError("this needs a traced model, and not one from callbacks")
