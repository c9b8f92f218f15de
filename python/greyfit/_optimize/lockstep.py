"""Levenberg-Marquardt for many small problems at once, each of which takes the steps that it would
take alone. All arrays have the members on their last axis."""

from __future__ import annotations

import enum
from dataclasses import dataclass
from typing import Any, Protocol, TypeVar

import numpy as np

from greyfit._base.arrays import Array, Indices, Mask
from greyfit._optimize import levenberg_marquardt as alone
from greyfit._optimize.protocol import ACCUMULATION, Status, rough_gain

T = TypeVar("T")


def taken(arrays: T, kept: Mask) -> T:
    """Of an array, or of a dataclass of such."""
    if isinstance(arrays, np.ndarray):
        return arrays.compress(kept, axis=-1)  # type: ignore[return-value]
    return type(arrays)(*(taken(part, kept) for part in vars(arrays).values()))


@dataclass
class Stack:
    """Gauss-Newton models, each as a `Dense`."""

    cost: Array
    gradient: Array
    hessian: Array

    def diagonal(self) -> Array:
        return self.hessian.diagonal().T

    def times(self, step: Array) -> Array:
        return np.asarray(np.einsum("ijm,jm->im", self.hessian, step))

    def decrease(self, step: Array) -> Array:
        return np.asarray(-(step * (self.gradient + self.times(step) / 2)).sum(axis=0))

    def are_finite(self) -> Mask:
        return np.asarray(np.isfinite(self.cost + (self.gradient + self.diagonal()).sum(axis=0)))

    def solve(self, rhs: Array, damping: Array, free: Mask) -> Array:
        """By Gauss and Jordan, since a library would take the members one by one. With a unit
        diagonal, a positive definite matrix needs no pivoting."""
        scale, n = (
            np.where(free, 1 / np.sqrt(np.maximum(self.diagonal(), 0) + damping), 0.0),
            len(rhs),
        )
        rows = np.concatenate([self.hessian * scale, rhs[:, None]], axis=1) * scale[:, None]
        rows[range(n), range(n)] = 1.0
        for k in range(n):
            pivot_row = rows[k, k + 1 :] / rows[k, k]
            rows[:, k + 1 :] -= rows[:, k, None] * pivot_row
            rows[k, k + 1 :] = pivot_row
        return np.asarray(scale * rows[:, n])


@dataclass
class Members:
    """What an `Objective` tells of each."""

    numbers: Indices
    lower: Array
    upper: Array
    log: Mask
    n_measured: Array
    tolerated_cost: Array


class Objectives(Protocol):
    def quadratics(self, w: Array, members: Indices) -> Stack: ...

    def record(self, w: Array, model: Stack, members: Indices) -> None:
        """Gets each iterate, the start included."""

    def may_go_on(self, members: Indices) -> Mask:
        """Asked before each trial step. The others are left unfinished."""


class Reason(enum.IntEnum):
    UNFINISHED = 0
    NO_GAIN = 1
    ROUGH = 2
    STALLED = 3


class Endings:
    """Why each member has ended. Words are made only for those who ask."""

    def __init__(self, count: int, tolerance: float) -> None:
        self.tolerance, self.reasons = tolerance, np.full(count, Reason.UNFINISHED.value)
        # The cost, the gain of a full step, the gain that is rounding error, and the measured
        # values.
        self.facts = np.zeros((4, count))

    def status(self, member: int) -> Status:
        (cost, decrease, rounding, count), reason = (
            self.facts[:, member].tolist(),
            self.reasons[member],
        )
        if reason == Reason.NO_GAIN:
            return alone.converged(cost, abs(cost), decrease, self.tolerance)
        if reason == Reason.ROUGH:
            return alone.within_tolerance(cost)
        return alone.stalled(cost, abs(cost), decrease, rounding, int(count))

    def are_minima(self) -> Mask:
        """Whether the status is a success, and not a stall."""
        is_rounding = self.facts[1] <= alone.ROUNDING_NOISE * self.facts[2]
        return np.asarray(np.where(self.reasons == Reason.STALLED, is_rounding, self.reasons > 0))


