"""What the pictures share."""

from __future__ import annotations

from typing import Any

import numpy as np

from greyfit._arrays import Array
from greyfit._extras import require

# More than a screen has pixels across.
BINS = 2000


def new_axes(ax: Any, rows: int = 1, **options: Any) -> Any:
    if ax is not None:
        return ax
    return require("matplotlib.pyplot", "Plotting").subplots(rows, layout="constrained", **options)[
        1
    ]


def label(name: str) -> str:
    """A user's name, in which a dollar sign is no formula."""
    return name.replace("$", r"\$")


def _binned(values: Array) -> Array:
    size = -(-len(values) // BINS)
    return np.pad(values, (0, -len(values) % size), constant_values=np.nan).reshape(-1, size)


def thinned(x: Array, y: Array) -> tuple[Array, Array]:
    """The lowest and the highest point of each bin, which draw the same line as all of them."""
    y = np.where(np.abs(y) < 1e150, y, np.nan)
    if len(x) <= 2 * BINS:
        return x, y
    bins = _binned(y)
    ends = [np.argmin(np.where(np.isnan(bins), np.inf, side * bins), axis=1) for side in (1, -1)]
    rows = (np.sort(ends, axis=0) + bins.shape[1] * np.arange(len(bins))).T.ravel()
    return x[rows], y[rows]


def envelope(x: Array, lower: Array, upper: Array) -> tuple[Array, Array, Array]:
    lower, upper = (np.where(np.abs(side) < 1e150, side, np.nan) for side in (lower, upper))
    return (
        _binned(x)[:, 0],
        np.fmin.reduce(_binned(lower), axis=1),
        np.fmax.reduce(_binned(upper), axis=1),
    )
