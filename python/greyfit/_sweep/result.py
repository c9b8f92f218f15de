"""What a sweep found."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np

from greyfit._arrays import Array, Mask
from greyfit._extras import require
from greyfit._sweep.folder import Folder, Manifest
from greyfit._sweep.points import Points


class Lowest:
    """The lowest cost seen, whatever the order of the chunks. The first point wins a tie."""

    def __init__(self) -> None:
        self.key, self.values = (np.inf, 0), list[float]()

    def see(self, start: int, values: Array, costs: Array) -> None:
        """`values` has a row for each cost, or just that of the lowest."""
        at = int(np.argmin(costs))
        if np.isfinite(costs[at]) and (costs[at], start + at) < self.key:
            self.key, self.values = (
                (float(costs[at]), start + at),
                values[at % len(values)].tolist(),
            )


class Sweep:
    """The outcome of `sweep`. With `out`, the arrays are read from disk when first used.

    - `cost`: shaped like the grid, or with one entry per point; infinite where it diverged
    - `grad`: that shape and a last axis laid out as `names`, or None
    - `best`: the swept values at the lowest cost by name, or None if every point diverged
    """

    def __init__(
        self, manifest: Manifest, lowest: Lowest, store: Folder | tuple[Points, Array, Array | None]
    ) -> None:
        self._manifest, self._store, self._lowest = manifest, store, lowest.key[0]
        self.best = dict(zip(manifest.names, lowest.values, strict=True)) if lowest.values else None
        self.names = manifest.gradient_names

    @classmethod
    def _from(cls, folder: Folder) -> Sweep:
        manifest, lowest = folder.manifest, Lowest()
        for index, table in enumerate(folder.tables([*manifest.value_columns(), "cost"])):
            lowest.see(manifest.span(index)[0], table[:, :-1], table[:, -1])
        return cls(manifest, lowest, folder)

    def _gathered(self, folder: Folder, columns: list[str]) -> Array:
        out = np.empty((self._manifest.count, len(columns)))
        for index, table in enumerate(folder.tables(columns) if columns else ()):
            out[slice(*self._manifest.span(index))] = table
        return out

    @cached_property
    def cost(self) -> Array:
        store = self._store
        costs = self._gathered(store, ["cost"]) if isinstance(store, Folder) else store[1]
        return costs.reshape(self._manifest.shape)

    @cached_property
    def grad(self) -> Array | None:
        store, columns = self._store, self._manifest.gradient_columns()
        if self.names is None:
            return None
        gradients = self._gathered(store, columns) if isinstance(store, Folder) else store[2]
        return None if gradients is None else gradients.reshape(*self._manifest.shape, len(columns))

    @property
    def diverged(self) -> Mask:
        """Shaped like `cost`."""
        return np.isinf(self.cost)

    def _values(self) -> Array:
        """Every point's swept values."""
        if isinstance(self._store, Folder):
            return self._gathered(self._store, self._manifest.value_columns())
        return self._store[0].rows(0, self._manifest.count)

    def to_frame(self) -> Any:
        """A pandas frame with a row for each point: its values, cost, divergence and gradient."""
        pandas = require("pandas", "to_frame")
        gradients = None if self.grad is None else self.grad.reshape(self._manifest.count, -1)
        return pandas.DataFrame(
            self._manifest.columns(self._values(), self.cost.ravel(), gradients)
        )

    def plot(self, x: str | None = None, y: str | None = None, *, ax: Any = None) -> Any:
        """The cost against one swept name as a line, or against two as a map; by default the first
        two that vary. Over the others, the lowest cost is shown. Takes and returns the axes."""
        from greyfit._plot.sweeps import plot_sweep

        return plot_sweep(self, x, y, ax)

    def __repr__(self) -> str:
        shape = " × ".join(f"{size:,}" for size in self._manifest.shape)
        if self.best is None:
            return f"<Sweep of {shape} points, all of which diverged>"
        at = ", ".join(f"{name}={value:.6g}" for name, value in list(self.best.items())[:8])
        return f"<Sweep of {shape} points: lowest cost {self._lowest:.6g} at {at}>"