@dataclass
class _Walkers:
    """The members that are under way."""

    members: Members
    w: Array
    model: Stack
    metric: Array
    damping: Array
    growth: Array
    was_held: Mask

    def weights(self) -> Array:
        return np.where(self.metric > 0, self.metric, 1.0)

    def bounds(self) -> tuple[Array, Array]:
        return self.members.lower - self.w, self.members.upper - self.w

    def step(self) -> tuple[Array, Mask]:
        low, high = alone.step_limits(self.bounds(), self.was_held, self.members.log)
        return alone.boxed_step(
            self.model, self.model.gradient, self.damping * self.weights(), low, high
        )

    def full_decrease(self) -> Array:
        model, damping = self.model, alone.LEAST_DAMPING * self.weights()
        return np.abs(
            model.decrease(alone.boxed_step(model, model.gradient, damping, *self.bounds())[0])
        )

    def least_gains(self, tolerance: float) -> tuple[Array, Array, Array]:
        """As the relative, the rounding and the integration gain of a run alone."""
        members, size = self.members, np.abs(self.model.cost)
        sizes = np.where(members.log, 1.0, self.w)
        slight = alone.SLIGHT_STEP**2 * size / np.maximum(members.n_measured, 1)
        rounding = alone.STEP_TOLERANCE**2 * (self.metric * sizes**2).sum(axis=0)
        return tolerance * size, rounding, np.minimum(slight, members.tolerated_cost)

    def move(
        self, is_better: Mask, trial: Array, model: Stack, held: Mask, expected: Array
    ) -> None:
        relaxed = alone.relaxed(self.damping, (self.model.cost - model.cost) / expected)
        self.damping = np.where(is_better, relaxed, self.damping * self.growth)
        self.growth = np.where(is_better, 2.0, 2 * self.growth)
        metric = np.maximum(alone.METRIC_MEMORY * self.metric, model.diagonal())
        olds = self.w, self.was_held, self.metric, *vars(self.model).values()
        for old, new in zip(olds, (trial, held, metric, *vars(model).values()), strict=True):
            np.copyto(old, new, where=is_better)


def _end(
    endings: Endings, walkers: _Walkers, reasons: Any, decrease: Array, rounding: Array
) -> None:
    numbers = walkers.members.numbers
    endings.reasons[numbers] = reasons
    endings.facts[:, numbers] = walkers.model.cost, decrease, rounding, walkers.members.n_measured


def _end_if_converged(endings: Endings, walkers: _Walkers, expected: Array) -> None:
    """A full step gains at least as much as is `expected`, and takes as long to solve for."""
    gains = np.array(walkers.least_gains(endings.tolerance))
    if (is_near := ~(expected > gains.max(axis=0))).any():
        near, (relative, rounding, integration) = taken(walkers, is_near), gains[:, is_near]
        decrease = near.full_decrease()
        reasons = np.where(decrease <= integration, Reason.ROUGH, Reason.UNFINISHED)
        reasons[decrease <= np.maximum(relative, rounding)] = Reason.NO_GAIN
        _end(endings, near, reasons, decrease, rounding)


def _end_if_stuck(endings: Endings, refused: _Walkers, expected: Array) -> None:
    members, size = refused.members, np.abs(refused.model.cost)
    rough = rough_gain(size, members.tolerated_cost, members.n_measured)
    is_stuck = (refused.damping > alone.MOST_DAMPING) | (expected >= 0) & (
        expected <= alone.NO_GAIN * size
    )
    if (is_stuck | (expected <= rough)).any():
        decrease = refused.full_decrease()
        is_rough = (expected <= rough) & (decrease <= rough)
        is_rough |= is_stuck & (size <= ACCUMULATION**2 * members.tolerated_cost)
        reasons = np.where(is_rough, Reason.ROUGH, is_stuck * Reason.STALLED)
        _end(endings, refused, reasons, decrease, refused.least_gains(endings.tolerance)[1])


def minimise_in_lockstep(
    objectives: Objectives, members: Members, start: Array, tolerance: float
) -> Endings:
    """Each round tries one step for every member that has not ended. One whose start is not finite
    is left unfinished."""
    count, model = len(members.numbers), objectives.quadratics(start, members.numbers)
    objectives.record(start, model, members.numbers)
    endings, held = Endings(count, tolerance), np.zeros(start.shape, dtype=bool)
    damping, growth = np.full(count, alone.FIRST_DAMPING), np.full(count, 2.0)
    walkers = _Walkers(members, start, model, model.diagonal(), damping, growth, held)
    walkers = taken(walkers, model.are_finite())
    while len(numbers := walkers.members.numbers):
        step, held = walkers.step()
        expected = walkers.model.decrease(step)
        _end_if_converged(endings, walkers, np.where(endings.reasons[numbers], np.inf, expected))
        goes_on = (endings.reasons[numbers] == Reason.UNFINISHED) & objectives.may_go_on(numbers)
        if not goes_on.all():
            walkers, numbers = taken(walkers, goes_on), numbers[goes_on]
            step, held, expected = taken(step, goes_on), taken(held, goes_on), expected[goes_on]
            if not len(numbers):
                break
        trial = np.clip(walkers.w + step, walkers.members.lower, walkers.members.upper)
        model = objectives.quadratics(trial, numbers)
        is_better = (expected > 0) & model.are_finite() & (model.cost < walkers.model.cost)
        if is_better.all():
            objectives.record(trial, model, numbers)
        else:
            objectives.record(taken(trial, is_better), taken(model, is_better), numbers[is_better])
            _end_if_stuck(endings, taken(walkers, ~is_better), expected[~is_better])
        walkers.move(is_better, trial, model, held, expected)
    return endings
