"""Say that a fit is poor, and try the cheap explanations of errors that are not noise."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from greyfit._assess.innovations import innovations
from greyfit._assess.quality import NOTHING, Quality
from greyfit._assess.sandwich import weighted_errors
from greyfit._base.arrays import Array
from greyfit._base.statistics import MEDIAN_SIZE
from greyfit._cost.problem import FitProblem
from greyfit._cost.scales import predicts_measurements
from greyfit._cost.variants import head_of, least_squares_of
from greyfit._model.integrators import HOLDS
from greyfit._optimize.levenberg_marquardt import MarquardtMethod
from greyfit._solve.minimise import minimise
from greyfit._solve.monitor import Limits, Monitor
from greyfit._solve.objective import FEW_PARAMS
from greyfit._solve.point import Point

POOR_FIT = "The fit is poor"
MAX_NAMED = 4
# An explanation is named if it leaves at most this share of the cost, and removes that of so many
# values.
MOST_LEFT, LEAST_REMOVED = 0.75, 10
# A report must not take long. So explanations are tried on the first rows, for a few iterations,
# and not at all if one of those takes more operations than this.
ROWS, ITERATIONS, MAX_OPERATIONS = 20_000, 8, 3e8
# An outlier is so many deviations out, of all values and of those within so many rows of it.
OUTLIER_DEVIATIONS, NEIGHBOURS = 6.0, 10


def _poor_fit(problem: FitProblem, point: Point, quality: Quality) -> str:
    labels, poor = problem.model.output_labels(len(quality.counts)), quality.poor_outputs
    named = [f"{labels[i]} {percent(quality.skill[i])}" for i in np.flatnonzero(poor)[:MAX_NAMED]]
    rival = "a smooth curve in each segment" if point.is_segmented() else "the mean of the data"
    advice = "Compare the model with the data in result.plot(), and check its units and time scale."
    if (quality.unexplained[~poor] < NOTHING).any() and not problem.is_filtered:
        advice = 'If the outputs differ in size, use weights="auto". ' + advice
    if quality.is_correlated.any() and not problem.is_filtered:
        advice += ' Unmeasured disturbances bias a fit too, and call for process_noise="auto".'
    return (
        f"{POOR_FIT}: {', '.join(named)}, where 0% is as good as {rival}. So the estimates and "
        f"their errors mean little. {advice} Then try other starting values, wider bounds or "
        "starts=."
    )


def percent(value: float) -> str:
    return "far below 0%" if value < -999 else f"{min(value, 100):.{1 + (value > 99.9)}f}%"


def _refitted(problem: FitProblem, point: Point) -> Point:
    return minimise(problem, point, MarquardtMethod(1e-3), Monitor(Limits(ITERATIONS)))


def _with_other_holds(problem: FitProblem, point: Point) -> Iterator[tuple[float, str]]:
    model = problem.model
    if model.scheme is None or not problem.records[0].n_inputs:
        return
    for hold in (hold for hold in HOLDS if hold != model.scheme.hold):
        other = replace(model, scheme=replace(model.scheme, hold=hold))
        variant = FitProblem.of(other, problem.records, problem.terms, problem.unknowns)
        advice = f'The inputs may not follow a {model.scheme.hold} hold: hold="{hold}" in from_ode'
        yield _refitted(variant, point).cost, advice


def _with_shifted_inputs(problem: FitProblem, point: Point) -> Iterator[tuple[float, str]]:
    names = problem.records[0].input_names
    groups = {"the inputs" if len(names) > 1 else "the input": slice(None)} if names else {}
    if 1 < len(names) <= MAX_NAMED:
        groups |= {name: slice(i, i + 1) for i, name in enumerate(names)}
    for name, columns in groups.items():
        for shift, way in ((1, "later"), (-1, "earlier")):
            records = []
            for data in problem.records:
                u, rows = data.u.copy(), np.clip(np.arange(len(data)) - shift, 0, len(data) - 1)
                u[:, columns] = data.u[rows, columns]
                records.append(replace(data, u=u))
            variant = FitProblem.of(problem.model, records, problem.terms, problem.unknowns)
            advice = f"The signals may be out of step: a shift of {name} to one sample {way}"
            yield _refitted(variant, point).cost, advice


def _with_offsets(problem: FitProblem, point: Point) -> Iterator[tuple[float, str]]:
    """The offsets at which the refitted errors have a mean of zero, by Anderson's secant method."""
    variant, n_outputs = problem, problem.records[0].n_outputs
    weights = np.concatenate(weighted_errors(problem, [0 * r.y + 1 for r in problem.records])) ** 2
    offsets, means = [np.zeros(n_outputs)], list[Array]()
    for _ in range(min(n_outputs, MAX_NAMED) + 2):
        errors = weights * np.concatenate(point.errors(variant))
        means.append(np.nan_to_num(np.nansum(errors, axis=0) / np.nansum(weights, axis=0)))
        changes = np.diff(means, axis=0)
        mix = np.linalg.lstsq(changes.T, means[-1], rcond=1e-6)[0]
        offsets.append(offsets[-1] - means[-1] - mix @ (np.diff(offsets, axis=0) - changes))
        records = [replace(data, y=data.y - offsets[-1]) for data in problem.records]
        variant = FitProblem.of(problem.model, records, problem.terms, problem.unknowns)
        if not math.isfinite((point := _refitted(variant, point)).cost):
            return
    labels = problem.model.output_labels(n_outputs)
    largest = np.argsort(-np.abs(offsets[-1]) * np.sqrt(np.nansum(weights, axis=0)))[:MAX_NAMED]
    named = " and ".join(f"{offsets[-1][i]:.3g} to {labels[i]}" for i in sorted(largest))
    yield point.cost, f"The measurements may have an offset: adding {named} in the model"


