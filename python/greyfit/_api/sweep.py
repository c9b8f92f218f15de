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
    """What `sweep` found. With `out`, the arrays are read from disk when they are first used.

    Attributes
    ----------
    cost : ndarray
        Shaped like the grid, or with one entry per point. It is infinite where a point diverged.
    diverged : ndarray
        Whether each point did.
    grad : ndarray or None
        It has that shape, and a last axis that is laid out as `names`.
    names : list of str or None
        The unknowns of the gradient.
    best : dict or None
        The swept values at the lowest cost, or None if every point diverged.

    Examples
    --------
    >>> import greyfit as gf
    >>> model = gf.Model.from_ode(lambda x, u, p: -p.k * x, params={"k": 1.0}, x0=[5.0])
    >>> problem = gf.Problem(model, gf.Data(y=[8.1, 3.9, 2.1, 0.9, 0.5], dt=1))
    >>> found = gf.sweep(problem, {"k": [0.5, 0.7, 0.9], "x0[0]": [7, 8]}, grad=True)
    >>> found.cost.shape, found.grad.shape
    ((3, 2), (3, 2, 2))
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
        """The sweep as a table.

        Returns
        -------
        pandas.DataFrame
            With a row for each point: its values, cost, divergence and gradient.

        Examples
        --------
        >>> import greyfit as gf
        >>> model = gf.Model.from_ode(lambda x, u, p: -p.k * x, params={"k": 1.0}, x0=[5.0])
        >>> problem = gf.Problem(model, gf.Data(y=[8.1, 3.9, 2.1, 0.9, 0.5], dt=1))
        >>> list(gf.sweep(problem, {"k": [0.5, 0.7]}).to_frame())
        ['k', 'cost', 'diverged']
        """
        frame_type = require("pandas", "to_frame").DataFrame
        gradients = None if self.grad is None else self.grad.reshape(self._manifest.count, -1)
        values = self._outcome.store.values()
        return frame_type(self._manifest.columns(values, self.cost.ravel(), gradients))

    def plot(self, x: str | None = None, y: str | None = None, *, ax: Axes | None = None) -> Axes:
        """Draw the cost against one swept name as a line, or against two as a map.

        Over the other names, the lowest cost is shown.

        Parameters
        ----------
        x, y : str, optional
            The names. By default they are the first two that vary.
        ax : Axes, optional
            Where to draw. By default that is a new figure.

        Returns
        -------
        Axes

        Examples
        --------
        >>> import greyfit as gf
        >>> model = gf.Model.from_ode(lambda x, u, p: -p.k * x, params={"k": 1.0}, x0=[5.0])
        >>> problem = gf.Problem(model, gf.Data(y=[8.1, 3.9, 2.1, 0.9, 0.5], dt=1))
        >>> ax = gf.sweep(problem, {"k": [0.5, 0.7, 0.9], "x0[0]": [7, 8]}).plot()
        """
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
    """Compute the cost at many points.

    Parameters
    ----------
    problem : Problem
        Whatever is not swept keeps its value.
    points : dict, design or array_like
        A dict from names to values makes a grid. A design comes from `greyfit.designs`. An array
        has a row for each point, laid out as `problem.names`.
    grad : bool
        Whether to compute the gradients too.
    out : str or Path, optional
        A folder that takes each finished chunk, so that the same call resumes where it was stopped.
    executor : Executor or Dask Client, optional
        Where the work runs. By default that is on this process's threads.
    progress : bool, optional
        Whether to show a bar. By default, long work shows one in a terminal or in Jupyter.

    Returns
    -------
    Sweep

    Examples
    --------
    >>> import greyfit as gf
    >>> model = gf.Model.from_ode(lambda x, u, p: -p.k * x, params={"k": 1.0}, x0=[5.0])
    >>> problem = gf.Problem(model, gf.Data(y=[8.1, 3.9, 2.1, 0.9, 0.5], dt=1))
    >>> gf.sweep(problem, {"k": [0.5, 0.7, 0.9], "x0[0]": [7, 8]}).best
    {'k': 0.7, 'x0[0]': 8.0}
    """
    inner = problem_of(problem, "sweep")
    check_executor(executor)
    source = read_points(inner, design_of(points) if isinstance(points, Design) else points)
    if out is not None and not isinstance(out, str | os.PathLike):
        raise InputError(f"out must be the path of a folder, got {out!r}")
    folder = None if out is None else Path(out).absolute()
    return Sweep(run_sweep(inner, source, bool(grad), folder, executor, Progress(progress)))
