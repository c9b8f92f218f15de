"""Levenberg-Marquardt within bounds."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import numpy as np

from greyfit._base.arrays import Array, Mask, dot
from greyfit._optimize.protocol import (
    AT_THE_NOISE,
    DIVERGED,
    NO_GRADIENT,
    Objective,
    Observer,
    Status,
    has_reached_noise,
    is_integration_error,
    roughness,
)
from greyfit._optimize.quadratic import Quadratic
from greyfit._optimize.sparse import group_step, in_one_orthant, is_lasso

# Damping, relative to the diagonal of JᵀJ. Below the least, JᵀJ itself is rounding error.
FIRST_DAMPING, LEAST_DAMPING, MOST_DAMPING = 1e-3, 1e-13, 1e16
# A first step towards a bound goes only this part of the way: on the bound, a rate of zero can
# switch off the other parameters for good.
APPROACH = 0.9
# No step multiplies a log parameter by more than e to this power.
LOG_STEP = 3.0
STEP_TOLERANCE = 1e-13
# A step of so many standard errors is not taken if it moves the outputs by less than the
# integrator's tolerance.
SLIGHT_STEP = 0.1
# The memory keeps a parameter that is losing its effect from running off.
METRIC_MEMORY = 0.1
# No step can show a gain of this share of the cost.
NO_GAIN = 1e-15
# Where none lowers the cost, a gain of so many times that of a step of rounding error is noise.
ROUNDING_NOISE = 1e6


class LinearSystems(Protocol):
    """A `Quadratic`, or several with the members on the last axis of all arrays."""

    def times(self, step: Array) -> Array: ...

    def solve(self, rhs: Array, damping: Array, free: Mask) -> Array: ...


def step_limits(bounds: tuple[Array, Array], was_held: Mask, log: Mask) -> tuple[Array, Array]:
    """`bounds` are the distances to those of w."""
    share, longest = np.where(was_held, 1.0, APPROACH), np.where(log, LOG_STEP, np.inf)
    return np.maximum(share * bounds[0], -longest), np.minimum(share * bounds[1], longest)


def relaxed(damping: Any, gain: Any) -> Any:
    """Nielsen's rule: the more of the expected `gain` a step has had, the less damping."""
    factor = np.maximum(0.1, 1 - (2 * np.minimum(gain, 1.0) - 1) ** 3)
    return np.maximum(damping * factor, LEAST_DAMPING)


def boxed_step(
    model: LinearSystems, gradient: Array, damping: Array, low: Array, high: Array
) -> tuple[Array, Mask]:
    """The damped step within low ≤ s ≤ high, and the entries that the box holds back.

    Entries that leave the box are fixed on it, and the rest is solved again.
    """
    held = ((low >= 0) & (gradient > 0)) | ((high <= 0) & (gradient < 0)) | (low == high)
    step = np.where(low == high, low, 0.0)
    for _ in range(10):
        fixed = np.where(held, step, 0.0)
        rhs = -gradient - model.times(fixed) if fixed.any() else -gradient
        wanted = fixed + model.solve(rhs, damping, ~held)
        step = np.minimum(np.maximum(wanted, low), high)
        outside = (wanted < low) | (wanted > high)
        if not outside.any():
            break
        held = held | outside
    return step, held


def _step(
    objective: Objective, w: Array, model: Quadratic, damping: Array, low: Array, high: Array
) -> tuple[Array, Mask, float]:
    """The step, the entries that the box holds back, and the decrease that the model expects."""
    sparsity, gradient = objective.sparsity, model.gradient
    if sparsity is None:
        step, held = boxed_step(model, gradient, damping, low, high)
        return step, held, model.decrease(step)
    if is_lasso(sparsity):
        gradient, low, high = in_one_orthant(gradient, w, low, high, sparsity)
    else:
        held = boxed_step(model, gradient, damping, low, high)[1]
        found = group_step(model, damping, ~held, low == high, w, sparsity)
        low, high = low.copy(), high.copy()
        low[sparsity.places] = high[sparsity.places] = found
    step, held = boxed_step(model, gradient, damping, low, high)
    return step, held, model.decrease(step) + sparsity.value(w) - sparsity.value(w + step)


@dataclass
class _FullStep:
    """Gives the decrease that it promises, which is solved for when first needed."""

    objective: Objective
    w: Array
    model: Quadratic
    damping: Array
    bounds: tuple[Array, Array]
    decrease: float | None = None

    def __call__(self) -> float:
        if self.decrease is None:
            self.decrease = abs(
                _step(self.objective, self.w, self.model, self.damping, *self.bounds)[2]
            )
        return self.decrease


class _Gains(NamedTuple):
    """Decreases of the cost that are not worth a step, by the reason for that."""

    relative: float
    rounding: float
    noise: float
    integration: float

    @classmethod
    def of(
        cls, objective: Objective, w: Array, cost: float, metric: Array, tolerance: float
    ) -> _Gains:
        size = objective.cost_size(cost)
        return cls(
            tolerance * size,
            STEP_TOLERANCE**2 * dot(metric, np.where(objective.log, 1.0, w) ** 2),
            SLIGHT_STEP**2 * objective.noise_gain(cost),
            min(SLIGHT_STEP**2 * size / max(objective.n_measured, 1), objective.tolerated_cost),
        )


