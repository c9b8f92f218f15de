"""The delays at which a model's response lines up with the measurements.

A longer delay shifts the response in time and hardly changes it otherwise. So one simulation at the
shortest delay, correlated with the measurements at every shift, shows all delays that could fit.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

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


@dataclass(frozen=True, eq=False)
class _Evidence:
    """What one record says of a delay. All are rows × outputs."""

    data: Record
    # The slope of the response to the delayed inputs, at the shortest delay and at the present one.
    early_slope: Array
    slope: Array
    # Measured less simulated.
    unexplained: Array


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
        grid = step * np.arange(int(np.ptp(each.data.t) / step) + 1)
        early, slope, unexplained = (
            _on_grid(each.data, part, grid)
            for part in (each.early_slope, each.slope, each.unexplained)
        )
        target = (unexplained + step * np.cumsum(slope, axis=0)) / spreads
        sums[0] += _matches(target, np.cumsum(early, axis=0), count)
        sums[1] += _matches(np.diff(target, axis=0, prepend=target[:1]), early, count)
    return step * np.array([*_peaks(*sums[0]), *_peaks(*sums[1])]), step


def likely_delays(bare: FitProblem, records: list[Record], v: Array, direction: int) -> list[Array]:
    """Values of `v` that differ in one delay, which each record may have for itself. The residuals
    of `bare` are the model's outputs on the `records`."""
    vector, places, engine = bare.unknowns.vector, bare.unknowns.places[:, direction], bare.engine
    numbers, earliest, spreads = np.flatnonzero(places >= 0), v.copy(), output_spreads(records)
    lowest = np.where(vector.min > -np.inf, vector.min, np.minimum(v, 0))
    earliest[places[numbers]] = lowest[places[numbers]]
    if direction < bare.unknowns.n_shared:
        numbers = numbers[:: math.ceil(len(numbers) / MOST_RECORDS)]
    # The derivative for a delay is minus that slope. An engine is quickest with one v at a time.
    early, now = (
        [-engine.jacobian(at, n)[..., direction] for n in numbers] for at in (earliest, v)
    )
    by_place: dict[int, list[_Evidence]] = {}
    for number, *slopes in zip(numbers, early, now, strict=True):
        unexplained = records[number].y - engine.residuals(v, number)
        evidence = _Evidence(records[number], slopes[0], slopes[1], unexplained)
        by_place.setdefault(places[number], []).append(evidence)
    found, spreads = np.tile(v, (2 * PEAKS, 1)), np.where(spreads > 0, spreads, 1.0)
    for place, own in by_place.items():
        shifts, step = _shifts(own, spreads, vector.max[place] - lowest[place])
        # Next to the present value or to another, a fit would end in the same place.
        known = [v[place]]
        for delay in lowest[place] + shifts:
            known += [delay] * all(abs(delay - other) > 1.5 * step for other in known)
        found[: len(known) - 1, place] = known[1:]
    found = np.clip(np.where(vector.log & (found <= 0), v, found), vector.min, vector.max)
    return [each for each in found if (each != v).any()]
