"""A black-box term once it has met data: its graph, and the meaning of its weights."""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from greyfit._base.arrays import Array
from greyfit._model.equations import Equations, Sizes
from greyfit._trace import Function

# The name under which a model keeps ω among its parameters. It comes last.
OMEGA = "δ"


def drawn_weights(layers: Sequence[int], rng: np.random.Generator) -> Array:
    """Of a network with those widths: each layer's matrix and then its biases. The last is zero."""
    *hidden, (last_in, last_out) = itertools.pairwise(layers)
    parts = []
    for n_in, n_out in hidden:
        parts += [rng.normal(0, 1 / math.sqrt(n_in), n_out * n_in), rng.normal(0, 0.5, n_out)]
    return np.concatenate([*parts, np.zeros(last_out * (last_in + 1))])


@dataclass(frozen=True)
class Learned:
    # From [x, u, p, t], with ω at the end of p, to a term for each state. In a model without
    # physics, a term for each output follows.
    function: Function
    n_inputs: int
    # Which of those are not zero.
    equations: tuple[int, ...]
    # The names of a dictionary's terms; ω is then equations × terms. Empty for a network.
    terms: tuple[str, ...]
    description: str
    # For each entry of ω, the size at which it matters as much as the physics does.
    sizes: tuple[float, ...]
    # The entries of ω that multiply each term, or each unit of the last hidden layer.
    groups: tuple[tuple[int, ...], ...]
    # A network's widths, from its inputs to its outputs. A file of format 1 does not have them.
    layers: tuple[int, ...] = ()

    def added_to(self, physics: Equations) -> Equations:
        old = physics.sizes
        sizes = Sizes(old.n_states, old.n_inputs, (*old.shapes, (OMEGA, (len(self.sizes),))))
        return physics.widened(sizes, self.function)

    def entry_names(self, names: Sequence[str]) -> list[str]:
        if not self.terms:
            return [f"{OMEGA}[{i}]" for i in range(len(self.sizes))]
        return [f"{OMEGA}[{names[i]}: {term}]" for i in self.equations for term in self.terms]

    def is_zero(self, params: Array) -> bool:
        """Whether a network's last layer is. `params` is every entry of the parameters."""
        return bool(self.layers) and not params[-self.layers[-1] * (self.layers[-2] + 1) :].any()

    def coefficients(self, names: Sequence[str], params: Array) -> dict[str, dict[str, float]]:
        """For each equation, the non-zero coefficients of a dictionary by the names of their
        terms. `params` is every entry of the parameters."""
        if not self.terms:
            return {}
        rows = params[-len(self.sizes) :].reshape(len(self.equations), -1).tolist()
        return {
            names[equation]: {n: c for n, c in zip(self.terms, row, strict=True) if c != 0}
            for equation, row in zip(self.equations, rows, strict=True)
        }