@dataclass(frozen=True)
class MarquardtMethod:
    """See `greyfit.optimizers.LevenbergMarquardt` for the setting."""

    tolerance: float = 1e-12
    # The iterations over which a black box must gain more than the noise.
    patience: int = 10

    name = "Levenberg-Marquardt"
    default_max_iter = 1000
    inexact = ""

    def minimise(self, objective: Objective, observer: Observer) -> Status:
        w = objective.start
        model = objective.quadratic(w)
        observer.record(w, model.cost, model.gradient)
        if not model.is_finite():
            return NO_GRADIENT if math.isfinite(model.cost) else DIVERGED
        damping, metric = FIRST_DAMPING, np.zeros(len(w))
        missed = np.zeros(len(w))
        was_held = np.zeros(len(w), dtype=bool)
        costs = [model.cost]
        while not has_reached_noise(objective, costs, self.patience):
            size = objective.cost_size(model.cost)
            metric = np.maximum(METRIC_MEMORY * metric, objective.metric(model.diagonal()))
            weights = np.where(metric > 0, metric, 1.0)
            least = _Gains.of(objective, w, model.cost, metric, self.tolerance)
            bounds = objective.lower - w, objective.upper - w
            undamped = LEAST_DAMPING * weights + missed
            full_decrease = _FullStep(objective, w, model, undamped, bounds)

            low, high = step_limits(bounds, was_held, objective.log)
            growth, rough = 2.0, roughness(objective, model.cost)
            while True:
                step, held, expected = _step(
                    objective, w, model, damping * weights + missed, low, high
                )
                # A full step gains at least as much, and takes as long to solve for.
                if not expected > max(least) and (
                    status := self._verdict(least, model.cost, size, full_decrease())
                ):
                    return status
                observer.check_limits()
                trial = np.minimum(np.maximum(w + step, objective.lower), objective.upper)
                better = _tried(objective, trial, model.cost) if expected > 0 else None
                if better is not None:
                    expected -= dot(missed, step**2) / 2
                    missed = objective.missed_curvature(missed, model, better, trial - w)
                    if better.cost < model.cost:
                        break
                if max(expected, 0) <= rough and full_decrease() <= rough:
                    return within_tolerance(model.cost)
                if damping > MOST_DAMPING or 0 <= expected <= NO_GAIN * size:
                    if is_integration_error(objective, model.cost):
                        return within_tolerance(model.cost)
                    return stalled(
                        model.cost, size, full_decrease(), least.rounding, objective.n_measured
                    )
                damping, growth = damping * growth, 2 * growth
            damping = float(
                relaxed(damping, (model.cost - better.cost) / expected if expected > 0 else 1.0)
            )
            w, model, was_held = trial, better, held
            observer.record(w, model.cost, model.gradient)
            costs.append(model.cost)
        return AT_THE_NOISE

    def _verdict(self, least: _Gains, cost: float, size: float, decrease: float) -> Status | None:
        """None if a full step, which would gain that `decrease`, is worth taking."""
        if decrease <= max(least.relative, least.rounding):
            return converged(cost, size, decrease, self.tolerance)
        if decrease <= least.noise:
            return AT_THE_NOISE
        return within_tolerance(cost) if decrease <= least.integration else None


def _tried(objective: Objective, trial: Array, cost: float) -> Quadratic | None:
    """The model at `trial`, unless it is not finite, or is costly and would be of no use."""
    if not objective.cheap_quadratic and not objective.value(trial) < cost:
        return None
    model = objective.quadratic(trial)
    return model if model.is_finite() else None


def converged(cost: float, size: float, full_decrease: float, tolerance: float) -> Status:
    if full_decrease <= tolerance * size and size != 0:
        return Status(
            True,
            f"Converged: a full step would lower the cost by {full_decrease / size:.1e} of "
            f"its value, below the tolerance of {tolerance:.0e}.",
        )
    return Status(True, f"Converged: the cost is {cost:.1e}, and the next step is rounding error.")


def within_tolerance(cost: float) -> Status:
    return Status(
        True,
        f"Converged: what is left to gain of the cost of {cost:.6g} is within the integrator's "
        "tolerance.",
    )


def stalled(
    cost: float, size: float, full_decrease: float, rounding: float, n_measured: int
) -> Status:
    """No step lowers the cost. At a kink or in rounding noise, that is what a minimum looks like:
    the step that the gradient still asks for is within a standard error."""
    share, rounding = full_decrease / size if size else 0.0, ROUNDING_NOISE * rounding
    if share <= max(1 / n_measured, 1e-4) or full_decrease <= rounding:
        message = f"Converged: no step lowers the cost of {cost:.6g} any further."
        return Status(True, message, stalled=full_decrease > rounding)
    return Status(
        False,
        f"Stalled: no step lowers the cost, though the gradient promises {share:.1e} of it. The "
        "cost is rough here; smooth any jump in the model, or start elsewhere.",
    )
