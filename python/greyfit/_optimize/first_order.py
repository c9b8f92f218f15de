"""Algorithm 1 of the paper: exact gradients, and any first-order update."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from greyfit._arrays import Array, as_count, as_floats, as_positive
from greyfit._equations import required_arguments
from greyfit._errors import InputError
from greyfit._optimize.monitor import DIVERGED, NO_GRADIENT, Monitor, Optimizer, Status
from greyfit._optimize.objective import Objective

# From a point, its gradient and its cost to the next point.
Rule = Callable[[Array, Array, float], Any]

MAX_HALVINGS = 60
# A cost this many times the first has diverged, even if the record ends before it overflows.
DIVERGED_COST = 1e3
# Converged means this many iterations without a relative gain of `PLATEAU_GAIN`.
PLATEAU, PLATEAU_GAIN = 500, 1e-10


class FirstOrder(Optimizer):
    """Algorithm 1 with your own `update(v, gradient)`, which returns the next `v`.

    It stops with success when the cost is below `cost_tol` (the paper's ε₁), the gradient's norm is
    below `grad_tol` (ε₂), or the cost has settled at a minimum. Both thresholds are in the model's
    units. A step is cut back to the bounds, and halved for as long as it diverges.

    With `scaled`, the update sees each unknown in units of a change that matters and the cost in
    units of its first value. Parameters with `log=True` always enter by their logarithm.

    Two options tame an exploding gradient by making it **inexact**, and the report says so. `clip`
    limits the norm of the gradient that the update sees. `truncate=n` forgets the sensitivities
    every `n` steps. A gradient beyond 10¹⁰⁰ is always shortened to that, keeping its direction.
    """

    _name = "first-order updates"
    _default_max_iter = 20_000

    def __init__(
        self,
        update: Callable[[Array, Array], Any],
        *,
        cost_tol: float = 0.0,
        grad_tol: float = 0.0,
        scaled: bool = False,
        clip: float | None = None,
        truncate: int | None = None,
    ) -> None:
        declared = required_arguments(update) if callable(update) else []
        if declared is not None and len(declared) != 2:
            raise InputError(f"update must be a function of (v, gradient), got {update!r}")
        self._update = update
        self._configure(cost_tol, grad_tol, scaled, clip, truncate)

    def _configure(
        self,
        cost_tol: float,
        grad_tol: float,
        scaled: bool,
        clip: float | None,
        truncate: int | None,
    ) -> None:
        self._cost_tol = as_positive(cost_tol, "cost_tol", or_zero=True)
        self._grad_tol = as_positive(grad_tol, "grad_tol", or_zero=True)
        self._scaled = bool(scaled)
        self._clip = None if clip is None else as_positive(clip, "clip")
        self._truncate = None if truncate is None else as_count(truncate, "truncate")
        changes = [f"clipped to a norm of {clip:g}"] if clip else []
        changes += [f"truncated every {truncate} steps"] if truncate else []
        self._inexact = " and ".join(changes)

    def _clipped(self, gradient: Array) -> Array:
        norm = float(np.linalg.norm(gradient))
        return gradient * (self._clip / norm) if self._clip and norm > self._clip else gradient

    def _rule(self) -> Rule:
        """The update, with fresh memory."""
        return lambda z, gradient, _: self._update(z, gradient)

    def _reached(self, cost: float, log10_grad_norm: float) -> Status | None:
        if self._cost_tol and cost < self._cost_tol:
            return Status(True, f"The cost {cost:.3g} is below cost_tol={self._cost_tol:g}.")
        if self._grad_tol and log10_grad_norm < math.log10(self._grad_tol):
            norm = 10**log10_grad_norm
            return Status(
                True, f"The gradient's norm {norm:.3g} is below grad_tol={self._grad_tol:g}."
            )
        return None

    def _minimise(self, objective: Objective, monitor: Monitor) -> Status:
        w, rule = objective.start, self._rule()
        cost, gradient, size = objective.wide_gradient(w, self._truncate)
        entry = monitor.record(objective, w, cost, gradient, size)
        if not math.isfinite(cost) or not np.isfinite(gradient).all():
            return NO_GRADIENT if math.isfinite(cost) else DIVERGED
        scales, unit = (
            (objective.scales(w), abs(cost) or 1.0) if self._scaled else (np.ones(len(w)), 1.0)
        )
        first, level, idle, best = abs(cost), cost, 0, w
        while (status := self._reached(cost, entry.log10_grad_norm)) is None:
            if idle >= PLATEAU or abs(cost) <= 1e-26 * first:
                return _settled(objective, best, first)
            monitor.check_limits()
            proposal = as_floats(
                rule(w / scales, self._clipped(gradient * scales / unit), cost / unit), "the update"
            )
            if proposal.shape != w.shape:
                raise InputError(f"update must return shape {w.shape}, got {proposal.shape}")
            if np.isnan(proposal).any():
                return Status(False, f"The update gave NaN at iteration {entry.iteration}.")
            step = np.nan_to_num(np.clip(proposal * scales, objective.lower, objective.upper) - w)
            for halvings in range(MAX_HALVINGS):
                trial = np.clip(w + step * 0.5**halvings, objective.lower, objective.upper)
                cost, gradient, size = objective.wide_gradient(trial, self._truncate)
                if cost <= DIVERGED_COST * (first or 1.0) and np.isfinite(gradient).all():
                    break
            else:
                return Status(
                    False, "Every step diverges, however far it is cut back. Lower the step size."
                )
            w, entry = trial, monitor.record(objective, trial, cost, gradient, size)
            best = w if monitor.best is entry else best
            level, idle = (
                (cost, 0) if cost < level - PLATEAU_GAIN * abs(level) else (level, idle + 1)
            )
        monitor.best, monitor.best_w = entry, w
        return status


def _settled(objective: Objective, w: Array, first: float) -> Status:
    """A cost that no longer falls is a minimum only if the gradient there is small."""
    cost, gradient = objective.value_and_grad(w)
    if objective.is_stationary(w, cost, gradient, first):
        return Status(True, f"Converged: the cost has settled at {cost:.6g}.", stalled=True)
    return Status(
        False,
        f"Stalled: the cost has not fallen in {PLATEAU} iterations, though the gradient is not "
        "small. Change the step size, or use the default optimizer.",
    )


class _Steps:
    """A fixed step size, or Malitsky and Mishchenko's (2020), which follows the curvature."""

    def __init__(self, fixed: float | None) -> None:
        self.fixed, self.size, self.ratio = fixed, 0.0, math.inf
        self.last: tuple[Array, Array] | None = None

    def next(self, z: Array, gradient: Array) -> float:
        if self.fixed is not None:
            return self.fixed
        if self.last is None:
            self.size = 1e-4 / (float(np.linalg.norm(gradient)) or 1.0)
        else:
            moved, bent = (
                float(np.linalg.norm(a - b)) for a, b in zip((z, gradient), self.last, strict=True)
            )
            limit = moved / (2 * bent) if moved > 0 and 0 < bent < math.inf else self.size
            size = min(math.sqrt(1 + self.ratio) * self.size, limit)
            self.size, self.ratio = size, size / self.size if self.size else 1.0
        self.last = z, gradient
        return self.size


class GradientDescent(FirstOrder):
    """v ← v - step × gradient. Without `step`, the size follows the local curvature.
    The other options are those of `FirstOrder`."""

    _name = "gradient descent"

    def __init__(
        self,
        step: float | None = None,
        *,
        cost_tol: float = 0.0,
        grad_tol: float = 0.0,
        scaled: bool = True,
        clip: float | None = None,
        truncate: int | None = None,
    ) -> None:
        self._step = None if step is None else as_positive(step, "step")
        self._configure(cost_tol, grad_tol, scaled, clip, truncate)

    def _rule(self) -> Rule:
        steps = _Steps(self._step)
        return lambda z, gradient, _: z - steps.next(z, gradient) * gradient


class Nesterov(GradientDescent):
    """Gradient descent with Nesterov's momentum, which restarts whenever it points uphill."""

    _name = "Nesterov's method"

    def _rule(self) -> Rule:
        steps, count = _Steps(self._step), 0
        previous: Array | None = None

        def rule(z: Array, gradient: Array, _: float) -> Array:
            nonlocal count, previous
            descended = z - steps.next(z, gradient) * gradient
            momentum = descended - (descended if previous is None else previous)
            count, previous = 0 if gradient @ momentum > 0 else count + 1, descended
            return descended + count / (count + 3) * momentum

        return rule


class Adam(FirstOrder):
    """Adam (Kingma and Ba, 2015). After `patience` iterations without a lower cost it starts
    afresh from the best point with half the step; None never does. The other options are those of
    `FirstOrder`."""

    _name = "Adam"

    def __init__(
        self,
        step: float = 0.02,
        *,
        betas: tuple[float, float] = (0.9, 0.999),
        patience: int | None = 40,
        cost_tol: float = 0.0,
        grad_tol: float = 0.0,
        scaled: bool = True,
        clip: float | None = None,
        truncate: int | None = None,
    ) -> None:
        self._step = as_positive(step, "step")
        rates = as_floats(betas, "betas")
        if rates.shape != (2,) or not ((rates >= 0) & (rates < 1)).all():
            raise InputError(f"betas must be two numbers from 0 to below 1, got {betas!r}")
        self._betas = rates.tolist()
        self._patience = math.inf if patience is None else as_positive(patience, "patience")
        self._configure(cost_tol, grad_tol, scaled, clip, truncate)

    def _rule(self) -> Rule:
        (b1, b2), step = self._betas, self._step
        mean: Any = 0.0
        size: Any = 0.0
        best: Any = None
        count, idle, lowest = 0, 0, math.inf

        def rule(z: Array, gradient: Array, cost: float) -> Any:
            nonlocal mean, size, count, idle, lowest, best, step
            idle, lowest, best = (0, cost, z) if cost < lowest else (idle + 1, lowest, best)
            if idle >= self._patience:
                step, idle, count, mean, size = step / 2, 0, 0, 0.0, 0.0
                return best
            count += 1
            mean = b1 * mean + (1 - b1) * gradient
            # The root of the second moment, kept without squaring a huge gradient.
            size = np.hypot(math.sqrt(b2) * size, math.sqrt(1 - b2) * gradient)
            return z - step * (mean / (1 - b1**count)) / (size / math.sqrt(1 - b2**count) + 1e-12)

        return rule
