"""What every optimizer shares: the record of iterations, the limits, and the way to stop."""

from __future__ import annotations

import abc
import threading
import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from greyfit._arrays import Array
from greyfit._optimize.objective import Objective
from greyfit._progress import Progress
from greyfit._wide import log10_norm


@dataclass(frozen=True, eq=False)
class Iteration:
    """One entry of `Result.history`, and the argument of a fit's callback.

    `v` is laid out as `Problem.names`, in the model's units, and so is the gradient. `cost` belongs
    to segments of `horizon` steps, with the penalty on the jumps between them.
    """

    iteration: int
    cost: float
    log10_grad_norm: float
    seconds: float
    v: Array
    horizon: int


@dataclass(frozen=True)
class Status:
    success: bool
    message: str
    # Whether a limit or the callback ended the run.
    limited: bool = False
    # Whether it ended because no step lowered the cost, and not because the gradient vanished.
    stalled: bool = False


class Stop(Exception):
    """Ends a run from outside its optimizer."""

    def __init__(self, status: Status) -> None:
        self.status = status


DIVERGED = Status(False, "The simulation diverges at the starting values.")
NO_GRADIENT = Status(False, "The cost is finite, but its gradient is not.")

# Sees the run's count of iterations, the entry, the objective, w and the gradient.
# A status ends the run.
Watch = Callable[[int, Iteration, Objective, Array, Array], Status | None]


def _limit(message: str) -> Stop:
    return Stop(Status(False, message, limited=True))


class Monitor:
    """Keeps the history and the best point of a fit, over all its runs of an optimizer."""

    def __init__(
        self, max_iter: int, max_time: float | None, callback: Callable[[Iteration], Any] | None
    ) -> None:
        self.max_iter, self.max_time, self.callback = max_iter, max_time, callback
        self.started = time.perf_counter()
        self.history: list[Iteration] = []
        self.halt = threading.Event()
        self.progress = Progress(False)
        self.advance: Callable[..., None] | None = None
        # The searches under way in this process, for their best points after an interrupt.
        self.siblings: set[Monitor] = set()
        self.begin()

    def __getstate__(self) -> tuple[int, float | None, float]:
        """Only the limits travel, with the start by the wall clock, which machines share."""
        return self.max_iter, self.max_time, time.time() - self.seconds()

    def __setstate__(self, state: tuple[int, float | None, float]) -> None:
        Monitor.__init__(self, state[0], state[1], None)
        self.started -= max(time.time() - state[2], 0.0)

    def quiet(self, max_iter: int) -> Monitor:
        """A monitor for side work, with a history of its own and the same deadline."""
        monitor = Monitor(max_iter, self.max_time, None)
        monitor.started, monitor.halt, monitor.advance = self.started, self.halt, self.advance
        return monitor

    def sibling(self) -> Monitor:
        """A monitor for one of several searches."""
        monitor = self.quiet(self.max_iter)
        monitor.callback = self.callback
        self.siblings.add(monitor)
        return monitor

    def seconds(self) -> float:
        return time.perf_counter() - self.started

    def is_late(self) -> bool:
        return self.halt.is_set() or (self.max_time is not None and self.seconds() >= self.max_time)

    def begin(self, watch: Watch | None = None, point: Callable[[], Any] | None = None) -> None:
        """A new run starts, whose costs cannot be compared with the earlier ones. `point` makes the
        run's best point, should it be interrupted."""
        self.best: Iteration | None = None
        self.best_w: Array = np.empty(0)
        self.watch, self.point, self.first = watch, point, len(self.history)

    def record(
        self,
        objective: Objective,
        w: Array,
        cost: float,
        gradient: Array,
        size: float | None = None,
    ) -> Iteration:
        """Note an iterate, the start included. `size` is log10 of the gradient's true norm."""
        if size is None:
            size = log10_norm(gradient / objective.slopes(objective.decode(w)))
        entry = Iteration(
            len(self.history), cost, size, self.seconds(), objective.unknowns(w), objective.horizon
        )
        self.history.append(entry)
        if self.best is None or cost < self.best.cost:
            self.best, self.best_w = entry, w
        if self.advance is not None:
            self.advance(1, f"cost {cost:.6g}")
        if self.callback is not None:
            answer = self.callback(entry)
            if isinstance(answer, bool | np.bool_) and answer:
                self.halt.set()
                raise _limit(f"The callback stopped the fit at iteration {entry.iteration}.")
        status = self.watch and self.watch(
            entry.iteration - self.first, entry, objective, w, gradient
        )
        if status:
            raise Stop(status)
        return entry

    def check_limits(self) -> None:
        """Call before each trial step."""
        if self.halt.is_set():
            raise _limit("The search was stopped.")
        if len(self.history) > self.max_iter:
            raise _limit(
                f"Not converged after max_iter={self.max_iter} iterations. Raise max_iter, or fit "
                "result.model to go on from here."
            )
        if self.is_late():
            raise _limit(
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
