"""The stage of `Ridge()`: choose its weight by cross-validation, or leave the black-box term out.

A term that predicts hidden stretches better on average may still be far worse on the next record,
which goes where the data have not been. So it must gain on every stretch. And if even the physics
does much worse on hidden rows than on fitted ones, the records seldom repeat a situation, and vouch
for little: the gain must then outweigh that gap. `benches/held_out.py` is the test of this rule.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from greyfit._base.arrays import Array
from greyfit._base.errors import InputError
from greyfit._cost.problem import FitProblem
from greyfit._cost.scales import excess_cost
from greyfit._cost.variants import with_ridge_weight, with_sparsity
from greyfit._search.folds import Errors, Fold, fit_to_compare, folds_of
from greyfit._search.noise import fit_with_noise_model
from greyfit._search.physics import at_the_physics, with_black_box
from greyfit._search.smooth_start import smooth_start
from greyfit._search.state import FitOptions, FitState
from greyfit._solve.method_choice import default_optimizer
from greyfit._solve.monitor import Monitor
from greyfit._solve.point import Point

# Mean squared errors whose logarithms are within this are as good as each other.
AS_GOOD = 0.05
# The weight falls by this factor from one candidate to the next, or by its square where the fit is
# far from the noise or hardly feels the ridge.
STEP, MAX_CANDIDATES = 10**0.5, 24
# The search ends after so many candidates that fit more closely, but predict no better. As long as
# none is trusted or beats the first, one more is tried, and each must fit clearly more closely.
PATIENCE = 2
# The mean gain over the physics must be so many times the physics' own gap, both in logarithms.
GAP_FACTOR = 2.0

_CUT_SHORT = "The search for the ridge's weight was cut short."


@dataclass(frozen=True, eq=False)
class _Candidate:
    weight: float
    # For each fold, its fit and its `Errors`.
    points: list[Point]
    fitted: Array
    hidden: Array


def _first_weight(problem: FitProblem, start: Point) -> float:
    """One that leaves next to nothing of the values. A network's hidden weights cannot be small, so
    for those that is about the cost. Otherwise it is the largest curvature."""
    penalty = problem.terms.quadratic
    assert penalty is not None
    objective = start.objective(problem)
    if problem.model.has_network and problem.unknowns.is_omega[penalty.open_places].all():
        return excess_cost(problem, start.v, objective.value(objective.start))
    slopes = objective.slopes(objective.decode(objective.start))
    curvatures = (objective.quadratic(objective.start).diagonal() / slopes**2)[objective.v_places]
    scales = penalty.open_scales[penalty.open_scales > 0]
    return float(np.max(curvatures[penalty.open_places] / scales**2))


def _least_weight(problem: FitProblem, point: Point) -> float:
    """A weight is the noise's variance over that of the values, which are at least of unit size."""
    penalty = problem.terms.quadratic
    assert penalty is not None
    squares = np.sum((penalty.open_scales * point.v[penalty.places]) ** 2)
    variance = excess_cost(problem, point.v, point.cost) / problem.count_measured()
    return float(variance / max(squares / len(penalty.open_places), 1.0) / STEP)


def _candidates(folds: list[Fold], starts: list[Point], monitor: Monitor) -> Iterator[_Candidate]:
    """Each from the same starts, since a unit that a strong ridge has removed never comes back."""
    weight, before = _first_weight(folds[0].training, starts[0]), math.nan
    for _ in range(MAX_CANDIDATES if 0 < weight < math.inf else 0):
        pairs = zip(folds, starts, strict=True)
        points = [
            fit_to_compare(with_ridge_weight(f.training, weight), s, monitor) for f, s in pairs
        ]
        if monitor.is_late():
            return
        errors = [fold.errors(point, monitor) for fold, point in zip(folds, points, strict=True)]
        yield (candidate := _Candidate(weight, points, *np.transpose(errors)))
        if not weight > _least_weight(folds[0].training, points[0]):
            return
        gain, before = before - candidate.fitted.mean(), candidate.fitted.mean()
        weight /= STEP**2 if gain > 1 or gain < AS_GOOD / 5 else STEP


