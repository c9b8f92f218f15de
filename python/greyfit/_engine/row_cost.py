"""What one row costs: its errors under the loss, and the penalties on it."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from greyfit._base.arrays import Array
from greyfit._base.errors import InputError
from greyfit._trace import Function, Graph, call
from greyfit._trace.symbol import select


@dataclass(frozen=True)
class Terms:
    """A traced function whose outputs are added to the cost: their squares, if `squared`."""

    function: Function
    squared: bool

    def is_plain(self) -> bool:
        """Whether it is the squared loss."""
        return self.squared and all(node[0] == "input" for node in self.function.nodes)


@dataclass(frozen=True)
class RowCost:
    loss: Terms
    penalties: tuple[Terms, ...]
    # Whether any measurement is missing.
    gaps: bool

    def build(
        self,
        graph: Graph,
        point: list[Any],
        z: list[Any],
        y: list[Any],
        sqrt_weights: list[Any] | None,
    ) -> tuple[list[Any], int, Any]:
        """The row's residuals, how many of them are squared into the cost, and the rest of the
        cost. `point` is [x, u, p, t].

        A term that is not a square gets the root of its size as a residual, which gives
        Gauss-Newton a curvature for it. The residuals that are squared come first.
        """
        parts = [(self._losses(graph, z, y, sqrt_weights), self.loss.squared)]
        parts += [(call(graph, part.function, point), part.squared) for part in self.penalties]
        squares = [term for terms, squared in parts if squared for term in terms]
        others = [term for terms, squared in parts if not squared for term in terms]
        stand_ins = [np.sqrt(abs(term)) for term in others]
        return squares + stand_ins, len(squares), sum(others)

    def _losses(
        self, graph: Graph, z: list[Any], y: list[Any], sqrt_weights: list[Any] | None
    ) -> list[Any]:
        function = self.loss.function
        present = [value == value if self.gaps else True for value in y]
        if function.n_inputs == len(y):
            errors = [predicted - measured for predicted, measured in zip(z, y, strict=True)]
            if sqrt_weights is not None:
                errors = [w * error for w, error in zip(sqrt_weights, errors, strict=True)]
            errors = [select(*pair, 0.0) for pair in zip(present, errors, strict=True)]
            terms = call(graph, function, errors)
            if self.loss.squared:
                return terms
        else:
            filled = [select(*triple) for triple in zip(present, y, z, strict=True)]
            terms = call(graph, function, z + filled)
            if sqrt_weights is not None:
                if len(terms) != len(y):
                    raise InputError(
                        "to take weights, a loss of (predicted, measured) must return one value "
                        "per output"
                    )
                terms = [w * w * term for w, term in zip(sqrt_weights, terms, strict=True)]
        if len(terms) != len(y):
            present = [sum(present) > 0]
        return [select(*pair, 0.0) for pair in zip(present, terms, strict=True)]


def weights_of_rows(weights: Array, start: int, stop: int) -> Array:
    """A record's weights for some of its rows. Those for each output hold for any rows."""
    return weights[start:stop] if weights.ndim == 2 else weights
