"""What the pictures share."""

from __future__ import annotations

import re
import textwrap
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, TypeAlias, cast

import numpy as np
from numpy.typing import NDArray

from greyfit._base.arrays import Array, Indices, Mask
from greyfit._base.extras import require

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    SeveralAxes: TypeAlias = Axes | Sequence[Axes] | NDArray[np.object_]

# More than a screen has pixels across.
BINS = 2000


def new_axes(rows: int, **options: Any) -> Any:
    pyplot = require("matplotlib.pyplot", "Plotting")
    return pyplot.subplots(rows, layout="constrained", **options)[1]


def given_or_new(ax: Axes | None) -> Axes:
    return cast("Axes", new_axes(1)) if ax is None else ax


def label(name: str, width: int = 50) -> str:
    """A user's name on up to four lines. A dollar sign in it is no formula."""
    # A unit in brackets stays on one line.
    tied = re.sub(r"[(\[].{1,8}[)\]]", lambda unit: unit[0].replace(" ", "\u00a0"), name)
    # A long tag may break after a dot or an underscore.
    loose = re.sub(r"(?<=[._])(?=[^\W\d])", "\0 ", tied)
    lines = textwrap.wrap(loose, width) if len(name) > width else [name]
    lines = [line.replace("\0 ", "").replace("\0", "") for line in lines]
    if len(lines) > 4:
        # Long names tend to differ at their ends, and have their units there.
        lines = [*lines[:3], "…" + name[1 - width :]]
    return "\n".join(lines).replace("$", r"\$")


def set_ylabel(ax: Any, name: str) -> None:
    """Wrapped to the height of the axes, so that it does not run into its neighbours'."""
    points = 72 * ax.get_position().height * ax.figure.bbox.height / ax.figure.dpi
    size = ax.yaxis.label.get_fontsize()
    # A letter is about 0.6 of the font's size wide.
    size *= 0.8 if len(name) > 2 * points / (0.6 * size) else 1
    ax.set_ylabel(label(name, max(int(points / (0.6 * size)), 12)), fontsize=size)


def is_geometric(values: Array) -> bool:
    """Whether the values are spread more evenly in their logarithm."""
    low, high = values.min(), values.max()
    middle = (np.sqrt(abs(low * high)) + (low + high) / 2) / 2
    return bool(low > 0 and high > 20 * low and np.median(values) < middle)


def scale_for(ax: Any, side: str, values: Array) -> None:
    """Logarithmic if the values are so spread, with labels that have room along the bottom."""
    if is_geometric(values):
        ticker, axis = require("matplotlib.ticker", "Plotting"), getattr(ax, f"{side}axis")
        ax.set(**{f"{side}scale": "log"})
        if values.max() < 1000 * values.min():
            axis.set_major_locator(ticker.LogLocator(subs=(1, 3)))
            axis.set_major_formatter("{x:g}")
        axis.set_minor_formatter(ticker.NullFormatter())
    elif side == "x":
        ax.locator_params(axis="x", nbins=5)


def _binned(values: Array) -> Array:
    size = -(-len(values) // BINS)
    return np.pad(values, (0, -len(values) % size), constant_values=np.nan).reshape(-1, size)


def _drawable(values: Array) -> Array:
    return np.where(np.abs(values) < 1e150, values, np.nan)


def _extremes(y: Array) -> Indices:
    """The lowest and the highest point of each bin, which draw the same line as all of them."""
    if len(y) <= 2 * BINS:
        return np.arange(len(y))
    bins = _binned(y)
    ends = [np.argmin(np.where(np.isnan(bins), np.inf, side * bins), axis=1) for side in (1, -1)]
    return np.asarray((np.sort(ends, axis=0) + bins.shape[1] * np.arange(len(bins))).T.ravel())


def thinned(x: Array, y: Array, breaks: Indices | None = None) -> tuple[Array, Array]:
    """Few enough points to draw. The line is broken before each row in `breaks`."""
    rows = _extremes(y := _drawable(y))
    if breaks is None or len(breaks) == 0:
        return x[rows], y[rows]
    rows = np.unique(np.concatenate([rows, breaks - 1, breaks]))
    at = np.searchsorted(rows, breaks)
    return np.insert(x[rows], at, x[breaks - 1]), np.insert(y[rows], at, np.nan)


def gaps(t: Array, present: Mask) -> Indices:
    """Among the rows that are `present`, those that follow a gap which is wide enough to see.

    A gap has more missing rows than is usual, or takes five times as long as the steps around it.
    """
    from scipy.ndimage import median_filter

    strides, steps = np.diff(np.flatnonzero(present)), np.diff(t[present])
    if not steps.any():
        return np.empty(0, dtype=np.intp)
    is_gap = strides > np.median(strides)
    # Replicates take no time.
    is_gap[steps > 0] |= steps[steps > 0] > 5 * median_filter(steps[steps > 0], 9, mode="mirror")
    return np.flatnonzero(is_gap & (steps > (t[-1] - t[0]) / (2 * BINS))) + 1


def envelope(x: Array, lower: Array, upper: Array, breaks: Indices) -> tuple[Array, Array, Array]:
    """Of a band, which is broken as in `thinned`."""
    starts = np.arange(0, len(x), -(-len(x) // BINS))
    starts = np.unique(np.concatenate([starts, breaks - 1, breaks, [len(x) - 1]]))
    at = np.searchsorted(starts, breaks)
    return (
        np.insert(x[starts], at, x[breaks - 1]),
        np.insert(np.fmin.reduceat(lower, starts), at, np.nan),
        np.insert(np.fmax.reduceat(upper, starts), at, np.nan),
    )
