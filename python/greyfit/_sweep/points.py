"""The points of a sweep, made a chunk at a time."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from greyfit._base.arrays import Array, Mask, as_floats
from greyfit._base.errors import InputError
from greyfit._cost.problem import FitProblem
from greyfit._model.unknowns import Unknowns
from greyfit._sweep.designs import DesignSpec

MAX_POINTS = 10**12
FIRST_POINTS = 16


@dataclass(frozen=True, eq=False)
class Points:
    # The scalars that are swept.
    names: list[str]
    shape: tuple[int, ...]
    # From (start, stop) to those points' values.
    rows: Callable[[int, int], Array]
    # What a digest must cover to tell these points from any others.
    identity: list[Any]
    # For a grid, each axis's name and values.
    axes: dict[str, Array] | None = None
    is_design: bool = False

    @property
    def count(self) -> int:
        return math.prod(self.shape)

    def deferred_rows(self, start: int, stop: int) -> Callable[[], Array]:
        """What a worker needs to make those rows. A grid's axes are less to send than its rows."""
        if self.axes is not None and sum(map(len, self.axes.values())) < stop - start:
            return functools.partial(self.rows, start, stop)
        return functools.partial(np.asarray, self.rows(start, stop))


def entries_of(unknowns: Unknowns, name: str) -> list[str]:
    """The names of the scalars that `name` stands for: an entry, a whole array, or a state."""
    return [unknowns.all_names[entry] for entry in unknowns.entries(name).ravel()]


def marked(unknowns: Unknowns, names: Sequence[str]) -> Mask:
    if len(set(names)) < len(names):
        twice = next(name for name in names if names.count(name) > 1)
        raise InputError(f"{twice} is given more than once")
    return np.isin(unknowns.all_names, list(names))


def _grid_rows(axes: list[Array], start: int, stop: int) -> Array:
    """In C order: the last axis changes fastest."""
    columns, repeats = [], 1
    for axis in reversed(axes):
        first, last = start // repeats, (stop - 1) // repeats
        values = axis.take(np.arange(first, last + 1) % len(axis), axis=0)
        if repeats > 1:
            edges = np.clip(np.arange(first, last + 2) * repeats, start, stop)
            values = np.repeat(values, np.diff(edges), axis=0)
        columns.append(values)
        repeats *= len(axis)
    return np.concatenate(columns[::-1], axis=1)


def _grid(problem: FitProblem, given: Mapping[str, Any]) -> Points:
    names, axes = [], {}
    for name, values in given.items():
        entries, axis = (
            entries_of(problem.unknowns, name),
            as_floats(values, f"points[{name!r}]"),
        )
        axis = np.atleast_1d(axis)
        if len(axis) == 0 or axis[0].size != len(entries):
            wanted = (
                "a list of values"
                if len(entries) == 1
                else f"rows of {len(entries)} values, or sweep {entries[0]}"
            )
            raise InputError(f"points[{name!r}] has shape {axis.shape}; give {wanted}")
        if not np.isfinite(axis).all():
            raise InputError(f"points[{name!r}] must be finite")
        names += entries
        axes[name] = axis.reshape(len(axis), -1).copy()
    shape = tuple(map(len, axes.values()))
    if not axes or math.prod(shape) > MAX_POINTS:
        raise InputError(
            f"a grid needs a name and at most {MAX_POINTS:.0e} points, got shape {shape}"
        )
    rows = functools.partial(_grid_rows, list(axes.values()))
    return Points(names, shape, rows, ["grid", names, *axes.values()], axes)


def _slice(table: Array, start: int, stop: int) -> Array:
    return table[start:stop]


def read_points(problem: FitProblem, points: Any) -> Points:
    if isinstance(points, Mapping):
        return _grid(problem, points)
    if isinstance(points, DesignSpec):
        names = [entries_of(problem.unknowns, name) for name in points.names]
        for entries in (entries for entries in names if len(entries) > 1):
            raise InputError(f"a design takes a range for each entry, such as {entries[0]}")
        # The first points stand for the generator, which a library might change. They are those in
        # the unit cube, since the last bit of exp and log depends on the processor.
        first = points.unit_points(0, min(points.count, FIRST_POINTS))
        identity = [points.label, names, points.count, first, points.ends, points.log]
        scalars = [entries[0] for entries in names]
        return Points(scalars, (points.count,), points.rows, identity, is_design=True)
    table = as_floats(points, "points, unless a dict or a design,")
    if table.ndim != 2 or table.shape[1] != len(problem.unknowns.names) or len(table) == 0:
        raise InputError(
            f"points must have shape (B, {len(problem.unknowns.names)}), got {table.shape}"
        )
    return Points(
        list(problem.unknowns.names),
        (len(table),),
        functools.partial(_slice, table),
        ["table", table],
    )
