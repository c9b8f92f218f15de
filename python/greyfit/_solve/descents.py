"""One run of Levenberg-Marquardt for each member of a cohort, all at once."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import NamedTuple, TypeAlias

import numpy as np

from greyfit._base.arrays import Array, Indices, Mask
from greyfit._base.wide import log10_norm
from greyfit._cost.cohort import Cohort
from greyfit._cost.panel import Panel
from greyfit._model.param import Param, taken, with_fields
from greyfit._optimize.lockstep import Endings, Members, Reason, Stack, minimise_in_lockstep
from greyfit._optimize.protocol import Status
from greyfit._solve.monitor import Iteration, Monitor
from greyfit._solve.objective import Coordinates
from greyfit._solve.point import Point


class Descent(NamedTuple):
    """Of one member. It ends at its last entry."""

    history: list[Iteration]
    status: Status

    def taken_from(self, start: Point, monitor: Monitor) -> Point:
        """As if a run from `start` had just taken it."""
        monitor.history += self.history
        return replace(start, v=self.history[-1].v, cost=self.history[-1].cost, status=self.status)


class Round(NamedTuple):
    """The iterates that some members have just reached."""

    members: Indices
    v: Array
    costs: Array
    # In the model's units.
    gradients: Array
    seconds: float


# Sees a round and its members' counts of iterations, and marks those to leave unfinished.
LeaveRule: TypeAlias = Callable[[Round, Indices], Mask]


@dataclass(eq=False)
class Descents:
    """The arrays have the members on their last axis, and hold each one's latest iterate."""

    v: Array
    costs: Array
    # The diagonal of JᵀJ with the penalties, in the model's units.
    curvatures: Array
    is_eventful: Mask
    iterations: Indices
    endings: Endings
    rounds: list[Round] = field(default_factory=list)

    def is_finished(self, member: int) -> bool:
        return bool(self.endings.reasons[member] != Reason.UNFINISHED)

    def of(self, member: int, horizon: int) -> Descent:
        history: list[Iteration] = []
        for members, v, costs, gradients, seconds in self.rounds:
            if (at := members.searchsorted(member)) < len(members) and members[at] == member:
                size = log10_norm(gradients[:, at])
                history.append(
                    Iteration(
                        len(history), float(costs[at]), size, seconds, v[:, at].copy(), horizon
                    )
                )
        return Descent(history, self.endings.status(member))


class _Run:
    """The optimizer's `Objectives`."""

    def __init__(
        self, cohort: Cohort, vector: Param, monitor: Monitor, leaves: LeaveRule | None
    ) -> None:
        self.cohort, self.vector, self.monitor, self.leaves = cohort, vector, monitor, leaves
        start, count = vector.value, vector.value.shape[1]
        self.found = Descents(
            start.copy(),
            np.full(count, np.inf),
            np.zeros(start.shape),
            np.zeros(count, dtype=bool),
            np.full(count, -1),
            Endings(count, 0.0),
        )
        self.is_left, self.was_eventful = np.zeros((2, count), dtype=bool)

    def _decoded(self, w: Array, members: Indices) -> tuple[Array, Array]:
        """v and dv/dw."""
        vector, log = self.vector, self.vector.log[:, members]
        v = np.exp(w, where=log, out=w.copy()).clip(vector.min[:, members], vector.max[:, members])
        return v, np.where(log, v, 1.0)

    def quadratics(self, w: Array, members: Indices) -> Stack:
        v, slopes = self._decoded(w, members)
        costs, gradients, grams, self.was_eventful[members] = self.cohort.normals(v, members)
        return Stack(costs, gradients * slopes, grams * (2 * slopes * slopes[:, None]))

    def record(self, w: Array, model: Stack, members: Indices) -> None:
        (v, slopes), found = self._decoded(w, members), self.found
        latest = Round(
            members, v, model.cost.copy(), model.gradient / slopes, self.monitor.seconds()
        )
        found.rounds.append(latest)
        found.v[:, members], found.costs[members] = v, model.cost
        found.curvatures[:, members] = model.diagonal() / (2 * slopes**2)
        found.is_eventful[members] = self.was_eventful[members]
        found.iterations[members] += 1
        if self.leaves is not None:
            self.is_left[members] = self.leaves(latest, found.iterations[members])

    def may_go_on(self, members: Indices) -> Mask:
        is_within = self.found.iterations[members] < self.monitor.limits.max_iter
        return np.asarray(is_within & ~self.is_left[members] & (not self.monitor.is_late()))


def descend(
    panel: Panel,
    start: Array,
    pinned: Mask,
    tolerance: float,
    monitor: Monitor,
    leaves: LeaveRule | None = None,
) -> Descents:
    """`start` has a column for each of the first members, and `pinned` marks the unknowns that stay
    there. A member that meets a limit of the monitor is left unfinished. It has no words for that,
    so run it alone."""
    numbers = np.arange(start.shape[1])
    vector = taken(panel.cohort.vector, np.s_[:, : len(numbers)])
    low, high = (np.where(pinned[:, None], start, bound) for bound in (vector.min, vector.max))
    coordinates = Coordinates(vector := with_fields(vector, value=start, min=low, max=high))
    limits = coordinates.lower, coordinates.upper, vector.log
    members = Members(numbers, *limits, panel.n_measured[numbers], panel.tolerated_costs[numbers])
    run = _Run(panel.cohort, vector, monitor, leaves)
    run.found.endings = minimise_in_lockstep(run, members, coordinates.encode(start), tolerance)
    run.found.endings.reasons[run.is_left] = Reason.UNFINISHED
    return run.found
