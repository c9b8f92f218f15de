"""A *cohort*: many problems with one layout of v, which the engine runs side by side.

They are one joint problem, in which every record has its own copy of all unknowns. So initial
states, delays and all else that a record may have work as they do alone.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from greyfit._base.arrays import Array, Indices
from greyfit._cost.problem import FitProblem
from greyfit._engine.protocol import Normals
from greyfit._model.functions import TracedFunctions
from greyfit._model.integrators import Tolerance
from greyfit._model.param import Param, taken
from greyfit._model.record import Record
from greyfit._model.unknowns import Unknowns

# With more unknowns, a member's algebra takes longer than the Python around it.
MAX_UNKNOWNS = 32
# A longer record fills the lanes with stretches of its own.
MAX_ROWS = 1 << 14
# Fewer members do not pay for compiling the joint problem.
LEAST_MEMBERS = 4
# A cohort has at most so many members, and so many rows, which bounds its memory.
MAX_MEMBERS, MAX_COHORT_ROWS = 1024, 1 << 20


def suits_cohort(problem: FitProblem) -> bool:
    """Whether plain Gauss-Newton is all that it needs, and Python takes much of its time."""
    terms = problem.terms
    return (
        isinstance(problem.model.functions, TracedFunctions)
        and 0 < problem.unknowns.size <= MAX_UNKNOWNS
        and problem.n_steps < MAX_ROWS
        and terms.loss.suits_gauss_newton()
        and not (problem.is_filtered or problem.model.learned or problem.is_one_step)
        and not (terms.sparsity or terms.is_black_box or terms.has_open_ridge())
    )


def cohort_size(records: Sequence[Record]) -> int:
    """The most members, if each has such records."""
    return max(min(MAX_MEMBERS, MAX_COHORT_ROWS // sum(map(len, records))), LEAST_MEMBERS)


@dataclass(frozen=True, eq=False)
class Cohort:
    """Its arrays have the members on their last axis."""

    # Any one member. All have its layout of v, and its penalties.
    pattern: FitProblem
    # The members' records follow each other.
    joint: FitProblem
    # A row for each member, if they do not share the means of the quadratic penalty.
    penalty_means: Array | None = None

    @classmethod
    def of(
        cls,
        pattern: FitProblem,
        unknowns: Unknowns,
        records: Sequence[Record],
        sqrt_weights: list[Array] | None,
    ) -> Cohort:
        """`unknowns` are `Unknowns.unshared`, for the records of all members."""
        terms = replace(pattern.terms, sqrt_weights=sqrt_weights, quadratic=None)
        model = replace(pattern.model, params=unknowns.model.params)
        return cls(pattern, FitProblem.of(model, records, terms, unknowns, checks=False))

    @classmethod
    def repeating(
        cls,
        problem: FitProblem,
        count: int,
        records: Sequence[Record] | None = None,
        sqrt_weights: list[Array] | None = None,
    ) -> Cohort:
        """Copies of one problem, perhaps with other measurements or weights."""
        unknowns = problem.unknowns.unshared(np.tile(np.arange(len(problem.records)), count))
        sqrt_weights = sqrt_weights or (problem.terms.sqrt_weights or []) * count or None
        return cls.of(problem, unknowns, records or [*problem.records] * count, sqrt_weights)

    def with_tolerance(self, tolerance: Tolerance) -> Cohort:
        joint = self.joint
        model = joint.model.with_tolerance(tolerance)
        return replace(
            self,
            joint=FitProblem.of(model, joint.records, joint.terms, joint.unknowns, checks=False),
        )

    def __len__(self) -> int:
        return len(self.joint.records) // len(self.pattern.records)

    def records_of(self, members: Indices) -> Indices:
        """Members × their records."""
        each = len(self.pattern.records)
        return np.asarray(each * members[:, None] + np.arange(each))

    def without_engine(self, member: int) -> FitProblem:
        """A member, for questions about its data and its loss."""
        each, weights = len(self.pattern.records), self.joint.terms.sqrt_weights
        own = slice(member * each, (member + 1) * each)
        terms = replace(self.pattern.terms, sqrt_weights=weights and weights[own])
        return replace(self.pattern, records=self.joint.records[own], terms=terms, baselines={})

    @cached_property
    def _places(self) -> Indices:
        """For each record of a member and each direction of the joint problem, its place in v."""
        own, joint = self.pattern.unknowns, self.joint.unknowns
        states = own.x0_places[:, list(joint.free_states)]
        return np.column_stack([own.param_table(joint.varied)[1], states])

    @cached_property
    def _copies(self) -> tuple[Indices, Indices]:
        """The places in the joint v of all unknowns that a member's records have, by members, and
        which of its own each one is."""
        has = self._places >= 0
        return self.joint.unknowns.places.reshape(len(self), *has.shape)[:, has].T, self._places[
            has
        ]

    @cached_property
    def vector(self) -> Param:
        """The start, bounds and log flags of each member's v."""
        (joint, own), firsts = self._copies, np.empty(self.pattern.unknowns.size, dtype=np.intp)
        firsts[own] = np.arange(len(own))
        return taken(self.joint.unknowns.vector, joint[firsts])

    def _joint_v(self, v: Array, members: Indices) -> Array:
        (joint, own), whole = self._copies, self.joint.start
        whole[joint[:, members]] = v[own]
        return whole

    def normals(self, v: Array, members: Indices) -> Normals:
        """Of some members at their v, with the penalties."""
        records, (n, count) = self.records_of(members), v.shape
        found = self.joint.engine.normals(self._joint_v(v, members), records.ravel())
        shape = (count, *self._places.shape)
        by_record = found.gradients.reshape(shape).T, found.grams.reshape(*shape, -1).T
        gradients, grams = np.zeros((n, count)), np.zeros((n, n, count))
        for record, places in enumerate(self._places):
            has = np.flatnonzero(places >= 0)
            gradients[places[has]] += by_record[0][has, record]
            grams[places[has, None], places[has]] += by_record[1][has[:, None], has, record]
        costs = found.costs.reshape(records.shape).sum(axis=1)
        if (penalty := self.pattern.terms.quadratic) is not None:
            if self.penalty_means is not None:
                penalty = replace(penalty, means=self.penalty_means[members])
            costs += penalty.value(v.T)
            penalty.add_gradient(v.T, gradients.T)
            grams[range(n), range(n)] += penalty.curvature(n)[:, None]
        is_eventful = np.asarray(found.is_eventful.reshape(records.shape).any(axis=1))
        return Normals(costs, gradients, grams, is_eventful)

    def outputs(self, v: Array, members: Indices) -> list[Array]:
        """Of those members' records, one after another."""
        whole, engine = self._joint_v(v, members), self.joint.engine
        return [
            engine.trajectory(whole, each)[1] for each in self.records_of(members).ravel().tolist()
        ]

    def initial_states(self, v: Array, members: Indices) -> Array:
        """Members × records × states, with those that rules give."""
        states = self.joint.engine.starts.at(self._joint_v(v, members)).states
        return np.asarray(states[self.records_of(members)])
