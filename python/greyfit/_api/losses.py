"""The classes of `greyfit.losses`."""

from __future__ import annotations

from functools import partial
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from greyfit._base.arrays import as_choice, as_positive
from greyfit._cost.losses import (
    SQUARED,
    LeastSquaresLoss,
    LossFunction,
    cauchy_residual,
    huber_residual,
)


class Loss:
    """One of the losses of `greyfit.losses`."""

    _loss: LeastSquaresLoss

    def __call__(self, error: ArrayLike) -> Any:
        """The loss of some errors.

        Parameters
        ----------
        error : array_like
            Prediction minus measurement, times the root of the weight.

        Returns
        -------
        ndarray
            Of the same shape.

        Examples
        --------
        >>> import greyfit as gf
        >>> print(gf.losses.Squared()([-1, 3]))
        [1 9]
        """
        return self._loss.residual(np.asanyarray(error)) ** 2


class Squared(Loss):
    """e², the default loss.

    Examples
    --------
    >>> import greyfit as gf
    >>> print(gf.losses.Squared()([0.5, 10]))
    [  0.25 100.  ]
    """

    _loss = SQUARED


class Huber(Loss):
    """e² up to |e| = `scale`, and 2 scale |e| - scale² beyond, so that an outlier pulls less.

    Parameters
    ----------
    scale : float
        In units of the weighted error. One or two deviations of the noise is usual.

    Examples
    --------
    >>> import greyfit as gf
    >>> print(gf.losses.Huber(1.0)([0.5, 10]).round(3))
    [ 0.25 19.  ]
    """

    def __init__(self, scale: float = 1.0) -> None:
        self._loss = LeastSquaresLoss(partial(huber_residual, as_positive(scale, "Huber's scale")))


class Cauchy(Loss):
    """scale² ln(1 + (e / scale)²), under which a gross outlier hardly pulls at all.

    Parameters
    ----------
    scale : float
        In units of the weighted error. Two or three deviations of the noise is usual.

    Examples
    --------
    >>> import greyfit as gf
    >>> model = gf.Model.from_ode(lambda x, u, p: -p.k * x, params={"k": 1.0}, x0=[5.0])
    >>> data = gf.Data(y=[8, 4, 2, 30, 0.5], dt=1)
    >>> print(round(gf.fit(model, data, loss=gf.losses.Cauchy(0.5)).params["k"], 2))
    0.69
    """

    def __init__(self, scale: float = 1.0) -> None:
        self._loss = LeastSquaresLoss(
            partial(cauchy_residual, as_positive(scale, "Cauchy's scale"))
        )


LossLike: TypeAlias = str | Loss | type[Loss] | LossFunction

_BY_NAME: dict[str, type[Loss]] = {"squared": Squared, "huber": Huber, "cauchy": Cauchy}


def as_loss(loss: LossLike | None) -> LeastSquaresLoss | LossFunction:
    if loss is None or isinstance(loss, str):
        loss = _BY_NAME[as_choice(loss or "squared", "loss, unless a function,", _BY_NAME)]
    chosen: Any = loss() if isinstance(loss, type) and issubclass(loss, Loss) else loss
    return chosen._loss if isinstance(chosen, Loss) else chosen
