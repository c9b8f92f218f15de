"""Optimizers for `fit`.

Their default settings also go by name: "lm", "lbfgs", "gd", "nesterov" and "adam".
"""

from greyfit._optimize.first_order import Adam, FirstOrder, GradientDescent, Nesterov
from greyfit._optimize.lbfgs import LBFGSB
from greyfit._optimize.levenberg import LevenbergMarquardt

__all__ = ["LBFGSB", "Adam", "FirstOrder", "GradientDescent", "LevenbergMarquardt", "Nesterov"]
