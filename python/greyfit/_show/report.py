"""Results and diagnoses in words and tables."""

from __future__ import annotations

import html
import math
import textwrap
from collections.abc import Sequence

import numpy as np

from greyfit._assess.misfit import POOR_FIT, percent
from greyfit._assess.stability import Stability, zero_gradient_note
from greyfit._base.arrays import Array
from greyfit._model.learned import OMEGA
from greyfit._model.param import Param, bound_sides
from greyfit._model.spec import ModelSpec
from greyfit._model.unknowns import Unknowns
from greyfit._search.outcome import FitOutcome
from greyfit._search.physics import PhysicsSummary
from greyfit._show.digits import correlation, significant, with_error
from greyfit._solve.objective import FEW_PARAMS

MAX_ROWS = 60
# Of what each record has for itself, only so many records are listed.
MAX_RECORDS = 12
WIDTH = 88
# From this correlation on, one error is a third of itself if the other estimate is known.
STRONG, MAX_PAIRS = 0.95, 6
_GIVEN = "given by each record"
# A gain of this share of the cost is the optimizer's tolerance.
SAME_COST = 1e-6
_ANY_BASIS = (
    "any basis of the states fits as well, so A, B, C and x0 have no standard errors. They are in "
    "result.params and result.x0"
)
_X0_IS_ESTIMATED = (
    "estimated, with the given numbers as a guess. To hold a known initial state, write "
    "x0=gf.Param([...], fixed=True)"
)


def _shows_errors(result: FitOutcome) -> bool:
    """The covariance of a large network takes too long for printing to bring it on."""
    return result.is_assessed() or len(result.unknowns.varied) <= FEW_PARAMS


def _by_output(result: FitOutcome, words: list[str]) -> str:
    pairs = zip(result.model.output_labels(len(words)), words[:MAX_ROWS], strict=False)
    return ", ".join(f"{name} {word}" for name, word in pairs)


def _percentages(result: FitOutcome, values: Array) -> str:
    return _by_output(result, ["undefined" if math.isnan(x) else percent(x) for x in values])


def _gain(result: FitOutcome, physics: PhysicsSummary) -> str:
    """What the black-box term has gained."""
    rival = "the linear model alone" if result.model.matrix_sizes else "the physics alone"
    gain = physics.cost - result.summary.cost
    if not gain > SAME_COST * abs(physics.cost):
        return f"δ gained nothing over {rival}"
    is_share = result.summary.cost >= 0 and result.unknowns.model.noise is None
    amount = percent(100 * gain / physics.cost) if is_share else f"{gain:.4g}"
    text = f"δ gained {amount} of the cost of {rival}, which is {physics.cost:.6g}"
    if np.isnan(physics.percent).all():
        return text
    return f"{text}, with a fit of {_percentages(result, physics.percent)}"


def _strong_correlations(result: FitOutcome) -> str:
    """Among the estimates that the table shows, the strongest first."""
    unknowns, errors = result.unknowns, result.standard_errors()
    shown = [i for i in _shown(unknowns) if 0 < errors[i] < math.inf]
    places = unknowns.all_places[shown]
    matrix = (
        result.uncertainty().covariance.finite.part(places) / errors[shown] / errors[shown, None]
    )
    pairs = sorted(np.argwhere(np.triu(abs(matrix), 1) >= STRONG), key=lambda ij: -abs(matrix[*ij]))
    names = [unknowns.all_names[i] for i in shown]
    words = [f"{names[i]} and {names[j]} {correlation(matrix[i, j])}" for i, j in pairs[:MAX_PAIRS]]
    return ", ".join(words) + f", and {len(pairs) - MAX_PAIRS} more pairs" * (
        len(pairs) > MAX_PAIRS
    )


