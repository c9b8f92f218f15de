"""What one row costs: its errors under the loss, and the penalties on it."""

from __future__ import annotations

from dataclasses import dataclass, field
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
    # For a loss that is no square, residuals that serve only to give Gauss-Newton its JᵀJ: one for
    # each prediction, and then one for the parameters of each term. It is no part of the cost.
    curvature: Function | None = field(default=None, repr=False)

    @property
    def n_residuals(self) -> int:
        return (self.curvature or self.function).n_outputs

    def params_read(self, n_outputs: int) -> list[int]:
        """The entries of the parameters that a loss of so many outputs reads."""
        return [i - 2 * n_outputs for i in self.function.inputs_read() if i >= 2 * n_outputs]

    def suits_gauss_newton(self) -> bool:
        return self.squared or self.curvature is not None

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

        A term that is not a square, and has no curvature of its own, gets the root of its size as a
        residual. The residuals that are squared come first.
        """
        terms, residuals = self._losses(graph, z, y, point[2], sqrt_weights)
        return self.with_penalties(graph, (terms, residuals, self.loss.squared), point, is_row)

    def with_penalties(
        self, graph: Graph, losses: tuple[Any, Any, bool], point: list[Any], is_row: Any
    ) -> tuple[Any, int, Any]:
        """As `build`, from the terms of the loss, their residuals and whether they are squared."""
        parts = [losses]
        for part in self.penalties:
            terms = where(is_row, call(graph, part.function, point), 0.0)
            parts.append((terms, None, part.squared))
        squares: Any = as_vector(graph, [terms for terms, _, squared in parts if squared])
        others = [(terms, given) for terms, given, squared in parts if not squared]
        roots = [np.sqrt(abs(terms)) if given is None else given for terms, given in others]
        rest: Any = as_vector(graph, [terms for terms, _ in others])
        return as_vector(graph, [squares, *roots]), len(squares), np.sum(rest)

    def _losses(self, graph: Graph, z: Any, y: Any, p: Any, sqrt_weights: Any) -> tuple[Any, Any]:
        """The terms, and the residuals of their curvature if they have one."""
        function, curvature = self.loss.function, self.loss.curvature
        present = y == y if self.gaps else True

        def counted(values: Any, power: int) -> Any:
            if power and sqrt_weights is not None:
                # A loss that sums the outputs gets only weights that are one for its whole row.
                values = sqrt_weights[: len(values)] ** power * values
            return where(present if len(values) == len(y) else np.any(present), values, 0.0)

        if function.n_inputs == len(y):
            errors = z - y if sqrt_weights is None else sqrt_weights * (z - y)
            terms = call(graph, function, where(present, errors, 0.0))
            return terms if self.loss.squared else counted(terms, 0), None
        arguments = [z, where(present, y, z), p[: function.n_inputs - 2 * len(y)]]
        terms = counted(call(graph, function, arguments), 2)
        if curvature is None:
            return terms, None
        residuals = call(graph, curvature, arguments)
        return terms, [counted(residuals[: len(y)], 1), counted(residuals[len(y) :], 1)]


def weights_of_rows(weights: Array, start: int, stop: int) -> Array:
    """A record's weights for some of its rows. Those for each output hold for any rows."""
    return weights[start:stop] if weights.ndim == 2 else weights
