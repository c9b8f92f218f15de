"""One run of an optimizer on a problem."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace
from typing import TypeAlias

from greyfit._base.arrays import Array
from greyfit._base.wide import log10_norm
from greyfit._cost.problem import FitProblem
from greyfit._optimize.protocol import Optimizer, Status
from greyfit._solve.monitor import Iteration, Monitor, Stop
from greyfit._solve.objective import SingleShooting
from greyfit._solve.point import NOT_STARTED, Point
from greyfit._solve.shooting import MultipleShooting

# Sees the run's count of iterations, the entry, the objective, w and the gradient.
# A status ends the run.
StopRule: TypeAlias = Callable[[int, Iteration, SingleShooting, Array, Array], Status | None]


class _Run:
    """The optimizer's `Observer`, which turns its iterates into entries and points."""

    def __init__(
        self, problem: FitProblem, start: Point, monitor: Monitor, stop_rule: StopRule | None
    ) -> None:
        self.start, self.objective = start, start.objective(problem)
        self.monitor, self.stop_rule, self.first = monitor, stop_rule, len(monitor.history)
        self.best: Iteration | None = None
        self.without_jumps = math.inf
        self.best_w = self.latest_w = self.objective.start

    def record(
        self, w: Array, cost: float, gradient: Array, log10_size: float | None = None
    ) -> Iteration:
        objective, history = self.objective, self.monitor.history
        if log10_size is None:
            log10_size = log10_norm(gradient / objective.slopes(objective.decode(w)))
        seconds, v = self.monitor.seconds(), objective.unknowns(w)
        entry = Iteration(len(history), cost, log10_size, seconds, v, objective.horizon)
        history.append(entry)
        self.latest_w = w
        if self.best is None or cost < self.best.cost:
            self.keep_latest()
        self.monitor.announce(entry)
        count = entry.iteration - self.first
        if self.stop_rule and (status := self.stop_rule(count, entry, objective, w, gradient)):
            raise Stop(status)
        return entry

    def keep_latest(self) -> None:
        self.best, self.best_w = self.monitor.history[-1], self.latest_w
        if isinstance(self.objective, MultipleShooting):
            self.without_jumps = self.objective.quadratic(self.best_w).costs.sum()

    def check_limits(self) -> None:
        if limit := self.monitor.limit_reached(len(self.monitor.history) - self.first):
            raise Stop(limit)

    def result(self, status: Status = NOT_STARTED) -> Point:
        if self.best is None:
            return replace(self.start, status=status)
        point = replace(self.start, v=self.best.v, cost=self.best.cost, status=status)
        if isinstance(objective := self.objective, MultipleShooting):
            cost = objective.problem.penalised(point.v, self.without_jumps)
            states, jump_cost = objective.states(self.best_w), self.best.cost - cost
            segments = replace(objective.segments, states=states, jump_cost=jump_cost)
            point = replace(point, segments=segments, cost=cost)
        return point


def minimise(
    problem: FitProblem,
    start: Point,
    optimizer: Optimizer,
    monitor: Monitor,
    stop_rule: StopRule | None = None,
) -> Point:
    """The best point found. If a limit or `stop_rule` ends the run, its status says so."""
    if monitor.history and (limit := monitor.limit_reached()):
        return replace(start, status=limit)
    if start.pinned.all() and not start.is_segmented():
        cost = problem.value(start.v)
        ending = "." if math.isfinite(cost) else ", and the simulation diverges."
        status = Status(math.isfinite(cost), f"Nothing to estimate: every value is fixed{ending}")
        return replace(start, cost=cost, status=status)
    run = _Run(problem, start, monitor, stop_rule)
    monitor.best_so_far = lambda: (problem, run.result())
    try:
        return run.result(optimizer.minimise(run.objective, run))
    except Stop as stop:
        return run.result(stop.status)
