"""What an optimizer gets and gives: an objective of a vector w, an observer, and a status."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
from numpy.typing import NDArray

from greyfit._base.arrays import Array, Mask
from greyfit._optimize.quadratic import Quadratic

# A trajectory is commonly this many tolerances from the true one.
ACCUMULATION = 100.0


@dataclass(frozen=True)
class Status:
    success: bool
    message: str
    # Whether a limit or the callback ended the run.
    hit_limit: bool = False
    # Whether it ended because no step lowered the cost, and not because the gradient vanished.
    stalled: bool = False


DIVERGED = Status(False, "The simulation diverges at the starting values.")
NO_GRADIENT = Status(False, "The cost is finite, but its gradient is not.")

AT_THE_NOISE = Status(True, "Converged: further gains are below the noise.")


class GroupPenalty(Protocol):
    """weight × Σ over groups of ‖w[places] / sizes‖. `groups` numbers each place's group."""

    @property
    def weight(self) -> float: ...
    @property
    def places(self) -> NDArray[np.intp]: ...
    @property
    def sizes(self) -> Array: ...
    @property
    def groups(self) -> NDArray[np.intp]: ...

    def norms(self, values: Array, /) -> Array:
        """Of each group, for values at `places` that are already divided by `sizes`."""

    def value(self, w: Array, /) -> Any: ...


class Objective(Protocol):
    start: Array
    lower: Array
    upper: Array
    # The entries that are logarithms, in which a change of 1 is large whatever their value.
    log: Mask
    # How many measurements the cost adds up.
    n_measured: int
    # Whether `quadratic` takes little longer than `value`.
    cheap_quadratic: bool

    @property
    def sparsity(self) -> GroupPenalty | None: ...

    @property
    def tolerated_cost(self) -> float:
        """That of errors as large as the integrator's tolerance. Zero if the cost is smooth."""

    def cost_size(self, cost: float) -> float:
        """That of which a change of this cost counts as a share. Mostly it is |cost|."""

    def noise_gain(self, cost: float) -> float:
        """For a black box, a gain that is lost in the noise of this cost. Zero for a fit whose
        values matter, which must go on to its minimum."""

    def value(self, w: Array) -> float: ...

    def value_and_grad(self, w: Array) -> tuple[float, Array]: ...

    def wide_gradient(self, w: Array, truncate: int | None) -> tuple[float, Array, float | None]:
        """The cost; the gradient, shortened if a double cannot hold it; and log10 of its true norm,
        unless that follows from the gradient. `truncate` asks for a truncated gradient."""

    def quadratic(self, w: Array) -> Quadratic:
        """The Gauss-Newton model. Its cost includes `sparsity`, but its derivatives do not."""

    def metric(self, curvature: Array) -> Array:
        """The curvatures by which to damp a step, given the diagonal of that model."""

    def missed_curvature(
        self, known: Array, before: Quadratic, after: Quadratic, step: Array
    ) -> Array:
        """A new estimate of the curvature that the model lacks, on the diagonal, after a trial."""

    def scales(self, w: Array) -> Array:
        """For each entry, a change that matters."""


class Iterate(Protocol):
    @property
    def iteration(self) -> int: ...
    @property
    def log10_grad_norm(self) -> float: ...


class Observer(Protocol):
    """Keeps the result of a run, and may end it from any of its methods by an exception."""

    # The iterate with the lowest cost so far.
    best_w: Array

    def record(
        self, w: Array, cost: float, gradient: Array, log10_size: float | None = None
    ) -> Iterate:
        """Call with each iterate, the start included. `log10_size` is from `wide_gradient`."""

    def check_limits(self) -> None:
        """Call before each trial step."""

    def keep_latest(self) -> None:
        """Make the latest iterate the result, even if an earlier one cost less."""


class Optimizer(Protocol):
    @property
    def name(self) -> str: ...
    @property
    def default_max_iter(self) -> int: ...
    @property
    def inexact(self) -> str:
        """What makes its gradients inexact, if anything does."""

    def minimise(self, objective: Objective, observer: Observer) -> Status:
        """Iterate from `objective.start`."""


def has_reached_noise(objective: Objective, costs: Sequence[float], patience: int) -> bool:
    """Whether the last so many iterations have together gained next to nothing."""
    if len(costs) <= patience:
        return False
    return costs[-1 - patience] - costs[-1] < objective.noise_gain(costs[-1])


def rough_gain(size: Any, tolerated_cost: Any, n_measured: Any) -> Any:
    """How far a cost of that size may jump where error control changes its steps. The errors change
    by the tolerance, in a way that has nothing to do with the residuals."""
    return tolerated_cost + 2 * (size * tolerated_cost / np.maximum(n_measured, 1)) ** 0.5


def roughness(objective: Objective, cost: float) -> float:
    size = objective.cost_size(cost)
    return float(rough_gain(size, objective.tolerated_cost, objective.n_measured))


def is_integration_error(objective: Objective, cost: float) -> bool:
    """Whether the errors of the steps, added up over a record, could make all of this cost."""
    return objective.cost_size(cost) <= ACCUMULATION**2 * objective.tolerated_cost


def is_stationary(
    objective: Objective, w: Array, cost: float, gradient: Array, first_cost: float
) -> bool:
    """Whether no single entry promises 0.1% of the cost, or the cost is rounding error."""
    scales = objective.scales(w)
    blocked = ((w <= objective.lower) & (gradient > 0)) | ((w >= objective.upper) & (gradient < 0))
    flat = np.abs(gradient * scales) <= 0.06 * objective.cost_size(cost)
    rounding = scales <= 1e-9 * np.where(objective.log, 1.0, np.abs(w))
    return bool(np.all(blocked | flat | rounding)) or (
        objective.cost_size(cost) <= 1e-14 * first_cost or is_integration_error(objective, cost)
    )
