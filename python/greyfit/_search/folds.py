"""Cross-validation on stretches of the records.

A fold hides the measurements of one stretch in each record. The model still runs through it, so no
state has to be guessed, and errors that are correlated in time hardly leak from the rows beside it.
What the hidden rows cost is the cost of all rows less that of the others, which also holds for a
filter's likelihood.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from greyfit._base.arrays import Mask
from greyfit._cost.problem import FitProblem
from greyfit._cost.scales import has_own_scale, output_spreads, perfect_cost, rounding_cost
from greyfit._cost.variants import on_rows, without_values
from greyfit._search.horizon import fit_briefly
from greyfit._search.state import Physics
from greyfit._solve.method_choice import default_optimizer
from greyfit._solve.minimise import minimise
from greyfit._solve.monitor import Monitor
from greyfit._solve.point import Point

STRETCHES = 4
# This share of each record is never hidden, since it determines the initial state.
LEAD = 0.1
# So many values for each parameter leave little room to overfit.
PLENTY = 50
# The first rows stand for a record if its outputs vary there by this share of their spread.
LIVELY = 0.7
# A fold's fit is only compared with others. So it has this share of the optimizer's patience, and
# at most so many times that in all.
PATIENCE_SHARE, MAX_PATIENCES = 0.5, 8


class Errors(NamedTuple):
    """The logarithm of the mean squared error, or of what stands for that under another loss."""

    fitted: float
    hidden: float


@dataclass(frozen=True, eq=False)
class Fold:
    whole: FitProblem
    # For each record, which of its rows.
    hidden: list[Mask]
    training: FitProblem

    @classmethod
    def of(cls, whole: FitProblem, hidden: list[Mask], start: Point) -> Fold:
        """Hidden rows at a record's end need not be simulated, unless segments lie there."""
        training = without_values(whole, hidden)
        if not start.is_segmented():
            ends = [len(rows) - int(np.argmin(rows[::-1])) for rows in hidden]
            training = on_rows(training, [(0, end, None) for end in ends])
        return cls(whole, hidden, training)

    @property
    def n_hidden(self) -> int:
        return self.whole.count_measured() - self.training.count_measured()

    def errors(self, point: Point, monitor: Monitor) -> Errors:
        """Without the penalties on v. Segments get their states fitted to the hidden rows too."""
        problems, costs = (self.training, self.whole), np.full(2, np.inf)
        if point.is_segmented() and math.isfinite(point.cost):
            held = replace(point, pinned=np.arange(len(point.v)) < self.whole.unknowns.n_params)
            ends = [(each, fit_briefly(each, held, monitor.quiet())) for each in problems]
            costs[:] = [end.cost - each.penalised(end.v, 0.0) for each, end in ends]
        elif math.isfinite(point.cost):
            costs[:] = [each.engine.cost(point.v) for each in problems]
        if not np.isfinite(costs).all():
            return Errors(math.inf, math.inf)
        counts = self.training.count_measured(), self.n_hidden
        if has_own_scale(self.whole):
            return Errors(*np.diff(costs, prepend=0) / counts)
        costs -= [perfect_cost(each, point.v) for each in problems]
        floor = rounding_cost(self.whole) / sum(counts)
        return Errors(*np.log(np.maximum(np.diff(costs, prepend=0) / counts, floor)))

    def with_physics(self, physics: Physics, monitor: Monitor) -> tuple[Point, Errors]:
        """The physics alone, as fitted without the hidden rows."""
        own = Fold.of(physics.problem, self.hidden, physics.point)
        end = fit_to_compare(own.training, physics.point, monitor)
        return end, own.errors(end, monitor)


def fit_to_compare(problem: FitProblem, start: Point, monitor: Monitor) -> Point:
    method = default_optimizer(problem)
    method = replace(method, tolerance=1e-6, patience=round(PATIENCE_SHARE * method.patience))
    most = min(MAX_PATIENCES * method.patience, monitor.limits.max_iter)
    return minimise(problem, start, method, monitor.quiet(most))


def _stretch(problem: FitProblem, fold: int) -> list[Mask]:
    """The records take turns, so that no fold hides the same part of them all."""
    hidden = []
    for number, data in enumerate(problem.records):
        rows, marks = np.flatnonzero(np.isfinite(data.y).any(axis=1)), np.zeros(len(data), bool)
        stretches = np.array_split(rows[math.ceil(LEAD * len(rows)) :], STRETCHES)
        marks[stretches[(fold + number) % STRETCHES]] = True
        hidden.append(marks)
    return hidden


def _all_but_the_head(problem: FitProblem) -> list[Mask] | None:
    """None unless less than half of each record has plenty of values, and stands for the rest."""
    share = PLENTY * max(problem.unknowns.n_params, PLENTY) / max(problem.count_measured(), 1)
    spreads = output_spreads(problem.records)
    while share <= 0.5:
        heads = [data.rows(0, math.ceil(share * len(data))) for data in problem.records]
        if min(map(len, heads)) >= PLENTY and (output_spreads(heads) >= LIVELY * spreads).all():
            pairs = zip(problem.records, heads, strict=True)
            return [np.arange(len(data)) >= len(head) for data, head in pairs]
        share *= 2
    return None


def folds_of(problem: FitProblem, start: Point) -> list[Fold]:
    """Long records need only one. Records with too few rows have none."""
    rest = _all_but_the_head(problem)
    choices = [rest] if rest else [_stretch(problem, fold) for fold in range(STRETCHES)]
    folds = (Fold.of(problem, hidden, start) for hidden in choices)
    return [fold for fold in folds if fold.n_hidden and fold.training.count_measured()]
