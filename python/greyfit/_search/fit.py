"""A fit, stage by stage."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from greyfit._assess.stability import zero_gradient_note
from greyfit._base.errors import OutOfTime
from greyfit._cost.define import ProblemDefinition
from greyfit._cost.scales import output_spreads
from greyfit._cost.variants import noise_weighted
from greyfit._optimize.protocol import Status
from greyfit._search.levels import guess_noise_levels
from greyfit._search.outcome import FitOutcome, summarise
from greyfit._search.ranking import score
from greyfit._search.starts import search_from_starts
from greyfit._search.state import FitOptions, FitState
from greyfit._search.tolerance import tighten_tolerance
from greyfit._search.verdict import give_verdict
from greyfit._search.weighting import weigh_outputs_by_noise
from greyfit._solve.monitor import Monitor
from greyfit._solve.point import Point


def run_fit(
    definition: ProblemDefinition,
    options: FitOptions,
    monitor: Monitor,
    on_interrupt: Callable[[KeyboardInterrupt, FitOutcome], None] | None = None,
) -> FitOutcome:
    """`on_interrupt` gets the best outcome so far, before Ctrl-C is raised again."""
    state = first_state(definition, options)
    try:
        with np.errstate(all="ignore"), monitor.counting_iterations(), monitor.keeping_time():
            for stage in (
                guess_noise_levels,
                search_from_starts,
                weigh_outputs_by_noise,
                tighten_tolerance,
                give_verdict,
            ):
                state = stage(state, options, monitor)
                monitor.best_so_far = None
    except OutOfTime:
        state = _cut_short(state, monitor, monitor.out_of_time())
    except KeyboardInterrupt as interrupt:
        if on_interrupt is not None:
            state = _cut_short(state, monitor, Status(False, "Interrupted.", hit_limit=True))
            on_interrupt(interrupt, summarise(state, options, monitor))
        raise
    return summarise(state, options, monitor)


def first_state(definition: ProblemDefinition, options: FitOptions) -> FitState:
    """Compile the problem, and stand at the model's own values."""
    terms = definition.terms
    if options.auto_weights:
        terms = noise_weighted(terms, output_spreads(definition.records), len(definition.records))
    problem = replace(definition, terms=terms).compile()
    zero_gradients = problem.engine.zero_gradients()
    state = FitState(problem, Point.at(problem.start), zero_gradients)
    return state.with_notes(zero_gradient_note(zero_gradients))


def _cut_short(state: FitState, monitor: Monitor, status: Status) -> FitState:
    """Settle for the best point of the work that was under way."""
    problem, point = monitor.best_so_far() if monitor.best_so_far else (state.problem, state.point)
    for other in list(monitor.running):
        if other.best_so_far is not None:
            its_problem, its_point = other.best_so_far()
            if score(its_problem, its_point) < score(problem, point):
                problem, point, monitor.history = its_problem, its_point, other.history
    return replace(state, problem=problem, point=replace(point, status=status))
