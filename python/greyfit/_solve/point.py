"""Values of the unknowns, with the segments and the cost that go with them."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from greyfit._base.arrays import Array, Mask
from greyfit._cost.problem import FitProblem
from greyfit._model.param import with_fields
from greyfit._optimize.protocol import Status
from greyfit._solve.objective import SingleShooting
from greyfit._solve.scoring import Scoring
from greyfit._solve.shooting import MultipleShooting, Segments

NOT_STARTED = Status(False, "The fit did not start.")


@dataclass(frozen=True, eq=False)
class Point:
    """Where a search stands."""

    v: Array
    # The unknowns that are held where they are, such as terms that sparsity removed.
    pinned: Mask
    # None if each record is simulated in one piece.
    segments: Segments | None = None
    # Without the jumps between segments.
    cost: float = math.inf
    status: Status = NOT_STARTED
    # The unknowns that keep their sign in a descent, and move by their logarithms.
    by_decades: Mask | None = None

    @classmethod
    def at(cls, v: Array) -> Point:
        return cls(v, np.zeros(len(v), dtype=bool))

    def objective(self, problem: FitProblem) -> SingleShooting:
        vector = problem.unknowns.vector
        vector = with_fields(vector, value=self.v)
        if self.pinned.any():
            low, high = (np.where(self.pinned, self.v, bound) for bound in (vector.min, vector.max))
            vector = with_fields(vector, min=low, max=high)
        signs = None if self.by_decades is None else np.sign(self.v) * self.by_decades
        if self.segments is not None:
            return MultipleShooting(problem, vector, self.segments, signs)
        return (Scoring if problem.is_filtered else SingleShooting)(problem, vector, signs)

    def is_segmented(self) -> bool:
        """Whether any record has more than one segment."""
        return self.segments is not None and bool(self.segments.linked.any())

    def horizon(self) -> int | None:
        """None for whole records."""
        return self.segments.horizon if self.segments is not None and self.is_segmented() else None

    def degrees_of_freedom(self, problem: FitProblem) -> float:
        """The measured values less the estimated ones. Tied segments use up fewer than they have
        states, so they never count for more than half."""
        count = problem.count_measured()
        return count - int((~self.pinned).sum()) - min(self.count_segment_states(), count / 2)

    def count_segment_states(self) -> int:
        """The estimated values that are not in v."""
        return 0 if self.segments is None else self.segments.states[self.segments.linked].size

    def outputs(self, problem: FitProblem) -> list[Array]:
        """The predictions for each record, at the point's horizon."""
        engine, segments, numbers = problem.engine, self.segments, range(len(problem.records))
        if segments is None or not self.is_segmented():
            return [engine.trajectory(self.v, record)[1] for record in numbers]
        return [
            engine.segment_outputs(self.v, record, segments.horizon, segments.starts_in(record))
            for record in numbers
        ]

    def errors(self, problem: FitProblem) -> list[Array]:
        """Prediction minus measurement."""
        return [z - data.y for z, data in zip(self.outputs(problem), problem.records, strict=True)]
