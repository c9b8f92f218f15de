"""Pictures of a fit: simulation, convergence, gradient growth and profiles."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from greyfit._assess.profile import ProfileCurve
from greyfit._assess.simulation import Simulation
from greyfit._assess.stability import Stability
from greyfit._base.arrays import Array
from greyfit._base.errors import InputError
from greyfit._show.axes import envelope, given_or_new, label, new_axes, thinned
from greyfit._solve.monitor import Iteration
from greyfit._solve.objective import FEW_PARAMS

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# With fewer measurements each is a dot, and with more they are a line.
MOST_DOTS = 300
MOST_OUTPUTS = 12
# A band takes a Jacobian, and beyond this many numbers the picture goes without.
MOST_BAND_NUMBERS = 50_000_000


def _draw_measured(ax: Any, t: Array, values: Array, **style: Any) -> None:
    present = ~np.isnan(values)
    marks = {"marker": "o", "ms": 3.5, "ls": "none"} if present.sum() <= MOST_DOTS else {"lw": 0.8}
    ax.plot(*thinned(t[present], values[present]), color="0.35", **marks, **style)


def _band(run: Simulation) -> tuple[Array, Array] | None:
    model = run.model
    unknowns = model.flat_params().value.size + len(model.states)
    affordable = unknowns <= FEW_PARAMS and unknowns * run.outputs.size <= MOST_BAND_NUMBERS
    return run.band(0.95, True) if run.half_widths and affordable else None


def plot_trajectory(run: Simulation, ax: Any) -> Any:
    data, y, t = run.record, run.outputs, run.record.t
    if y.ndim != 2:
        raise InputError(
            "a batch has no plot; draw trajectory.y[i] yourself, or simulate one member"
        )
    count, measured = y.shape[1], data.n_outputs > 0
    if ax is None:
        count = min(count, MOST_OUTPUTS)
        heights = [3, 1] * count if measured else [3] * count
        size = (8, 0.8 + (0.9 if count == 1 else 0.6) * sum(heights))
        ax = new_axes(len(heights), sharex=True, height_ratios=heights, figsize=size)
    axes = np.ravel(np.array(ax, dtype=object))
    if len(axes) not in (count, 2 * count):
        raise InputError(
            f"ax must be {count} axes, or {2 * count} to show residuals too; got {len(axes)}"
        )
    band, names = _band(run), run.model.output_labels(y.shape[1], data)
    for output, (main, *below) in enumerate(axes.reshape(count, -1)):
        if measured:
            _draw_measured(main, t, data.y[:, output], label="measured")
        main.plot(*thinned(t, y[:, output]), color="C1", lw=1.1, label=run.kind)
        if band is not None:
            edges = envelope(t, band[0][:, output], band[1][:, output])
            main.fill_between(*edges, color="C1", alpha=0.25, lw=0, label="95% band")
        if run.warmup:
            main.axvspan(t[0], t[run.warmup], color="C0", alpha=0.15, lw=0, label="warm-up")
        main.set_ylabel(label(names[output]))
        for residuals in below if measured else ():
            residuals.axhline(0, color="C1", lw=0.8)
            if run.innovations is None:
                _draw_measured(residuals, t, y[:, output] - data.y[:, output])
            else:
                _draw_measured(residuals, t, run.innovations[:, output])
            residuals.set_ylabel("residual" if run.innovations is None else "innovation / σ")
    axes[0].legend(loc="lower left", bbox_to_anchor=(0, 1), ncols=4, frameon=False, borderaxespad=0)
    axes[-1].set_xlabel(label(data.time_name))
    return ax


def plot_convergence(history: Sequence[Iteration], ax: Axes | None) -> Axes:
    ax, colors = given_or_new(ax), dict[int, str]()
    for horizon, run in itertools.groupby(history, key=lambda entry: entry.horizon):
        points = np.array([(entry.iteration, entry.cost) for entry in run], dtype=float)
        name = None if horizon in colors else f"{horizon:,} steps"
        color = colors.setdefault(horizon, f"C{len(colors)}")
        ax.plot(
            *thinned(*points.T), marker="." if len(history) < 200 else None, color=color, label=name
        )
    costs = [entry.cost for entry in history if np.isfinite(entry.cost)]
    ax.set(
        xlabel="iteration",
        ylabel="cost",
        yscale="log" if costs and min(costs) >= 0 < max(costs) else "linear",
    )
    ax.locator_params(axis="x", integer=True)
    if colors:
        ax.legend(title="horizon")
    return ax


def plot_growth(diagnosis: Stability, ax: Axes | None) -> Axes:
    ax, norms, escape = given_or_new(ax), diagnosis.log10_grad_norm, diagnosis.escape_step
    steps = np.arange(float(len(norms) if escape is None else escape + 1))
    ax.plot(
        *thinned(steps, diagnosis.log10_bibo_sum[: len(steps)]), "C1--", label="sum of increments"
    )
    ax.plot(*thinned(steps, norms[: len(steps)]), "C0", lw=1, label="gradient")
    if diagnosis.safe_horizon < len(norms) - 1:
        ax.axvline(
            diagnosis.safe_horizon,
            color="C2",
            ls=":",
            label=f"usable to step {diagnosis.safe_horizon:,}",
        )
    if escape is not None:
        ax.axvline(
            escape,
            color="C3",
            label=label(f"escape of {diagnosis.escape_state} at step {escape:,}"),
        )
    ax.set(xlabel="step", ylabel="log10 of the norm")
    ax.legend()
    return ax


def plot_profile(name: str, profile: ProfileCurve, ax: Axes | None) -> Axes:
    ax = given_or_new(ax)
    ax.plot(*thinned(profile.values, profile.costs), "C0.-", label="least cost")
    ax.axhline(profile.threshold, color="C3", ls="--", label="threshold")
    ax.axvspan(
        *np.clip(profile.interval, profile.values[0], profile.values[-1]),
        alpha=0.15,
        lw=0,
        label="interval",
    )
    ax.set(xlabel=label(name), ylabel="cost")
    ax.legend()
    return ax
