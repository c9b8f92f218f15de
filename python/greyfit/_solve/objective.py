"""A problem as the optimizers see it: parameters with log=True enter by their logarithm."""

from __future__ import annotations

import math
from functools import cached_property

import numpy as np

from greyfit._base.arrays import Array, Indices, Mask
from greyfit._base.wide import WideVector
from greyfit._cost.problem import FitProblem
from greyfit._cost.scales import has_own_scale, perfect_cost, tolerated_cost, typical_cost
from greyfit._model.param import Param
from greyfit._model.unknowns import Unknowns
from greyfit._optimize.arrow import ArrowMatrix, Places, arrow_model
from greyfit._optimize.quadratic import Quadratic

# Up to so many parameters of a record, JᵀJ is cheap enough for checks that nobody has asked for.
FEW_PARAMS = 300
# A gain of this share of the cost's standard error counts as none.
NOISE_SHARE = 0.25
# Data without noise count as having this share of their spread, since a black box is never exact.
EXACT = 1e-3
LOG10_LARGEST_GRADIENT = 100.0
_LOG_RANGE = 700.0


def record_places(unknowns: Unknowns, *, with_states: bool) -> Places:
    """Of the directions in v, or only of those that are parameters. A lone record whose directions
    are in the order of v shares all, which makes its matrices dense."""
    size = unknowns.size if with_states else unknowns.n_params
    places = unknowns.places[:, : None if with_states else len(unknowns.varied)]
    if unknowns.n_records == 1 and np.array_equal(places[0], np.arange(size)):
        return Places(places[0], places[:, :0], size)
    return Places(unknowns.shared_places, places[:, unknowns.n_shared :], size)


class Coordinates:
    """The map between the model's values v and the optimizer's w, which keeps v in its bounds."""

    def __init__(self, vector: Param, signs: Array | None = None) -> None:
        """An entry with a sign of ±1 keeps that, and moves by the logarithm of its size."""
        self.vector = vector
        self.by_decades = np.zeros_like(vector.log) if signs is None else signs != 0
        self.log = vector.log | self.by_decades
        self.signs = 1.0 if signs is None else np.where(signs < 0, -1.0, 1.0)[self.log]
        self.lower, self.upper = vector.min.copy(), vector.max.copy()
        self.has_logs = bool(self.log.any())
        if not self.has_logs:
            return
        sizes = np.sort([self.signs * end[self.log] for end in (vector.min, vector.max)], axis=0)
        ends = np.log(np.clip(sizes, math.exp(-_LOG_RANGE), math.exp(_LOG_RANGE)))
        self.lower[self.log], self.upper[self.log] = ends

    def encode(self, v: Array) -> Array:
        w = v.copy()
        w[self.log] = np.log(self.signs * v[self.log])
        return w

    def decode(self, w: Array) -> Array:
        v = w.copy()
        if self.has_logs:
            v[self.log] = self.signs * np.exp(w[self.log])
        return np.minimum(np.maximum(v, self.vector.min, out=v), self.vector.max, out=v)

    def slopes(self, v: Array) -> Array:
        """dv/dw."""
        return np.where(self.log, v, 1.0)


