"""What all the optimizer runs of one fit share: the history, the limits and the way to stop."""

from __future__ import annotations

import contextlib
import threading
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

import greyfit._core as core
from greyfit._base.arrays import Array
from greyfit._base.progress import Progress
from greyfit._cost.problem import FitProblem
from greyfit._optimize.protocol import Status
from greyfit._solve.point import Point

# A simulation that is under way at `max_time` has so many seconds more to end.
GRACE = 0.15


@dataclass(frozen=True, eq=False)
class Iteration:
    """One entry of `Result.history`, and the argument of a fit's callback.

    Attributes
    ----------
    iteration : int
        Its number. The start is 0.
    cost : float
        It belongs to segments of `horizon` steps, with the penalty on the jumps between them.
    log10_grad_norm : float
        That of the gradient for `v`.
    seconds : float
        Since the fit began.
    v : ndarray
        The unknowns, laid out as `Problem.names`, in the model's units.
    horizon : int
        The steps that were simulated from each estimated state.

    Examples
    --------
    >>> import greyfit as gf
    >>> model = gf.Model.from_ode(lambda x, u, p: -p.k * x, params={"k": 1.0}, x0=[5.0])
    >>> result = gf.fit(model, gf.Data(y=[8.1, 3.9, 2.1, 0.9, 0.5], dt=1))
    >>> print(result.history[0].v)
    [1. 5.]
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


def _limit(message: str) -> Status:
    return Status(False, message, hit_limit=True)


@dataclass(frozen=True)
class Limits:
    max_iter: int
    max_time: float | None = None
    # Whether `max_iter` is for each run of an optimizer, and not for all runs of a search together.
    is_per_run: bool = False


class Monitor:
    def __init__(
        self,
        limits: Limits,
        callback: Callable[[Iteration], object] | None = None,
        progress: bool | None = False,
    ) -> None:
        self.limits, self.callback = limits, callback
        self.started = time.perf_counter()
        self.history: list[Iteration] = []
        self.halt = threading.Event()
        self.why_halted = "The search was stopped."
        self.progress = Progress(progress)
        self.advance: Callable[..., None] | None = None
        # For an interrupt: what the work under way would settle for, and the monitors of the other
        # starts that are running in this process.
        self.best_so_far: Callable[[], tuple[FitProblem, Point]] | None = None
        self.running: set[Monitor] = set()

    def __reduce__(self) -> tuple[Any, ...]:
        """Only the limits travel, with the start by the wall clock, which machines share."""
        return _started_at, (self.limits, time.time() - self.seconds())

    def quiet(self, max_iter: int | None = None) -> Monitor:
        """A monitor for side work, with a history of its own and the same deadline."""
        limits = self.limits if max_iter is None else Limits(max_iter, self.limits.max_time)
        monitor = Monitor(limits)
        monitor.started, monitor.halt, monitor.advance = self.started, self.halt, self.advance
        return monitor

    def for_one_start(self) -> Monitor:
        monitor = self.quiet()
        monitor.callback = self.callback
        self.running.add(monitor)
        return monitor

    @contextlib.contextmanager
    def counting_iterations(self) -> Iterator[None]:
        with self.progress.counting(None, "iterations") as self.advance:
            yield

    @contextlib.contextmanager
    def keeping_time(self) -> Iterator[None]:
        """Within this, a simulation in this thread that overruns raises `OutOfTime`."""
        max_time = self.limits.max_time
        outer = core.set_deadline(None if max_time is None else max_time + GRACE - self.seconds())
        try:
            yield
        finally:
            core.set_deadline(outer)

    def seconds(self) -> float:
        return time.perf_counter() - self.started

    def is_late(self) -> bool:
        max_time = self.limits.max_time
        return self.halt.is_set() or (max_time is not None and self.seconds() >= max_time)

    def announce(self, entry: Iteration) -> None:
        """Show a new entry of the history to the progress bar and the user's callback."""
        if self.advance is not None:
            self.advance(1, f"cost {entry.cost:.6g}")
        if self.callback is not None:
            answer = self.callback(entry)
            if isinstance(answer, bool | np.bool_) and answer:
                self.halt.set()
                self.why_halted = f"The callback stopped the fit at iteration {entry.iteration}."
                raise Stop(_limit(self.why_halted))

    def out_of_time(self) -> Status:
        return _limit(
            f"Out of time at max_time={self.limits.max_time:g} s, after "
            f"{max(len(self.history) - 1, 0)} iterations. Raise max_time, or fit result.model to "
            "go on from here."
        )

    def limit_reached(self, in_this_run: int = 0) -> Status | None:
        """`in_this_run` counts the entries that the run under way has made."""
        limits = self.limits
        if self.halt.is_set():
            return _limit(self.why_halted)
        if (in_this_run if limits.is_per_run else len(self.history)) > limits.max_iter:
            return _limit(
                f"Not converged after max_iter={limits.max_iter} iterations. Raise max_iter, or "
                "fit result.model to go on from here."
            )
        return self.out_of_time() if self.is_late() else None


def _started_at(limits: Limits, wall_clock: float) -> Monitor:
    monitor = Monitor(limits)
    monitor.started -= max(time.time() - wall_clock, 0.0)
    return monitor
