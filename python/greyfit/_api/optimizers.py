"""The classes of `greyfit.optimizers`."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial
from typing import TypeAlias

from numpy.typing import ArrayLike

from greyfit._base.arrays import Array, as_choice, as_count, as_floats, as_positive
from greyfit._base.errors import InputError
from greyfit._base.signatures import required_arguments
from greyfit._optimize.first_order import FirstOrderMethod
from greyfit._optimize.lbfgs import LBFGSMethod
from greyfit._optimize.levenberg_marquardt import MarquardtMethod
from greyfit._optimize.protocol import Optimizer
from greyfit._optimize.updates import Update, adam, gradient_descent, nesterov, users_update


class OptimizerSettings:
    """One of the optimizers of `greyfit.optimizers`."""

    _method: Optimizer


class LevenbergMarquardt(OptimizerSettings):
    """Damped Gauss-Newton steps within the bounds: the default for least squares.

    The damping follows the diagonal of JᵀJ, so the iterates do not depend on the units. Under a
    sparsity penalty the steps are proximal, which no other optimizer offers.

    Parameters
    ----------
    tolerance : float
        It has converged when a full step would lower the cost by less than this share, or by less
        than the integrator's own tolerance can tell.

    Examples
    --------
    >>> import greyfit as gf
    >>> model = gf.Model.from_ode(lambda x, u, p: -p.k * x, params={"k": 1.0}, x0=[5.0])
    >>> data = gf.Data(y=[8.1, 3.9, 2.1, 0.9, 0.5], dt=1)
    >>> gf.fit(model, data, optimizer=gf.optimizers.LevenbergMarquardt(tolerance=1e-6)).success
    True
    """

    def __init__(self, *, tolerance: float = MarquardtMethod.tolerance) -> None:
        self._method = MarquardtMethod(as_positive(tolerance, "tolerance"))


class LBFGSB(OptimizerSettings):
    """Quasi-Newton steps within the bounds, from gradients alone.

    It is the default for a loss `f(error)` of your own and for models with very many parameters.

    Parameters
    ----------
    tolerance : float
        It has converged when a fresh start lowers the cost by less than this share.
    memory : int
        The number of past steps that shape the next.

    Examples
    --------
    >>> import greyfit as gf
    >>> model = gf.Model.from_ode(lambda x, u, p: -p.k * x, params={"k": 1.0}, x0=[5.0])
    >>> data = gf.Data(y=[8.1, 3.9, 2.1, 0.9, 0.5], dt=1)
    >>> print(round(gf.fit(model, data, optimizer=gf.optimizers.LBFGSB(memory=5)).params["k"], 2))
    0.71
    """

    def __init__(
        self, *, tolerance: float = LBFGSMethod.tolerance, memory: int = LBFGSMethod.memory
    ) -> None:
        self._method = LBFGSMethod(
            as_positive(tolerance, "tolerance"), as_count(memory, "memory", 1, 1000)
        )


def _algorithm_one(
    name: str,
    new_update: Callable[[], Update],
    cost_tol: float,
    grad_tol: float,
    scaled: bool,
    clip: float | None,
    truncate: int | None,
) -> FirstOrderMethod:
    return FirstOrderMethod(
        name,
        new_update,
        as_positive(cost_tol, "cost_tol", or_zero=True),
        as_positive(grad_tol, "grad_tol", or_zero=True),
        bool(scaled),
        None if clip is None else as_positive(clip, "clip"),
        None if truncate is None else as_count(truncate, "truncate"),
    )


class FirstOrder(OptimizerSettings):
    """The paper's Algorithm 1, with an update of your own.

    It stops with success at either threshold, or when the cost has settled at a minimum. A step is
    cut back to the bounds, and halved for as long as it diverges. A gradient beyond 10¹⁰⁰ is
    shortened to that, keeping its direction.

    Parameters
    ----------
    update : function
        `update(v, gradient)` returns the next `v`.
    cost_tol, grad_tol : float
        Thresholds on the cost and on the gradient's norm (ε₁ and ε₂), in the model's units.
    scaled : bool
        Whether the update sees each unknown in units of a change that matters, and the cost in
        units of its first value. Parameters with `log=True` always enter by their logarithm.
    clip : float, optional
        The largest norm of the gradient that the update sees.
    truncate : int, optional
        The sensitivities are forgotten after every so many steps. This and `clip` tame an
        exploding gradient by making it **inexact**, and the report says so.

    Examples
    --------
    >>> import greyfit as gf
    >>> model = gf.Model.from_ode(lambda x, u, p: -p.k * x, params={"k": 1.0}, x0=[5.0])
    >>> data = gf.Data(y=[8.1, 3.9, 2.1, 0.9, 0.5], dt=1)
    >>> method = gf.optimizers.FirstOrder(lambda v, gradient: v - 0.02 * gradient, grad_tol=1e-3)
    >>> print(round(gf.fit(model, data, optimizer=method).params["k"], 2))
    0.71
    """

    def __init__(
        self,
        update: Callable[[Array, Array], ArrayLike],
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
        settings = cost_tol, grad_tol, scaled, clip, truncate
        self._method = _algorithm_one(
            "first-order updates", partial(users_update, update), *settings
        )


class GradientDescent(FirstOrder):
    """v ← v - step × gradient.

    Parameters
    ----------
    step : float, optional
        Without it, the size follows the local curvature.
    cost_tol, grad_tol, scaled, clip, truncate
        As for `FirstOrder`.

    Examples
    --------
    >>> import greyfit as gf
    >>> model = gf.Model.from_ode(lambda x, u, p: -p.k * x, params={"k": 1.0}, x0=[5.0])
    >>> data = gf.Data(y=[8.1, 3.9, 2.1, 0.9, 0.5], dt=1)
    >>> print(round(gf.fit(model, data, optimizer=gf.optimizers.GradientDescent()).params["k"], 2))
    0.71
    """

    _name, _update = "gradient descent", staticmethod(gradient_descent)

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
        update = partial(self._update, None if step is None else as_positive(step, "step"))
        self._method = _algorithm_one(
            self._name, update, cost_tol, grad_tol, scaled, clip, truncate
        )


class Nesterov(GradientDescent):
    """Gradient descent with Nesterov's momentum, which restarts whenever it points uphill.

    Parameters
    ----------
    step : float, optional
        Without it, the size follows the local curvature.
    cost_tol, grad_tol, scaled, clip, truncate
        As for `FirstOrder`.

    Examples
    --------
    >>> import greyfit as gf
    >>> model = gf.Model.from_ode(lambda x, u, p: -p.k * x, params={"k": 1.0}, x0=[5.0])
    >>> data = gf.Data(y=[8.1, 3.9, 2.1, 0.9, 0.5], dt=1)
    >>> print(round(gf.fit(model, data, optimizer=gf.optimizers.Nesterov()).params["k"], 2))
    0.71
    """

    _name, _update = "Nesterov's method", staticmethod(nesterov)


class Adam(FirstOrder):
    """Adam (Kingma and Ba, 2015).

    Parameters
    ----------
    step : float
        About how far each unknown moves in one iteration.
    betas : pair of float
        The decay of the means of the gradient and of its square.
    patience : int or None
        After so many iterations without a lower cost, it starts afresh from the best point with
        half the step. With None it never does.
    cost_tol, grad_tol, scaled, clip, truncate
        As for `FirstOrder`.

    Examples
    --------
    >>> import greyfit as gf
    >>> model = gf.Model.from_ode(lambda x, u, p: -p.k * x, params={"k": 1.0}, x0=[5.0])
    >>> data = gf.Data(y=[8.1, 3.9, 2.1, 0.9, 0.5], dt=1)
    >>> print(round(gf.fit(model, data, optimizer=gf.optimizers.Adam(0.05)).params["k"], 2))
    0.71
    """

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
        step, rates = as_positive(step, "step"), as_floats(betas, "betas")
        if rates.shape != (2,) or not ((rates >= 0) & (rates < 1)).all():
            raise InputError(f"betas must be two numbers from 0 to below 1, got {betas!r}")
        waits = math.inf if patience is None else as_positive(patience, "patience")
        update = partial(adam, step, float(rates[0]), float(rates[1]), waits)
        self._method = _algorithm_one("Adam", update, cost_tol, grad_tol, scaled, clip, truncate)


OptimizerLike: TypeAlias = str | OptimizerSettings | Callable[[Array, Array], ArrayLike]

_BY_NAME: dict[str, Callable[[], object]] = {
    "lm": LevenbergMarquardt,
    "lbfgs": LBFGSB,
    "gd": GradientDescent,
    "nesterov": Nesterov,
    "adam": Adam,
}


def as_optimizer(optimizer: object) -> Optimizer:
    if isinstance(optimizer, str):
        return as_optimizer(_BY_NAME[as_choice(optimizer.lower(), "optimizer", _BY_NAME)]())
    if isinstance(optimizer, OptimizerSettings):
        return optimizer._method
    if callable(optimizer) and not isinstance(optimizer, type):
        return as_optimizer(FirstOrder(optimizer))
    raise InputError(
        "optimizer must be a name, an instance from greyfit.optimizers or a function "
        f"update(v, gradient), got {optimizer!r}"
    )
