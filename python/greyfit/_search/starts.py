"""The first stage: a search from each start, and the distinct minima that they find."""

from __future__ import annotations

import contextlib
import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from greyfit._assess.quality import is_poor
from greyfit._base.arrays import Array
from greyfit._base.errors import OutOfTime
from greyfit._base.executors import run_tasks
from greyfit._cost.cohort import LEAST_MEMBERS, Cohort, cohort_size
from greyfit._cost.penalties import Sparsity
from greyfit._cost.problem import FitProblem
from greyfit._cost.variants import with_sparsity
from greyfit._model.learned import drawn_weights
from greyfit._optimize.first_order import FirstOrderMethod
from greyfit._search.first_descents import first_descents, starts_side_by_side
from greyfit._search.horizon import at_horizon
from greyfit._search.noise import fit_with_noise_model
from greyfit._search.physics import no_worse_than_physics, with_black_box
from greyfit._search.ranking import is_level_with, score
from greyfit._search.selection import choose_weight, without_zeros
from greyfit._search.smooth_start import smooth_start
from greyfit._search.state import FitOptions, FitState
from greyfit._solve.descents import Descent
from greyfit._solve.method_choice import fills_a_thread
from greyfit._solve.minimise import minimise
from greyfit._solve.monitor import Iteration, Monitor
from greyfit._solve.point import NOT_STARTED, Point

# Without two bounds, a parameter starts within this factor of its value; a log one, its square.
SPREAD = 3.0
# Values within this share of each other belong to one minimum.
SAME_VALUE = 1e-3


@dataclass(frozen=True, eq=False)
class _StartOutcome:
    point: Point
    # As it stands afterwards: None once the survivors have been refitted.
    sparsity: Sparsity | None
    history: list[Iteration]
    note: str


def search_from_starts(state: FitState, options: FitOptions, monitor: Monitor) -> FitState:
    problem = state.problem
    if state.point.status is not NOT_STARTED:
        return state
    if options.starts == 1:
        best = _search_from(problem, state.point, options, monitor)
        if state.physics is not None and _is_in_vain(problem, best, monitor):
            own = _search_from(problem, Point.at(problem.start), options, monitor)
            best = min(best, own, key=lambda each: score(problem, each.point))
    else:
        found = _search_in_parallel(state, options, monitor)
        groups = rank(problem, [each.point for each in found])
        best, reached = (found[groups[0][0]], len(groups[0])) if groups else (found[0], 0)
        monitor.history, diverged = best.history, len(found) - sum(map(len, groups))
        state = replace(state, minima=tuple((found[g[0]].point, len(g)) for g in groups))
        state = state.with_notes(
            f"Of {len(found)} starts, {reached} reached this minimum and {diverged} diverged."
        )
    state = replace(state, problem=with_sparsity(problem, best.sparsity), point=best.point)
    return no_worse_than_physics(state.with_notes(best.note))


def _is_in_vain(problem: FitProblem, found: _StartOutcome, monitor: Monitor) -> bool:
    """Physics that lacks much may have gone where no black-box term can bring it back from."""
    return monitor.limit_reached() is None and is_poor(problem, found.point)


def _search_from(
    problem: FitProblem, start: Point, options: FitOptions, monitor: Monitor
) -> _StartOutcome:
    optimizer, sparsity, note = options.optimizer, problem.terms.sparsity, ""
    if sparsity is None or sparsity.spec.weight is not None:
        if not isinstance(optimizer, FirstOrderMethod):
            start = smooth_start(problem, start, monitor)
        point = fit_with_noise_model(problem, start, options, monitor)
        if sparsity is not None and not point.v[sparsity.places].any():
            note = (
                "The sparsity penalty has made all its values zero; a lower weight may keep some."
            )
    else:
        choice = choose_weight(problem, start, sparsity, monitor, options)
        note = choice.note(sparsity, monitor.is_late())
        problem = with_sparsity(problem, sparsity := sparsity.with_weight(choice.weight))
        point = at_horizon(problem, choice.point, choice.point.horizon())
        if not sparsity.spec.refit or point.status.hit_limit:
            point = minimise(problem, point, optimizer, monitor)
    if sparsity is not None and sparsity.spec.refit and not point.status.hit_limit:
        point, sparsity = without_zeros(point, sparsity), None
        point = minimise(with_sparsity(problem, None), point, optimizer, monitor)
    return _StartOutcome(point, sparsity, monitor.history, note)


def _search_task(
    shared: tuple[FitProblem, FitOptions, Monitor], item: tuple[int, Point, Descent | None]
) -> _StartOutcome:
    """The first start gets the search that it would get alone. The others draw no further ones."""
    (problem, options, parent), (number, start, descent) = shared, item
    monitor = parent.for_one_start()
    try:
        with np.errstate(all="ignore"), monitor.keeping_time():
            options = replace(options, may_draw=number == 0, first_descent=descent)
            outcome = _search_from(problem, start, options, monitor)
    except OutOfTime:
        reached, point = monitor.best_so_far() if monitor.best_so_far else (problem, start)
        point = replace(point, status=monitor.out_of_time())
        outcome = _StartOutcome(point, reached.terms.sparsity, monitor.history, "")
    if not parent.halt.is_set():
        parent.running.discard(monitor)
    return outcome


