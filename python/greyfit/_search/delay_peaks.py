"""The delays at which a model's response lines up with the measurements.

A longer delay shifts the response in time and hardly changes it otherwise. So one simulation at the
shortest delay, correlated with the measurements at every shift, shows all delays that could fit.
"""

from __future__ import annotations

import numpy as np

from greyfit._base.arrays import Array
from greyfit._cost.problem import FitProblem
from greyfit._cost.scales import output_spreads
from greyfit._model.record import Record

# The peaks that are tried, of the response and of its slope each.
PEAKS = 3
# The grid has this many points for a record's usual interval, but no more for each of its rows.
REFINEMENT, MOST_PER_ROW = 2, 8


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


def likely_delays(bare: FitProblem, records: list[Record], v: Array, direction: int) -> list[Array]:
    """Values of `v` that differ in one delay, which each record may have for itself. The residuals
    of `bare` are the model's outputs on the `records`."""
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
