"""What a sweep found, in memory or on disk."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from greyfit._base.arrays import Array
from greyfit._base.errors import InputError
from greyfit._sweep.folder import Folder, Manifest
from greyfit._sweep.points import Points

# Beyond this many numbers, results must go to disk.
MAX_IN_MEMORY = 1 << 30


class Store(Protocol):
    """Takes a sweep's chunks, and gives its arrays with one row for each point."""

    manifest: Manifest

    def write(self, index: int, values: Array, costs: Array, gradients: Array | None) -> None: ...

    def values(self) -> Array: ...

    def costs(self) -> Array: ...

    def gradients(self) -> Array | None: ...


class MemoryStore:
    def __init__(self, manifest: Manifest, points: Points) -> None:
        names, count = manifest.gradient_names, manifest.count
        if count * (1 + len(names or ())) > MAX_IN_MEMORY:
            raise InputError(
                f"the results of {count:,} points are too many for memory; give a folder as out"
            )
        self.manifest, self._points, self._costs = manifest, points, np.empty(count)
        self._gradients = None if names is None else np.empty((count, len(names)))

    def write(self, index: int, values: Array, costs: Array, gradients: Array | None) -> None:
        """The values are not kept, since they can be made again."""
        rows = slice(*self.manifest.span(index))
        self._costs[rows] = costs
        if self._gradients is not None:
            self._gradients[rows] = gradients

    def values(self) -> Array:
        return self._points.rows(0, self.manifest.count)

    def costs(self) -> Array:
        return self._costs

    def gradients(self) -> Array | None:
        return self._gradients


@dataclass(frozen=True, order=True)
class BestPoint:
    """The lowest cost, whatever the order of the chunks. The first point wins a tie."""

    cost: float = np.inf
    number: int = 0
    # Empty while every point has diverged.
    values: tuple[float, ...] = ()

    def after(self, start: int, values: Array, costs: Array) -> BestPoint:
        """With the chunk from point `start` on. `values` has a row for each cost, or just that of
        the lowest."""
        at = int(np.argmin(costs))
        if not np.isfinite(costs[at]):
            return self
        found = BestPoint(float(costs[at]), start + at, tuple(values[at % len(values)].tolist()))
        return min(self, found)


@dataclass(frozen=True, eq=False)
class SweepOutcome:
    """What a `Sweep` holds."""

    store: Store
    best: BestPoint

    def best_values(self) -> dict[str, float] | None:
        values = self.best.values
        return dict(zip(self.store.manifest.names, values, strict=True)) if values else None


def read_outcome(folder: Folder) -> SweepOutcome:
    """Of a finished sweep."""
    manifest, best = folder.manifest, BestPoint()
    for index, table in enumerate(folder.tables([*manifest.value_columns(), "cost"])):
        best = best.after(manifest.span(index)[0], table[:, :-1], table[:, -1])
    return SweepOutcome(folder, best)
