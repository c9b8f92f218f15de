"""Evaluate a problem over many points."""

from __future__ import annotations

import os
from collections.abc import Mapping
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from greyfit._api.designs import Design, design_of
from greyfit._api.problem import Problem, problem_of
from greyfit._base.arrays import Array, Mask
from greyfit._base.errors import InputError
from greyfit._base.executors import ExecutorLike, check_executor
from greyfit._base.extras import require
from greyfit._base.progress import Progress
from greyfit._show.sweep_plots import plot_sweep
from greyfit._sweep.outcome import SweepOutcome
from greyfit._sweep.points import read_points
from greyfit._sweep.run import run_sweep

if TYPE_CHECKING:
    import pandas
    from matplotlib.axes import Axes


class Sweep:
    """The outcome of `sweep`. With `out`, the arrays are read from disk when first used.

    - `cost`: shaped like the grid, or with one entry per point; infinite where it diverged
    - `grad`: that shape and a last axis laid out as `names`, or None
    - `best`: the swept values at the lowest cost by name, or None if every point diverged
    """

    def __init__(self, outcome: SweepOutcome) -> None:
        """Sweeps come from `sweep` and `load`."""
        self._outcome, self._manifest = outcome, outcome.store.manifest
        self.best, self.names = outcome.best_values(), self._manifest.gradient_names

    @cached_property
    def cost(self) -> Array:
        return self._outcome.store.costs().reshape(self._manifest.shape)

    @cached_property
    def grad(self) -> Array | None:
        rows = self._outcome.store.gradients()
        return None if rows is None else rows.reshape(*self._manifest.shape, rows.shape[1])

    @property
    def diverged(self) -> Mask:
        """Shaped like `cost`."""
        return np.isinf(self.cost)

    def to_frame(self) -> pandas.DataFrame:
        """A pandas frame with a row for each point: its values, cost, divergence and gradient."""
        frame_type = require("pandas", "to_frame").DataFrame
        gradients = None if self.grad is None else self.grad.reshape(self._manifest.count, -1)
        values = self._outcome.store.values()
        return frame_type(self._manifest.columns(values, self.cost.ravel(), gradients))

    def plot(self, x: str | None = None, y: str | None = None, *, ax: Axes | None = None) -> Axes:
        """The cost against one swept name as a line, or against two as a map; by default the first
        two that vary. Over the others, the lowest cost is shown. Takes and returns the axes."""
        return plot_sweep(self._outcome, self.cost.ravel(), x, y, ax)

    def __repr__(self) -> str:
        shape = " × ".join(f"{size:,}" for size in self._manifest.shape)
        if self.best is None:
            return f"<Sweep of {shape} points, all of which diverged>"
        at = ", ".join(f"{name}={value:.6g}" for name, value in list(self.best.items())[:8])
        return f"<Sweep of {shape} points: lowest cost {self._outcome.best.cost:.6g} at {at}>"


def sweep(
    problem: Problem,
    points: Mapping[str, ArrayLike] | Design | ArrayLike,
    *,
    grad: bool = False,
    out: str | os.PathLike[str] | None = None,
    executor: ExecutorLike | None = None,
    progress: bool | None = None,
) -> Sweep:
    """The cost, and with `grad` the gradient, at many points.

    `points` is a dict of name → values for a grid, a design from `greyfit.designs`, or an array
    with a row for each point, laid out as `problem.names`. Whatever is not swept keeps its value.

    `out` is a folder that takes each finished chunk, so that the same call resumes where it was
    stopped. `executor` is a `concurrent.futures.Executor` or a Dask `Client`.
    """
    inner = problem_of(problem, "sweep")
    check_executor(executor)
    source = read_points(inner, design_of(points) if isinstance(points, Design) else points)
    if out is not None and not isinstance(out, str | os.PathLike):
        raise InputError(f"out must be the path of a folder, got {out!r}")
    folder = None if out is None else Path(out).absolute()
    return Sweep(run_sweep(inner, source, bool(grad), folder, executor, Progress(progress)))
