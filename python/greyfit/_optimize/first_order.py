"""Algorithm 1 of the paper: exact gradients, and any first-order update."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from greyfit._base.arrays import Array, as_floats
from greyfit._base.errors import InputError
from greyfit._optimize.protocol import (
    DIVERGED,
    NO_GRADIENT,
    Objective,
    Observer,
    Status,
    is_stationary,
)
from greyfit._optimize.updates import Update

MAX_HALVINGS = 60
# A cost this many times the first has diverged, even if the record ends before it overflows.
DIVERGED_COST = 1e3
# Converged means this many iterations without a relative gain of `PLATEAU_GAIN`.
PLATEAU, PLATEAU_GAIN = 500, 1e-10


@dataclass(frozen=True)
class FirstOrderMethod:
    """See `greyfit.optimizers.FirstOrder` for the settings."""

    name: str
    new_update: Callable[[], Update]
    # The paper's thresholds ε₁ and ε₂.
    cost_tol: float
    grad_tol: float
    scaled: bool
    clip: float | None
    truncate: int | None

    default_max_iter = 20_000

    @property
    def inexact(self) -> str:
        changes = [f"clipped to a norm of {self.clip:g}"] if self.clip else []
        changes += [f"truncated every {self.truncate} steps"] if self.truncate else []
        return " and ".join(changes)

    def _clipped(self, gradient: Array) -> Array:
        norm = float(np.linalg.norm(gradient))
        return gradient * (self.clip / norm) if self.clip and norm > self.clip else gradient

    def _reached(self, cost: float, log10_grad_norm: float) -> Status | None:
        if self.cost_tol and cost < self.cost_tol:
            return Status(True, f"The cost {cost:.3g} is below cost_tol={self.cost_tol:g}.")
        if self.grad_tol and log10_grad_norm < math.log10(self.grad_tol):
            norm = 10**log10_grad_norm
            return Status(
                True, f"The gradient's norm {norm:.3g} is below grad_tol={self.grad_tol:g}."
            )
        return None

    def minimise(self, objective: Objective, observer: Observer) -> Status:
        w, update = objective.start, self.new_update()
        cost, gradient, size = objective.wide_gradient(w, self.truncate)
        entry = observer.record(w, cost, gradient, size)
        if not math.isfinite(cost) or not np.isfinite(gradient).all():
            return NO_GRADIENT if math.isfinite(cost) else DIVERGED
        scales, unit = (
            (objective.scales(w), objective.cost_size(cost) or 1.0)
            if self.scaled
            else (np.ones(len(w)), 1.0)
        )
        first, level, idle = objective.cost_size(cost), cost, 0
        while (status := self._reached(cost, entry.log10_grad_norm)) is None:
            if idle >= PLATEAU or objective.cost_size(cost) <= 1e-26 * first:
                return _settled(objective, observer.best_w, first)
            observer.check_limits()
            proposal = as_floats(
                update(w / scales, self._clipped(gradient * scales / unit), cost / unit),
                "the update",
            )
            if proposal.shape != w.shape:
                raise InputError(f"update must return shape {w.shape}, got {proposal.shape}")
            if np.isnan(proposal).any():
                return Status(False, f"The update gave NaN at iteration {entry.iteration}.")
            step = np.nan_to_num(np.clip(proposal * scales, objective.lower, objective.upper) - w)
            for halvings in range(MAX_HALVINGS):
                trial = np.clip(w + step * 0.5**halvings, objective.lower, objective.upper)
                cost, gradient, size = objective.wide_gradient(trial, self.truncate)
                if cost <= DIVERGED_COST * (first or 1.0) and np.isfinite(gradient).all():
                    break
            else:
                return Status(
                    False, "Every step diverges, however far it is cut back. Lower the step size."
                )
            w, entry = trial, observer.record(trial, cost, gradient, size)
            level, idle = (
                (cost, 0)
                if cost < level - PLATEAU_GAIN * objective.cost_size(level)
                else (level, idle + 1)
            )
        observer.keep_latest()
        return status


def _settled(objective: Objective, w: Array, first: float) -> Status:
    """A cost that no longer falls is a minimum only if the gradient there is small."""
    cost, gradient = objective.value_and_grad(w)
    if is_stationary(objective, w, cost, gradient, first):
        return Status(True, f"Converged: the cost has settled at {cost:.6g}.", stalled=True)
    return Status(
        False,
        f"Stalled: the cost has not fallen in {PLATEAU} iterations, though the gradient is not "
        "small. Change the step size, or use the default optimizer.",
    )
