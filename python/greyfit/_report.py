"""A result as a readable table."""

from __future__ import annotations

import textwrap

import numpy as np

from greyfit._equations import whole_state
from greyfit._param import joined
from greyfit._result import Result

MAX_ROWS = 60
WIDTH = 88


def _method(result: Result) -> str:
    model = result.model
    if model._untraced:
        if result._inexact:
            return f"Python callbacks, inexact gradients, {result._inexact}"
        if model._jacobians is None:
            return "Python callbacks, with derivatives by finite differences"
        exact = model._source.functions["output"] is whole_state
        return "Python callbacks, with your Jacobians" + (
            "" if exact else " (the output's by finite differences)"
        )
    gradients = f"inexact gradients, {result._inexact}" if result._inexact else "exact gradients"
    if model._scheme is None:
        return f"discrete time, {gradients}"
    scheme = model._scheme
    chosen = " (auto)" if model._auto_substeps else ""
    return f"{scheme.method}, {scheme.substeps} substeps{chosen}, {scheme.hold} hold, {gradients}"


def summary(result: Result) -> list[tuple[str, str]]:
    iterations = max(len(result.history) - 1, 0)
    return [
        ("success", str(result.success)),
        ("message", result.message),
        ("cost", f"{result.cost:.6g} over {result._problem._count_measured():,} measured values"),
        ("search", f"{result._optimizer}, {iterations} iterations in {result._seconds:.2g} s"),
        ("model", _method(result)),
    ]


def estimates(result: Result) -> list[tuple[str, ...]]:
    """The header, and a row for each parameter and initial state."""
    unknowns = result._problem._unknowns
    start, end = joined([unknowns.flat, *unknowns.x0]), joined([result.model._flat(), *result._x0])
    rows: list[tuple[str, ...]] = [("", "estimate", "start", "")]
    # A black-box term's weights are shown as an equation instead.
    black_box = np.flatnonzero(np.isfinite(result.model._typical_sizes()))
    shown = np.delete(np.arange(len(unknowns.all_names)), black_box)
    for i in shown[:MAX_ROWS]:
        name, value, note = unknowns.all_names[i], end.value[i], ""
        if end.fixed[i]:
            note = "fixed"
        elif name in result._silent:
            note = f"not estimated: {result._silent[name]}"
        elif not end.min[i] < value < end.max[i]:
            note = f"at its {'lower' if value <= end.min[i] else 'upper'} bound"
        rows.append((name, f"{value:.6g}", f"{start.value[i]:.6g}", note))
    if len(shown) > MAX_ROWS:
        rows.append((f"… and {len(shown) - MAX_ROWS} more", "", "", ""))
    return rows


def as_text(result: Result) -> str:
    lines = [
        textwrap.fill(text, WIDTH, initial_indent=f"{label:<9}", subsequent_indent=" " * 9)
        for label, text in summary(result)
    ]
    rows = estimates(result)
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    lines.append("")
    for name, *numbers, note in rows:
        cells = [number.rjust(width) for number, width in zip(numbers, widths[1:], strict=False)]
        lines.append("  ".join([name.ljust(widths[0]), *cells, note]).rstrip())
    if result.residual is not None:
        lines += ["", "learned term", textwrap.indent(str(result.residual), "  ")]
    return "\n".join(lines)
