"""Optimizers for `fit`.

Their default settings also go by name: "lm", "lbfgs", "gd", "nesterov" and "adam".
"""

from greyfit._api.names import publish as _publish
from greyfit._api.optimizers import (
    LBFGSB,
    Adam,
    FirstOrder,
    GradientDescent,
    LevenbergMarquardt,
    Nesterov,
)

__all__ = ["LBFGSB", "Adam", "FirstOrder", "GradientDescent", "LevenbergMarquardt", "Nesterov"]

_publish(__name__)
