"""The course of one fit: find the valley, weigh the outputs, check the step size, and explain."""

from __future__ import annotations

import contextlib
import math
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from greyfit._bias import refine_substeps
from greyfit._covariance import errors_at
from greyfit._descent import Point, descend
from greyfit._diagnose import diagnose
from greyfit._distribute import run_tasks
from greyfit._horizon import at_horizon, reach
from greyfit._optimize.levenberg import LevenbergMarquardt
from greyfit._optimize.monitor import Iteration, Monitor, Optimizer, Status
from greyfit._problem import Problem
from greyfit._regularise import Sparsity
from greyfit._segment_start import output_spreads, row_cost, typical_cost
from greyfit._selection import choose_weight, without_zeros
from greyfit._starts import rank, starting_points
from greyfit._stiffness import aliasing_advice, stiffness_advice
from greyfit._structure import zero_gradient_note, zero_gradients
from greyfit._substeps import choose_substeps
from greyfit._trust import NOISELESS, noise_levels

MAX_REWEIGHTS, SETTLED_WEIGHTS = 10, 0.01
# The median size of Gaussian noise, in standard deviations.
MEDIAN_SIZE = 0.6745


@dataclass(frozen=True)
class Plan:
    optimizer: Optimizer
    horizon: int | str | None
    auto_weights: bool = False
    starts: int = 1
    seed: int = 0
    executor: Any = None


@dataclass
class Attempt:
    """What one start leaves behind."""

    point: Point
    # As it stands afterwards: None once the survivors have been refitted.
    sparsity: Sparsity | None
    history: list[Iteration]
    notes: list[str] = field(default_factory=list)


def attempt(shared: tuple[Problem, Plan, Monitor], start: Point) -> Attempt:
    """Search from one start. The monitor gives the limits, and a history to continue."""
    problem, plan, parent = shared
    monitor = parent if plan.starts == 1 else parent.sibling()
    sparsity, notes = problem._sparsity, []
    with np.errstate(all="ignore"):
        if sparsity is None or sparsity.source._weight is not None:
            point = reach(problem, start, plan.optimizer, monitor, plan.horizon)
        else:
            choice = choose_weight(problem, start, sparsity, monitor, plan.horizon)
            notes.append(choice.note(sparsity, monitor.is_late()))
            problem = problem._with_sparsity(sparsity := sparsity.with_weight(choice.weight))
            point = at_horizon(problem, choice.point, choice.point.horizon())
            if not sparsity.source._refit:
                point = descend(problem, point, plan.optimizer, monitor)
        if sparsity is not None and sparsity.source._refit and not point.status.limited:
            point, sparsity = without_zeros(point, sparsity), None
            point = descend(problem._with_sparsity(None), point, plan.optimizer, monitor)
    if not parent.halt.is_set():
        parent.siblings.discard(monitor)
    return Attempt(point, sparsity, monitor.history, notes)


