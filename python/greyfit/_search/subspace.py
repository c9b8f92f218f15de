"""The matrices A and C of a linear model, by a subspace method.

In a window of rows, the future outputs are Γ x + (a linear function of the future inputs) + noise,
where Γ = [C; C A; C A²; …] and x is the state in the middle. The past of the window tells of x and
not of the noise. So with the future inputs regressed out, what the past predicts of the future
outputs spans the columns of Γ. That is Verhaegen's MOESP, computed here from covariances.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from greyfit._base.arrays import Array

# The most numbers in a window, unless the order needs more, and the most windows.
MAX_WIDTH, MAX_WINDOWS = 256, 20_000
# An eigenvalue of a covariance below this share of the largest is rounding error.
RANK_TOLERANCE = 1e-11


def least_horizon(order: int, n_outputs: int) -> int:
    """The rows in half a window. Γ must have full rank without its last block."""
    return math.ceil(order / n_outputs) + 1


def count_windows(signals: Sequence[Array], horizon: int) -> int:
    return sum(max(len(part) - 2 * horizon + 1, 0) for part in signals)


def _horizons(signals: Sequence[Array], least: int) -> list[int]:
    """A long window suits slow or noisy records, as long as there are many more windows than each
    has numbers."""
    horizons = [least]
    while (width := 4 * horizons[-1] * signals[0].shape[1]) <= MAX_WIDTH or len(horizons) == 1:
        if count_windows(signals, 2 * horizons[-1]) < 1.5 * width:
            break
        horizons.append(2 * horizons[-1])
    return horizons


def _covariance(signals: Sequence[Array], horizon: int) -> Array:
    """Of the windows' numbers, which go row by row. No window reaches across two records."""
    stride = math.ceil(count_windows(signals, horizon) / MAX_WINDOWS)
    views = (sliding_window_view(s, 2 * horizon, axis=0) for s in signals if len(s) >= 2 * horizon)
    windows = np.concatenate([view[::stride].swapaxes(1, 2) for view in views])
    windows = windows.reshape(len(windows), -1)
    windows = windows - windows.mean(axis=0)
    return np.asarray(windows.T @ windows / len(windows))


def _whitener(covariance: Array, largest: float) -> Array:
    """W, with W Wᵀ the pseudo-inverse."""
    values, vectors = np.linalg.eigh(covariance)
    kept = values > RANK_TOLERANCE * largest
    return np.asarray(vectors[:, kept] / np.sqrt(values[kept]))


def stabilised(transition: Array, radius: float) -> Array:
    """A pole outside the unit circle is mirrored in it, and none stays beyond the `radius`."""
    poles, modes = np.linalg.eig(transition)
    sizes = np.maximum(np.abs(poles), 1e-300)
    if sizes.max() <= radius:
        return transition
    moved = poles / sizes * np.minimum(np.minimum(sizes, 1 / sizes), radius)
    transition = (modes * moved @ np.linalg.pinv(modes)).real
    # Nearly parallel modes leave errors in that.
    return np.asarray(
        transition * radius / max(np.abs(np.linalg.eigvals(transition)).max(), radius)
    )


def dynamics(signals: Sequence[Array], n_inputs: int, order: int) -> Iterator[tuple[Array, Array]]:
    """Several estimates of (A, C) from each record's rows [u, y], which are of unit size.

    The past outputs tell more of the state than the past inputs alone. But they also tell of slow
    disturbances, which then take up states that no input drives. So both are tried.
    """
    n_channels = signals[0].shape[1]
    n_outputs = n_channels - n_inputs
    for horizon in _horizons(signals, least_horizon(order, n_outputs)):
        covariance = _covariance(signals, horizon)
        rows, channels = np.divmod(np.arange(len(covariance)), n_channels)
        is_past, is_input, size = rows < horizon, channels < n_inputs, np.trace(covariance)
        driving = ~is_past & is_input
        explained = covariance[:, driving] @ _whitener(covariance[driving][:, driving], size)
        covariance -= explained @ explained.T
        for past in (is_past, is_past & is_input)[: 1 + (horizon * n_inputs >= order)]:
            whitener = _whitener(covariance[past][:, past], size)
            predicted = covariance[~is_past & ~is_input][:, past] @ whitener
            gamma = np.linalg.eigh(predicted @ predicted.T)[1][:, : -order - 1 : -1]
            transition = np.linalg.lstsq(gamma[:-n_outputs], gamma[n_outputs:], rcond=1e-8)[0]
            yield transition, gamma[:n_outputs]
