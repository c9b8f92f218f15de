"""What the pictures share."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, TypeAlias, cast

import numpy as np
from numpy.typing import NDArray

from greyfit._base.arrays import Array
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