class Search:
    def __init__(self, problem: Problem, plan: Plan, monitor: Monitor) -> None:
        """`problem` is defined, but need not be compiled."""
        self.problem, self.plan, self.monitor = problem, plan, monitor
        self.point = Point.at(problem.start)
        self.notes: list[str] = []
        self.silent: dict[str, str] = {}
        # Each distinct minimum, and how many starts ended in it.
        self.minima: list[tuple[Point, int]] = []

    def prepare(self) -> None:
        # Far from the solution, coarse steps will do.
        model, _ = choose_substeps(self.problem._model, self.problem._records, budget=0)
        self.problem = self.problem._with_model(model._changed(accepted_error=0.0))
        if self.plan.auto_weights:
            self.problem = self.problem._with_noise(output_spreads(self.problem))
        self.silent = zero_gradients(self.problem)
        if self.silent:
            self.notes.append(zero_gradient_note(self.silent))

    def run(self) -> None:
        with np.errstate(all="ignore"):
            self._attempts()
            if self.plan.auto_weights and self._goes_on():
                self._reweigh()
            if self.problem._model._auto_substeps and self._goes_on():
                self.problem, note = refine_substeps(self.problem, self.point, self._refit)
                self.notes += [note] if note else []
            self._explain()

    def interrupt(self) -> None:
        """Settle for the best point so far."""
        if self.monitor.point is not None:
            self.point = self.monitor.point()
        for sibling in list(self.monitor.siblings):
            point = self.point if sibling.point is None else sibling.point()
            if point.merit(self.problem) < self.point.merit(self.problem):
                self.point, self.monitor.history = point, sibling.history
        self.point = replace(self.point, status=Status(False, "Interrupted.", limited=True))

    def _goes_on(self) -> bool:
        return math.isfinite(self.point.cost) and not self.point.status.limited

    def _refit(self, problem: Problem) -> Point:
        auto_cut = self.point.is_cut() and self.plan.horizon == "auto"
        optimizer = LevenbergMarquardt(tolerance=1e-9) if auto_cut else self.plan.optimizer
        self.problem = problem
        self.point = descend(problem, self.point, optimizer, self.monitor)
        return self.point

    def _attempts(self) -> None:
        problem, plan = self.problem, self.plan
        shared = (problem, replace(plan, executor=None), self.monitor)
        if plan.starts == 1:
            best = attempt(shared, self.point)
        else:
            starts = [Point.at(v) for v in starting_points(problem, plan.starts, plan.seed)]
            finished: dict[int, Attempt] = {}
            tasks = run_tasks(attempt, shared, starts, plan.executor, self.monitor.halt)
            with (
                contextlib.closing(tasks),
                self.monitor.progress.counting(len(starts), "starts") as advance,
            ):
                iterations = self.monitor.advance
                self.monitor.advance = lambda *_: advance(0)
                for index, found in tasks:
                    finished[index] = found
                    self.point = min(
                        self.point, found.point, key=lambda point: point.merit(problem)
                    )
                    advance(1)
            self.monitor.advance = iterations
            self.monitor.siblings.clear()
            attempts = [finished[index] for index in sorted(finished)]
            groups = rank(problem, [found.point for found in attempts])
            self.minima = [(attempts[group[0]].point, len(group)) for group in groups]
            best = attempts[groups[0][0] if groups else 0]
            self.monitor.history = best.history
            reached = len(groups[0]) if groups else 0
            diverged = len(attempts) - sum(map(len, groups))
            self.notes.append(
                f"Of {len(attempts)} starts, {reached} reached this minimum and {diverged} "
                "diverged."
            )
        self.point, self.problem = best.point, problem._with_sparsity(best.sparsity)
        self.notes += best.notes

    def _reweigh(self) -> None:
        """Weigh each output by its own noise, until the two agree."""
        floor = NOISELESS * output_spreads(self.problem)
        plain = self.problem._cost.loss.is_plain()
        previous = output_spreads(self.problem)
        for _ in range(MAX_REWEIGHTS):
            errors = errors_at(self.problem, self.point)
            if plain:
                noise = noise_levels(errors)
            else:
                columns = [np.abs(c[~np.isnan(c)]) for c in np.concatenate(errors).T]
                noise = np.array(
                    [np.median(c) / MEDIAN_SIZE if len(c) else np.nan for c in columns]
                )
            noise = np.fmax(noise, floor)
            if not self._goes_on() or np.allclose(noise, previous, rtol=SETTLED_WEIGHTS, atol=0):
                break
            problem, previous = self.problem._with_noise(noise), noise
            if self.point.segments is not None:
                self.point = replace(
                    self.point, segments=replace(self.point.segments, row_cost=row_cost(problem))
                )
            self._refit(problem)

    def _explain(self) -> None:
        """Say what stopped the fit. Where the gradient explodes, a stall is no minimum."""
        status, problem = self.point.status, self.problem
        if self.point.cost == 0 and problem._cost.loss.squared and not problem._cost.penalties:
            # No sum of squares is lower, whatever the gradient does.
            self.point = replace(self.point, status=Status(True, "Converged: the cost is 0."))
            return
        if status.success:
            model, records = problem._fitted(self.point.v)
            self.notes += filter(None, [aliasing_advice(model, records[0])])
        if self.point.is_cut() and status.success and self.plan.horizon == "auto":
            self.notes.append(
                f"A free run of this model cannot follow the whole record, so the cost belongs to "
                f"segments of {self.point.horizon()} steps, the longest that it can."
            )
        # Over a fixed whole horizon, even a vanishing step may only mean a rough cost.
        trusted = self.point.is_cut() or (self.plan.horizon == "auto" and not status.stalled)
        if (status.success and trusted) or self.monitor.is_late():
            if self.point.is_cut() and self.plan.horizon == "auto":
                self.notes += filter(None, [self._stiffness()])
            return
        if status.success and not status.stalled and not self._is_rough():
            return
        trouble = " ".join(
            filter(None, [diagnose(problem, self.point.v)._trouble, self._stiffness()])
        )
        if trouble:
            message = "No step lowers the cost." if status.success else status.message
            self.point = replace(self.point, status=Status(False, f"{message} {trouble}"))

    def _stiffness(self) -> str:
        model, records = self.problem._fitted(self.point.v)
        return stiffness_advice(model, records[0])

    def _is_rough(self) -> bool:
        """Whether a change in the eighth digit changes the cost by a percent of the data's."""
        v, vector = self.point.v, self.problem._unknowns.vector
        moved = self.problem.value(np.clip(v * (1 + 1e-8), vector.min, vector.max))
        return not abs(moved - self.point.cost) <= 0.01 * abs(
            self.point.cost
        ) + 1e-6 * typical_cost(self.problem)
