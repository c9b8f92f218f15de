"""One measure by which any two points of a problem compare, whatever their horizons.

Over whole records it is the cost. On segments, the cost is multiplied by how much they help a
baseline that has no model, so that a point gains nothing from the freedom of its segments' states.
"""

from __future__ import annotations

import math

import numpy as np

from greyfit._assess.quality import baseline
from greyfit._cost.problem import FitProblem
from greyfit._cost.scales import excess_cost
from greyfit._solve.point import Point

# Two brief descents whose scores are within this share have found the same minimum.
SAME_MINIMUM = 1e-3


def score(problem: FitProblem, point: Point) -> float:
    """The lower the better."""
    if not point.is_segmented() or not math.isfinite(point.cost):
        return point.cost if math.isfinite(point.cost) else math.inf
    whole, segmented = (baseline(problem, horizon).sum() for horizon in (None, point.horizon()))
    advantage = whole / max(segmented, np.finfo(float).eps * whole) if whole > 0 else 1.0
    excess = excess_cost(problem, point.v, point.cost)
    return float(point.cost + max(advantage - 1, 0) * excess)


def is_lower(problem: FitProblem, value: float, other: float, share: float) -> bool:
    """By more than that share of its size. A cost may be negative, or infinite."""
    return value + share * problem.cost_size(value) < other


def is_level_with(problem: FitProblem, value: float, other: float, share: float) -> bool:
    return abs(value - other) <= share * problem.cost_size(other) < math.inf
