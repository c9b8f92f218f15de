"""Horizon control: reach the right valley on short segments, then lengthen them.

Over a short horizon the cost has few minima but the estimates are noisy. Over a long one it is the
reverse. So each horizon starts from the solution of the one before.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from greyfit._assess.quality import is_poor
from greyfit._cost.problem import FitProblem
from greyfit._cost.scales import perfect_cost, rounding_cost, typical_cost
from greyfit._optimize.first_order import FirstOrderMethod
from greyfit._optimize.levenberg_marquardt import MarquardtMethod
from greyfit._optimize.protocol import Optimizer, Status
from greyfit._search.allowance import HEADROOM, allowed, allowing
from greyfit._search.segment_start import first_horizon, split
from greyfit._solve.minimise import StopRule, minimise
from greyfit._solve.monitor import Monitor
from greyfit._solve.point import Point
from greyfit._solve.shooting import MultipleShooting

# How far a perturbation may grow within a segment, and over a record that is simulated whole.
SEGMENT_GROWTH, RECORD_GROWTH = 50.0, 1e6
# A longer horizon fits about as well as a shorter one within this factor of its variance.
AS_WELL = 2.0
# A descent that another will follow needs no precision.
BRIEF_TOLERANCE, BRIEF_ITERATIONS = 1e-4, 30
MAX_NEW_GUESSES, NEW_GUESS_GAIN = 6, 0.98
# The relative change of the unknowns that shows whether a cost is rough.
NUDGE = 1e-8

PAUSED = Status(False, "This descent has had its share of iterations.")


def at_horizon(problem: FitProblem, point: Point, horizon: int | None) -> Point:
    """The point, set up for segments of `horizon` steps; None is the whole record."""
    point = replace(point, segments=None, cost=math.inf)
    if horizon is not None and horizon < problem.n_steps:
        return split(problem, point, horizon)
    return point


def _growths(problem: FitProblem, point: Point) -> list[float]:
    """By what factor perturbations grow, nine times in ten, over one segment, two, four and so on,
    up to the worst record. Neighbours' transition matrices are multiplied in pairs."""
    objective, segments = point.objective(problem), point.segments
    assert isinstance(objective, MultipleShooting) and segments is not None
    matrices = (
        objective.quadratic(objective.start).transitions
        * segments.spreads
        / segments.spreads[:, None]
    )
    matrices, records = matrices[segments.linked], segments.table[segments.linked, 0]
    logs, levels = np.zeros(len(matrices)), []
    while len(matrices):
        norms = np.maximum(np.linalg.norm(matrices, axis=(1, 2)), 1e-300)
        matrices, logs = matrices / norms[:, None, None], logs + np.log(norms)
        levels.append(float(np.quantile(logs, 0.9)))
        place = np.arange(len(records)) - np.searchsorted(records, records)
        pairs = np.flatnonzero((place[:-1] % 2 == 0) & (records[:-1] == records[1:]))
        matrices, logs, records = (
            matrices[pairs + 1] @ matrices[pairs],
            logs[pairs] + logs[pairs + 1],
            records[pairs],
        )
    # The levels stop short of the record's length; the rest is taken to grow at the same rate.
    rest = problem.n_steps / (segments.horizon * 2 ** max(len(levels) - 1, 0))
    last = levels[-1] if levels else 0.0
    return [math.exp(min(level, 700)) for level in np.nan_to_num([*levels, last * rest], nan=700)]


def _with_new_guesses(problem: FitProblem, start: Point, fit: Callable[[Point], Point]) -> Point:
    """A state guessed across a gap with poor parameters may sit on the wrong branch of a fold, and
    no descent leaves that. So after `fit`, guess again with better ones, for as long as it pays."""
    point, gaps = fit(start), any(data.has_gaps for data in problem.records)
    for _ in range(MAX_NEW_GUESSES if gaps else 0):
        horizon = point.horizon()
        if horizon is None or point.status.hit_limit or not math.isfinite(point.cost):
            break
        again = fit(split(problem, point, horizon))
        if not again.cost < NEW_GUESS_GAIN * point.cost:
            return replace(point, status=again.status) if again.status.hit_limit else point
        point = again
    return point


