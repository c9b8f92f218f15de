"""A result as a readable table."""

from __future__ import annotations

import html
import math
import textwrap
from collections.abc import Sequence

import numpy as np

from greyfit._optimize.objective import MAX_GAUSS_NEWTON
from greyfit._param import joined, touches
from greyfit._result import Result

MAX_ROWS = 60
WIDTH = 88


def _method(result: Result) -> str:
    model, inexact = result.model, result._facts.inexact
    gradients = f"inexact gradients, {inexact}" if inexact else "exact gradients"
    if model._untraced:
        if model._jacobians is None:
            source = "derivatives by finite differences"
        else:
            source = "your Jacobians" + " (the output's by finite differences)" * model._has_output
        return f"Python callbacks, with {source}" + (f"; {gradients}" if inexact else "")
    if model._scheme is None:
        return f"discrete time, {gradients}"
    scheme = model._scheme
    substeps = (
        f"{scheme.substeps} substep{'s' * (scheme.substeps > 1)}{' (auto)' * model._auto_substeps}"
    )
    return f"{scheme.method}, {substeps}, {scheme.hold} hold, {gradients}"


def _is_assessed(result: Result) -> bool:
    """The covariance of a large network takes too long for printing to bring it on."""
    return "_trust" in vars(result) or result._unknowns.n_params <= MAX_GAUSS_NEWTON


def summary(result: Result) -> list[tuple[str, str]]:
    facts, iterations = result._facts, max(len(result.history) - 1, 0)
    horizon = f"the whole record, {facts.steps:,} steps"
    if facts.horizon < facts.steps:
        horizon = f"segments of {facts.horizon:,} of the {facts.steps:,} steps"
    search = f"{facts.optimizer}, {iterations} iterations in {facts.seconds:.2g} s"
    shortest = min((entry.horizon for entry in result.history), default=facts.horizon)
    if shortest < facts.horizon:
        search += f", with multiple shooting from a horizon of {shortest:,}"
    lines = [
        ("success", str(facts.success)),
        ("message", facts.message),
        ("cost", f"{facts.cost:.6g} over {facts.n_measured:,} measured values"),
        ("horizon", horizon),
        ("search", search),
        ("model", _method(result)),
    ]
    if _is_assessed(result) and math.isfinite(facts.cost):
        pairs = zip(result.model._output_names(len(result.noise)), result.noise, strict=True)
        noise = ", ".join(f"{name} {level:.3g}" for name, level in list(pairs)[:MAX_ROWS])
        lines.append(("noise", noise + "; errors allow for autocorrelation" * result._trust.robust))
        lines += [("warning", warning) for warning in result.warnings]
    return lines


def _digits(value: float, error: float) -> str:
    """Down to the second digit of the error, and no further."""
    if math.isinf(error):
        return f"~{value:.2g}"
    if not error > 0 or value == 0:
        return f"{value:.6g}"
    digits = math.floor(math.log10(abs(value))) - math.floor(math.log10(error)) + 2
    return f"{value:.{min(max(digits, 1), 9)}g}"


def estimates(result: Result) -> list[tuple[str, ...]]:
    """The header, and a row for each parameter and initial state."""
    unknowns, facts = result._unknowns, result._facts
    end = joined([unknowns.flat, *unknowns.x0])
    errors = result._errors() if _is_assessed(result) else np.full(len(facts.start), np.nan)
    rows: list[tuple[str, ...]] = [("", "estimate", "std error", "start", "")]
    # A black-box term's weights are shown as an equation instead.
    black_box = np.flatnonzero(np.isfinite(result.model._typical_sizes()))
    shown = np.delete(np.arange(len(unknowns.all_names)), black_box)
    for i in shown[:MAX_ROWS]:
        name, value, error, note = unknowns.all_names[i], end.value[i], errors[i], ""
        if end.fixed[i]:
            note = "fixed"
        elif name in facts.silent:
            note = f"not estimated: {facts.silent[name]}"
        elif math.isinf(error):
            note = "not determined"
        elif side := touches(end)[i]:
            note = f"at its {'lower' if side < 0 else 'upper'} bound"
        shown_error = f"{error:.2g}" if 0 < error < math.inf else ""
        rows.append((name, _digits(value, error), shown_error, f"{facts.start[i]:.6g}", note))
    if len(shown) > MAX_ROWS:
        rows.append((f"… and {len(shown) - MAX_ROWS} more", "", "", "", ""))
    return rows


def as_text(result: Result) -> str:
    lines = [
        textwrap.fill(
            text,
            WIDTH,
            initial_indent=f"{label:<9}",
            subsequent_indent=" " * 9,
            break_long_words=False,
            break_on_hyphens=False,
        )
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


def as_html(result: Result) -> str:
    def table(rows: Sequence[Sequence[str]], header: bool) -> str:
        def row(cells: Sequence[str], tag: str) -> str:
            sides = ["left", *["right"] * (len(cells) - 2), "left"]
            pairs = zip(cells, sides, strict=True)
            return "".join(
                f'<{tag} style="text-align:{side}">{html.escape(cell)}</{tag}>'
                for cell, side in pairs
            )

        body = "".join(
            f"<tr>{row(cells, 'th' if header and not i else 'td')}</tr>"
            for i, cells in enumerate(rows)
        )
        return f"<table>{body}</table>"

    learned = "" if result.residual is None else f"<pre>{html.escape(str(result.residual))}</pre>"
    parts = table(summary(result), False) + table(estimates(result), True) + learned
    # The classes keep MathJax from reading a dollar sign in a name.
    return f'<div class="tex2jax_ignore mathjax_ignore">{parts}</div>'
