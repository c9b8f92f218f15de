"""How errors correlate with their own past and with an input, and how far they would by chance."""

from __future__ import annotations

from statistics import NormalDist
from typing import NamedTuple

import numpy as np

from greyfit._base.arrays import Array
from greyfit._base.statistics import autocorrelation, centred

# Of dozens of lags, one would leave a band of 95% more often than not.
LEVEL = 0.99
_QUANTILE = NormalDist().inv_cdf((1 + LEVEL) / 2)


class Correlogram(NamedTuple):
    lags: Array
    values: Array
    # By chance, a value stays within ± this, with the probability `LEVEL`.
    bound: float


def with_own_past(errors: Array, lags: int) -> Correlogram:
    """Lags count measured values, as in the test for whiteness."""
    series = centred(errors[np.isfinite(errors)])
    values = autocorrelation(series)[1 : lags + 1]
    return Correlogram(np.arange(1.0, len(values) + 1), values, _QUANTILE / len(series) ** 0.5)


def with_input(errors: Array, inputs: Array, lags: int) -> Correlogram:
    """At a positive lag, the input comes so many rows before the error.

    The variance is Bartlett's, Σ ρₑ(k) ρᵤ(k) / n, since two slow series correlate more by chance.
    """
    from scipy.signal import correlate

    count, rows = int(np.isfinite(errors).sum()), len(errors)
    errors, inputs, lags = centred(errors), centred(inputs), min(lags, rows - 1)
    scale = np.linalg.norm(errors) * np.linalg.norm(inputs) * (count / rows) ** 0.5
    values = correlate(errors, inputs)[rows - 1 - lags : rows + lags] / (scale or 1.0)
    products = (autocorrelation(errors) * autocorrelation(inputs))[1 : max(rows // 10, lags) + 1]
    variance = max(1 + 2 * products.sum(), 1) / count
    return Correlogram(np.arange(-lags, lags + 1.0), values, _QUANTILE * variance**0.5)
