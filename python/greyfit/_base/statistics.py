"""Statistics of series with gaps, in which NaN means not measured."""

from __future__ import annotations

from collections.abc import Sequence
from statistics import NormalDist

import numpy as np

from greyfit._base.arrays import Array, dot
from greyfit._base.errors import InputError

MAX_LAGS = 20


def centred(series: Array) -> Array:
    """Less the mean of each column, with zeros in the gaps."""
    present = np.isfinite(series)
    filled = np.where(present, series, 0.0)
    return np.where(present, filled - filled.sum(axis=0) / np.maximum(present.sum(axis=0), 1), 0.0)


def autocorrelation(column: Array) -> Array:
    """At every lag, of a series without gaps whose mean is zero."""
    size = 1 << (2 * len(column)).bit_length()
    sums = np.fft.irfft(np.abs(np.fft.rfft(column, size)) ** 2, size)[: len(column)]
    return np.asarray(sums / (sums[0] or 1.0))


def ljung_box(errors: Sequence[Array], fitted: int = 0) -> tuple[Array, int]:
    """Each output's statistic over the records' measured values, and its degrees of freedom.

    Taking out a record's mean, and fitting so many values to it alone, each correlates its errors
    by about -1 / its length. Over many records that is no longer lost in the noise, so it is
    allowed for.
    """
    counts = np.sum([np.isfinite(part).sum(axis=0) for part in errors], axis=0)
    lags = int(min(MAX_LAGS, max(max(len(part) for part in errors) // 5, 1)))
    statistics = np.full(len(counts), np.nan)
    for output in np.flatnonzero(counts > lags + 1):
        columns = [part[:, output][np.isfinite(part[:, output])] for part in errors]
        # With zeros between the records, no lag reaches from one into the next.
        gap = np.zeros(lags)
        parts = [part for c in columns if len(c) for part in (c - c.sum() / len(c), gap)]
        series, n = np.concatenate(parts), counts[output]
        sums = np.array([dot(series[lag:], series[: len(series) - lag]) for lag in range(lags + 1)])
        allowance = (1 + fitted) * (len(parts) // 2 - 1) / n
        correlations = np.maximum(np.abs(sums[1:]) / (sums[0] or 1.0) - allowance, 0)
        statistics[output] = n * (n + 2) * np.sum(correlations**2 / (n - np.arange(1, lags + 1)))
    return statistics, lags


def whiteness(errors: Sequence[Array]) -> Array:
    """For each output, the probability that white noise looks as correlated as these errors."""
    from scipy.special import chdtrc

    statistics, lags = ljung_box(errors)
    return np.asarray(chdtrc(lags, statistics))


def look_white(errors: Sequence[Array], fitted: int = 0) -> bool:
    """Whether the outputs pass a test that white noise fails about once in 10⁴, however many they
    are. SciPy takes longer to import than most fits to run, so the quantile is Wilson and
    Hilferty's approximation, with the variance that Ljung and Box give for a short series."""
    statistics, lags = ljung_box(errors, fitted)
    counts = np.sum([np.isfinite(part).sum(axis=0) for part in errors], axis=0)
    spread = 2 / (9 * lags) * (1 + max(2 * lags - 5, 0) / np.maximum(counts, 1))
    normal = -NormalDist().inv_cdf(1e-4 / len(statistics))
    return not (statistics > lags * (1 - spread + normal * spread**0.5) ** 3).any()


def t_quantile(level: object, freedom: float) -> float:
    """The multiple of a standard error that covers `level` on both sides."""
    from scipy.special import stdtrit

    if not isinstance(level, float) or not 0 < level < 1:
        raise InputError(f"level must be between 0 and 1, such as 0.95, got {level!r}")
    return float(stdtrit(max(freedom, 1), (1 + level) / 2))
