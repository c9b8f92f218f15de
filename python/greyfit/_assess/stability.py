"""How the gradient behaves along the horizon, and where a simulation breaks down."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from greyfit._base.arrays import Array, first_where, not_finite
from greyfit._base.wide import WideVector
from greyfit._cost.problem import FitProblem

# Once a perturbation has grown by 10⁸, it has taken half the digits of a double.
USABLE_LOG10_GROWTH = 8.0


@dataclass(frozen=True, eq=False)
class Stability:
    """What a `Diagnosis` holds; see there."""

    record: int
    log10_grad_norm: Array
    log10_bibo_sum: Array
    lyapunov: float
    escape_step: int | None
    escape_state: str | None
    safe_horizon: int
    direction: Array
    # Each such unknown, and why.
    zero_gradients: dict[str, str]
    # What went wrong and what to try; empty if the gradient is stable.
    trouble: str


def zero_gradient_note(found: dict[str, str]) -> str:
    if not found:
        return ""
    shown = [f"{name} {reason}" for name, reason in list(found.items())[:8]]
    more = f", and {len(found) - 8} more are alike" if len(found) > 8 else ""
    advice = "Fix them or leave them out."
    if any("jump" in reason for reason in found.values()):
        advice = "Smooth a jump with np.tanh, or search over such a value with sweep or starts=."
    return (
        "The gradient is structurally zero, so the data cannot move these: "
        f"{'; '.join(shown)}{more}. {advice}"
    )


def state_sizes(states: Array) -> Array:
    """A typical size of each state, which a blow-up at the end does not inflate."""
    sample = np.abs(states[:: max(len(states) // 4096, 1)])
    sample = sample[np.isfinite(sample).all(axis=1)]
    if len(sample) == 0:
        return np.ones(states.shape[1])
    sizes = np.quantile(sample, 0.75, axis=0, method="lower")
    sizes = np.where(sizes > 1e-6 * sample.max(axis=0), sizes, sample.max(axis=0))
    return np.where(sizes > 0, sizes, 1.0)


class _RecordDiagnosis:
    def __init__(self, problem: FitProblem, v: Array, record: int) -> None:
        self.problem, self.v, self.record = problem, v, record
        self.states, _ = problem.engine.trajectory(v, record)
        self.steps = len(self.states) - 1
        self.escape = first_where(self.states, not_finite)
        self.breakdown = problem.run_at(v).breakdown(record, self.states)
        if self.breakdown is not None:
            self.escape = self.breakdown.row, self.breakdown.state
        self.curves = np.full((self.steps + 1, 3), np.inf)
        sizes = state_sizes(self.states).tolist()
        self.rows, _, transition = problem.engine.stability(v, record, None, sizes, self.curves)
        last = self.steps if self.escape is None else max(self.escape[0] - 1, 0)
        self.curves[last + 1 :] = np.inf
        product, nx = WideVector.of(transition), len(sizes)
        with np.errstate(divide="ignore"):
            size = float(np.log(np.linalg.norm(product.values.reshape(nx, nx), 2)))
        self.lyapunov = (size + product.exponent * math.log(2)) / max(min(self.rows, self.steps), 1)
        beyond = np.flatnonzero(self.curves[:, 2] > USABLE_LOG10_GROWTH)
        if problem.is_filtered and not self.lyapunov > 0:
            # A change of P weighs heavily for a row or two where a sensor is almost exact.
            beyond = beyond[:0]
        self.safe_horizon = max(int(beyond[0]) - 1, 0) if len(beyond) else self.steps

    def severity(self) -> tuple[bool, bool, bool, float]:
        unsafe = self.safe_horizon < self.steps
        return self.escape is not None, self.rows <= self.steps, unsafe, float(self.curves[-1, 1])

    def _where(self, row: int, *, slope: bool = False) -> str:
        return self.problem.engine.locate_failure(self.v, self.record, row, self.states, slope)

    def trouble(self) -> str:
        record = f" of record {self.record}"
        if (end := self.breakdown) is not None:
            if missing := self.problem.engine.starts.failure(self.v, self.record):
                return missing
            verb = "escapes" if end.is_the_models else "is lost"
            return f"The trajectory {verb} at step {end.row}{record}. {end.message}"
        if self.escape is not None:
            row, state = self.escape
            name, value = self.problem.model.states[state], self.states[row, state]
            found = f"The trajectory escapes at step {row}{record}: state {name} becomes {value}."
            if row == 0:
                return found
            before = np.abs(self.states[:row]).max(axis=1)
            advice = "Keep the argument in range, as with np.maximum(x, 0), or bound parameters."
            if np.isinf(value) or before[-1] / 1e6 > before[row // 2]:
                advice = "Start from calmer values, bound the parameters, or add a StateBarrier."
            return f"{found}{self._where(row - 1)} {advice}"
        with np.errstate(all="ignore"):
            costly = first_where(
                self.problem.engine.residuals(self.v, self.record) ** 2, not_finite
            )
        if costly is not None:
            return (
                f"The cost is not finite at step {costly[0]}{record}, though the states are."
                f"{self._where(costly[0])} Start from other values, or bound the parameters."
            )
        if self.rows <= self.steps:
            return (
                f"A derivative is not finite at step {self.rows}{record}."
                f"{self._where(self.rows, slope=True)} Keep the argument in range, or fix the "
                "parameter."
            )
        if self.safe_horizon < self.steps:
            advice = (
                "raise the process noise"
                if self.problem.is_filtered
                else "fit with a horizon below that"
            )
            return (
                f"The gradient explodes, to 10^{self.curves[-1, 0]:.0f} at the end{record}, "
                f"without an escape: perturbations grow at a rate of {self.lyapunov:.3g} per step. "
                f"It is usable for about {self.safe_horizon} steps, so {advice}."
            )
        return ""


def assess_stability(problem: FitProblem, v: Array) -> Stability:
    found = (_RecordDiagnosis(problem, v, i) for i in range(len(problem.records)))
    worst = max(found, key=_RecordDiagnosis.severity)
    escape = worst.escape
    return Stability(
        record=worst.record,
        log10_grad_norm=worst.curves[:, 0].copy(),
        log10_bibo_sum=worst.curves[:, 1].copy(),
        lyapunov=worst.lyapunov,
        escape_step=None if escape is None else escape[0],
        escape_state=None if escape is None else problem.model.states[escape[1]],
        safe_horizon=worst.safe_horizon,
        direction=np.full(len(v), np.nan) if escape else problem.wide_gradient(v).direction(),
        zero_gradients=problem.engine.zero_gradients(),
        trouble=worst.trouble(),
    )