class SingleShooting(Coordinates):
    """The `Objective` in which each record is simulated in one piece."""

    def __init__(self, problem: FitProblem, vector: Param, signs: Array | None = None) -> None:
        super().__init__(vector, signs)
        self.problem = problem
        self.start = self.encode(vector.value)
        self.sparsity = problem.terms.sparsity
        # The sizes at which the weights of a black-box term matter; NaN for other unknowns.
        self.typical = np.full(len(self.start), np.nan)
        self.typical[: problem.unknowns.n_params] = problem.typical_sizes()
        if problem.terms.own_weights is not None:
            self.typical[problem.terms.own_weights] = 1.0
        self.horizon = 1 if problem.is_one_step else problem.n_steps
        self.n_measured = problem.count_measured()
        self.cheap_quadratic = problem.engine.cheap_normals

    @cached_property
    def tolerated_cost(self) -> float:
        return tolerated_cost(self.problem)

    @cached_property
    def _weights(self) -> Mask | None:
        """Those of a black-box term, if there are any."""
        return found if (found := np.isfinite(self.typical)).any() else None

    @cached_property
    def places(self) -> Places:
        return record_places(self.problem.unknowns, with_states=True)

    @property
    def v_places(self) -> Indices:
        """Where the entries of v are among these unknowns."""
        return np.arange(len(self.start))

    @property
    def owners(self) -> Indices:
        """The record to which each unknown belongs, or -1."""
        return self.places.owners

    def unknowns(self, w: Array) -> Array:
        """The problem's vector v."""
        return self.decode(w)

    def cost_size(self, cost: float) -> float:
        return self.problem.cost_size(cost)

    @cached_property
    def _least_cost(self) -> float | None:
        problem = self.problem
        if has_own_scale(problem):
            return None
        return perfect_cost(problem, self.unknowns(self.start)) - EXACT**2 * typical_cost(problem)

    def noise_gain(self, cost: float) -> float:
        """A sum of n squared errors has a relative standard error of √(2 / n)."""
        if not self.problem.terms.is_black_box:
            return 0.0
        count = max(self.n_measured, 1)
        size = count if self._least_cost is None else abs(cost - self._least_cost)
        return NOISE_SHARE * math.sqrt(2 / count) * size

    def value(self, w: Array) -> float:
        return float(self.problem.value(self.decode(w)))

    def value_and_grad(self, w: Array) -> tuple[float, Array]:
        v = self.decode(w)
        cost, gradient = self.problem.value_and_grad(v)
        return cost, gradient * self.slopes(v)

    def wide_gradient(self, w: Array, truncate: int | None) -> tuple[float, Array, float | None]:
        """The norm is in the model's units."""
        v = self.decode(w)
        if truncate is None:
            cost, gradient = self.problem.value_and_grad(v)
        else:
            cost, gradient = self.problem.value(v), np.full(len(v), np.nan)
        wide = WideVector(gradient)
        if math.isfinite(cost) and not np.isfinite(gradient).all():
            wide = self.problem.wide_gradient(v, truncate)
        return cost, wide.capped(LOG10_LARGEST_GRADIENT) * self.slopes(v), wide.log10_norm()

    def metric(self, curvature: Array) -> Array:
        """Values that move by decades share one curvature, and so do a black-box term's weights.
        Otherwise the weak ones would leap, to where they have no effect at all."""
        if self.has_logs and self.by_decades.any():
            curvature = np.where(self.by_decades, curvature[self.by_decades].mean(), curvature)
        if (shared := self._weights) is None:
            return curvature
        level = np.mean(curvature[shared] * self.typical[shared] ** 2)
        return np.where(shared, level / self.typical**2, curvature)

    def missed_curvature(
        self, known: Array, before: Quadratic, after: Quadratic, step: Array
    ) -> Array:
        return known

    def quadratic(self, w: Array) -> Quadratic:
        v = self.decode(w)
        (costs, gradients, grams, _), places = self.problem.normals(v), self.places
        with np.errstate(all="ignore"):
            cost = self.problem.penalised(v, costs.sum())
            gradient, gram = places.summed(gradients), ArrowMatrix.summed(grams, len(places.shared))
            if (penalty := self.problem.terms.quadratic) is not None:
                penalty.add_gradient(v, gradient)
                gram = gram.plus_diagonal(*places.split(penalty.curvature(len(v))))
            if ((slopes := self.slopes(v)) != 1).any():
                gradient, gram = gradient * slopes, gram.scaled(*places.split(slopes))
            return arrow_model(cost, gradient, gram * 2, places)

    def _curvature_scales(self, w: Array) -> Array:
        """For each unknown, the change that alone would alter the cost by its own size.
        It is NaN where that is too costly to tell."""
        if len(self.problem.unknowns.varied) > FEW_PARAMS:
            return np.full(len(w), np.nan)
        quadratic = self.quadratic(w)
        return np.sqrt(2 * self.cost_size(quadratic.cost) / self.metric(quadratic.diagonal()))

    def scales(self, w: Array) -> Array:
        sizes, by_curvature = np.where(self.log, 1.0, np.abs(w)), self._curvature_scales(w)
        sizes = np.where(np.isfinite(self.typical), self.typical, sizes)
        largest = np.where(sizes > 0, 1e3 * sizes, np.inf)
        sizes = np.where(
            np.isfinite(by_curvature) & (by_curvature > 0), np.minimum(by_curvature, largest), sizes
        )
        return np.where(sizes > 0, sizes, 1.0)
