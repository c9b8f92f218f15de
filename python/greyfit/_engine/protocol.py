"""What the layers above may ask of an engine.

`v` is the vector of unknowns, and a `batch` has one in each row. A record's derivatives are for its
*directions*, which `Unknowns` lays out.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple, Protocol, TypeAlias

import numpy as np
from numpy.typing import NDArray

from greyfit._base.arrays import Array, Indices, Mask
from greyfit._engine.row_cost import RowCost
from greyfit._engine.start import InitialStates
from greyfit._model.record import Record
from greyfit._model.spec import ModelSpec
from greyfit._model.unknowns import Unknowns

# The rows up to the first derivative that is not finite; the gradient for the parameters and every
# state; and the product of the step's Jacobians. Each number is a mantissa and a power of two.
StabilityReport: TypeAlias = tuple[int, list[tuple[float, int]], list[tuple[float, int]]]


@dataclass(frozen=True, eq=False)
class EngineSetup:
    model: ModelSpec
    records: Sequence[Record]
    unknowns: Unknowns
    row_cost: RowCost
    # For each record, one for each output or for each value.
    sqrt_weights: list[Array] | None
    # Whether the measured states are set to the data after each row. Only a traced model can.
    is_one_step: bool = False
    # Whether to hold the graphs against the user's functions, and warn if those have changed.
    checks: bool = True


def trajectory_buffers(
    records: Sequence[Record], members: int, n_states: int, n_outputs: int
) -> tuple[list[Array], list[Array]]:
    """Room for each record's states and for its outputs, as `Engine.simulate` shapes them."""
    states, outputs = (
        [np.empty((members, len(record), width)) for record in records]
        for width in (n_states, n_outputs)
    )
    return states, outputs


class Normals(NamedTuple):
    """Each record's cost, its gradient and its JᵀJ. The arrays may be flat."""

    costs: Array
    gradients: Array
    grams: Array
    # Whether an interval took so many steps that it may hide a fast event.
    is_eventful: Mask


class SegmentRuns(NamedTuple):
    """Segments simulated each from its own state, with derivatives for the n parameters and then
    for that state. The arrays may be flat."""

    costs: Array
    # Segments × states, and their derivative Λ, segments × states × (n + states).
    ends: Array
    sensitivities: Array
    # Each segment's gradient for its state, and its rows of JᵀJ, shaped like those two.
    state_gradients: Array
    state_grams: Array
    # The parameters' gradient and their block of JᵀJ, summed over each record's segments.
    gradients: Array
    grams: Array


class Engine(Protocol):
    """A model and a cost on each row, attached to records. It never changes."""

    # How many residuals each row has.
    n_residuals: int
    # Whether JᵀJ takes little longer than the cost alone.
    cheap_normals: bool
    starts: InitialStates

    def __init__(self, setup: EngineSetup) -> None: ...

    @staticmethod
    def count_outputs(model: ModelSpec, record: Record) -> int:
        """The length of the output. A step that returns the wrong length is an error."""

    @staticmethod
    def simulate(
        model: ModelSpec, records: Sequence[Record], unknowns: Unknowns, batch: Array
    ) -> list[tuple[Array, Array]]:
        """Each record's states and outputs, members × rows × channels. It needs no measurements."""

    def cost(self, v: Array, /) -> float:
        """Infinite if the simulation diverges."""

    def gradient(self, v: Array, mode: str, /) -> tuple[float, Array]:
        """The cost and its gradient, by the "forward" recursion, the "adjoint" or "auto"."""

    def costs(self, batch: Array) -> Array: ...

    def gradients(self, batch: Array, mode: str) -> tuple[Array, Array]: ...

    def trajectory(self, v: Array, record: int) -> tuple[Array, Array]:
        """The states and the outputs."""

    def residuals(self, v: Array, record: int) -> Array:
        """Rows × residuals."""

    def jacobian(self, v: Array, record: int) -> Array:
        """Rows × residuals × directions."""

    def normals(self, v: Array, chosen: Indices | None = None) -> Normals:
        """Of the `chosen` records, each as it would be in any company, or of all."""

    def run_segments(self, v: Array, table: NDArray[np.uintp], starts: Array) -> SegmentRuns:
        """`table` has a row (record, first row, end row) for each segment, in order. A record's
        first segment starts at its t0."""

    def segment_outputs(self, v: Array, record: int, horizon: int, starts: Array) -> Array:
        """The outputs when the state is set to the next of `starts` every `horizon` rows."""

    def nudged_states(self, v: Array, free_runs: list[Array]) -> list[Array] | None:
        """Each record's states with the measured ones set to the data, or None if none is known to
        be measured. `free_runs` are the states without that."""

    def stability(
        self,
        v: Array,
        record: int,
        truncate: int | None,
        state_sizes: Sequence[float],
        curves: Array,
    ) -> StabilityReport:
        """It fills `curves`, unless that is empty, with log10 of the gradient's norm, of the sum of
        its increments and of a perturbation's growth at each row."""

    def locate_failure(self, v: Array, record: int, row: int, states: Array, slope: bool) -> str:
        """Words for the first operation at `row` whose value, or whose `slope`, is not finite.
        Empty if that cannot be told."""

    def zero_gradients(self) -> dict[str, str]:
        """The unknowns whose gradient is known to be zero whatever the data, and why."""

    def steps_per_row(self) -> float:
        """What error control takes at the starting values, or 1 without it."""

    def work(self, steps_per_row: float) -> int:
        """Roughly the operations of one simulation, if error control takes so many steps."""

    def identity(self, probe: Callable[[], float]) -> list[object]:
        """What tells this model and cost from any other. `probe` gives the cost at some point."""
