"""Pictures of a fit's course: convergence, gradient growth and profiles."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from greyfit._assess.profile import ProfileCurve
from greyfit._assess.stability import Stability
from greyfit._show.axes import given_or_new, label, scale_for, thinned
from greyfit._solve.monitor import Iteration

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def plot_convergence(history: Sequence[Iteration], is_filtered: bool, ax: Axes | None) -> Axes:
    ax, colors, fresh = given_or_new(ax), dict[int, str](), []
    for horizon, run in itertools.groupby(history, key=lambda entry: entry.horizon):
        x, y = np.array([(entry.iteration, entry.cost) for entry in run], dtype=float).T
        name = "one step, by a filter" if is_filtered else f"{horizon:,} step{'s' * (horizon > 1)}"
        name = "" if horizon in colors else name
        color = colors.setdefault(horizon, f"C{len(colors)}")
        # No optimizer's step raises the cost that much.
        leaps = np.flatnonzero(y[1:] > y[:-1] + 9 * abs(y[:-1])) + 1
        fresh += x[leaps].tolist()
        marker = "." if len(history) < 200 else None
        ax.plot(*thinned(x, y, leaps), marker=marker, color=color, label=name)
    if fresh:
        lines: Any = {"color": "0.7", "ls": ":", "transform": ax.get_xaxis_transform()}
        ax.vlines(fresh, 0, 1, label="a new start, or new weights", **lines)
    costs = [entry.cost for entry in history if np.isfinite(entry.cost)]
    ax.set(
        xlabel="iteration",
        ylabel="cost",
        yscale="log" if costs and min(costs) >= 0 < max(costs) else "linear",
    )
    ax.locator_params(axis="x", integer=True)
    if costs:
        ax.legend(title="horizon")
    else:
        ax.text(0.5, 0.5, "no iteration has a finite cost", ha="center", transform=ax.transAxes)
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
    ax.set(xlabel="step", ylabel="log10 of the norm", xlim=(0, max(steps[-1], 1) * 1.02))
    if np.isneginf(norms).all():
        ax.text(0.5, 0.5, "the gradient is zero", ha="center", transform=ax.transAxes)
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
        label="interval" if np.isfinite(profile.interval).all() else "interval, without an end",
    )
    ax.set(xlabel=label(name), ylabel="cost")
    scale_for(ax, "x", profile.values)
    ax.legend()
    return ax
