"""Choose a sparsity weight, and with it the terms to keep, on held-out data."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from greyfit._base.arrays import Array, Mask
from greyfit._base.errors import InputError
from greyfit._cost.penalties import Sparsity
from greyfit._cost.problem import FitProblem
from greyfit._cost.variants import (
    on_other_records,
    on_rows,
    with_sparsity,
    without_quadratic_penalty,
)
from greyfit._model.param import Param
from greyfit._optimize.levenberg_marquardt import MarquardtMethod
from greyfit._search.delay import fit_with_delays
from greyfit._search.horizon import at_horizon
from greyfit._search.smooth_start import smooth_start
from greyfit._search.state import FitOptions
from greyfit._solve.minimise import minimise
from greyfit._solve.monitor import Monitor
from greyfit._solve.point import Point

TRAINING_SHARE = 0.75
# The weight falls by this factor from one candidate to the next.
DECAY, MAX_WEIGHTS = 0.3, 14
# The path ends after this many new sets of terms that predict no better.
PATIENCE = 3
MAX_ITER = 50
# A gain g in -2 log L has the standard error 2√g, and exceeds that from here on.
CLEAR_GAIN = 4.0


@dataclass(frozen=True, eq=False)
class Choice:
    weight: float
    # On the training part.
    point: Point
    score: float

    def note(self, sparsity: Sparsity, late: bool) -> str:
        if late:
            return "The search for a sparsity weight was cut short."
        note = f"The sparsity weight {self.weight:.3g} was chosen on held-out data."
        if not self.point.v[sparsity.places].any():
            note += " No term helped there; try a number as the weight, or validation=."
        return note


def without_zeros(point: Point, sparsity: Sparsity) -> Point:
    """The point with the penalised entries that are zero pinned there."""
    pinned = point.pinned.copy()
    pinned[sparsity.places] |= point.v[sparsity.places] == 0
    return replace(point, pinned=pinned)


def _margin(held_out: FitProblem, cost: float) -> float:
    """By how much a held-out cost must be lower to count: a standard error of a sum of squares. A
    term gains far less over one step, so a filter takes the standard error of the gain itself."""
    if held_out.is_filtered:
        return CLEAR_GAIN
    return math.sqrt(2 / max(held_out.count_measured(), 1)) * abs(cost)


def _inverse(block: Array) -> Array:
    return 1 / block if block.size == 1 else np.asarray(np.linalg.pinv(block))


class _RegularisationPath:
    def __init__(self, problem: FitProblem, sparsity: Sparsity, monitor: Monitor) -> None:
        self.whole, self.sparsity, self.monitor = with_sparsity(problem, None), sparsity, monitor
        self.optimizer = MarquardtMethod(tolerance=1e-7)
        given = sparsity.spec.validation
        self.cuts = [math.ceil(TRAINING_SHARE * len(data)) for data in problem.records]
        self.training = self.whole
        if given is None:
            if min(len(data) for data in problem.records) < 8:
                raise InputError("weight='auto' needs records of at least 8 rows, or validation=")
            self.training = on_rows(self.whole, [(0, cut, None) for cut in self.cuts])
        self.floor = 0.0

    def fit(self, problem: FitProblem, start: Point) -> Point:
        return minimise(problem, start, self.optimizer, self.monitor.quiet(MAX_ITER))

    def noise(self, point: Point) -> float:
        """What a term that only fits the noise gains."""
        return self.training.cost_size(point.cost + self.floor) / self.training.count_measured()

    def score(self, point: Point) -> tuple[float, FitProblem]:
        """The held-out cost, with only the initial states estimated, and its problem."""
        given, fitted = self.sparsity.spec.validation, self.whole.unknowns_at(point.v)
        if given is None:
            spans = []
            for index, (data, cut) in enumerate(zip(self.whole.records, self.cuts, strict=True)):
                state = self.training.engine.trajectory(point.v, index)[0][-1]
                if point.segments is not None and point.is_segmented():
                    state = point.segments.starts_in(index)[-1]
                state = np.where(np.isfinite(state), state, fitted.x0.value[index])
                spans.append((cut - 1, len(data), Param(state)))
            held_out = on_rows(self.whole, spans)
        else:
            held_out = on_other_records(self.whole, given)
        held_out = without_quadratic_penalty(held_out)
        # Other records have values of their own to estimate. Later rows of these do not.
        unknowns, own = held_out.unknowns, given is not None
        values = {
            name: param.value
            if own and self.whole.model.params[name].per_record
            else fitted.named[name].value
            for name, param in unknowns.named.items()
        }
        v, pinned = held_out.start, np.arange(unknowns.size) < unknowns.n_params
        flat = np.concatenate([value.ravel() for value in values.values()])
        v[pinned] = flat[~unknowns.params.fixed]
        if own:
            places = unknowns.places[:, unknowns.n_shared :]
            pinned[places[places >= 0]] = False
        start = at_horizon(held_out, Point(v, pinned), point.horizon())
        cost = self.fit(held_out, start).cost
        return cost + self.floor, held_out

    def refitted(self, point: Point) -> Point:
        return self.fit(self.training, without_zeros(point, self.sparsity))

    def pruned(self, point: Point) -> Point:
        """Refit what survived, dropping the weakest groups that the noise could explain (BIC)."""
        sparsity, point = self.sparsity, self.refitted(point)
        objective = point.objective(self.training)
        quadratic = objective.quadratic(objective.start)
        if not quadratic.is_finite():
            return point
        free: Mask = (objective.lower < objective.upper) & (quadratic.diagonal() > 0)
        units = np.eye(len(free), self.whole.unknowns.n_params)[:, sparsity.places]
        # Half the inverse curvature of the cost, and the coefficients, as groups are dropped.
        inverse = units.T @ quadratic.solve(
            units, np.where(free, 1e-12 * quadratic.diagonal(), 1.0), free
        )
        values = point.v[sparsity.places] * free[sparsity.places]
        noise = self.noise(point) * math.log(objective.n_measured)
        while kept := np.unique(sparsity.groups[values != 0]).tolist():
            members = [np.flatnonzero((sparsity.groups == group) & (values != 0)) for group in kept]
            curvatures = [_inverse(inverse[at][:, at]) for at in members]
            losses = [
                values[at] @ curvature @ values[at] / (2 * len(at))
                for at, curvature in zip(members, curvatures, strict=True)
            ]
            weakest = int(np.argmin(losses))
            if not losses[weakest] < noise:
                break
            at, gain = members[weakest], inverse[:, members[weakest]] @ curvatures[weakest]
            values = np.where(values != 0, values - gain @ values[at], 0.0)
            values[at], inverse = 0.0, inverse - gain @ inverse[at]
        if np.array_equal(values, point.v[sparsity.places]):
            return point
        v = point.v.copy()
        v[sparsity.places] *= values != 0
        return self.refitted(replace(point, v=v))

    def is_complete(self, candidate: Point, start: Point) -> bool:
        """Whether all the terms left out could together gain no more than noise would let them."""
        objective = replace(candidate, pinned=start.pinned).objective(self.training)
        w = objective.start
        quadratic = objective.quadratic(w)
        free = (objective.lower < w) & (w < objective.upper) & (quadratic.diagonal() > 0)
        step = quadratic.solve(
            -quadratic.gradient, np.where(free, 1e-10 * quadratic.diagonal(), 1.0), free
        )
        left_out = int(candidate.pinned.sum() - start.pinned.sum())
        return quadratic.decrease(step) <= self.noise(candidate) * (
            left_out + 2 * math.sqrt(2 * left_out)
        )

    def smooth_fit(self, start: Point, zero: Point, curvatures: Array) -> Point | None:
        """One without the penalty, if some weights have no effect while the others are zero, as in
        a network. No path from zero would reach those."""
        places, v = self.sparsity.places, zero.v.copy()
        v[places] = start.v[places]
        if not v[places][curvatures[places] == 0].any():
            return None
        free = with_sparsity(self.training, self.sparsity.with_weight(0.0))
        warm = smooth_start(free, replace(zero, v=v, pinned=start.pinned), self.monitor)
        smooth = self.fit(self.training, warm)
        return smooth if smooth.cost < zero.cost else None

    def choose(self, start: Point, options: FitOptions) -> Choice:
        sparsity = self.sparsity
        v = start.v.copy()
        v[sparsity.places] = 0.0
        physics = without_zeros(replace(start, v=v), sparsity)
        first = self.monitor.quiet(20 * MAX_ITER)
        choices: dict[bytes, Choice] = {}

        def best_so_far() -> tuple[FitProblem, Point]:
            at = first.best_so_far()[1].v if first.best_so_far else v
            if choices:
                at = min(choices.values(), key=lambda choice: choice.score).point.v
            return self.whole, replace(start, v=at, cost=self.whole.value(at))

        self.monitor.best_so_far = best_so_far
        point = fit_with_delays(
            self.training, physics, replace(options, optimizer=self.optimizer), first
        )
        if not math.isfinite(point.cost):
            return Choice(0.0, point, math.inf)
        self.floor = 1e-14 * abs(point.cost)
        # From this weight up, every group stays at zero.
        objective = point.objective(self.training)
        at_zero = objective.quadratic(objective.start)
        weight = float(sparsity.norms(at_zero.gradient[sparsity.places] * sparsity.sizes).max())
        smooth = self.smooth_fit(start, point, at_zero.diagonal())
        if smooth is not None:
            # At this weight it costs as much as zero does.
            weight = (point.cost - smooth.cost) / sparsity.with_weight(1.0).value(smooth.v)
        score, held_out = self.score(point)
        choices[point.pinned.tobytes()], idle = Choice(weight, point, score), 0
        point = replace(point, pinned=start.pinned)
        for _ in range(MAX_WEIGHTS if math.isfinite(weight) else 0):
            weight *= DECAY
            problem = with_sparsity(self.training, sparsity.with_weight(weight))
            point = self.fit(problem, smooth or point)
            # A network's weights stand in for each other, so the criterion would drop them all.
            candidate = self.pruned(point) if smooth is None else self.refitted(point)
            if candidate.pinned.tobytes() not in choices:
                best, score = (
                    min(choice.score for choice in choices.values()),
                    self.score(candidate)[0],
                )
                choices[candidate.pinned.tobytes()] = Choice(weight, candidate, score)
                idle = 0 if score < best - _margin(held_out, best) else idle + 1
            if idle >= PATIENCE or self.monitor.is_late():
                break
            if smooth is None and self.is_complete(candidate, start):
                break
        best = min(choice.score for choice in choices.values())
        good = [each for each in choices.values() if each.score <= best + _margin(held_out, best)]
        return max(good, key=lambda choice: (choice.point.pinned.sum(), -choice.score))


def choose_weight(
    problem: FitProblem, start: Point, sparsity: Sparsity, monitor: Monitor, options: FitOptions
) -> Choice:
    """The sparsest candidate whose held-out cost is within a standard error of the best."""
    return _RegularisationPath(problem, sparsity, monitor).choose(start, options)
