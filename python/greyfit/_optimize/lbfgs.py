"""SciPy's L-BFGS-B, scaled, and made to survive a trial step that diverges."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from greyfit._base.arrays import Array
from greyfit._optimize.protocol import (
    AT_THE_NOISE,
    DIVERGED,
    NO_GRADIENT,
    Objective,
    Observer,
    Status,
    has_reached_noise,
    is_stationary,
)


@dataclass(frozen=True)
class LBFGSMethod:
    """See `greyfit.optimizers.LBFGSB` for the settings."""

    tolerance: float = 1e-10
    memory: int = 20
    # The iterations over which a black box must gain more than the noise.
    patience: int = 200

    name = "L-BFGS-B"
    default_max_iter = 5000
    inexact = ""

    def minimise(self, objective: Objective, observer: Observer) -> Status:
        w = objective.start
        cost, gradient = objective.value_and_grad(w)
        observer.record(w, cost, gradient)
        if not np.isfinite(gradient).all() or not math.isfinite(cost):
            return NO_GRADIENT if math.isfinite(cost) else DIVERGED
        first = objective.cost_size(cost)
        # SciPy's test is absolute below a cost of 1, so each run is scaled afresh.
        while True:
            run = _Run(objective, observer, w, cost, gradient)
            run.minimise(self)
            if has_reached_noise(objective, run.costs, self.patience):
                return AT_THE_NOISE
            gain, (w, cost, gradient) = cost - run.accepted[1], run.accepted
            if (
                gain <= self.tolerance * objective.cost_size(cost)
                or objective.cost_size(cost) <= 1e-28 * first
            ):
                break
        if is_stationary(objective, w, cost, gradient, first):
            message = f"Converged: a fresh start lowered the cost by only {gain:.1e}."
            return Status(True, message, stalled=True)
        return Status(
            False,
            "Stalled: the line search finds no lower cost, though the gradient is not small. The "
            "cost is rough here; smooth any jump in the model, or start elsewhere.",
        )


class _Run:
    """One call of SciPy, in coordinates z = (w - origin) / scales."""

    def __init__(
        self, objective: Objective, observer: Observer, w: Array, cost: float, gradient: Array
    ) -> None:
        self.objective, self.observer, self.origin = objective, observer, w
        self.scales, self.unit = 0.1 * objective.scales(w), 0.01 * objective.cost_size(cost) or 1.0
        self.accepted = self.latest = (w, cost, gradient)
        self.costs = [cost]

    def evaluate(self, z: Array) -> tuple[float, Array]:
        self.observer.check_limits()
        w = np.clip(self.origin + self.scales * z, self.objective.lower, self.objective.upper)
        cost, gradient = self.objective.value_and_grad(w)
        last_w, last_cost, last_gradient = self.accepted
        if cost <= last_cost + 1e8 * self.unit and np.isfinite(gradient).all():
            self.latest = (w, cost, gradient)
        else:
            # The line search cannot interpolate infinity. Show it a parabola whose minimum is a
            # tenth of the way to the trial.
            cost = last_cost + 4 * abs(float(last_gradient @ (w - last_w)))
            gradient = -9 * last_gradient
        return cost / self.unit, gradient * self.scales / self.unit

    def accept(self) -> None:
        if self.latest[1] < self.accepted[1]:
            self.accepted = self.latest
            self.observer.record(*self.accepted)
            self.costs.append(self.accepted[1])

    def minimise(self, method: LBFGSMethod) -> None:
        from scipy.optimize import Bounds, minimize

        def after_step(_: Any) -> None:
            self.accept()
            if has_reached_noise(self.objective, self.costs, method.patience):
                raise StopIteration

        lower, upper = (
            (b - self.origin) / self.scales for b in (self.objective.lower, self.objective.upper)
        )
        options: Any = {"ftol": method.tolerance, "gtol": 0, "maxcor": method.memory, "maxls": 40}
        options |= {"maxiter": 2**30, "maxfun": 2**30}
        minimize(  # type: ignore[call-overload]
            self.evaluate,
            np.zeros(len(self.origin)),
            jac=True,
            method="L-BFGS-B",
            bounds=Bounds(lower, upper),
            callback=after_step,
            options=options,
        )
        self.accept()