def summary(result: FitOutcome) -> list[tuple[str, str]]:
    fit, iterations = result.summary, max(len(result.history) - 1, 0)
    horizon = f"the whole record, {fit.steps:,} steps"
    if fit.horizon < fit.steps:
        horizon = f"segments of {fit.horizon:,} of the {fit.steps:,} steps"
    is_filtered = result.unknowns.model.noise is not None
    cost = f"{fit.cost:.6g} over {fit.n_measured:,} measured values"
    if is_filtered:
        horizon = "one step, by an extended Kalman filter"
        cost += ", as -2 log likelihood"
    search = f"{fit.optimizer}, {iterations} iterations in {fit.seconds:.2g} s"
    shortest = min((entry.horizon for entry in result.history), default=fit.horizon)
    if shortest < fit.horizon:
        search += f", some at horizons down to {shortest:,}"
    lines = [
        ("success", str(fit.success)),
        ("message", fit.message),
        ("cost", cost),
        ("horizon", horizon),
        ("search", search),
        ("model", result.model.describe(fit.inexact)),
    ]
    if result.model.matrix_sizes:
        lines.append(("basis", _ANY_BASIS))
    elif result.unknowns.free_states:
        lines.append(("x0", _X0_IS_ESTIMATED))
    if not math.isfinite(fit.cost):
        return lines
    percentages = result.fit_percent()
    if percentages is not None and not np.isnan(percentages).all():
        reach = " one step ahead" if is_filtered else " on segments" * (fit.horizon < fit.steps)
        lines.insert(3, ("fit", _percentages(result, percentages) + reach))
    if fit.physics is not None:
        lines.append(("learned", _gain(result, fit.physics)))
    if not _shows_errors(result) and result.solution is not None:
        lines += [("warning", warning) for warning in result.solution.learning]
    elif _shows_errors(result):
        found = result.uncertainty()
        noise = _by_output(result, [significant(level, 3) for level in found.noise])
        lines.append(("noise", noise + "; errors allow for autocorrelation" * found.robust))
        if pairs := _strong_correlations(result):
            lines.append(("corr", pairs))
        for warning in result.warnings():
            lines.insert(0 if warning.startswith(POOR_FIT) else len(lines), ("warning", warning))
    return lines


def _shown(unknowns: Unknowns) -> list[int]:
    """Of `all_names`. A black-box term's weights are shown as an equation instead."""
    shown: list[int] = []
    if unknowns.model.matrix_sizes:
        names = [name for name in unknowns.named if name not in ("A", "B", "C", OMEGA)]
        return [int(entry) for name in names for entry in unknowns.entries(name).flat][:MAX_ROWS]
    for name in (*unknowns.model.physical_params, *unknowns.model.level_names):
        entries, is_own = unknowns.entries(name), unknowns.model.params[name].per_record
        shown += (entries[:MAX_RECORDS] if is_own else entries).ravel().tolist()
    x0 = unknowns.x0
    is_one_for_all = x0.fixed.all() and (x0.value == x0.value[0]).all()
    states = unknowns.params.value.size + np.arange(
        x0.value[: 1 if is_one_for_all else MAX_RECORDS].size
    )
    return [*shown, *states.tolist()][:MAX_ROWS]


def _why_fixed(unknowns: Unknowns) -> list[str]:
    """For each of `all_names`, the note that it gets if it is fixed."""
    notes = np.full(len(unknowns.all_names), "fixed", dtype=object)
    given = unknowns.given
    notes[unknowns.sources(given.entries[~np.isnan(given.values).any(axis=0)], 0)] = _GIVEN
    states = notes[unknowns.params.value.size :].reshape(unknowns.derived.shape)
    for rule, records in unknowns.rules:
        note = "at rest" if isinstance(rule.source, Param) else "from the parameters"
        is_set = unknowns.derived[records] & (rule.picks >= 0)
        states[records] = np.where(is_set, note, states[records])
    return list(notes)


def _move(before: float, after: float) -> tuple[str, str]:
    """In percent of the size before, unless that is too small to measure the change by."""
    change = after - before
    is_share = abs(change) < 10 * abs(before)
    return f"{before:.4g}", f"{change / abs(before):+.1%}" if is_share else f"{change:+.3g}"


