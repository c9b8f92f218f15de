"""A fit, stage by stage."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import TypeAlias

import numpy as np

from greyfit._assess.stability import zero_gradient_note
from greyfit._base.errors import OutOfTime
from greyfit._cost.define import ProblemDefinition
from greyfit._cost.scales import output_spreads
from greyfit._cost.variants import noise_weighted
from greyfit._optimize.first_order import FirstOrderMethod
from greyfit._optimize.protocol import Status
from greyfit._search.levels import guess_noise_levels
from greyfit._search.outcome import FitOutcome, summarise
from greyfit._search.physics import PhysicsFit, hand_on, no_worse_than_physics, with_black_box
from greyfit._search.ranking import score
from greyfit._search.ridge import choose_ridge_weight
from greyfit._search.starts import search_from_starts
from greyfit._search.state import FitOptions, FitState, Physics
from greyfit._search.tolerance import tighten_tolerance
from greyfit._search.verdict import give_verdict
from greyfit._search.weighting import weigh_outputs_by_noise
from greyfit._solve.method_choice import default_optimizer
from greyfit._solve.monitor import Monitor
from greyfit._solve.point import Point

Stage: TypeAlias = Callable[[FitState, FitOptions, Monitor], FitState]

ESTIMATION = guess_noise_levels, choose_ridge_weight, search_from_starts, weigh_outputs_by_noise
CONCLUSION = tighten_tolerance, give_verdict
_INTERRUPTED = Status(False, "Interrupted.", hit_limit=True)


def run_fit(
    definition: ProblemDefinition,
    options: FitOptions,
    monitor: Monitor,
    on_interrupt: Callable[[KeyboardInterrupt, FitOutcome], None] | None = None,
    physics: PhysicsFit | None = None,
) -> FitOutcome:
    """`on_interrupt` gets the best outcome so far, before Ctrl-C is raised again. `physics` is the
    fit without the black-box term, if the caller has made it."""
    interrupt = None
    with np.errstate(all="ignore"), monitor.counting_iterations():
        if definition.rescaled is not None and starts_with_physics(definition, options, monitor):
            physics, interrupt = fit_physics(definition, options, monitor.quiet())
            if physics is not None:
                definition = definition.rescaled(physics.visits).for_fitting()
        state = first_state(definition, options, physics)
        if options.picks_optimizer:
            options = _with_default_optimizer(state, options, monitor)
        if interrupt is None:
            state, interrupt = _run_stages((*ESTIMATION, *CONCLUSION), state, options, monitor)
        else:
            state = _cut_short(state, monitor, _INTERRUPTED)
    if interrupt is None:
        return summarise(state, options, monitor)
    if on_interrupt is not None:
        on_interrupt(interrupt, summarise(state, options, monitor))
    raise interrupt


def starts_with_physics(
    definition: ProblemDefinition, options: FitOptions, monitor: Monitor
) -> bool:
    """An update that the user chose starts where they put it, unless it has a weight to choose."""
    is_as_asked = isinstance(options.optimizer, FirstOrderMethod)
    is_as_asked = is_as_asked and not definition.terms.has_open_ridge()
    return definition.rescaled is not None and monitor.limits.max_iter > 0 and not is_as_asked


def fit_physics(
    definition: ProblemDefinition, options: FitOptions, monitor: Monitor
) -> tuple[PhysicsFit | None, KeyboardInterrupt | None]:
    """As a fit of the model without its black-box term would. None if that diverges."""
    state = first_state(definition.physics_alone(), options)
    options = _with_default_optimizer(state, options, monitor)
    state, interrupt = _run_stages(ESTIMATION, state, options, monitor)
    with np.errstate(all="ignore"):
        return hand_on(state), interrupt


def _with_default_optimizer(state: FitState, options: FitOptions, monitor: Monitor) -> FitOptions:
    """Its limit of iterations comes with it, unless the user has set one."""
    method = default_optimizer(state.problem)
    if monitor.limits.is_per_run:
        monitor.limits = replace(monitor.limits, max_iter=method.default_max_iter)
    return replace(options, optimizer=method)


def first_state(
    definition: ProblemDefinition, options: FitOptions, physics: PhysicsFit | None = None
) -> FitState:
    """Compile the problem, and stand at the model's own values, or where the physics has ended."""
    terms = definition.terms
    if physics is not None:
        terms = replace(terms, sqrt_weights=physics.sqrt_weights)
    elif options.auto_weights:
        terms = noise_weighted(terms, output_spreads(definition.records), len(definition.records))
    definition = replace(definition, terms=terms)
    problem = definition.compile()
    zero_gradients = problem.engine.zero_gradients()
    state = FitState(problem, Point.at(problem.start), zero_gradients)
    if physics is not None:
        alone = Physics(definition.physics_alone().compile(), physics.point)
        state = replace(state, point=with_black_box(problem, physics.point), physics=alone)
    return state.with_notes(zero_gradient_note(zero_gradients))


def _run_stages(
    stages: Sequence[Stage], state: FitState, options: FitOptions, monitor: Monitor
) -> tuple[FitState, KeyboardInterrupt | None]:
    try:
        with np.errstate(all="ignore"), monitor.keeping_time():
            for stage in stages:
                state = stage(state, options, monitor)
                monitor.best_so_far = None
    except OutOfTime:
        return _cut_short(state, monitor, monitor.out_of_time()), None
    except KeyboardInterrupt as interrupt:
        return _cut_short(state, monitor, _INTERRUPTED), interrupt
    return state, None


def _cut_short(state: FitState, monitor: Monitor, status: Status) -> FitState:
    """Settle for the best point of the work that was under way."""
    problem, point = monitor.best_so_far() if monitor.best_so_far else (state.problem, state.point)
    for other in list(monitor.running):
        if other.best_so_far is not None:
            its_problem, its_point = other.best_so_far()
            if score(its_problem, its_point) < score(problem, point):
                problem, point, monitor.history = its_problem, its_point, other.history
    state = replace(state, problem=problem, point=replace(point, status=status))
    return no_worse_than_physics(state)