def pause_after(iterations: int) -> StopRule:
    return lambda count, *_: PAUSED if count >= iterations else None


def fit_briefly(problem: FitProblem, point: Point, monitor: Monitor) -> Point:
    optimizer = MarquardtMethod(BRIEF_TOLERANCE)
    return minimise(problem, point, optimizer, monitor, pause_after(BRIEF_ITERATIONS))


def is_jump(change: Any, size: Any, typical_cost: Any) -> Any:
    """Whether a `NUDGE` has changed a cost of that size in its fourth digit."""
    return ~(np.abs(change) <= 1e-4 * size + 1e-6 * typical_cost)


def is_rough(problem: FitProblem, whole: Point) -> bool:
    """Of a free run."""
    vector = problem.unknowns.vector
    moved = problem.value(np.clip(whole.v * (1 + NUDGE), vector.min, vector.max))
    return bool(is_jump(moved - whole.cost, problem.cost_size(whole.cost), typical_cost(problem)))


def _shortest(problem: FitProblem, start: Point) -> Point | None:
    """None if even segments of one step diverge."""
    horizon = min(first_horizon(problem), problem.n_steps // 2)
    while horizon >= 1:
        if math.isfinite((point := split(problem, start, horizon)).cost):
            return point
        horizon //= 2
    return None


def _lengthen(problem: FitProblem, point: Point, fit: Callable[[Point], Point]) -> Point:
    perfect = perfect_cost(problem, point.v) - rounding_cost(problem)
    # Of an unstable model, the fit on the longest segments in which perturbations stay small.
    usable: Point | None = None

    def variance(of: Point) -> float:
        return (of.cost - perfect) / max(of.degrees_of_freedom(problem), 1)

    while point.segments is not None and math.isfinite(point.cost):
        growths, limit = _growths(problem, point), AS_WELL * variance(usable or point)
        is_unstable = usable is not None or growths[-1] > RECORD_GROWTH
        doubled, quadrupled = (growths[min(level, len(growths) - 1)] for level in (1, 2))
        longer = whole = replace(point, segments=None, cost=problem.value(point.v))
        if is_unstable and usable is None and doubled > SEGMENT_GROWTH:
            # Segments that miss a sharp front by a little seem unstable too, so a free run decides.
            if math.isfinite(whole.cost) and is_rough(problem, whole):
                return point
            usable = point
        factor = 4 if quadrupled <= SEGMENT_GROWTH**0.5 else 2
        if factor * point.segments.horizon < problem.n_steps and not variance(whole) <= limit:
            longer = replace(point, segments=point.segments.merged(problem.records, factor))
        longer = fit(replace(longer, cost=math.inf))
        if is_unstable and not variance(longer) <= limit:
            return usable or point
        if not math.isfinite(longer.cost):
            # A limit has cut it short, or the steps have run out.
            return whole if math.isfinite(whole.cost) else point
        point = longer
    # A chaotic record can be just short enough to follow, but then JᵀJ is rounding error.
    return usable if usable and is_rough(problem, point) else point


def lengthened(problem: FitProblem, start: Point, monitor: Monitor) -> Point | None:
    """From short segments to the whole record, unless the model is unstable and loses the data on
    the way. Once segments fit, they are worth more steps. A filter has no segments."""
    if problem.is_filtered:
        return None
    fit = partial(fit_briefly, problem, monitor=monitor)
    if problem.n_steps < 4 or (point := _shortest(problem, start)) is None:
        return None
    point, steps = _with_new_guesses(problem, point, fit), allowed()
    with allowing(steps.times(HEADROOM) if steps and not is_poor(problem, point) else steps):
        return _lengthen(problem, point, fit)


def fit_at_horizon(
    problem: FitProblem, start: Point, optimizer: Optimizer, monitor: Monitor, horizon: int | None
) -> Point:
    fit = partial(minimise, problem, optimizer=optimizer, monitor=monitor)
    start = at_horizon(problem, start, horizon)
    if isinstance(optimizer, FirstOrderMethod):
        return fit(start)
    return _with_new_guesses(problem, start, fit)
