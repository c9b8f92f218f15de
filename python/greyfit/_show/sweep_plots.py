"""Pictures of a sweep."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from greyfit._base.arrays import Array, unknown_name
from greyfit._base.errors import InputError
from greyfit._show.axes import given_or_new, is_geometric, label, scale_for, set_ylabel, thinned
from greyfit._sweep.outcome import SweepOutcome

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# Cells of a map along a side: a grid's own values up to the first, and else bins.
MOST_CELLS, MOST_BINS = 600, 200


def _cells(values: Array, is_grid: bool) -> tuple[Array, Any]:
    """The centres of the cells along one side, and the cell of each value."""
    centres, places = np.unique(values, return_inverse=True)
    if is_grid and len(centres) <= MOST_CELLS:
        return centres, places
    count = MOST_CELLS if is_grid else int(np.clip(np.sqrt(len(values) / 4), 2, MOST_BINS))
    edges = (np.geomspace if is_geometric(values) else np.linspace)(
        centres[0], centres[-1], 2 * count + 1
    )
    return edges[1::2], np.searchsorted(edges[2:-1:2], values)


def plot_sweep(
    sweep: SweepOutcome, costs: Array, x: str | None, y: str | None, ax: Axes | None
) -> Axes:
    manifest, values = sweep.store.manifest, sweep.store.values()
    names = manifest.names
    chosen = [name for name in (x, y) if name is not None]
    for name in set(chosen) - set(names):
        raise InputError(unknown_name(name, "swept name", names))
    chosen = (
        chosen
        or [name for name, varies in zip(names, np.ptp(values, axis=0), strict=True) if varies][:2]
        or names[:1]
    )
    columns = [values[:, names.index(name)] for name in chosen]
    finite = costs[np.isfinite(costs)]
    scale = (
        "log"
        if len(finite) and finite.min() >= 0 and finite.max() > 20 * finite.min()
        else "linear"
    )
    ax = given_or_new(ax)
    if len(chosen) == 1:
        centres, places = np.unique(columns[0], return_inverse=True)
        lowest = np.full(len(centres), np.inf)
        np.minimum.at(lowest, places, costs)
        ax.plot(*thinned(centres, lowest), lw=1)
        if np.isinf(lowest).any():
            lost = thinned(centres, np.where(np.isinf(lowest), 0.98, np.nan))
            ax.plot(*lost, "C3|", transform=ax.get_xaxis_transform(), label="diverged")
        ax.set(ylabel="cost", yscale=scale)
        # Near a blow-up the cost is astronomical, and would flatten the rest.
        if scale == "log":
            typical, high = np.quantile(finite[finite > 0], [0.5, 0.98], method="higher")
            if (top := min(10 * high, 1e4 * typical)) < finite.max():
                ax.set_ylim(finite[finite > 0].min() / 3, top)
    else:
        (xs, across), (ys, up) = (_cells(column, manifest.axes is not None) for column in columns)
        lowest = np.full((len(ys), len(xs)), np.nan)
        np.fmin.at(lowest, (up, across), costs)
        shown = lowest[np.isfinite(lowest) & ((lowest > 0) | (scale == "linear"))]
        low, high = np.quantile(shown, [0, 0.98], method="higher") if len(shown) else (1.0, 2.0)
        mesh = ax.pcolormesh(
            xs, ys, np.clip(lowest, low, high), norm=scale, shading="nearest", rasterized=True
        )
        ax.figure.colorbar(mesh, ax=ax, label="cost", extend="max")
        if np.isinf(lowest).any():
            ax.pcolormesh(
                xs,
                ys,
                np.where(np.isinf(lowest), 0.3, np.nan),
                cmap="Greys",
                vmin=0,
                vmax=1,
                shading="nearest",
                rasterized=True,
            )
            ax.plot([], "s", color="0.75", label="diverged")
        set_ylabel(ax, chosen[1])
        scale_for(ax, "y", columns[1])
    if (best_values := sweep.best_values()) is not None:
        best = [*(best_values[name] for name in chosen), sweep.best.cost][:2]
        ax.plot(*best, "*", color="C3", ms=11, mec="white", label="lowest")
    ax.set_xlabel(label(chosen[0]))
    scale_for(ax, "x", columns[0])
    ax.legend()
    return ax
