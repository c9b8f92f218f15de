"""Many independent fits of one model. Their first descents run side by side, and a fit that needs
more than that goes on alone."""

from __future__ import annotations

import contextlib
from collections.abc import Generator, Iterator, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from greyfit._base.errors import InputError
from greyfit._base.executors import ExecutorLike, run_in_order, run_tasks
from greyfit._base.statistics import count_lags
from greyfit._cost.checks import check_measured
from greyfit._cost.cohort import LEAST_MEMBERS, cohort_size
from greyfit._cost.define import ProblemDefinition
from greyfit._cost.penalties import VectorPenalty
from greyfit._cost.terms import CostTerms
from greyfit._cost.visits import Visits
from greyfit._cost.weights import read_sqrt_weights
from greyfit._model.record import Record
from greyfit._search.each import Job, Setting, SettledFit, settle_cohort
from greyfit._search.fit import fit_physics, run_fit, starts_with_physics
from greyfit._search.outcome import FitOutcome
from greyfit._search.physics import PhysicsFit
from greyfit._search.state import FitOptions
from greyfit._solve.method_choice import fills_a_thread
from greyfit._solve.monitor import Monitor


class _Group(NamedTuple):
    """Data sets whose problems have one layout."""

    numbers: list[int]
    # Of their records, among those of all data sets.
    records: list[int]


def in_data_set(index: int, error: InputError) -> InputError:
    return type(error)(f"in data set {index}, {error}")


def _checked_jobs(setting: Setting, data_sets: list[list[Record]], weights: object) -> list[Job]:
    jobs, counts = [], set()
    for index, records in enumerate(data_sets):
        check_measured(records, f" in data set {index}")
        try:
            jobs.append(Job(records, read_sqrt_weights(weights, records)))
            # Whether a penalty's arrays fit depends on the number of records.
            if setting.on_vector and len(records) not in counts:
                counts.add(len(records))
                setting.definition(jobs[-1])
        except InputError as error:
            raise in_data_set(index, error) from None
    return jobs


def _fit_physics(setting: Setting, job: Job) -> tuple[PhysicsFit | None, float]:
    monitor = setting.monitor(job.seconds)
    physics, interrupt = fit_physics(setting.definition(job), setting.options, monitor)
    if interrupt is not None:
        raise interrupt
    return physics, monitor.seconds()


def _fit_one(setting: Setting, job: Job) -> FitOutcome:
    options = replace(setting.options, first_descent=job.first_descent)
    return run_fit(
        setting.definition(job), options, setting.monitor(job.seconds), physics=job.physics
    )


def _groups(definition: ProblemDefinition, jobs: Sequence[Job]) -> Iterator[_Group]:
    """Within each, the lengths are alike too, so that few lanes wait."""
    unknowns, first = definition.unknowns, 0
    layouts = np.column_stack([unknowns.places >= 0, unknowns.derived])
    flat, width = layouts.tobytes(), layouts.shape[1]
    alike: dict[tuple[bytes, int], list[tuple[int, int, range]]] = {}
    for number, job in enumerate(jobs):
        end, rows = first + len(job.records), max([len(data.y) for data in job.records])
        key = flat[first * width : end * width], count_lags(rows)
        alike.setdefault(key, []).append((-rows, number, range(first, end)))
        first = end
    for members in map(sorted, alike.values()):
        while len(members) >= LEAST_MEMBERS:
            size = cohort_size(jobs[members[0][1]].records)
            (_, numbers, records), members = zip(*members[:size], strict=True), members[size:]
            yield _Group(list(numbers), [record for own in records for record in own])


def _after_physics(
    definition: ProblemDefinition, jobs: list[Job], setting: Setting, executor: ExecutorLike | None
) -> tuple[ProblemDefinition, list[Job]]:
    """A black-box term takes its scales from the physics of all data sets."""
    limits = setting.limits
    try:
        found = run_in_order(
            _fit_physics, setting, jobs, executor, limits.halt, limits.progress, "fits"
        )
    except KeyboardInterrupt as interrupt:
        interrupt.results = [None] * len(jobs)  # type: ignore[attr-defined]
        raise
    jobs = [Job(*job[:2], *physics) for job, physics in zip(jobs, found, strict=True)]
    visits = [job.physics.visits for job in jobs if job.physics is not None]
    if visits and definition.rescaled is not None:
        definition = definition.rescaled(Visits.pooled(visits)).for_fitting()
    return definition, jobs


def _finished(
    definition: ProblemDefinition, jobs: list[Job], setting: Setting, executor: ExecutorLike | None
) -> Generator[Sequence[tuple[int, FitOutcome | SettledFit]]]:
    """Some fits at a time, by their numbers."""
    halt, left = setting.limits.halt, dict(enumerate(jobs))
    groups = list(_groups(definition, jobs)) if setting.options.starts == 1 else []
    cohorts = (
        ([jobs[number] for number in numbers], definition.unknowns.unshared(np.array(records)))
        for numbers, records in groups
    )
    tasks = run_tasks(settle_cohort, setting, cohorts, executor, halt, on_threads=False)
    with contextlib.closing(tasks):
        for index, found in tasks:
            if found is None:
                continue
            settled = []
            for member, number in enumerate(groups[index].numbers):
                if found.is_settled[member]:
                    settled.append((number, SettledFit(setting, left.pop(number), found, member)))
                else:
                    left[number] = found.resumed(left[number], member)
            yield settled
    if not left:
        return
    numbers = list(left)
    longest = max(left.values(), key=lambda job: sum(map(len, job.records)))
    on_threads = fills_a_thread(setting.definition(longest).compile())
    alone = run_tasks(_fit_one, setting, left.values(), executor, halt, on_threads=on_threads)
    with contextlib.closing(alone):
        yield from ([(numbers[index], outcome)] for index, outcome in alone)


def run_fits(
    definition: ProblemDefinition,
    data_sets: list[list[Record]],
    weights: object,
    on_vector: Sequence[VectorPenalty],
    options: FitOptions,
    limits: Monitor,
    executor: ExecutorLike | None,
) -> list[FitOutcome | SettledFit]:
    """`definition` covers the records of all data sets, so a bad one stops the run before it
    starts. The `limits` are for each fit. After Ctrl-C the exception has the finished
    `.results`."""

    def setting() -> Setting:
        on_rows = CostTerms(definition.terms.loss, definition.terms.row_penalties)
        return Setting(definition.model, on_rows, on_vector, options, limits)

    jobs = _checked_jobs(setting(), data_sets, weights)
    if starts_with_physics(definition, options, limits):
        definition, jobs = _after_physics(definition, jobs, setting(), executor)
    results: list[Any] = [None] * len(jobs)
    parts = _finished(definition, jobs, setting(), executor)
    try:
        with contextlib.closing(parts), limits.progress.counting(len(jobs), "fits") as advance:
            for part in parts:
                for number, result in part:
                    results[number] = result
                advance(len(part))
    except KeyboardInterrupt as interrupt:
        interrupt.results = results  # type: ignore[attr-defined]
        raise
    return results
