"""A result as a readable table."""

from __future__ import annotations

import textwrap

from greyfit._equations import whole_state
from greyfit._param import joined
from greyfit._result import Result

MAX_ROWS = 60
WIDTH = 88


def _method(result: Result) -> str:
    model = result.model
    if model._untraced:
        if model._jacobians is None:
            return "Python callbacks, with derivatives by finite differences"
        exact = model._source.functions["output"] is whole_state
        return "Python callbacks, with your Jacobians" + (
            "" if exact else " (the output's by finite differences)"
        )
    if model._scheme is None:
        return "discrete time, exact gradients"
    scheme = model._scheme
    chosen = " (auto)" if model._auto_substeps else ""
    return (
        f"{scheme.method}, {scheme.substeps} substeps{chosen}, {scheme.hold} hold, exact gradients"
    )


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
    for i, name in enumerate(unknowns.all_names[:MAX_ROWS]):
        value = end.value[i]
        note = (
            "at its lower bound"
            if value <= end.min[i]
            else "at its upper bound"
            if value >= end.max[i]
            else ""
        )
        rows.append(
            (name, f"{value:.6g}", f"{start.value[i]:.6g}", "fixed" if end.fixed[i] else note)
        )
    if len(unknowns.all_names) > MAX_ROWS:
        rows.append((f"… and {len(unknowns.all_names) - MAX_ROWS} more", "", "", ""))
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
    return "\n".join(lines)
