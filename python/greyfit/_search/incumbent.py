"""The best point that a search has seen, and whether it is worth looking for a better one."""

from __future__ import annotations

import enum
import math
from dataclasses import replace

import numpy as np

from greyfit._assess.quality import ENOUGH_VALUES, Quality, is_clearly_good, quality_of
from greyfit._base.arrays import Array, Mask
from greyfit._cost.problem import FitProblem
from greyfit._cost.scales import excess_cost
from greyfit._search.ranking import SAME_MINIMUM, is_lower, score
from greyfit._solve.point import Point

# Scores within this share are equal, so that of two mirror images the first one stays.
TIE = 1e-6
# A fit that ends within this factor of every starting value bears the user's guess out.
NEAR = 3.0
# A minimum to which so many drawn starts have led is taken for the best.
ENOUGH_FINDERS = 4
# Among more parameters, a draw has no chance against a fit that is not poor.
MAX_DRAWN = 20


class Standing(enum.Enum):
    POOR = enum.auto()
    IN_DOUBT = enum.auto()
    # Its errors are noise. But it may have a twin, such as a cascade with its lags exchanged.
    LIKELY = enum.auto()
    SETTLED = enum.auto()


def are_near(v: Array, start: Array, movable: Mask) -> Mask:
    """The unknowns are on the last axis."""
    ratios = v / np.where(movable, start, 1.0)
    return np.asarray((~movable | (ratios > 1 / NEAR) & (ratios < NEAR)).all(axis=-1))


class Incumbent:
    def __init__(self, problem: FitProblem, start: Point, movable: Mask) -> None:
        """`movable` marks the unknowns whose starting values may be decades off."""
        self.problem, self.start, self.movable = problem, start, movable
        self.point, self.score = start, math.inf
        # The numbers of the draws that have ended in this minimum.
        self.finders: set[int] = set()
        self._quality: Quality | None = None

    def offer(self, point: Point, draw: int | None = None) -> bool:
        """Whether it is the new best."""
        found = score(self.problem, point)
        if is_lower(self.problem, found, self.score, SAME_MINIMUM):
            self.finders.clear()
        if draw is not None and self.is_at(point):
            self.finders.add(draw)
        if is_best := is_lower(self.problem, found, self.score, TIE):
            self.move_to(point)
        return is_best

    def is_at(self, point: Point) -> bool:
        """Whether that point is as good as the best."""
        return not is_lower(self.problem, self.score, score(self.problem, point), SAME_MINIMUM)

    def move_to(self, point: Point) -> None:
        self.point, self.score = replace(point, by_decades=None), score(self.problem, point)
        self._quality = None

    @property
    def quality(self) -> Quality:
        if self._quality is None:
            self._quality = quality_of(self.problem, self.point)
        return self._quality

    def is_poor(self) -> bool:
        return not is_clearly_good(self.problem, self.point) and self.quality.is_poor

    def _uses_every_parameter(self) -> bool:
        """Whether doubling any one would move the outputs by more than the noise. Most false minima
        are simpler models, in which some rate is far too fast or too slow to matter."""
        problem, objective = self.problem, self.point.objective(self.problem)
        sizes = np.where(objective.log, 1.0, objective.start)
        rises = objective.quadratic(objective.start).diagonal() * sizes**2 / 2
        places = problem.unknowns.shared_places
        excess = excess_cost(problem, self.point.v, self.point.cost)
        is_felt = rises[places] * problem.count_measured() >= excess
        return bool(is_felt[self.movable[places]].all())

    def standing(self) -> Standing:
        """No model of a real plant leaves only noise, so other signs must do too. They come first,
        since they are cheaper."""
        if self.is_poor():
            return Standing.POOR
        if len(self.problem.unknowns.varied) > MAX_DRAWN:
            return Standing.SETTLED
        # A filter can stay near any start, and blame the rest on noise that is not white.
        is_near = bool(are_near(self.point.v, self.start.v, self.movable))
        is_near = is_near and not (self.problem.is_filtered and self.quality.is_correlated.any())
        is_borne_out = is_near or len(self.finders) >= ENOUGH_FINDERS
        if is_borne_out and self._uses_every_parameter():
            return Standing.SETTLED
        quality = self.quality
        if quality.is_correlated.any():
            return Standing.IN_DOUBT
        if is_borne_out or quality.is_exact.all():
            return Standing.SETTLED
        if quality.counts.sum() < ENOUGH_VALUES:
            return Standing.IN_DOUBT
        # A model that is unstable follows the data only if it is right.
        return Standing.SETTLED if self.point.is_segmented() else Standing.LIKELY
