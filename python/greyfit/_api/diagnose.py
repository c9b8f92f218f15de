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
    """What `diagnose` found. Print it for the findings in words.

    All but the last two attributes belong to `record`.

    Attributes
    ----------
    record : int
        The number of the record that fares worst.
    log10_grad_norm : ndarray
        For each row k, log10 ‖∇C_k‖ for the cost up to k (the paper's Definition 1). The gradient
        is that for the parameters, or for the initial state if none is free. It is infinite from
        the row at which a derivative is not finite.
    log10_bibo_sum : ndarray
        For each row, log10 of the sum of ‖Λᵀρ + ϱ‖ so far (the paper's Theorem 2).
    lyapunov : float
        ln ‖J[T-1] ⋯ J[0]‖ / T, the growth rate per step of the product of Jacobians.
    escape_step, escape_state : int and str, or None
        The first row at which a state is not finite, and that state.
    safe_horizon : int
        The steps before a perturbation has grown by 10⁸, or the trajectory escapes.
    direction : ndarray
        The whole gradient as a unit vector, laid out as `Problem.names`.
    zero_gradient : tuple of str
        The unknowns whose gradient is zero whatever the data.

    Examples
    --------
    >>> import greyfit as gf
    >>> model = gf.Model(lambda x, u, p: p.a * x, params={"a": 2}, x0=[1])
    >>> print(round(gf.diagnose(gf.Problem(model, gf.Data(y=[0] * 50))).lyapunov, 3))  # ln 2
    0.693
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
        """Draw the growth of the gradient along the record.

        Parameters
        ----------
        ax : Axes, optional
            Where to draw. By default that is a new figure.

        Returns
        -------
        Axes

        Examples
        --------
        >>> import greyfit as gf
        >>> model = gf.Model(lambda x, u, p: p.a * x, params={"a": 2}, x0=[1])
        >>> ax = gf.diagnose(gf.Problem(model, gf.Data(y=[0] * 50))).plot()
        """
        return plot_growth(self._stability, ax)

    def __repr__(self) -> str:
        return stability_text(self._stability)


def diagnose(problem: Problem, v: ArrayLike | None = None) -> Diagnosis:
    """Find out whether a gradient explodes along a record, and from where on.

    Parameters
    ----------
    problem : Problem
        The model and its data.
    v : array_like, optional
        The point, laid out as `problem.names`. By default it is the start.

    Returns
    -------
    Diagnosis

    Examples
    --------
    >>> import greyfit as gf
    >>> model = gf.Model(lambda x, u, p: p.r * x * (1 - x), params={"r": 3.9}, x0=[0.3])
    >>> gf.diagnose(gf.Problem(model, gf.Data(y=[0.5] * 1000))).safe_horizon < 100
    True
    """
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
