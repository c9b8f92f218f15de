"""The first descents of many searches, side by side, and which of those searches end with that.

It applies the rules of `explore.py`, `incumbent.py` and `tolerance.py` to all members at once.
Where it cannot tell, it leaves the member to them, so that each ends where it would alone.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from greyfit._assess.panel_quality import PanelQuality
from greyfit._assess.quality import ENOUGH_VALUES
from greyfit._base.arrays import Array, Indices, Mask
from greyfit._cost.cohort import Cohort, suits_cohort
from greyfit._cost.panel import Panel
from greyfit._cost.problem import FitProblem
from greyfit._optimize.levenberg_marquardt import MarquardtMethod
from greyfit._search.allowance import GENEROUS, allowing
from greyfit._search.delay import has_free_delay
from greyfit._search.draws import of_unknown_size
from greyfit._search.effort import HEAD_ROWS
from greyfit._search.explore import EASY_ITERATIONS, EXPLODING, FIRST_ITERATIONS, POOR_ITERATIONS
from greyfit._search.horizon import BRIEF_ITERATIONS, NUDGE, is_jump
from greyfit._search.incumbent import MAX_DRAWN, are_near
from greyfit._search.state import FitOptions
from greyfit._search.tolerance import LOOSER, effects_differ
from greyfit._solve.descents import Descents, Round, descend
from greyfit._solve.monitor import Monitor
from greyfit._solve.point import Point


def starts_side_by_side(problem: FitProblem, options: FitOptions, monitor: Monitor) -> bool:
    """Whether its search begins with a descent that a cohort can take."""
    return (
        isinstance(options.optimizer, MarquardtMethod)
        and options.horizon in ("auto", None)
        and monitor.callback is None
        and monitor.limits.max_iter > 0
        and suits_cohort(problem)
        and not (problem.has_noise_model() or has_free_delay(problem))
    )


@dataclass(frozen=True, eq=False)
class _Judge:
    panel: Panel
    quality: PanelQuality
    # Of each member, as a search alone has them.
    typical_costs: Array
    poor_at: Indices

    def _may_be_poor(self, v: Array, costs: Array, members: Indices) -> Mask:
        if not self.panel.is_of_errors:
            return np.ones(len(members), dtype=bool)
        is_poor = ~self.quality.are_clearly_good(costs, members)
        if is_poor.any():
            is_poor[is_poor] = self.quality.of(v[:, is_poor], members[is_poor]).poor_outputs.any(
                axis=1
            )
        return is_poor

    def leaves(self, latest: Round, counts: Indices) -> Mask:
        """Those whose descent alone would be paused here."""
        members, v, costs, gradients, _ = latest
        size = np.abs(costs) + self.typical_costs[members]
        is_left = ~(np.abs(gradients * v).max(axis=0) <= EXPLODING * size) | (
            counts == FIRST_ITERATIONS
        )
        if (is_due := (counts == self.poor_at[members]) & ~is_left).any():
            is_left[is_due] = self._may_be_poor(v[:, is_due], costs[is_due], members[is_due])
        return np.asarray(is_left)

    def are_settled(self, found: Descents, start: Array, members: Indices) -> Mask:
        """Whether the search of each would stop at its minimum."""
        pattern, v, costs = self.panel.cohort.pattern, found.v[:, members], found.costs[members]
        origin = Point(start[:, members].T, np.zeros(len(v), dtype=bool))
        movable, shared = of_unknown_size(pattern, origin), pattern.unknowns.shared_places
        is_near = are_near(v.T, origin.v, movable)
        is_felt = (found.curvatures[:, members] * v**2 * self.panel.n_measured[members] >= costs).T
        is_borne_out = is_near & (is_felt | ~movable)[:, shared].all(axis=1)
        is_borne_out |= len(pattern.unknowns.varied) > MAX_DRAWN
        is_good = self.quality.are_clearly_good(costs, members)
        is_settled = is_good & is_borne_out
        if (rest := ~is_settled).any():
            quality = self.quality.of(v[:, rest], members[rest])
            is_quick = found.iterations[members[rest]] < EASY_ITERATIONS
            is_likely = is_quick & (quality.counts.sum(axis=1) >= ENOUGH_VALUES)
            is_noise = ~quality.is_correlated.any(axis=1)
            is_noise &= is_near[rest] | quality.is_exact.all(axis=1) | is_likely
            is_poor = ~is_good[rest] & quality.poor_outputs.any(axis=1)
            is_settled[rest] = ~is_poor & (is_borne_out[rest] | is_noise)
        return np.asarray(is_settled)

    def are_smooth(self, found: Descents, members: Indices) -> Mask:
        """Whether the verdict on a fit over whole records would find each neither poor nor
        rough."""
        cohort, v, costs = self.panel.cohort, found.v[:, members], found.costs[members]
        low, high = cohort.vector.min[:, members], cohort.vector.max[:, members]
        moved = cohort.normals(np.clip(v * (1 + NUDGE), low, high), members).costs
        is_rough = is_jump(moved - costs, np.abs(costs), self.typical_costs[members])
        return np.asarray(~is_rough & ~self._may_be_poor(v, costs, members))


def _are_stragglers(latest: Round, counts: Indices) -> Mask:
    """One that meets `max_iter` must run again alone, so it is not taken that far."""
    return np.asarray(counts == FIRST_ITERATIONS)


def first_descents(
    cohort: Cohort, start: Array, pinned: Mask, options: FitOptions, monitor: Monitor
) -> tuple[Descents, Mask]:
    """Also marks the members whose search ends there, with a success."""
    assert isinstance(options.optimizer, MarquardtMethod)
    panel, is_auto = Panel(cohort), options.horizon == "auto"
    rows = (
        np.array([len(data) for data in cohort.joint.records]).reshape(len(cohort), -1).max(axis=1)
    )
    poor_at = np.where(rows > 2 * HEAD_ROWS, POOR_ITERATIONS, BRIEF_ITERATIONS)
    judge = _Judge(panel, PanelQuality(panel), panel.typical_costs(), poor_at)
    with allowing(GENEROUS if is_auto else None):
        leaves = judge.leaves if is_auto else _are_stragglers
        found = descend(panel, start, pinned, options.optimizer.tolerance, monitor, leaves)
    is_settled = found.endings.are_minima() & panel.is_of_errors
    if len(members := np.flatnonzero(is_settled)):
        is_settled[members] = (
            judge.are_settled(found, start, members)
            if is_auto
            else judge.are_smooth(found, members)
        )
    return found, is_settled


def have_sound_derivatives(cohort: Cohort, found: Descents, members: Indices) -> Mask:
    """Whether each would keep its tolerance."""
    is_sound, pattern = ~found.is_eventful[members], cohort.pattern
    if (
        (tolerance := pattern.model.tolerance) is None
        or is_sound.all()
        or not pattern.unknowns.n_params
    ):
        return np.ones(len(members), dtype=bool)
    doubted, n = members[~is_sound], pattern.unknowns.n_params
    v, penalty = found.v[:, doubted], pattern.terms.quadratic
    loose = cohort.with_tolerance(tolerance.scaled(LOOSER)).normals(v, doubted).grams.diagonal()
    of_penalty = 0.0 if penalty is None else penalty.curvature(len(v))
    own, loose = (
        (np.sqrt(np.maximum(squares - of_penalty, 0)) * np.abs(v.T))[:, :n]
        for squares in (found.curvatures[:, doubted].T, loose)
    )
    is_sound[~is_sound] = ~effects_differ(own, loose)
    return is_sound
