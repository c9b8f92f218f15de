"""The picture of what is left in the residuals."""

from __future__ import annotations

from typing import Any

import numpy as np

from greyfit._assess.correlograms import LEVEL, Correlogram, with_input, with_own_past
from greyfit._assess.simulation import Simulation
from greyfit._base.arrays import as_count
from greyfit._base.errors import InputError
from greyfit._show.axes import label, new_axes, set_ylabel
from greyfit._show.trajectory_plot import MOST_INPUTS, MOST_OUTPUTS

LAGS = 40


def _draw(ax: Any, found: Correlogram) -> None:
    ax.axhspan(
        -found.bound, found.bound, color="C0", alpha=0.15, lw=0, label=f"{LEVEL:.0%} by chance"
    )
    ax.axhline(0, color="0.35", lw=0.8)
    colors = np.where(np.abs(found.values) > found.bound, "C3", "C0").tolist()
    ax.vlines(found.lags, 0, found.values, colors=colors, lw=1.2)
    ax.plot(found.lags, found.values, ".", color="0.2", ms=3)
    ax.locator_params(axis="x", integer=True, nbins=5)


def plot_residuals(run: Simulation, lags: object, ax: Any) -> Any:
    data = run.record
    if run.outputs.ndim != 2 or data.n_outputs == 0:
        raise InputError("residuals need one simulation, and not a batch, of a record with outputs")
    errors = run.errors() if run.innovations is None else run.innovations
    if np.isinf(run.errors()).any():
        raise InputError(
            "the simulation diverges, so its residuals have no correlation; see plot()"
        )
    most = min(LAGS, max(len(errors) // 4, 1)) if lags is None else as_count(lags, "lags")
    rows, columns = data.n_outputs, 1 + data.n_inputs
    if ax is None:
        rows, columns = min(rows, MOST_OUTPUTS), min(columns, 1 + MOST_INPUTS)
        size = (max(3.4 * columns, 6), 1 + 2 * rows)
        ax = new_axes(rows, ncols=columns, squeeze=False, sharex="col", figsize=size)
    axes = np.array(ax, dtype=object)
    if axes.size not in (rows, rows * columns):
        raise InputError(
            f"ax must be {rows} axes, or {rows} × {columns} with the inputs; got {axes.size}"
        )
    axes, names = axes.reshape(rows, -1), run.model.output_labels(data.n_outputs, data)
    for (own, *others), name, series in zip(axes, names, errors.T, strict=False):
        set_ylabel(own, name)
        if np.isfinite(series).sum() > 1:
            _draw(own, with_own_past(series, most))
            for panel, inputs in zip(others, data.u[run.warmup :].T, strict=False):
                _draw(panel, with_input(series, inputs, most))
    what = "residuals" if run.innovations is None else "innovations"
    what += "" if run.horizon is None else " on segments"
    titles = [
        f"{what}: autocorrelation",
        *(f"correlation with {name}" for name in data.input_names),
    ]
    for column, (top, bottom) in enumerate(zip(axes[0], axes[-1], strict=True)):
        top.set_title(label(titles[column], 32), fontsize="medium")
        bottom.set_xlabel("rows by which the input leads" if column else "lag, in measured values")
    if axes[0, 0].has_data():
        axes[0, 0].legend(fontsize="small")
    return ax
