"""Statistics of series with gaps, in which NaN means not measured."""

from __future__ import annotations

from collections.abc import Sequence
from statistics import NormalDist
from typing import NamedTuple

import numpy as np

import greyfit._core as core
from greyfit._base.arrays import Array, Mask
from greyfit._base.errors import InputError

MAX_LAGS = 20
# A controller is taken to answer within so many rows.
FEEDBACK_LAGS = 10
# The median size of Gaussian noise, in standard deviations.
MEDIAN_SIZE = 0.6745


def centred(series: Array) -> Array:
    """Less the mean of each column, with zeros in the gaps."""
    present = np.isfinite(series)
    filled = np.where(present, series, 0.0)
    return np.where(present, filled - filled.sum(axis=0) / np.maximum(present.sum(axis=0), 1), 0.0)


def column_means(series: Array) -> tuple[Array, Array]:
    """With their counts of values. One without any has a mean of zero."""
    sums, counts = np.einsum("ka->a", series), np.full(series.shape[1], float(len(series)))
    if np.isnan(sums).any():
        sums, counts = np.nansum(series, axis=0), counts - np.isnan(series).sum(axis=0)
    return sums / np.maximum(counts, 1), counts


def sums_of_squares(parts: list[Array]) -> Array:
    joined = parts[0] if len(parts) == 1 else np.concatenate(parts)
    sums = np.einsum("ka,ka->a", joined, joined)
    return np.asarray(np.nansum(joined**2, axis=0) if np.isnan(sums).any() else sums)


def autocorrelation(column: Array) -> Array:
    """At every lag, of a series without gaps whose mean is zero."""
    size = 1 << (2 * len(column)).bit_length()
    sums = np.fft.irfft(np.abs(np.fft.rfft(column, size)) ** 2, size)[: len(column)]
    return np.asarray(sums / (sums[0] or 1.0))


class Correlations(NamedTuple):
    """Of errors with their own past."""

    # Lags from 1 up × outputs. NaN for an output with too few values.
    values: Array
    counts: Array

    def ljung_box(self) -> Array:
        n, lags = self.counts, np.arange(1, len(self.values) + 1)[:, None]
        return np.asarray(n * (n + 2) * np.sum(self.values**2 / np.maximum(n - lags, 1), axis=0))


