"""How the gradient behaves along the horizon, and where a simulation breaks down."""

from __future__ import annotations

import math
import textwrap
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from greyfit._arrays import Array, first_where, not_finite
from greyfit._errors import InputError
from greyfit._locate import locate
from greyfit._problem import Problem
from greyfit._structure import zero_gradient_note, zero_gradients
from greyfit._wide import WideVector

# Once a perturbation has grown by 10⁸, it has taken half the digits of a double.
USABLE_LOG10_GROWTH = 8.0


@dataclass(frozen=True, eq=False, repr=False)
class Diagnosis:
    """The stability of a problem's gradient. Print it for the findings in words.

    All but the last two belong to `record`, the one that fares worst.

    - `log10_grad_norm`: for each row k, log10 ‖∇C_k‖ for the cost up to k (Definition 1). The
      gradient is that for the parameters, or for the initial state if none is free. It is
      infinite from the row at which a derivative is not finite.
    - `log10_bibo_sum`: for each row, log10 of the sum of ‖Λᵀρ + ϱ‖ so far (Theorem 2)
    - `lyapunov`: ln ‖J[T-1] ⋯ J[0]‖ / T, the growth rate per step of the product of Jacobians
    - `escape_step`, `escape_state`: the first row at which a state is not finite, or None
    - `safe_horizon`: the steps before a perturbation has grown by 10⁸, or the trajectory escapes
    - `direction`: the whole gradient as a unit vector, laid out as `Problem.names`
    - `zero_gradient`: the unknowns whose gradient is zero whatever the data
    """

    record: int
    log10_grad_norm: Array
    log10_bibo_sum: Array
    lyapunov: float
    escape_step: int | None
    escape_state: str | None
    safe_horizon: int
    direction: Array
    zero_gradient: tuple[str, ...]
    # What went wrong and what to try; empty if the gradient is stable.
    _trouble: str
    _notes: str

    def plot(self, *, ax: Any = None) -> Any:
        """The growth of the gradient along the horizon. Takes and returns the axes."""
        from greyfit._plot.fits import plot_growth

        return plot_growth(self, ax)

    def __repr__(self) -> str:
        steps = len(self.log10_grad_norm) - 1
        calm = (
            f"The gradient is stable over all {steps:,} steps: its norm ends at "
            f"10^{self.log10_grad_norm[-1]:.1f}, and it grows at {self.lyapunov:.3g} per step."
        )
        return textwrap.fill(
            f"{self._trouble or calm} {self._notes}",
            88,
            break_long_words=False,
            break_on_hyphens=False,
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
    def __init__(self, problem: Problem, v: Array, record: int) -> None:
        self.problem, self.v, self.record = problem, v, record
        self.states, _ = problem._trajectory(v, record)
        self.steps = len(self.states) - 1
        self.escape = first_where(self.states, not_finite)
        self.curves = np.full((self.steps + 1, 3), np.inf)
        sizes = state_sizes(self.states).tolist()
        self.rows, _, transition = problem._engine.stability(record, v, None, sizes, self.curves)
        last = self.steps if self.escape is None else max(self.escape[0] - 1, 0)
        self.curves[last + 1 :] = np.inf
        product, nx = WideVector.of(transition), len(sizes)
        with np.errstate(divide="ignore"):
            size = float(np.log(np.linalg.norm(product.values.reshape(nx, nx), 2)))
        self.lyapunov = (size + product.exponent * math.log(2)) / max(min(self.rows, self.steps), 1)
        beyond = np.flatnonzero(self.curves[:, 2] > USABLE_LOG10_GROWTH)
        self.safe_horizon = max(int(beyond[0]) - 1, 0) if len(beyond) else self.steps

    def severity(self) -> tuple[bool, bool, bool, float]:
        unsafe = self.safe_horizon < self.steps
        return self.escape is not None, self.rows <= self.steps, unsafe, float(self.curves[-1, 1])

    def _where(self, row: int, *, slope: bool = False) -> str:
        return locate(self.problem, self.v, self.record, row, self.states, slope=slope)

    def trouble(self) -> str:
        record = f" of record {self.record}"
        if self.escape is not None:
            row, state = self.escape
            name, value = self.problem._model.states[state], self.states[row, state]
            found = f"The trajectory escapes at step {row}{record}: state {name} becomes {value}."
            if row == 0:
                return found
            before = np.abs(self.states[:row]).max(axis=1)
            advice = "Keep the argument in range, as with np.maximum(x, 0), or bound parameters."
            if np.isinf(value) or before[-1] / 1e6 > before[row // 2]:
                advice = "Start from calmer values, bound the parameters, or add a StateBarrier."
            return f"{found}{self._where(row - 1)} {advice}"
        with np.errstate(all="ignore"):
            costly = first_where(self.problem._row_residuals(self.v, self.record) ** 2, not_finite)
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
            return (
                f"The gradient explodes, to 10^{self.curves[-1, 0]:.0f} at the end{record}, "
                f"without an escape: perturbations grow at a rate of {self.lyapunov:.3g} per step. "
                f"It is usable for about {self.safe_horizon} steps, so fit with a horizon below "
                "that."
            )
        return ""


def diagnose(problem: Problem, v: ArrayLike | None = None) -> Diagnosis:
    """The stability of the gradient at `v`, or at the problem's start."""
    if not isinstance(problem, Problem):
        raise InputError(f"diagnose takes a Problem(model, data), got {type(problem).__name__}")
    point = problem.start if v is None else problem._vector(v)
    if not np.isfinite(point).all():
        raise InputError(f"v must be finite, got {point}")
    found = (_RecordDiagnosis(problem, point, i) for i in range(len(problem._records)))
    worst, silent = max(found, key=_RecordDiagnosis.severity), zero_gradients(problem)
    escape = worst.escape
    return Diagnosis(
        worst.record,
        worst.curves[:, 0].copy(),
        worst.curves[:, 1].copy(),
        worst.lyapunov,
        None if escape is None else escape[0],
        None if escape is None else problem._model.states[escape[1]],
        worst.safe_horizon,
        problem._wide_gradient(point).direction()
        if escape is None
        else np.full(len(point), np.nan),
        tuple(silent),
        worst.trouble(),
        zero_gradient_note(silent) if silent else "",
    )
