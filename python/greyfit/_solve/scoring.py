"""A filter's likelihood as the optimizers see it: the noise levels enter by their variances.

In a deviation, zero is a stationary point with no information. In a variance it is an ordinary
bound, which a step can reach and leave. A scoring step is also exact for a variance that acts
alone. A level with a prior stays a deviation, since in the variance that prior has an infinite
slope at zero.
"""

from __future__ import annotations

from functools import cached_property

import numpy as np

from greyfit._base.arrays import Array
from greyfit._cost.problem import FitProblem
from greyfit._model.noise import LEAST_DEVIATION
from greyfit._model.param import Param
from greyfit._solve.objective import SingleShooting

# Under error control, a gain of this much in -2 log L is not worth a step. That step would be a
# thousandth of a standard error.
TOLERATED_COST = 1e-6


class Scoring(SingleShooting):
    def __init__(self, problem: FitProblem, vector: Param, signs: Array | None = None) -> None:
        self.squared = problem.unknowns.is_level & ~vector.log
        if (penalty := problem.terms.quadratic) is not None:
            self.squared[penalty.places] = False
        super().__init__(problem, vector, signs)
        self.lower[self.squared] **= 2
        self.upper[self.squared] **= 2

    @cached_property
    def tolerated_cost(self) -> float:
        return 0.0 if self.problem.model.tolerance is None else TOLERATED_COST

    def encode(self, v: Array) -> Array:
        w = super().encode(v)
        w[self.squared] **= 2
        return w

    def decode(self, w: Array) -> Array:
        return super().decode(np.sqrt(w, out=w.copy(), where=self.squared))

    def slopes(self, v: Array) -> Array:
        slopes = super().slopes(v)
        slopes[self.squared] = 0.5 / (v[self.squared] + LEAST_DEVIATION)
        return slopes
