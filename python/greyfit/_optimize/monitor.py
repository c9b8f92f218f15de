"""What every optimizer shares: the record of iterations, the limits, and the way to stop."""

from __future__ import annotations

import abc
import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from greyfit._arrays import Array
from greyfit._optimize.objective import Objective
from greyfit._wide import log10_norm


@dataclass(frozen=True, eq=False)
class Iteration:
    """One entry of `Result.history`, and the argument of a fit's callback.

    `v` is laid out as `Problem.names`, in the model's units, and so is the gradient.
    """

    iteration: int
    cost: float
    log10_grad_norm: float
    seconds: float
    v: Array


@dataclass(frozen=True)
class Status:
    success: bool
    message: str
    # Whether a limit or the callback ended the run.
    limited: bool = False
    # Whether it ended because no step lowered the cost, and not because the gradient vanished.
    stalled: bool = False


class Stop(Exception):
    """A limit was reached, or the callback said so."""


DIVERGED = Status(False, "The simulation diverges at the starting values.")
NO_GRADIENT = Status(False, "The cost is finite, but its gradient is not.")


class Monitor:
    """Keeps the history and the best point of a fit, over all its runs of an optimizer."""

    def __init__(
        self, max_iter: int, max_time: float | None, callback: Callable[[Iteration], Any] | None
    ) -> None:
        self.max_iter, self.max_time, self.callback = max_iter, max_time, callback
        self.started = time.perf_counter()
        self.history: list[Iteration] = []
        self.best: Iteration | None = None

    def quiet(self, max_iter: int) -> Monitor:
        """A monitor for side work, with a history of its own and the same deadline."""
        monitor = Monitor(max_iter, self.max_time, None)
        monitor.started = self.started
        return monitor

    def is_late(self) -> bool:
        return self.max_time is not None and time.perf_counter() - self.started >= self.max_time

    def begin(self) -> None:
        """A new run starts, whose costs cannot be compared with the earlier ones."""
        self.best = None

    def record(
        self,
        objective: Objective,
        w: Array,
        cost: float,
        gradient: Array,
        size: float | None = None,
    ) -> Iteration:
        """Note an iterate, the start included. `size` is log10 of the gradient's true norm."""
        v = objective.decode(w)
        size = log10_norm(gradient / objective.slopes(v)) if size is None else size
        entry = Iteration(len(self.history), cost, size, time.perf_counter() - self.started, v)
        self.history.append(entry)
        if self.best is None or cost < self.best.cost:
            self.best = entry
        if self.callback is not None:
            answer = self.callback(entry)
            if isinstance(answer, bool | np.bool_) and answer:
                raise Stop(f"The callback stopped the fit at iteration {entry.iteration}.")
        return entry

    def check_limits(self) -> None:
        """Call before each trial step."""
        if len(self.history) > self.max_iter:
            raise Stop(
                f"Not converged after max_iter={self.max_iter} iterations. Raise max_iter, or fit "
                "result.model to go on from here."
            )
        if self.is_late():
            raise Stop(
                f"Out of time at max_time={self.max_time:g} s, after {len(self.history) - 1} "
                "iterations. Raise max_time, or fit result.model to go on from here."
            )


class Optimizer(abc.ABC):
    _name: str
    _default_max_iter: int
    # What makes its gradients inexact, if anything does.
    _inexact = ""

    @abc.abstractmethod
    def _minimise(self, objective: Objective, monitor: Monitor) -> Status:
        """Iterate from `objective.start`, recording each iterate with the monitor."""