def _is_much(share_left: float, problem: FitProblem) -> bool:
    return share_left <= min(MOST_LEFT, 1 - LEAST_REMOVED / max(problem.count_measured(), 1))


def _best_explanation(problem: FitProblem, point: Point) -> str:
    problem = problem if point.is_segmented() else head_of(problem, ROWS)
    directions = problem.unknowns.places.shape[1] + len(problem.model.states) * point.is_segmented()
    operations = directions * (problem.engine.work(1) + directions * problem.count_measured())
    if directions > FEW_PARAMS or operations > MAX_OPERATIONS:
        return ""
    if not problem.terms.loss.squared:
        problem = least_squares_of(problem)
    if not 0 < problem.cost_size((point := _refitted(problem, point)).cost) < math.inf:
        return ""
    kinds = _with_other_holds, _with_shifted_inputs, _with_offsets
    cost, advice = min(
        (found for kind in kinds for found in kind(problem, point)), default=(math.inf, "")
    )
    left, whole = cost / problem.cost_size(point.cost), "cost"
    if problem.is_filtered:
        left, whole = (
            np.exp((cost - point.cost) / problem.count_measured()),
            "innovations' variance",
        )
    if not _is_much(left, problem):
        return ""
    return f"{advice} would leave only {100 * left:.2g}% of the {whole}."


def _outliers(problem: FitProblem, errors: list[Array]) -> str:
    """Among errors that should be of one size. Noise that grows with the signal is large in the
    neighbouring rows too."""
    sizes = np.abs(np.concatenate(errors))
    found, around = np.zeros(sizes.shape), np.arange(-NEIGHBOURS, NEIGHBOURS + 1)
    for output, column in enumerate(sizes.T):
        if not len(rows := np.flatnonzero(~np.isnan(column))):
            continue
        column = column[rows] * MEDIAN_SIZE / OUTLIER_DEVIATIONS
        typical = np.median(sizes[rows, output])
        far = np.flatnonzero(column > typical)
        firsts = np.clip(far, NEIGHBOURS, max(len(rows) - NEIGHBOURS - 1, 0))
        near = sizes[rows[np.clip(firsts[:, None] + around, 0, len(rows) - 1)], output]
        isolated = rows[far[column[far] > np.median(near, axis=1)]]
        found[isolated, output] = sizes[isolated, output] ** 2
    cost, count = float(np.nansum(sizes**2)), np.count_nonzero(found)
    if not count or not _is_much(1 - found.sum() / cost, problem):
        return ""
    row, output = divmod(int(found.argmax()), problem.records[0].n_outputs)
    ends = np.cumsum([len(data) for data in problem.records])
    record = int(np.searchsorted(ends, row, side="right"))
    place = f"{problem.model.output_labels(problem.records[0].n_outputs)[output]} at row "
    place += f"{row - ends[record] + len(problem.records[record])}"
    place += f" of record {record}" * (len(ends) > 1)
    subject = f"An outlier, {place}, makes"
    if count > 1:
        subject = f"{count} outliers, the worst of them {place}, make"
    if problem.is_filtered:
        hint = " Check the initial state too: a known one counts as exact."
        return (
            f"{subject} up {found.sum() / cost:.0%} of the squared innovations. Mark such values "
            f"with NaN.{hint * (row < len(problem.model.states))}"
        )
    return (
        f"{subject} up {found.sum() / cost:.0%} of the cost. Mark such values with NaN, or use "
        "loss=gf.losses.Huber(scale)."
    )


def misfit_warnings(problem: FitProblem, point: Point, quality: Quality) -> list[str]:
    if (
        not math.isfinite(point.cost)
        or not predicts_measurements(problem)
        or quality.is_exact.all()
    ):
        return []
    found = [_poor_fit(problem, point, quality)] if quality.is_poor else []
    if problem.is_filtered:
        found.append(_outliers(problem, innovations(problem, point.v)))
    elif problem.terms.loss.is_plain():
        found.append(_outliers(problem, weighted_errors(problem, point.errors(problem))))
    if quality.is_correlated.any():
        found.append(_best_explanation(problem, point))
    return list(filter(None, found))
