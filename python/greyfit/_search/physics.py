"""The physics alone: where the fit of a black-box term starts, and what it has to beat."""

from __future__ import annotations

import itertools
import math
from dataclasses import dataclass, replace

import numpy as np

from greyfit._assess.identifiability import MAX_NAMED
from greyfit._assess.quality import fit_percentages
from greyfit._base.arrays import Array
from greyfit._cost.problem import FitProblem
from greyfit._cost.visits import Visits
from greyfit._model.fitted import fitted_record
from greyfit._search.ranking import score
from greyfit._search.state import FitState, Physics
from greyfit._solve.point import Point

NO_GAIN = "The black-box term gained nothing, so it is zero."


@dataclass(frozen=True, eq=False)
class PhysicsFit:
    """What the fit without δ hands on. It can travel between processes."""

    point: Point
    sqrt_weights: list[Array] | None
    visits: Visits


@dataclass(frozen=True, eq=False)
class PhysicsSummary:
    """What the report tells of it."""

    cost: float
    percent: Array
    # Of every entry of the physical parameters.
    values: Array


def hand_on(state: FitState) -> PhysicsFit | None:
    """None if it has diverged. A filter's trajectory holds its estimates, and a free run may lose
    data that segments follow."""
    problem, point = state.problem, state.point
    if not math.isfinite(point.cost):
        return None
    numbers, fitted = range(len(problem.records)), problem.unknowns_at(point.v)
    states = [problem.engine.trajectory(point.v, number)[0] for number in numbers]
    if point.is_segmented():
        states = problem.engine.nudged_states(point.v, states) or states
    records = [fitted_record(problem.records[number], fitted, number) for number in numbers]
    shared = {
        name: fitted.named[name] for name, p in problem.model.params.items() if not p.per_record
    }
    model = replace(problem.model, params=problem.model.params | shared).without_noise()
    return PhysicsFit(point, problem.terms.sqrt_weights, Visits.of(model, records, states))


def with_black_box(problem: FitProblem, physics: Point) -> Point:
    """A point of the physics as one of the whole problem, with ω at its start, where δ is zero."""
    v = problem.start
    v[~problem.unknowns.is_omega] = physics.v
    return replace(Point.at(v), segments=physics.segments)


def at_the_physics(problem: FitProblem, physics: Physics) -> Point:
    """With ω pinned, and zero wherever a penalty asks for that."""
    point, terms = with_black_box(problem, physics.point), problem.terms
    v, pinned = point.v, problem.unknowns.is_omega.copy()
    if terms.quadratic is not None:
        places = terms.quadratic.places[terms.quadratic.sqrt_weights > 0]
        v[places[pinned[places]]] = 0.0
    if terms.sparsity is not None:
        v[terms.sparsity.places[pinned[terms.sparsity.places]]] = 0.0
    pinned[~pinned] = physics.point.pinned
    of_rows = physics.point.cost - physics.problem.penalised(physics.point.v, 0.0)
    cost = problem.penalised(v, of_rows)
    return replace(point, pinned=pinned, cost=cost, status=physics.point.status)


def no_worse_than_physics(state: FitState) -> FitState:
    """It simulates nothing, so it also serves a fit that was cut short."""
    if state.physics is None:
        return state
    problem, point = state.problem, at_the_physics(state.problem, state.physics)
    if score(problem, state.point) <= score(problem, point):
        return state
    if state.point.status.hit_limit:
        return replace(state, point=replace(point, status=state.point.status))
    return replace(state, point=point).with_notes(NO_GAIN)


def sign_warning(problem: FitProblem, point: Point, physics: Physics) -> str:
    """Of parameters that had the user's sign without δ, and have lost it."""
    is_physical, unknowns = ~problem.unknowns.is_omega, physics.problem.unknowns
    before, given = physics.point.v, physics.problem.start
    is_turned = (before * given > 0) & (before * point.v[is_physical] < 0)
    names = list(itertools.compress(unknowns.names[: unknowns.n_params], is_turned))
    if not names or problem.model.matrix_sizes:
        return ""
    return (
        f"The black-box term has changed the sign of {', '.join(names[:MAX_NAMED])}, so the "
        "parameters may have lost their physical meaning. Give them bounds, or fix those that you "
        "know."
    )


def summary_of(physics: Physics) -> PhysicsSummary:
    problem, point = physics
    unknowns = problem.unknowns
    count = sum(unknowns.named[name].value.size for name in problem.model.physical_params)
    with np.errstate(all="ignore"):
        percent = fit_percentages(problem, point)
    return PhysicsSummary(float(point.cost), percent, unknowns.all_params(point.v)[:count])
