"""One run of an optimizer on a problem."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from greyfit._arrays import Array, Mask
from greyfit._optimize.monitor import Monitor, Optimizer, Status, Stop
from greyfit._optimize.objective import Objective
from greyfit._param import replaced
from greyfit._problem import Problem

_NOT_STARTED = Status(False, "The fit did not start.")


@dataclass(frozen=True, eq=False)
class Point:
    """Where a search stands."""

    v: Array
    # The unknowns that are held where they are, such as terms that sparsity removed.
    pinned: Mask
    cost: float = math.inf
    status: Status = _NOT_STARTED

    @classmethod
    def at(cls, v: Array) -> Point:
        return cls(v, np.zeros(len(v), dtype=bool))

    def objective(self, problem: Problem) -> Objective:
        vector = problem._unknowns.vector
        low, high = (np.where(self.pinned, self.v, bound) for bound in (vector.min, vector.max))
        return Objective(problem, replaced(vector, value=self.v, min=low, max=high))


def descend(problem: Problem, start: Point, optimizer: Optimizer, monitor: Monitor) -> Point:
    """The best point found. If a limit ends the run, its status says so."""
    if start.pinned.all():
        cost = problem.value(start.v)
        ending = "." if math.isfinite(cost) else ", and the simulation diverges."
        status = Status(math.isfinite(cost), f"Nothing to estimate: every value is fixed{ending}")
        return replace(start, cost=cost, status=status)
    monitor.begin()
    try:
        status = optimizer._minimise(start.objective(problem), monitor)
    except Stop as stop:
        status = Status(False, str(stop), limited=True)
    assert monitor.best is not None
    return replace(start, v=monitor.best.v, cost=monitor.best.cost, status=status)
