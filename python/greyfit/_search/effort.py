"""Where a search makes its attempts, and what each is reckoned to cost.

The reckoning is by the size of the problem and never by the clock, so that a fit gives the same
answer on a slow machine as on a fast one.
"""

from __future__ import annotations

from dataclasses import dataclass

from greyfit._cost.problem import FitProblem
from greyfit._cost.variants import head_of
from greyfit._search.allowance import FRUGAL, HEADROOM, Allowance
from greyfit._search.horizon import BRIEF_ITERATIONS

# Roughly, on one core: the seconds of an iteration outside the engine, and of one operation in it.
ITERATION_SECONDS, OPERATION_SECONDS = 3e-4, 3e-10
# A record's head has this many rows, or this share of them if that is more.
HEAD_ROWS, HEAD_SHARE = 1000, 1 / 64


@dataclass(frozen=True, eq=False)
class Ground:
    """The records, whole or not, and the steps on which a series of attempts is made."""

    problem: FitProblem
    allowance: Allowance
    # Of one attempt.
    seconds: float


def _attempt_seconds(problem: FitProblem) -> float:
    """Of a brief descent over the whole record and one over segments, which has a direction more
    for each state."""
    directions, n_states = problem.unknowns.places.shape[1], len(problem.model.states)
    recursions = problem.engine.work(1) * (2 + 2 * directions + n_states)
    gram = problem.count_measured() * (directions + n_states) ** 2
    operations = recursions + gram + sum(map(len, problem.records)) * n_states**3
    return float(BRIEF_ITERATIONS * (3 * ITERATION_SECONDS + operations * OPERATION_SECONDS))


def has_head(problem: FitProblem) -> bool:
    return problem.n_steps >= 2 * HEAD_ROWS


def grounds(problem: FitProblem) -> list[Ground]:
    """The head of a long record usually shows the valley, at a fraction of the cost; but it may be
    idle. And few steps usually do; but the model may need as many as its start takes."""
    head = head_of(problem, max(HEAD_ROWS, int(HEAD_SHARE * problem.n_steps)))
    found = [
        Ground(each, FRUGAL, _attempt_seconds(each)) for each in dict.fromkeys([head, problem])
    ]
    if problem.model.tolerance is not None:
        factor = HEADROOM * max(1, head.engine.steps_per_row() / FRUGAL.per_row)
        found.append(Ground(head, FRUGAL.times(factor), factor * found[0].seconds))
    return found
