"""One run of an optimizer on a problem."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from greyfit._arrays import Array, Mask
from greyfit._optimize.monitor import Monitor, Optimizer, Status, Stop, Watch
from greyfit._optimize.objective import Objective
from greyfit._optimize.shooting import Segments, Shooting
from greyfit._param import replaced
from greyfit._problem import Problem

_NOT_STARTED = Status(False, "The fit did not start.")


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
    status: Status = _NOT_STARTED

    @classmethod
    def at(cls, v: Array) -> Point:
        return cls(v, np.zeros(len(v), dtype=bool))

    def objective(self, problem: Problem) -> Objective:
        vector = problem._unknowns.vector
        low, high = (np.where(self.pinned, self.v, bound) for bound in (vector.min, vector.max))
        vector = replaced(vector, value=self.v, min=low, max=high)
        return (
            Objective(problem, vector)
            if self.segments is None
            else Shooting(problem, vector, self.segments)
        )

    def is_cut(self) -> bool:
        """Whether any record has more than one segment."""
        return self.segments is not None and bool(self.segments.linked.any())

    def horizon(self) -> int | None:
        """None for whole records."""
        return self.segments.horizon if self.segments is not None and self.is_cut() else None

    def freedom(self, problem: Problem) -> float:
        """The measured values less the estimated ones. Tied segments use up fewer than they have
        states, so they never count for more than half."""
        count = problem._count_measured()
        extra = 0 if self.segments is None else self.segments.states[self.segments.linked].size
        return count - int((~self.pinned).sum()) - min(extra, count / 2)

    def merit(self, problem: Problem) -> float:
        """The cost per degree of freedom, by which points with different horizons compare."""
        return self.cost / max(self.freedom(problem), 1) if self.cost >= 0 else self.cost


def descend(
    problem: Problem,
    start: Point,
    optimizer: Optimizer,
    monitor: Monitor,
    watch: Watch | None = None,
) -> Point:
    """The best point found. If a limit or `watch` ends the run, its status says so."""
    if start.pinned.all() and not start.is_cut():
        cost = problem.value(start.v)
        ending = "." if math.isfinite(cost) else ", and the simulation diverges."
        status = Status(math.isfinite(cost), f"Nothing to estimate: every value is fixed{ending}")
        return replace(start, cost=cost, status=status)
    objective = start.objective(problem)

    def best(status: Status = _NOT_STARTED) -> Point:
        if monitor.best is None:
            return replace(start, status=status)
        point = replace(start, v=monitor.best.v, cost=monitor.best.cost, status=status)
        if isinstance(objective, Shooting):
            segments = replace(objective.segments, states=objective.states(monitor.best_w))
            cost = problem._penalised(point.v, objective.quadratic(monitor.best_w).costs.sum())
            point = replace(point, segments=segments, cost=cost)
        return point

    monitor.begin(watch, best)
    try:
        return best(optimizer._minimise(objective, monitor))
    except Stop as stop:
        return best(stop.status)
