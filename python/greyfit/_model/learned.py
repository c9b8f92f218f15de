"""A black-box term once it has met data: its graph, and the meaning of its weights."""

from __future__ import annotations

from dataclasses import dataclass

from greyfit._base.arrays import Array
from greyfit._model.equations import Equations, Sizes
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
        return physics.widened(sizes, self.function)

    def entry_names(self, states: tuple[str, ...]) -> list[str]:
        if not self.terms:
            return [f"{OMEGA}[{i}]" for i in range(len(self.sizes))]
        return [f"{OMEGA}[{states[i]}: {term}]" for i in self.equations for term in self.terms]

    def coefficients(self, states: tuple[str, ...], params: Array) -> dict[str, dict[str, float]]:
        """For each state, the non-zero coefficients of a dictionary by the names of their terms.
        `params` is every entry of the parameters."""
        if not self.terms:
            return {}
        rows = params[-len(self.sizes) :].reshape(len(self.equations), -1).tolist()
        return {
            states[state]: {n: c for n, c in zip(self.terms, row, strict=True) if c != 0}
            for state, row in zip(self.equations, rows, strict=True)
        }
