"""The covariance A⁻¹ B A⁻¹ of a fit under any loss, and with errors that are correlated in time.

A is the curvature of the cost, Σ Jᵀ L'' J. B is the covariance of its gradient, Σ Jᵀ L'.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from greyfit._arrays import Array
from greyfit._cost import RowCost
from greyfit._evaluate import evaluate, with_jacobian
from greyfit._problem import Problem
from greyfit._statistics import autocorrelation, centred
from greyfit._trace import Graph, as_nodes, new_inputs

# The lag window is this many correlation times wide. Parzen's then loses a few percent.
WINDOW_TIMES = 8


def correlation_time(errors: Sequence[Array]) -> float:
    """The most rows that count as one independent value, over the outputs of the longest record."""
    times = [1.0]
    for column in centred(max(errors, key=len)).T:
        # The size of the correlation is summed until it is first lost in its own noise.
        sizes = np.abs(autocorrelation(column))[: len(column) // 4 + 1]
        noise = 2 * np.sqrt((2 * np.cumsum(sizes**2) - 1) / len(column))
        envelope = np.maximum(sizes, np.append(sizes[1:], 0))
        times.append(
            2 * sizes[: max(int(np.argmax(np.append(envelope < noise, True))), 1)].sum() - 1
        )
    return max(times)


def _loss_derivatives(problem: Problem, record: int, outputs: Array) -> tuple[Array, Array]:
    """Half of L' (rows × outputs) and of L'' (rows × outputs × outputs), for the predictions."""
    y, count = problem._records[record].y, outputs.shape[1]
    graph = Graph()
    z, measured, roots = (list(new_inputs(graph, count)) for _ in range(3))
    residuals, n_squared, rest = RowCost(problem._cost.loss, (), True).build(
        graph, [], z, measured, roots
    )
    function = graph.finish(
        as_nodes(graph, [(rest + sum(r * r for r in residuals[:n_squared])) / 2])
    )
    twice = with_jacobian(with_jacobian(function, range(count), guarded=False), range(count))
    weights = np.broadcast_to(1.0 if problem._roots is None else problem._roots[record], y.shape)
    values = evaluate(twice, np.column_stack([outputs, y, weights]))
    return values[:, 1 : 1 + count], values[:, 1 + 2 * count :].reshape(-1, count, count)


def _lagged(scores: Array, jacobian: Array, present: Array, lags: int) -> Array:
    """Σ Jₛᵀ C(s - t) Jₜ, with C the scores' covariances under Parzen's window, by the FFT."""
    size = 1 << (len(scores) + lags).bit_length()
    spectrum = np.fft.rfft(scores, size, axis=0) / np.sqrt(np.maximum(present.sum(axis=0), 1))
    covariances = np.fft.irfft(spectrum[:, :, None] * spectrum[:, None].conj(), size, axis=0)
    x = np.minimum(np.minimum(np.arange(size), size - np.arange(size)) / (lags + 1), 1)
    window = np.where(x < 0.5, 1 - 6 * x**2 + 6 * x**3, 2 * (1 - x) ** 3)
    smoothed = np.fft.rfft(covariances * window[:, None, None], axis=0)
    jacobian = jacobian * present[..., None]
    spread = np.fft.irfft(smoothed @ np.fft.rfft(jacobian, size, axis=0), size, axis=0)[
        : len(scores)
    ]
    return np.asarray(np.einsum("kai,kaj->ij", jacobian, spread))


def sandwich(problem: Problem, v: Array, basis: Array, lagged: bool) -> tuple[Array, Array]:
    """A⁻¹ and the covariance, within the span of `basis`, along which Gauss-Newton's JᵀJ is the
    identity. Both are NaN if the loss has no curvature."""
    size = basis.shape[1]
    curvature, meat = np.eye(size), np.zeros((size, size))
    bare = problem._outputs_only()
    for record, data in enumerate(problem._records):
        directions, places = problem._unknowns.directions(record)
        jacobian = bare._row_jacobian(v, record)[..., directions] @ basis[places]
        scores, second = _loss_derivatives(problem, record, bare._row_residuals(v, record))
        # The loss's true curvature replaces its share of Gauss-Newton's; the penalties keep theirs.
        first, count = problem._cost.first_loss_residual(), len(problem._cost.loss.function.outputs)
        own = problem._row_jacobian(v, record)[:, first : first + count, directions] @ basis[places]
        curvature += np.einsum("kai,kaj->ij", jacobian, second @ jacobian) - np.einsum(
            "kai,kaj->ij", own, own
        )
        if lagged:
            present = np.isfinite(data.y)
            time = correlation_time([np.where(present, scores, np.nan)])
            meat += _lagged(
                scores,
                jacobian,
                present.astype(float),
                min(int(WINDOW_TIMES * time), len(data) // 2),
            )
        else:
            rows = np.einsum("ka,kai->ki", scores, jacobian)
            meat += rows.T @ rows
    if not np.isfinite(curvature).all() or np.linalg.eigvalsh(curvature).min(initial=1) < 1e-8:
        return np.full((2, len(v), len(v)), np.nan)  # type: ignore[return-value]
    inverse = np.linalg.solve(curvature, basis.T)
    return basis @ inverse, inverse.T @ ((meat + meat.T) / 2) @ inverse
