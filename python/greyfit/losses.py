"""Losses on the error, which is prediction minus measurement times the root of its weight.

Each equals the squared error near zero. A plain function `loss(error)` or
`loss(predicted, measured)` of one row's outputs serves as well.
"""

from __future__ import annotations

import abc as _abc
from typing import Any as _Any

import numpy as _np

from greyfit._arrays import as_positive as _as_positive

__all__ = ["Cauchy", "Huber", "Squared"]


class _Loss(_abc.ABC):
    @_abc.abstractmethod
    def _root(self, error: _Any) -> _Any:
        """A smooth residual with the error's sign, whose square is the loss."""

    def __call__(self, error: _Any) -> _Any:
        """The loss of each error."""
        return self._root(_np.asanyarray(error)) ** 2


class Squared(_Loss):
    """e², the default."""

    def _root(self, error: _Any) -> _Any:
        return error


class Huber(_Loss):
    """e² up to |e| = `scale`, and 2 scale |e| - scale² beyond."""

    def __init__(self, scale: float = 1.0) -> None:
        self._scale = _as_positive(scale, "Huber's scale")

    def _root(self, error: _Any) -> _Any:
        scale = self._scale
        far = _np.sqrt(scale * (2 * _np.maximum(abs(error), scale) - scale))
        return _np.where(abs(error) <= scale, error, _np.copysign(far, error))


class Cauchy(_Loss):
    """scale² ln(1 + (e / scale)²), under which a gross outlier hardly pulls at all."""

    def __init__(self, scale: float = 1.0) -> None:
        self._scale = _as_positive(scale, "Cauchy's scale")

    def _root(self, error: _Any) -> _Any:
        square = _np.maximum((error / self._scale) ** 2, 1e-30)
        return error * _np.sqrt(_np.log1p(square) / square)
