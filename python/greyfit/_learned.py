"""A black-box term once it has met data: its graph, its weights and how to print it."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from greyfit._arrays import Array, as_floats
from greyfit._equations import Equations, Sizes, summed
from greyfit._errors import InputError
from greyfit._evaluate import evaluate
from greyfit._trace import Function

# The name under which a model keeps ω among its parameters. It comes last.
OMEGA = "δ"


@dataclass(frozen=True)
class Learned:
    # From [x, u, p, t], with ω at the end of p, to a term for each state.
    function: Function
    n_inputs: int
    # The states whose equations get a term.
    equations: tuple[int, ...]
    # The names of a dictionary's terms; ω is then equations × terms. Empty for a network.
    terms: tuple[str, ...]
    description: str
    # For each entry of ω, the size at which it matters as much as the physics does.
    sizes: tuple[float, ...]
    # The entries of ω that multiply each term, or each unit of the last hidden layer.
    groups: tuple[tuple[int, ...], ...]

    def added_to(self, physics: Equations) -> Equations:
        old = physics.sizes
        sizes = Sizes(old.n_states, old.n_inputs, (*old.shapes, (OMEGA, (len(self.sizes),))))

        step = summed(physics.step, self.function, sizes)
        return Equations(sizes, step, summed(physics.output, None, sizes))

    def entry_names(self, states: tuple[str, ...]) -> list[str]:
        if not self.terms:
            return [f"{OMEGA}[{i}]" for i in range(len(self.sizes))]
        return [f"{OMEGA}[{states[i]}: {term}]" for i in self.equations for term in self.terms]


class LearnedTerm:
    """The fitted black-box term. Print it for its equations, or call it on states and inputs."""

    def __init__(
        self, learned: Learned, states: tuple[str, ...], params: Array, continuous: bool
    ) -> None:
        self._learned, self._states, self._params = learned, states, params
        self._continuous = continuous

    @property
    def terms(self) -> dict[str, dict[str, float]]:
        """For each state, the non-zero coefficients of a dictionary by the names of their terms."""
        learned = self._learned
        if not learned.terms:
            return {}
        rows = self._params[-len(learned.sizes) :].reshape(len(learned.equations), -1).tolist()
        return {
            self._states[state]: {n: c for n, c in zip(learned.terms, row, strict=True) if c != 0}
            for state, row in zip(learned.equations, rows, strict=True)
        }

    def __call__(self, x: ArrayLike, u: ArrayLike = (), t: ArrayLike = 0.0) -> Array:
        """δ at one state and input, or at rows of them."""
        states, inputs, times = as_floats(x, "x"), as_floats(u, "u"), as_floats(t, "t")
        lead, n_inputs = states.shape[:-1], self._learned.n_inputs
        rows = math.prod(lead)
        if (
            states.shape[-1:] != (len(self._states),)
            or inputs.size != rows * n_inputs
            or times.size not in (1, rows)
        ):
            raise InputError(
                f"δ takes {len(self._states)} states and {n_inputs} inputs per row, but x has "
                f"shape {states.shape} and u has {inputs.shape}"
            )
        parts: list[Any] = [states.reshape(rows, -1), inputs.reshape(rows, n_inputs)]
        parts += [np.tile(self._params, (rows, 1)), np.resize(times, rows)]
        return evaluate(self._learned.function, np.column_stack(parts)).reshape(states.shape)

    def __repr__(self) -> str:
        lines = []
        for state in self._learned.equations:
            name = self._states[state]
            terms = self.terms.get(name)
            text = self._learned.description if terms is None else _sum_of(terms)
            lines.append(f"{f'd({name})/dt' if self._continuous else f'next {name}'} += {text}")
        return "\n".join(lines)


def _sum_of(terms: dict[str, float]) -> str:
    parts = [f"{value:.5g}" + ("" if name == "1" else f"*{name}") for name, value in terms.items()]
    return " + ".join(parts).replace(" + -", " - ") or "0"
