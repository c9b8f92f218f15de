"""Whether a black-box term that nothing holds back has fitted what is peculiar to its records."""

from __future__ import annotations

import math

import numpy as np

from greyfit._cost.problem import FitProblem
from greyfit._search.folds import PLENTY, fit_to_compare, folds_of
from greyfit._search.physics import with_black_box
from greyfit._search.state import Physics
from greyfit._solve.monitor import Limits, Monitor
from greyfit._solve.point import Point

# It overfits if its errors on hidden rows are so many times those on the others, or those of the
# physics alone. The former is no news if they are still a slight share of the latter.
GAP, WORSE, SLIGHT = 2.0, 1.1, 0.1


def _is_held_back(problem: FitProblem) -> bool:
    terms, is_omega = problem.terms, problem.unknowns.is_omega
    if terms.quadratic is not None:
        places = terms.quadratic.places[terms.quadratic.sqrt_weights > 0]
        if is_omega[places].any():
            return True
    return terms.sparsity is not None and bool(is_omega[terms.sparsity.places].any())


def overfit_warning(problem: FitProblem, point: Point, physics: Physics, iterations: int) -> str:
    """The fit is made again on the folds, each time with as many `iterations` at most."""
    is_omega, monitor = problem.unknowns.is_omega, Monitor(Limits(iterations))
    is_free = problem.terms.is_black_box and not point.pinned[is_omega].any()
    if not is_free or _is_held_back(problem) or problem.count_measured() >= PLENTY * is_omega.sum():
        return ""
    logarithms = []
    for fold in folds_of(problem, physics.point):
        start, alone = fold.with_physics(physics, monitor)
        end = fit_to_compare(fold.training, with_black_box(problem, start), monitor)
        if math.isfinite(alone.hidden):
            logarithms.append([*fold.errors(end, monitor), alone.hidden])
    if not logarithms:
        return ""
    fitted, hidden, of_physics = np.logaddexp.reduce(logarithms, axis=0)
    gap, loss = np.exp((hidden - fitted) / 2), np.exp((hidden - of_physics) / 2)
    if not (loss > WORSE or (gap > GAP and loss > SLIGHT)):
        return ""
    found = (
        f"its errors are {gap:.3g} times those on the fitted rows, and {loss:.3g} times those of "
        "the physics alone"
    )
    return (
        "The black-box term overfits. On stretches of the data that are left out of the fit, "
        f"{found if math.isfinite(loss) else 'it diverges'}. Add penalties=[gf.penalties.Ridge()]."
    )
