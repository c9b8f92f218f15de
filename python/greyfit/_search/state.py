"""What each stage of a fit takes, and hands to the next."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Literal, NamedTuple, TypeAlias

from greyfit._base.executors import ExecutorLike
from greyfit._cost.problem import FitProblem
from greyfit._optimize.levenberg_marquardt import MarquardtMethod
from greyfit._optimize.protocol import Optimizer
from greyfit._solve.descents import Descent
from greyfit._solve.minimise import minimise
from greyfit._solve.monitor import Monitor
from greyfit._solve.point import Point

# Steps in a segment; None is the whole record.
Horizon: TypeAlias = int | Literal["auto"] | None


@dataclass(frozen=True)
class FitOptions:
    optimizer: Optimizer
    # Whether the user left the optimizer open. It is then replaced once the problem is compiled.
    picks_optimizer: bool = False
    horizon: Horizon = "auto"
    auto_weights: bool = False
    starts: int = 1
    seed: int = 0
    executor: ExecutorLike | None = None
    # Whether a search that is in doubt draws further starts.
    may_draw: bool = True
    # That of the search, if a cohort has taken it.
    first_descent: Descent | None = None


class Physics(NamedTuple):
    """The fit without the black-box term. Its v lacks ω."""

    problem: FitProblem
    point: Point


@dataclass(frozen=True, eq=False)
class FitState:
    problem: FitProblem
    point: Point
    # The unknowns whose gradient is zero whatever the data, and why.
    zero_gradients: dict[str, str]
    # Sentences for the result's message.
    notes: tuple[str, ...] = ()
    # After several starts, each distinct minimum and how many ended in it.
    minima: tuple[tuple[Point, int], ...] = ()
    physics: Physics | None = None

    def can_continue(self) -> bool:
        return math.isfinite(self.point.cost) and not self.point.status.hit_limit

    def with_notes(self, *notes: str) -> FitState:
        return replace(self, notes=(*self.notes, *filter(None, notes)))


def refit(state: FitState, problem: FitProblem, options: FitOptions, monitor: Monitor) -> FitState:
    """Go on from the state's point, on a variant of its problem."""
    chose_segments = state.point.is_segmented() and options.horizon == "auto"
    optimizer = MarquardtMethod(tolerance=1e-9) if chose_segments else options.optimizer
    point = minimise(problem, state.point, optimizer, monitor)
    return replace(state, problem=problem, point=point)
