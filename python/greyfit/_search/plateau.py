"""Move a start off a plateau, where some parameters are so far off that they have no effect.

A rate that is far too fast has settled before the first sample, and one that is far too slow has
not begun by the last. No gradient says which way to go, but a scan over the decades does.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from greyfit._cost.problem import FitProblem
from greyfit._solve.point import Point

# By its derivative, a parameter on a plateau would change less than this share of the cost if it
# doubled.
FLAT = 1e-4
FACTORS = 10.0 ** np.delete(np.arange(-8, 9), 8)
# A move must gain this share of the cost.
GAIN = 1e-3


def off_plateau(problem: FitProblem, start: Point) -> Point | None:
    """None if no parameter is on a plateau, or if no decade is better."""
    unknowns, v = problem.unknowns, start.v
    vector, n = unknowns.vector, unknowns.n_params
    cost, effects = problem.value(v), problem.effects(v)
    is_physical = np.isnan(problem.typical_sizes())
    is_flat = (effects**2 < FLAT * abs(cost)) & is_physical & ~start.pinned[:n] & (v[:n] != 0)
    # A parameter that is per record moves in all its records at once.
    columns = (places[places >= 0] for places in unknowns.places.T[: len(unknowns.varied)])
    flat = [np.flatnonzero(np.bincount(at, is_flat[at], n)) for at in columns if is_flat[at].any()]
    if not np.isfinite(cost):
        return None
    # A wrong unit of time puts all rates off by one factor, so they first move together.
    for places in [np.flatnonzero(is_flat)] * (len(flat) > 1) + flat:
        trials = np.tile(v, (len(FACTORS), 1))
        trials[:, places] *= FACTORS[:, None]
        trials = np.clip(trials, vector.min, vector.max)
        costs = problem.value(trials)
        if costs.min() < cost - GAIN * abs(cost):
            v, cost = trials[costs.argmin()], costs.min()
    return None if v is start.v else replace(start, v=v)
