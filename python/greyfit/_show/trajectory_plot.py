"""The picture of a simulation: its inputs, its outputs against the measured ones, and residuals."""

from __future__ import annotations

from typing import Any

import numpy as np

from greyfit._assess.misfit import percent
from greyfit._assess.simulation import Simulation
from greyfit._base.arrays import Array, Indices
from greyfit._base.errors import InputError
from greyfit._base.extras import require
from greyfit._show.axes import BINS, envelope, gaps, label, set_ylabel, thinned
from greyfit._solve.objective import FEW_PARAMS

# With fewer measurements each is a dot, and with more they are a line.
MOST_DOTS = 300
# With so few rows, a line only joins the dots at which the model was run, and has no gaps.
FEW_ROWS = 25
MOST_OUTPUTS, MOST_INPUTS = 12, 6
# A band takes a Jacobian, and beyond this many numbers the picture goes without.
MOST_BAND_NUMBERS = 50_000_000
# How far a simulation and its band may stretch the axis, in spans of what they surround.
SIMULATION_ROOM, BAND_ROOM = 3.0, 0.5


def _draw_line(ax: Any, t: Array, values: Array, breaks: Indices, **style: Any) -> None:
    """A value between two breaks is a dot, or it would not show."""
    x, y = thinned(t, values, breaks)
    is_blank = np.pad(np.isnan(y), 1, constant_values=True)
    if (is_alone := is_blank[:-2] & is_blank[2:] & ~is_blank[1:-1]).any():
        style |= {"marker": ".", "ms": 4, "markevery": is_alone.tolist()}
    if len(t) <= FEW_ROWS:
        style |= {"marker": ".", "ms": 5, "markevery": None}
    ax.plot(x, y, **style)


def _draw_measured(ax: Any, t: Array, values: Array, **style: Any) -> None:
    present = ~np.isnan(values)
    if present.sum() <= MOST_DOTS:
        ax.plot(*thinned(t[present], values[present]), "o", ms=3.5, color="0.35", **style)
    else:
        _draw_line(ax, t[present], values[present], gaps(t, present), color="0.35", lw=0.8, **style)


def _band(run: Simulation) -> tuple[Array, Array] | None:
    model = run.model
    unknowns = model.flat_params().value.size + len(model.states)
    affordable = unknowns <= FEW_PARAMS and unknowns * run.outputs.size <= MOST_BAND_NUMBERS
    return run.band(0.95, True) if run.half_widths and affordable and not run.has_failed else None


def _range(values: Array) -> tuple[float, float]:
    values = values[np.abs(values) < 1e150]
    return (values.min(), values.max()) if len(values) else (np.nan, np.nan)


def _widened(limits: tuple[float, float], values: Array, room: float) -> tuple[float, float]:
    """To take in the values, but by no more than `room` times their span on each side."""
    (low, high), (lowest, highest) = limits, _range(values)
    most = room * (high - low) if high > low else np.inf
    return (
        np.fmin(low, np.maximum(lowest, low - most) if low == low else lowest),
        np.fmax(high, np.minimum(highest, high + most) if high == high else highest),
    )


def _score(fit: float) -> str:
    return "" if np.isnan(fit) else "diverges" if np.isinf(fit) else f"fit {percent(fit)}"


def _draw_output(
    ax: Any, run: Simulation, output: int, band: tuple[Array, Array] | None, breaks: Indices
) -> None:
    """`breaks` are the rows that follow a gap in time."""
    t, y, limits = run.record.t, run.outputs[:, output], (np.nan, np.nan)
    if run.record.n_outputs:
        _draw_measured(ax, t, run.record.y[:, output], label="measured")
        limits = _range(run.record.y[:, output])
    limits = _widened(limits, y, SIMULATION_ROOM)
    fit = _score(run.fit_percent()[output])
    # With two runs in the picture, each has its score by its name.
    name = run.kind if run.free_run is None else f"{run.kind}: {fit}"
    is_cut = _range(y)[0] < limits[0] or _range(y)[1] > limits[1]
    restarts = (
        np.arange(0) if run.horizon is None else np.arange(run.horizon, len(t) - 1, run.horizon)
    )
    cuts = np.union1d(breaks, restarts) if len(restarts) <= BINS else breaks
    _draw_line(
        ax, t, y, cuts, color="C1", lw=1.1, label=name + " (leaves the picture)" * bool(is_cut)
    )
    if 0 < len(restarts) <= MOST_DOTS:
        lines = {"color": "0.8", "lw": 0.6, "zorder": 0, "transform": ax.get_xaxis_transform()}
        ax.vlines(t[restarts], 0, 1, label="restarts", **lines)
    if (free := run.free_run) is not None:
        name = f"one free run: {_score(free.fit_percent()[output])}"
        style = {"color": "C0", "lw": 0.8, "alpha": 0.6, "zorder": 1.5, "label": name}
        _draw_line(ax, t, free.outputs[:, output], breaks, **style)
    if band is not None:
        lower, upper = (side[:, output] for side in band)
        low, high = limits = _widened(limits, np.append(lower, upper), BAND_ROOM)
        name = "95% band" + " (cut off)" * bool((lower < low).any() or (upper > high).any())
        far = 1000 * (high - low or 1)
        edges = envelope(t, np.maximum(lower, low - far), np.minimum(upper, high + far), breaks)
        ax.fill_between(*edges, color="C1", alpha=0.25, lw=0, label=name)
    if run.warmup:
        ax.axvspan(t[0], t[run.warmup], color="C0", alpha=0.15, lw=0, label="warm-up")
    if fit and run.free_run is None:
        ax.plot([], [], " ", label=fit)
    if run.has_failed:
        ax.plot([], [], " ", label="the fit failed, so no band")
    if limits[0] < limits[1]:
        margin = 0.05 * (limits[1] - limits[0])
        ax.set_ylim(limits[0] - margin, limits[1] + margin)
    entries = ax.get_legend_handles_labels()[1]
    ncols = len(entries) if sum(len(entry) + 8 for entry in entries) < 90 else 2
    ax.legend(loc="lower left", bbox_to_anchor=(0, 1), ncols=ncols, frameon=False, borderaxespad=0)


