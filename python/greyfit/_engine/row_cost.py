"""What one row costs: its errors under the loss, and the penalties on it."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from greyfit._base.arrays import Array
from greyfit._trace import Function, Graph, as_vector, call
from greyfit._trace.broadcast import where


@dataclass(frozen=True)
class Terms:
    """A traced function whose outputs are added to the cost: their squares, if `squared`."""

    function: Function
    squared: bool

    def is_plain(self) -> bool:
        """Whether it is the squared loss."""
        return self.squared and all(node[0] in ("input", "inputs") for node in self.function.nodes)


@dataclass(frozen=True)
class RowCost:
    # Of the errors; or of the predictions, the measurements and perhaps the parameters.
    loss: Terms
    penalties: tuple[Terms, ...]
    # Whether any measurement is missing.
    gaps: bool

    def loss_params(self, n_outputs: int) -> list[int]:
        """The entries of the parameters that the loss reads."""
        return [i - 2 * n_outputs for i in self.loss.function.inputs_read() if i >= 2 * n_outputs]

    def build(
        self,
        graph: Graph,
        point: list[Any],
        z: Any,
        y: Any,
        sqrt_weights: Any,
        is_row: Any = True,
    ) -> tuple[Any, int, Any]:
        """The row's residuals, how many of them are squared into the cost, and the rest of the
        cost. `point` is [x, u, p, t]. The penalties count only where `is_row` holds.

        A term that is not a square gets the root of its size as a residual, which gives
        Gauss-Newton a curvature for it. The residuals that are squared come first.
        """
        parts = [(self._losses(graph, z, y, point[2], sqrt_weights), self.loss.squared)]
        for part in self.penalties:
            parts.append((where(is_row, call(graph, part.function, point), 0.0), part.squared))
        squares: Any = as_vector(graph, [terms for terms, squared in parts if squared])
        others: Any = as_vector(graph, [terms for terms, squared in parts if not squared])
        return as_vector(graph, [squares, np.sqrt(abs(others))]), len(squares), np.sum(others)

    def _losses(self, graph: Graph, z: Any, y: Any, p: Any, sqrt_weights: Any) -> Any:
        function = self.loss.function
        present = y == y if self.gaps else True
        if function.n_inputs == len(y):
            errors = z - y if sqrt_weights is None else sqrt_weights * (z - y)
            terms = call(graph, function, where(present, errors, 0.0))
            if self.loss.squared:
                return terms
        else:
            terms = call(
                graph, function, [z, where(present, y, z), p[: function.n_inputs - 2 * len(y)]]
            )
            if sqrt_weights is not None:
                # A loss that sums the outputs gets only weights that are one for its whole row.
                sqrt_weights = sqrt_weights[: len(terms)]
                terms = sqrt_weights * sqrt_weights * terms
        return where(present if len(terms) == len(y) else np.any(present), terms, 0.0)


def weights_of_rows(weights: Array, start: int, stop: int) -> Array:
    """A record's weights for some of its rows. Those for each output hold for any rows."""
    return weights[start:stop] if weights.ndim == 2 else weights
