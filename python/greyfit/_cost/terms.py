"""All that is added up into a problem's cost."""

from __future__ import annotations

from dataclasses import dataclass

from greyfit._base.arrays import Array, Indices
from greyfit._cost.penalties import QuadraticPenalty, Sparsity
from greyfit._engine.row_cost import Terms


@dataclass(frozen=True, eq=False)
class CostTerms:
    # On every row, which is the engine's part.
    loss: Terms
    row_penalties: tuple[Terms, ...] = ()
    # For each record, one for each output or for each value.
    sqrt_weights: list[Array] | None = None
    # On v, once.
    quadratic: QuadraticPenalty | None = None
    sparsity: Sparsity | None = None
    # Whether the unknowns hold weights that matter only by what they predict.
    is_black_box: bool = False
    # Places in v of a network that the user wrote, if its weights are to take steps of one size.
    own_weights: Indices | None = None

    def has_vector_penalties(self) -> bool:
        return self.quadratic is not None or self.sparsity is not None

    def has_open_ridge(self) -> bool:
        """Whether the fit is to choose a ridge's weight."""
        return self.quadratic is not None and len(self.quadratic.open_places) > 0

    def has_row_weights(self) -> bool:
        return any(part.ndim == 2 for part in self.sqrt_weights or ())

    def loss_residuals(self) -> slice:
        """Where among a row's residuals those of the loss are; see `RowCost.build`."""
        squared = [part.function.n_outputs for part in self.row_penalties if part.squared]
        first = 0 if self.loss.squared else sum(squared)
        return slice(first, first + self.loss.n_residuals)
