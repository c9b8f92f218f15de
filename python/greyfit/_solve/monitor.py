"""What all the optimizer runs of one fit share: the history, the limits and the way to stop."""

from __future__ import annotations

import contextlib
import threading
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from greyfit._base.arrays import Array
from greyfit._base.progress import Progress
from greyfit._cost.problem import FitProblem
from greyfit._optimize.protocol import Status
from greyfit._solve.point import Point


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


class Stop(Exception):
    """Ends a run from outside its optimizer."""

    def __init__(self, status: Status) -> None:
        self.status = status


def _limit(message: str) -> Stop:
    return Stop(Status(False, message, hit_limit=True))


class Monitor:
    def __init__(
        self,
        max_iter: int,
        max_time: float | None = None,
        callback: Callable[[Iteration], object] | None = None,
        progress: bool | None = False,
    ) -> None:
        self.max_iter, self.max_time, self.callback = max_iter, max_time, callback
        self.started = time.perf_counter()
        self.history: list[Iteration] = []
        self.halt = threading.Event()
        self.progress = Progress(progress)
        self.advance: Callable[..., None] | None = None
        # For an interrupt: what the work under way would settle for, and the monitors of the other
        # starts that are running in this process.
        self.best_so_far: Callable[[], tuple[FitProblem, Point]] | None = None
        self.running: set[Monitor] = set()

    def __reduce__(self) -> tuple[Any, ...]:
        """Only the limits travel, with the start by the wall clock, which machines share."""
        return _started_at, (self.max_iter, self.max_time, time.time() - self.seconds())

    def quiet(self, max_iter: int) -> Monitor:
        """A monitor for side work, with a history of its own and the same deadline."""
        monitor = Monitor(max_iter, self.max_time)
        monitor.started, monitor.halt, monitor.advance = self.started, self.halt, self.advance
        return monitor

    def for_one_start(self) -> Monitor:
        monitor = self.quiet(self.max_iter)
        monitor.callback = self.callback
        self.running.add(monitor)
        return monitor

    @contextlib.contextmanager
    def counting_iterations(self) -> Iterator[None]:
        with self.progress.counting(None, "iterations") as self.advance:
            yield

    def seconds(self) -> float:
        return time.perf_counter() - self.started

    def is_late(self) -> bool:
        return self.halt.is_set() or (self.max_time is not None and self.seconds() >= self.max_time)

    def announce(self, entry: Iteration) -> None:
        """Show a new entry of the history to the progress bar and the user's callback."""
        if self.advance is not None:
            self.advance(1, f"cost {entry.cost:.6g}")
        if self.callback is not None:
            answer = self.callback(entry)
            if isinstance(answer, bool | np.bool_) and answer:
                self.halt.set()
                raise _limit(f"The callback stopped the fit at iteration {entry.iteration}.")

    def check_limits(self) -> None:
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


def _started_at(max_iter: int, max_time: float | None, wall_clock: float) -> Monitor:
    monitor = Monitor(max_iter, max_time)
    monitor.started -= max(time.time() - wall_clock, 0.0)
    return monitor
