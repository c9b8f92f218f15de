"""The fits of `fit_each` that end in a cohort, and their outcomes, which are made when asked
for."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from greyfit._base.arrays import Array
from greyfit._base.errors import OutOfTime
from greyfit._cost.cohort import Cohort
from greyfit._cost.define import ProblemDefinition, definition_on
from greyfit._cost.penalties import VectorPenalty
from greyfit._cost.terms import CostTerms
from greyfit._model.record import Record
from greyfit._model.spec import ModelSpec
from greyfit._model.unknowns import Unknowns
from greyfit._search.first_descents import (
    first_descents,
    have_sound_derivatives,
    starts_side_by_side,
)
from greyfit._search.fit import first_state
from greyfit._search.outcome import FitOutcome, summarise
from greyfit._search.physics import PhysicsFit
from greyfit._search.state import FitOptions
from greyfit._search.verdict import give_verdict
from greyfit._solve.descents import Descent, Descents
from greyfit._solve.monitor import Limits, Monitor


class Job(NamedTuple):
    """One data set, with what has been done for it."""

    records: list[Record]
    sqrt_weights: list[Array] | None
    physics: PhysicsFit | None = None
    # What that has taken of the fit's time.
    seconds: float = 0.0
    first_descent: Descent | None = None


class Setting(NamedTuple):
    """What all fits share."""

    model: ModelSpec
    # Those on the rows.
    terms: CostTerms
    on_vector: Sequence[VectorPenalty]
    options: FitOptions
    limits: Monitor

    def definition(self, job: Job) -> ProblemDefinition:
        return definition_on(self.model, job.records, self.terms, self.on_vector, job.sqrt_weights)

    def monitor(self, seconds: float = 0.0) -> Monitor:
        """For a fit that has been under way so long."""
        monitor = Monitor(self.limits.limits)
        monitor.halt, monitor.started = self.limits.halt, monitor.started - seconds
        return monitor


@dataclass(frozen=True, eq=False)
class CohortEnd:
    """It holds no data, and so no result keeps another's records alive."""

    descents: Descents
    # The members whose fit ends there, with a success.
    is_settled: list[bool]
    # With a leading axis of members.
    params: dict[str, Array]
    x0: Array

    @cached_property
    def columns(self) -> list[Any]:
        """The parameters as users get them."""
        return [
            part.tolist() if part.ndim == 1 else [*part.copy()] for part in self.params.values()
        ]

    def resumed(self, job: Job, member: int) -> Job:
        if not self.descents.is_finished(member):
            return job
        return job._replace(first_descent=self.descents.of(member, max(map(len, job.records)) - 1))


def _params(cohort: Cohort, v: Array) -> dict[str, Array]:
    """A record may know a value of its own, so the fixed ones differ too."""
    own, joint = cohort.pattern.unknowns, cohort.joint.unknowns
    table = np.tile(own.params.value, (len(cohort), 1))
    free, first, found = np.flatnonzero(~own.params.fixed), 0, {}
    for name, param in own.named.items():
        part = table[:, first : (first := first + param.value.size)]
        if own.model.params[name].per_record:
            part[:] = joint.named[name].value.reshape(part.shape)
        found[name] = part
    table[:, free] = v[: len(free)].T
    return {
        name: part.reshape(len(part), *own.named[name].value.shape) for name, part in found.items()
    }


def settle_cohort(setting: Setting, members: tuple[list[Job], Unknowns]) -> CohortEnd | None:
    """The unknowns are `unshared`. None if the fits must run alone."""
    (jobs, unknowns), options, monitor = members, setting.options, setting.monitor()
    pattern = setting.definition(jobs[0]).compile()
    if options.auto_weights or not starts_side_by_side(pattern, options, monitor):
        return None
    records = [data for job in jobs for data in job.records]
    sqrt_weights = [part for job in jobs for part in job.sqrt_weights or ()] or None
    cohort = Cohort.of(pattern, unknowns, records, sqrt_weights)
    start, nothing = cohort.vector.value, np.zeros(pattern.unknowns.size, dtype=bool)
    try:
        with np.errstate(all="ignore"), monitor.keeping_time():
            found, is_settled = first_descents(cohort, start, nothing, options, monitor)
            is_settled[is_settled] = have_sound_derivatives(
                cohort, found, np.flatnonzero(is_settled)
            )
            x0 = cohort.initial_states(found.v, np.arange(len(cohort)))
    except OutOfTime:
        return None
    return CohortEnd(found, is_settled.tolist(), _params(cohort, found.v), x0)


class SettledFit(NamedTuple):
    setting: Setting
    job: Job
    end: CohortEnd
    member: int

    def estimates(self) -> tuple[dict[str, Any], Array, float]:
        """The parameters, the initial states and the cost."""
        _, _, end, member = self
        params = dict(zip(end.params, [column[member] for column in end.columns], strict=True))
        return params, end.x0[member].copy(), end.descents.costs.item(member)

    def outcome(self) -> FitOutcome:
        definition, options = self.setting.definition(self.job), self.setting.options
        monitor = Monitor(Limits(0))
        with np.errstate(all="ignore"):
            # The functions were checked when the fit was made, and may have changed since.
            state = first_state(replace(definition, checks=False), options)
            descent = self.end.descents.of(self.member, state.problem.n_steps)
            state = replace(state, point=descent.taken_from(state.point, monitor))
            state = give_verdict(state, options, monitor)
        outcome = summarise(state, options, monitor)
        return replace(
            outcome, summary=replace(outcome.summary, seconds=monitor.history[-1].seconds)
        )
