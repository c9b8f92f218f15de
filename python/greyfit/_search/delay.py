"""Find the valley of a dead time, whose cost has a minimum for every way that the input lines up.

A longer delay shifts the response in time and hardly changes it otherwise. So one simulation at the
shortest delay, correlated with the measurements at every shift, shows all delays that could fit. A
brief fit from each of the best few decides between them.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from greyfit._base.arrays import Array, Indices
from greyfit._cost.problem import FitProblem
from greyfit._cost.scales import output_spreads
from greyfit._cost.variants import outputs_only
from greyfit._model.record import Record
from greyfit._optimize.levenberg_marquardt import MarquardtMethod
from greyfit._solve.minimise import minimise
from greyfit._solve.monitor import Monitor
from greyfit._solve.point import Point

# The peaks that are tried, of the response and of its slope each.
PEAKS = 3
BRIEF_TOLERANCE, BRIEF_ITERATIONS = 1e-4, 20
# A round starts from the best fit so far, and another follows if it gains this share of the cost.
MAX_ROUNDS, GAIN = 4, 0.02
# The grid has this many points for a record's usual interval, but no more for each of its rows.
REFINEMENT, MOST_PER_ROW = 2, 8


def _delay_directions(problem: FitProblem) -> list[int]:
    entries = problem.model.delay_groups(problem.records[0].n_inputs).parameters()
    varied = problem.unknowns.varied.tolist()
    return [varied.index(entry) for entry in entries if entry in varied]


def _on_grid(data: Record, columns: Array, grid: Array) -> Array:
    """With the gaps closed by lines."""
    found = np.zeros((len(grid), columns.shape[1]))
    for column, values in zip(found.T, columns.T, strict=True):
        if (is_known := np.isfinite(values)).any():
            column[:] = np.interp(grid, data.t[is_known] - data.t[0], values[is_known])
    return found


def _matches(target: Array, pattern: Array, count: int) -> Array:
    """For each of `count` shifts, and each output: Σ target · pattern, and Σ pattern², over the
    record and with the means taken out. The pattern is zero before it starts."""
    rows, size = len(target), 1 << (2 * len(target)).bit_length()
    spectra = [np.fft.rfft(each, size, axis=0) for each in (target - target.mean(axis=0), pattern)]
    products = np.fft.irfft(spectra[0] * spectra[1].conj(), size, axis=0)[:rows]
    squares = (np.cumsum(pattern**2, axis=0) - np.cumsum(pattern, axis=0) ** 2 / rows)[::-1]
    found = np.zeros((2, count, target.shape[1]))
    found[:, :rows] = products[:count], squares[:count]
    return found


def _peaks(products: Array, squares: Array) -> list[int]:
    """The shifts at which the pattern, times the best factor, explains most."""
    floor = 1e-9 * squares.max(axis=0) + 1e-300
    score = np.sum(products**2 / np.maximum(squares, floor), axis=1)
    padded = np.pad(score, 1)
    peaks = np.flatnonzero((score > padded[:-2]) & (score >= padded[2:]))
    return list(peaks[np.argsort(-score[peaks], kind="stable")[:PEAKS]].tolist())


def _candidates(bare: FitProblem, records: list[Record], v: Array, direction: int) -> list[Array]:
    """Values of `v` that differ in one delay, which each record may have for itself."""
    vector, places = bare.unknowns.vector, bare.unknowns.places[:, direction]
    earliest, spreads = v.copy(), output_spreads(records)
    earliest[places[places >= 0]] = vector.min[places[places >= 0]]
    by_place: dict[int, list[int]] = {}
    for record in np.flatnonzero(places >= 0).tolist():
        by_place.setdefault(int(places[record]), []).append(record)
    found = np.tile(v, (2 * PEAKS, 1))
    for place, numbers in by_place.items():
        longest = max((records[i] for i in numbers), key=lambda data: data.t[-1] - data.t[0])
        gaps, span = np.sort(np.diff(longest.t)), longest.t[-1] - longest.t[0]
        if span == 0:
            continue
        step = max(gaps[len(gaps) // 2] / REFINEMENT, span / (MOST_PER_ROW * len(longest)))
        count = int(min(span, vector.max[place] - vector.min[place]) / step) + 1
        sums = np.zeros((2, 2, count, len(spreads)))
        for number in numbers:
            data = records[number]
            grid = step * np.arange(int((data.t[-1] - data.t[0]) / step) + 1)
            # The derivative for the delay is minus the slope of the response to its inputs.
            slope = _on_grid(data, -bare.engine.jacobian(earliest, number)[..., direction], grid)
            now = _on_grid(data, -bare.engine.jacobian(v, number)[..., direction], grid)
            unexplained = _on_grid(data, data.y - bare.engine.residuals(v, number), grid)
            target = unexplained + step * np.cumsum(now, axis=0)
            target /= np.where(spreads > 0, spreads, 1.0)
            sums[0] += _matches(target, np.cumsum(slope, axis=0), count)
            sums[1] += _matches(np.diff(target, axis=0, prepend=target[:1]), slope, count)
        delays = vector.min[place] + step * np.array([*_peaks(*sums[0]), *_peaks(*sums[1])])
        # Next to the present value or to another, a fit would end in the same place.
        known = [v[place]]
        for delay in delays:
            known += [delay] * all(abs(delay - other) > 1.5 * step for other in known)
        found[: len(known) - 1, place] = known[1:]
    found = np.clip(np.where(vector.log & (found <= 0), v, found), vector.min, vector.max)
    return [each for each in found if (each != v).any()]


def _best_for_each(problem: FitProblem, places: Indices, fits: list[Point]) -> Array:
    """For a delay that is per record: the first fit, with each record's from the one that suits
    it."""
    costs = np.nan_to_num([problem.normals(fit.v).costs for fit in fits], nan=np.inf)
    records, v = np.flatnonzero(places >= 0), fits[0].v.copy()
    v[places[records]] = np.array([fit.v for fit in fits])[
        costs.argmin(axis=0)[records], places[records]
    ]
    return v


def with_best_delays(problem: FitProblem, start: Point, monitor: Monitor) -> Point:
    """The start from which a brief fit did best. Without a delay to estimate, it is `start`."""
    places = problem.unknowns.places
    directions = [d for d in _delay_directions(problem) if not start.pinned[places[:, d].max()]]
    if not directions or monitor.max_iter == 0:
        return start
    bare, optimizer = outputs_only(problem), MarquardtMethod(tolerance=BRIEF_TOLERANCE)

    def tried(v: Array) -> tuple[Point, Point]:
        point = replace(start, v=v)
        return point, minimise(problem, point, optimizer, monitor.quiet(BRIEF_ITERATIONS))

    best, origin = tried(start.v), start.v
    for round_number in range(MAX_ROUNDS):
        before = best[1].cost
        for direction in directions:
            if monitor.is_late():
                return best[0]
            trials = [
                best,
                *map(tried, _candidates(bare, list(problem.records), origin, direction)),
            ]
            trials.sort(key=lambda trial: trial[1].cost)
            if direction >= problem.unknowns.n_shared:
                fits = [fit for _, fit in trials]
                trials.append(tried(_best_for_each(problem, places[:, direction], fits)))
            best = min(trials, key=lambda trial: trial[1].cost)
            origin = best[1].v if round_number else best[0].v
        origin = best[1].v
        if round_number and not best[1].cost < before - GAIN * abs(before):
            break
    return best[0]