def _side_by_side(
    problem: FitProblem, starts: Iterator[Point], options: FitOptions, monitor: Monitor
) -> Iterator[tuple[Point, Descent | None, bool]]:
    """Each start with its first descent, if a cohort can take that, and whether its search ends
    there."""
    size = min(cohort_size(problem.records), options.starts)
    if size < LEAST_MEMBERS or not starts_side_by_side(problem, options, monitor):
        yield from ((start, None, False) for start in starts)
        return
    while points := list(itertools.islice(starts, size)):
        cohort, table = (
            Cohort.repeating(problem, len(points)),
            np.array([each.v for each in points]),
        )
        try:
            found, is_settled = first_descents(cohort, table.T, points[0].pinned, options, monitor)
        except OutOfTime:
            yield from ((start, None, False) for start in points)
            continue
        for member, start in enumerate(points):
            descent = found.of(member, problem.n_steps) if found.is_finished(member) else None
            yield start, descent, bool(is_settled[member])


def _search_in_parallel(
    state: FitState, options: FitOptions, monitor: Monitor
) -> list[_StartOutcome]:
    """In the order of the starts."""
    problem, best, numbers = state.problem, state.point, list[int]()
    starts = itertools.chain([best], map(Point.at, _further_starts(state, options)))
    shared, finished = (
        (problem, replace(options, executor=None), monitor),
        dict[int, _StartOutcome](),
    )

    def finish(number: int, outcome: _StartOutcome) -> None:
        nonlocal best
        finished[number], best = outcome, min(best, outcome.point, key=partial(score, problem))
        advance(1)

    def items() -> Iterator[tuple[int, Point, Descent | None]]:
        for number, (start, descent, is_settled) in enumerate(
            _side_by_side(problem, starts, options, monitor)
        ):
            if descent is not None and (is_settled or monitor.is_late()):
                point = descent.taken_from(start, own := monitor.quiet())
                finish(number, _StartOutcome(point, None, own.history, ""))
            elif number and monitor.is_late():
                # Past the deadline no further start is begun.
                return
            else:
                numbers.append(number)
                yield number, start, descent

    on_threads = fills_a_thread(problem)
    tasks = run_tasks(
        _search_task, shared, items(), options.executor, monitor.halt, on_threads=on_threads
    )
    monitor.best_so_far, count_iteration = lambda: (problem, best), monitor.advance
    with contextlib.closing(tasks), monitor.progress.counting(options.starts, "starts") as advance:
        monitor.advance = lambda *_: advance(0)
        for index, outcome in tasks:
            finish(numbers[index], outcome)
    monitor.advance = count_iteration
    monitor.running.clear()
    return [finished[number] for number in sorted(finished)]


def _further_starts(state: FitState, options: FitOptions) -> Iterator[Array]:
    """A network gets new weights. The physics stays where it has been fitted, since that was from
    as many starts."""
    problem, learned = state.problem, state.problem.model.learned
    for number, v in enumerate(starting_points(problem, options.starts, options.seed)[1:], 1):
        if learned is not None and learned.layers and problem.unknowns.is_omega.any():
            if state.physics is not None:
                v = with_black_box(problem, state.physics.point).v
            rng = np.random.default_rng([options.seed, number])
            v[problem.unknowns.is_omega] = drawn_weights(learned.layers, rng)
        yield v


def _shares(count: int, width: int, seed: int) -> Array:
    """Latin hypercubes of 1, 2, 4 … points, so that a higher count only adds points."""
    rng, blocks = np.random.default_rng(seed), [np.empty((0, width))]
    for size in 2 ** np.arange(count.bit_length()):
        strata = rng.permuted(np.tile(np.arange(size)[:, None], width), axis=0)
        blocks.append((strata + rng.uniform(size=strata.shape)) / size)
    return np.concatenate(blocks)[:count]


def starting_points(problem: FitProblem, count: int, seed: int) -> Array:
    """The model's own start, then seeded ones. Weights stay as they are, and an initial state
    moves only if it has both bounds."""
    vector, n = problem.unknowns.vector, problem.unknowns.n_params
    value, shares = vector.value, _shares(count - 1, len(vector.value), seed)
    factor = np.where(vector.log, SPREAD**2, SPREAD)
    near = np.sort([value / factor, value * factor], axis=0)
    boxed = np.isfinite(vector.max) & np.isfinite(vector.min)
    low = np.where(
        boxed & ~(vector.log & (vector.min <= 0)), vector.min, np.maximum(near[0], vector.min)
    )
    high = np.where(boxed, vector.max, np.minimum(near[1], vector.max))
    with np.errstate(all="ignore"):
        geometric = (vector.log | ~boxed) & (low * high > 0)
        points = np.where(geometric, low * (high / low) ** shares, low + shares * (high - low))
    moves = boxed.copy()
    moves[:n] = np.isnan(problem.typical_sizes())
    return np.vstack([value, np.where(moves, np.clip(points, vector.min, vector.max), value)])


def rank(problem: FitProblem, points: Sequence[Point]) -> list[list[int]]:
    """The numbers of the points that did not diverge, grouped by minimum, the best first."""
    # The noise levels follow from the other parameters, and some of them only loosely.
    n = problem.unknowns.n_params - int(problem.unknowns.is_level.sum()) or None
    groups: list[list[int]] = []
    floor = SAME_VALUE * np.abs(problem.start[:n])

    def same(a: Point, b: Point) -> bool:
        if (np.abs(a.v - b.v)[:n] <= SAME_VALUE * np.maximum(np.abs(b.v[:n]), floor)).all():
            return True
        # Or the two lie in one flat valley, where the data do not determine some combination.
        level = is_level_with(problem, a.cost, b.cost, 1e-8) and not a.is_segmented()
        return level and is_level_with(problem, problem.value((a.v + b.v) / 2), b.cost, 1e-6)

    for index in sorted(range(len(points)), key=lambda i: score(problem, points[i])):
        if math.isfinite(points[index].cost):
            group = next((g for g in groups if same(points[index], points[g[0]])), None)
            if group is None:
                groups.append(group := [])
            group.append(index)
    return groups
