"""The delays at which a model's response lines up with the measurements.

A longer delay shifts the response in time and hardly changes it otherwise. So one simulation at the
shortest delay, correlated with the measurements at every shift, shows all delays that could fit.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

import greyfit._core as core
from greyfit._base.arrays import Array
from greyfit._cost.problem import FitProblem
from greyfit._cost.scales import output_spreads
from greyfit._model.record import Record

# The peaks that are tried, of the response and of its slope each.
PEAKS = 3
# The grid has this many points for a record's usual interval, but no more for each of its rows.
REFINEMENT, MOST_PER_ROW = 2, 8
# So many records are enough to show where a delay that they share may lie.
MOST_RECORDS = 100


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
    spectra = []
    for each in target - target.mean(axis=0), pattern:
        spectra.append(np.fft.rfft(each, size, axis=0))
        core.check_deadline()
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


@dataclass(frozen=True, eq=False)
class _Evidence:
    """What one record says of a delay. All are rows × outputs."""

    data: Record
    # What the delayed inputs add to the outputs at the shortest delay, and what they should add.
    response: Array
    wanted: Array


def _shifts(evidence: list[_Evidence], spreads: Array, most: float) -> tuple[Array, float]:
    """The times by which the early response is best put off, and the grid's step."""
    longest = max((each.data.t for each in evidence), key=np.ptp)
    gaps, span = np.sort(np.diff(longest)), float(np.ptp(longest))
    if span == 0:
        return np.empty(0), 0.0
    step = max(gaps[len(gaps) // 2] / REFINEMENT, span / (MOST_PER_ROW * len(longest)))
    count = int(min(span, most) / step) + 1
    sums = np.zeros((2, 2, count, len(spreads)))
    for each in evidence:
        grid = np.asarray(step * np.arange(int(np.ptp(each.data.t) / step) + 1), dtype=float)
        pair = [_on_grid(each.data, part, grid) for part in (each.wanted / spreads, each.response)]
        sums[0] += _matches(pair[0], pair[1], count)
        slopes = [np.diff(part, axis=0, prepend=part[:1]) for part in pair]
        sums[1] += _matches(slopes[0], slopes[1], count)
    return step * np.array([*_peaks(*sums[0]), *_peaks(*sums[1])]), step


def likely_delays(problem: FitProblem, v: Array, direction: int) -> list[Array]:
    """Values of `v` that differ in one delay, which each record may have for itself."""
    vector, places, records = (
        problem.unknowns.vector,
        problem.unknowns.places[:, direction],
        problem.records,
    )
    numbers: list[int] = np.flatnonzero(places >= 0).tolist()
    lowest = np.where(vector.min > -np.inf, vector.min, np.minimum(v, 0))
    is_delay = problem.unknowns.moved_by(direction)
    if direction < problem.unknowns.n_shared:
        numbers = numbers[:: math.ceil(len(numbers) / MOST_RECORDS)]
    beyond = 2 * max(np.ptp(records[number].t) for number in numbers)
    # An engine is quickest with one v at a time.
    early, never = (
        [problem.engine.trajectory(at, number)[1] for number in numbers]
        for at in (np.where(is_delay, lowest, v), np.where(is_delay, beyond, v))
    )
    by_place: dict[int, list[_Evidence]] = {}
    for number, with_input, without in zip(numbers, early, never, strict=True):
        evidence = _Evidence(records[number], with_input - without, records[number].y - without)
        by_place.setdefault(places[number], []).append(evidence)
    found, spreads = np.tile(v, (2 * PEAKS, 1)), output_spreads(records)
    for place, own in by_place.items():
        most = vector.max[place] - lowest[place]
        shifts, step = _shifts(own, np.where(spreads > 0, spreads, 1.0), most)
        # Next to the present value or to another, a fit would end in the same place.
        known = [v[place]]
        for delay in np.clip(lowest[place] + shifts, lowest[place], vector.max[place]):
            known += [delay] * all(abs(delay - other) > step / 2 for other in known)
        found[: len(known) - 1, place] = known[1:]
    return [each for each in np.where(vector.log & (found <= 0), v, found) if (each != v).any()]
