"""The stability of a problem's gradient."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from greyfit._api.problem import Problem, as_vector, problem_of
from greyfit._assess.stability import Stability, assess_stability
from greyfit._base.arrays import Array
from greyfit._base.errors import InputError
from greyfit._show.fit_plots import plot_growth
from greyfit._show.report import stability_text

if TYPE_CHECKING:
    from matplotlib.axes import Axes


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
    _stability: Stability

    def plot(self, *, ax: Axes | None = None) -> Axes:
        """The growth of the gradient along the horizon. Takes and returns the axes."""
        return plot_growth(self._stability, ax)

    def __repr__(self) -> str:
        return stability_text(self._stability)


def diagnose(problem: Problem, v: ArrayLike | None = None) -> Diagnosis:
    """The stability of the gradient at `v`, or at the problem's start."""
    inner = problem_of(problem, "diagnose")
    point = inner.start if v is None else as_vector(inner, v)
    if not np.isfinite(point).all():
        raise InputError(f"v must be finite, got {point}")
    found = assess_stability(inner, point)
    return Diagnosis(
        found.record,
        found.log10_grad_norm,
        found.log10_bibo_sum,
        found.lyapunov,
        found.escape_step,
        found.escape_state,
        found.safe_horizon,
        found.direction,
        tuple(found.zero_gradients),
        found,
    )