def _draw_residuals(ax: Any, run: Simulation, output: int, main: Any) -> None:
    ax.axhline(0, color="C1", lw=0.8)
    if run.innovations is not None and run.steps_ahead <= 1:
        _draw_measured(ax, run.record.t, run.innovations[:, output])
        ax.set_ylabel("innovation / σ")
        return
    errors, span = run.outputs[:, output] - run.record.y[:, output], np.ptp(main.get_ylim())
    _draw_measured(ax, run.record.t, errors)
    ax.set_ylim(np.clip(ax.get_ylim(), -span, span))
    set_ylabel(ax, "residual")


def _new_axes(n_outputs: int, has_residuals: bool, n_inputs: int) -> tuple[Any, Any]:
    """Those of the outputs and their residuals, and above them those of the inputs."""
    inches = [1.0] * n_inputs + [2.7 if n_outputs == 1 else 1.9, 1.0][
        : 1 + has_residuals
    ] * n_outputs
    figure = require("matplotlib.pyplot", "Plotting").figure(
        figsize=(8, 0.5 + 0.35 * n_outputs + 1.1 * sum(inches)), layout="constrained"
    )
    grid = figure.add_gridspec(len(inches), height_ratios=inches)
    axes: list[Any] = []
    for row in np.roll(range(len(inches)), -n_inputs).tolist():
        axes.append(figure.add_subplot(grid[row], sharex=axes[0] if axes else None))
        axes[-1].tick_params(labelbottom=row == len(inches) - 1)
    return np.array(axes[: len(axes) - n_inputs]), axes[len(axes) - n_inputs :]


def plot_trajectory(run: Simulation, ax: Any) -> Any:
    data, count = run.record, run.outputs.shape[-1]
    if run.outputs.ndim != 2:
        raise InputError(
            "a batch has no plot; draw trajectory.y[i] yourself, or simulate one member"
        )
    if ax is None:
        count = min(count, MOST_OUTPUTS)
        axes, inputs = _new_axes(count, data.n_outputs > 0, min(data.n_inputs, MOST_INPUTS))
        ax = axes if len(axes) > 1 else axes[0]
        if title := ", ".join(filter(None, (run.title, data.label))):
            axes[0].figure.suptitle(label(title, 80), fontsize="medium")
    else:
        given = np.ravel(np.array(ax, dtype=object))
        axes, inputs = given[: 2 * count], given[2 * count :]
        if len(axes) not in (count, 2 * count) or len(inputs) > data.n_inputs:
            raise InputError(
                f"ax must be {count} axes, or {2 * count} to show residuals too, and after those "
                f"up to {data.n_inputs} for the inputs; got {len(given)}"
            )
    band, names = _band(run), run.model.output_labels(run.outputs.shape[1], data)
    breaks = gaps(data.t, np.full(len(data), len(data) > FEW_ROWS))
    for output, (main, *below) in enumerate(axes.reshape(count, -1)):
        _draw_output(main, run, output, band, breaks)
        set_ylabel(main, names[output])
        for residuals in below if data.n_outputs else ():
            _draw_residuals(residuals, run, output, main)
    is_held = run.model.scheme is None or run.model.scheme.hold == "zero"
    for panel, name, values in zip(inputs, data.input_names, data.u.T, strict=False):
        style = "steps-post" if is_held else "default"
        _draw_line(panel, data.t, values, breaks, color="C0", lw=0.9, drawstyle=style)
        set_ylabel(panel, name)
    axes[-1].set_xlabel(label(data.time_name))
    axes[0].figure.align_ylabels([*axes, *inputs])
    return ax
