"""Further starts: many are drawn over the decades around a point, and tried in the lanes."""

from __future__ import annotations

import numpy as np

from greyfit._base.arrays import Array, Mask
from greyfit._cost.problem import FitProblem
from greyfit._model.sensors import sensed_states
from greyfit._solve.point import Point

# Together they take about as long as the descent from the best one.
COUNT = 128
# The chance that a value changes its sign, where it may.
FLIP = 0.25


def of_unknown_size(problem: FitProblem, start: Point) -> Mask:
    """The unknowns that may be decades off: physical parameters and hidden initial states. Delays
    and noise levels have searches of their own, a zero tells no size, and a sparse value must be
    able to reach zero."""
    unknowns, model, n_inputs = problem.unknowns, problem.model, problem.records[0].n_inputs
    # The last entry takes the place -1 of what is not estimated.
    found = np.ones(unknowns.size + 1, dtype=bool)
    found[: unknowns.n_params] = np.isnan(problem.typical_sizes())
    found[unknowns.param_table(model.delay_groups(n_inputs).parameters())[1]] = False
    if problem.terms.sparsity is not None:
        found[problem.terms.sparsity.places] = False
    if (equations := model.known_equations(n_inputs)) is not None:
        found[unknowns.x0_places[:, list(sensed_states(equations))]] = False
    return np.asarray(found[:-1] & ~unknowns.is_level & ~start.pinned & (start.v != 0))


class Draws:
    def __init__(self, movable: Mask, seed: int) -> None:
        self.movable, self.rng = movable, np.random.default_rng(seed)

    def best_around(self, problem: FitProblem, v: Array, decades: float, *, flips: bool) -> Array:
        """`decades` is the standard deviation. What each record has for itself moves in all of them
        at once, and a value that leaves its bounds is drawn anywhere between them."""
        places, vector, rng = problem.unknowns.places, problem.unknowns.vector, self.rng
        by_direction = 10 ** (decades * rng.normal(size=(COUNT, 1, places.shape[1])))
        if flips:
            by_direction *= np.where(rng.random(by_direction.shape) < FLIP, -1, 1)
        factors = np.ones((COUNT, len(v) + 1))
        factors[:, places] = by_direction
        factors = np.where(self.movable, factors[:, :-1], 1.0)
        drawn = v * np.where(vector.log, abs(factors), factors)
        between = vector.min + rng.random(drawn.shape) * (vector.max - vector.min)
        is_inside = (vector.min <= drawn) & (drawn <= vector.max) & np.isfinite(drawn)
        drawn = np.where(is_inside, drawn, np.where(np.isfinite(between), between, vector.value))
        return np.asarray(drawn[problem.value(drawn).argmin()])