def count_lags(rows: int) -> int:
    """Those that are tested, if the longest record has so many rows."""
    return min(MAX_LAGS, max(rows // 5, 1))


def _packed(part: Array) -> tuple[Array, Mask]:
    """Each column as a row, with its measured values first and zeros after them. Marks the
    former."""
    series = np.ascontiguousarray(part.T)
    if (is_measured := np.isfinite(series)).all():
        return series, is_measured
    packed = np.zeros(series.shape)
    is_filled = np.arange(len(part)) < is_measured.sum(axis=1, keepdims=True)
    packed[is_filled] = series[is_measured]
    return packed, is_filled


def _dots(a: Array, b: Array) -> Array:
    """Of each pair of rows."""
    core.check_deadline()
    return np.asarray(np.einsum("ak,ak->a", a, b))


def serial_correlation(errors: Sequence[Array], fitted: int = 0, states: int = 0) -> Correlations:
    """Over the records' measured values.

    Taking out a record's mean, and fitting so many values to it alone, each correlates its errors
    by about -1 / its length. Over many records that is no longer lost in the noise, so it is
    allowed for. So are the `states` of all segments.
    """
    lags, parts, lengths = count_lags(max(map(len, errors))), list[Array](), []
    # With zeros between the records, no lag reaches from one into the next.
    gap = np.zeros((errors[0].shape[1], lags))
    for series, is_filled in map(_packed, errors):
        lengths.append(is_filled.sum(axis=1))
        means = series.sum(axis=1) / np.maximum(lengths[-1], 1)
        parts += series - is_filled * means[:, None], gap
    series, counts = np.concatenate(parts, axis=1), np.sum(lengths, axis=0, dtype=float)
    sums = np.array(
        [_dots(series[:, lag:], series[:, : series.shape[1] - lag]) for lag in range(lags + 1)]
    )
    used = (1 + fitted) * (np.count_nonzero(lengths, axis=0) - 1) + states
    found, allowance = (
        sums[1:] / np.where(sums[0] != 0, sums[0], 1.0),
        used / np.maximum(counts - used, 1),
    )
    values = found - np.clip(found, -allowance, allowance)
    return Correlations(np.where(counts > lags + 1, values, np.nan), counts)


def slow_drift(errors: Sequence[Array]) -> Array:
    """For each output, by how many standard deviations the sums over blocks of 2, 4, 8 … values
    exceed those of white noise, at the length where they do so most. A smooth misfit shows here
    long before it does in the correlation of neighbours."""
    sums, is_filled = _packed(errors[0] if len(errors) == 1 else np.concatenate(errors))
    counts, changes = is_filled.sum(axis=1), (sums[:, 1:] - sums[:, :-1]) * is_filled[:, 1:]
    freedom = 2 * np.maximum(counts - 1, 1) / 3
    variances, levels = _dots(changes, changes) / (3 * freedom), []
    while sums.shape[1] >= 8:
        is_filled = is_filled[:, 1::2]
        sums = (sums[:, :-1:2] + sums[:, 1::2]) * is_filled
        levels.append(_dots(sums, sums))
    lengths = 2 ** np.arange(1, len(levels) + 1)[:, None]
    blocks = counts // lengths
    is_told = (blocks >= 4) & (variances > 0)
    squares = np.reshape(levels, blocks.shape) / np.where(
        is_told, blocks * lengths * variances, 1.0
    )
    # Paulson's normal approximation to the F distribution.
    root, a, b = np.cbrt(squares), 2 / (9 * np.maximum(blocks, 1)), 2 / (9 * freedom)
    found = ((1 - b) * root - 1 + a) / (b * root**2 + a) ** 0.5
    return np.asarray(np.fmax.reduce(found, axis=0, where=is_told, initial=0.0))


def are_jitter(errors: Sequence[Array]) -> Mask:
    """Whether each output's errors change from value to value by more than their size. White noise
    does so by √2, so this fails if a smooth misfit or an offset makes up half of their squares."""
    series, is_filled = _packed(errors[0] if len(errors) == 1 else np.concatenate(errors))
    changes = (series[:, 1:] - series[:, :-1]) * is_filled[:, 1:]
    return np.asarray(_dots(changes, changes) > _dots(series, series))


def whiteness(errors: Sequence[Array]) -> Array:
    """For each output, the probability that white noise looks as correlated as these errors."""
    from scipy.special import chdtrc

    found = serial_correlation(errors)
    return np.asarray(chdtrc(len(found.values), found.ljung_box()))


def are_white(found: Correlations, n_outputs: int) -> Mask:
    """Whether each output passes a test that white noise fails about once in 10⁴, however many it
    is among. SciPy takes longer to import than most fits to run, so the quantile is Wilson and
    Hilferty's approximation, with the variance that Ljung and Box give for a short series."""
    lags = len(found.values)
    spread = 2 / (9 * lags) * (1 + max(2 * lags - 5, 0) / np.maximum(found.counts, 1))
    normal = -NormalDist().inv_cdf(1e-4 / n_outputs)
    return np.asarray(~(found.ljung_box() > lags * (1 - spread + normal * spread**0.5) ** 3))


def look_white(errors: Sequence[Array], fitted: int = 0) -> bool:
    return bool(are_white(serial_correlation(errors, fitted), errors[0].shape[1]).all())


def are_fed_back(errors: Sequence[Array], inputs: Sequence[Array]) -> bool:
    """Whether some input changes with the errors of the rows before, by a test that independent
    series fail about once in 10⁴.

    Each output's errors are first whitened by their correlation with their neighbours. Each sum of
    products is held against its own terms, so that a few large steps of an input prove nothing.
    """
    if not errors[0].shape[1] * inputs[0].shape[1]:
        return False

    def joined(parts: Sequence[Array]) -> Array:
        """With so long a gap after each record that no lag reaches into the next."""
        gap = np.full((FEEDBACK_LAGS + 1, parts[0].shape[1]), np.nan)
        return np.concatenate([each for part in parts for each in (part, gap)])

    series = centred(joined(errors))
    squares = np.sum(series**2, axis=0)
    rho = np.sum(series[1:] * series[:-1], axis=0) / np.where(squares > 0, squares, 1.0)
    news = series[1:] - rho * series[:-1]
    changes = np.nan_to_num(np.diff(joined(inputs), axis=0))
    sums, variances = (
        np.array([own[:-lag].T @ other[lag:] for lag in range(1, FEEDBACK_LAGS + 1)])
        for own, other in [(news, changes), (news**2, changes**2)]
    )
    limit = -NormalDist().inv_cdf(1e-4 / (2 * sums.size))
    return bool((sums**2 > limit**2 * variances).any())


def t_quantile(level: object, freedom: float) -> float:
    """The multiple of a standard error that covers `level` on both sides."""
    from scipy.special import stdtrit

    if not isinstance(level, float) or not 0 < level < 1:
        raise InputError(f"level must be between 0 and 1, such as 0.95, got {level!r}")
    return float(stdtrit(max(freedom, 1), (1 + level) / 2))