def _is_trusted(candidate: _Candidate, physics: list[Errors]) -> bool:
    """`physics` has its errors in each fold, and is empty if there is nothing to fall back on."""
    is_finite = bool(np.isfinite(candidate.hidden).all())
    if not (physics and is_finite):
        return is_finite
    fitted, hidden = np.transpose(physics)
    gains, gaps = hidden - candidate.hidden, hidden - fitted
    gap = np.mean(gaps, where=np.isfinite(gaps)) if np.isfinite(gaps).any() else 0.0
    return bool(gains.min() > AS_GOOD and gains.mean() > GAP_FACTOR * gap)


def _until_no_gain(candidates: Iterator[_Candidate], physics: list[Errors]) -> list[_Candidate]:
    tried: list[_Candidate] = []
    best, idle = None, 0
    for candidate in candidates:
        tried.append(candidate)
        if best is None or candidate.hidden.mean() < best.hidden.mean() - AS_GOOD:
            best, idle = candidate, 0
        is_open = best is tried[0] or not any(_is_trusted(each, physics) for each in tried)
        idle += candidate.fitted.mean() < best.fitted.mean() - AS_GOOD * is_open
        if idle >= PATIENCE + is_open:
            break
    return tried


def _best(candidates: list[_Candidate]) -> _Candidate | None:
    """The strongest that predicts as well as any."""
    lowest = min((each.hidden.mean() for each in candidates), default=math.inf)
    return next((each for each in candidates if each.hidden.mean() <= lowest + AS_GOOD / 5), None)


def _left_out_note(best: _Candidate | None, physics: list[Errors]) -> str:
    gain = np.mean([each.hidden for each in physics] - best.hidden) if best and physics else 0.0
    if best is None or not AS_GOOD < gain < math.inf:
        return (
            "The black-box term did not predict held-out stretches of the data better than the "
            "physics alone, so it is zero."
        )
    return (
        "The black-box term did not reliably predict held-out stretches of the data better than "
        f"the physics alone, so it is zero. Under Ridge({best.weight:.2g}) it had "
        f"{math.exp(-gain / 2):.2g} times the error on average, but these data are too few to "
        "vouch for other conditions. Give that number to use it all the same."
    )


def choose_ridge_weight(state: FitState, options: FitOptions, monitor: Monitor) -> FitState:
    """The state then stands at the best of the folds' fits, or has ended at the physics."""
    if not state.problem.terms.has_open_ridge() or monitor.limits.max_iter == 0:
        return state
    problem, start, physics = with_sparsity(state.problem, None), state.point, state.physics
    if physics is None and not problem.terms.is_black_box:
        method = replace(options, optimizer=default_optimizer(problem))
        start = fit_with_noise_model(problem, start, method, monitor.quiet())
    if not (folds := folds_of(problem, start)):
        raise InputError("Ridge() needs a record of at least two measured rows; give it a number")
    reference: list[Errors] = []
    if physics is None:
        starts = [smooth_start(fold.training, start, monitor) for fold in folds]
    else:
        alone = [fold.with_physics(physics, monitor) for fold in folds]
        starts = [with_black_box(problem, point) for point, _ in alone]
        if not physics.problem.terms.has_open_ridge():
            reference = [errors for _, errors in alone]
    tried = _until_no_gain(_candidates(folds, starts, monitor), reference)
    best = _best([each for each in tried if _is_trusted(each, reference)])
    state = state.with_notes(_CUT_SHORT if monitor.is_late() else "")
    if best is None and physics is not None:
        point = at_the_physics(state.problem, physics)
        if monitor.is_late():
            return replace(
                state, point=replace(point, status=monitor.limit_reached() or point.status)
            )
        return replace(state, point=point).with_notes(_left_out_note(_best(tried), reference))
    if best is None:
        return state
    problem = with_ridge_weight(state.problem, best.weight)
    if not start.is_segmented():
        start = Point.at(min((point.v for point in best.points), key=problem.value))
    return replace(state, problem=problem, point=start)


def ridge_note(problem: FitProblem) -> str:
    penalty = problem.terms.quadratic
    if penalty is None or not penalty.chosen_weight:
        return ""
    return f"The ridge's weight {penalty.chosen_weight:.3g} was chosen on held-out data."
