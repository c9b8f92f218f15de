"""The Gaussian likelihood of a fit, and the criteria by which models are compared."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from greyfit._assess.innovations import filter_log_likelihood
from greyfit._assess.sandwich import weighted_errors
from greyfit._cost.problem import FitProblem
from greyfit._solve.point import Point


class Likelihood(NamedTuple):
    logarithm: float
    # Initial states and noise levels among them.
    n_estimated: int

    def criterion(self, price: float) -> float:
        """With this price for each estimated value."""
        return price * self.n_estimated - 2 * self.logarithm


def likelihood_of(problem: FitProblem, point: Point, by_output: bool) -> Likelihood | None:
    """Without the penalties. Under the squared loss the weighted errors have one variance, unless
    the fit has estimated one `by_output`. None for other losses, whose scale is unknown, and on
    segments, whose states are neither free nor bound."""
    if not math.isfinite(point.cost) or point.is_segmented() or not problem.terms.loss.is_plain():
        return None
    n_estimated = int((~point.pinned).sum())
    if problem.is_filtered:
        return Likelihood(filter_log_likelihood(problem, point.v), n_estimated)
    errors = point.errors(problem)
    squares = np.concatenate(weighted_errors(problem, errors)) ** 2
    sqrt_weights = np.concatenate(weighted_errors(problem, [0 * part + 1 for part in errors]))
    axis = 0 if by_output else None
    counts, sums = (np.atleast_1d(np.nansum(part, axis)) for part in (squares == squares, squares))
    counts, sums = counts[counts > 0], sums[counts > 0]
    logarithm = -np.sum(counts * (np.log(2 * math.pi * sums / counts) + 1)) / 2
    return Likelihood(float(logarithm + np.nansum(np.log(sqrt_weights))), n_estimated + len(counts))