def estimates(result: FitOutcome) -> list[tuple[str, ...]]:
    """The header, and a row for each parameter and initial state."""
    unknowns, fit = result.unknowns, result.summary
    end, shown, why_fixed = unknowns.everything, _shown(unknowns), _why_fixed(unknowns)
    errors = result.standard_errors() if _shows_errors(result) else np.full(len(fit.start), np.nan)
    alone = None if fit.physics is None or result.model.matrix_sizes else fit.physics.values
    moves = () if alone is None else ("physics alone", "moved by δ")
    rows: list[tuple[str, ...]] = [("", "estimate", "std error", "start", *moves, "")]
    sides, vanished = bound_sides(end), unknowns.vanished_levels()
    for i in shown:
        name, value, error = unknowns.all_names[i], end.value[i], errors[i]
        note = "estimated" if i >= unknowns.params.value.size else ""
        if end.fixed[i]:
            note = why_fixed[i]
        elif name in fit.zero_gradients:
            note = f"not estimated: {fit.zero_gradients[name]}"
        elif math.isinf(error):
            note = "not determined"
        elif i in vanished:
            note = "too small to tell from zero"
        elif sides[i]:
            note = f"at its {'lower' if sides[i] < 0 else 'upper'} bound"
        numbers = (*with_error(value, error), f"{fit.start[i]:.6g}")
        if alone is not None:
            moves = _move(alone[i], value) if i < len(alone) and not end.fixed[i] else ("", "")
        rows.append((name, *(("", "", "") if note == _GIVEN else numbers), *moves, note))
    left = int(np.isnan(unknowns.typical_sizes()).sum()) + unknowns.x0.value.size - len(shown)
    if left and not result.model.matrix_sizes:
        rows.append((f"… and {left:,} more", *[""] * (len(rows[0]) - 1)))
    return rows


def _sum_of(terms: dict[str, float]) -> str:
    parts = [f"{value:.5g}" + ("" if name == "1" else f"*{name}") for name, value in terms.items()]
    return " + ".join(parts).replace(" + -", " - ") or "0"


def learned_equations(model: ModelSpec) -> str:
    """What the black-box term adds to each equation; empty if there is none."""
    if (learned := model.learned) is None:
        return ""
    names, lines = model.equation_names(), []
    values = model.flat_params().value
    coefficients, is_zero = learned.coefficients(names, values), learned.is_zero(values)
    for equation in learned.equations:
        name = names[equation]
        text = "0" if is_zero else learned.description
        if equation < len(model.states):
            name = f"d({name})/dt" if model.scheme else f"next {name}"
        lines.append(
            f"{name} += {_sum_of(coefficients[names[equation]]) if coefficients else text}"
        )
    return "\n".join(lines)


def stability_text(stability: Stability) -> str:
    norms = stability.log10_grad_norm
    calm = (
        f"The gradient is stable over all {len(norms) - 1:,} steps: its norm ends at "
        f"10^{norms[-1]:.1f}, and it grows at {stability.lyapunov:.3g} per step."
    )
    text = f"{stability.trouble or calm} {zero_gradient_note(stability.zero_gradients)}"
    return textwrap.fill(text, WIDTH, break_long_words=False, break_on_hyphens=False)


def as_text(result: FitOutcome) -> str:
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
    if learned := learned_equations(result.model):
        lines += ["", "learned term", textwrap.indent(learned, "  ")]
    return "\n".join(lines)


def as_html(result: FitOutcome) -> str:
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

    learned = learned_equations(result.model)
    learned = learned and f"<pre>{html.escape(learned)}</pre>"
    parts = table(summary(result), False) + table(estimates(result), True) + learned
    # The classes keep MathJax from reading a dollar sign in a name.
    return f'<div class="tex2jax_ignore mathjax_ignore">{parts}</div>'
