"""The covariance A⁻¹ B A⁻¹ of a fit under any loss, and with errors that are correlated in time.

A is the curvature of the cost, Σ Jᵀ L'' J. B is the covariance of its gradient, Σ Jᵀ L'.
A penalty counts in both, as a measurement with the noise of the weighted errors.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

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


def counted(problem: Problem, errors: list[Array]) -> list[Array]:
    """The weighted errors, with NaN where the weight is zero."""
    if problem._roots is None:
        return errors
    pairs = zip(errors, problem._roots, strict=True)
    return [part * np.where(roots > 0, roots, np.nan) for part, roots in pairs]


@dataclass(frozen=True, eq=False)
class Moments:
    """Sums over each output's values, with ψ = L' / 2 for the weighted error."""

    count: Array
    # Σ ψ²
    pull: Array
    # Σ ψ'
    curvature: Array
    # Σ ψ² / L, which is what Gauss-Newton takes for Σ ψ'.
    gauss_newton: Array

    def rise(self) -> float:
        """Of the cost, at one standard error."""
        return float(self.pull.sum() / self.curvature.sum())

    def variance(self, problem: Problem) -> float:
        """E[ψ²] / E[ψ']², in units of the cost: a loss of the user's has a scale of its own."""
        slope = self.curvature.sum() / self.count.sum() if problem._cost.loss.squared else 1.0
        return float(self.rise() / slope)


def moments(
    problem: Problem, errors: list[Array], derivatives: list[tuple[Array, Array]] | None = None
) -> Moments:
    """`errors` are prediction minus measurement."""
    loss, weighted = problem._cost.loss, np.concatenate(counted(problem, errors))
    present = ~np.isnan(weighted)
    count, weighted = present.sum(axis=0).astype(float), np.where(present, weighted, 0.0)
    if loss.is_plain():
        return Moments(count, np.einsum("ka,ka->a", weighted, weighted), count, count)
    derivatives = derivatives or [
        _loss_derivatives(problem, record, part + problem._records[record].y)
        for record, part in enumerate(errors)
    ]
    weights = np.concatenate(counted(problem, [np.ones(part.shape) for part in errors])) ** 2
    pull = np.concatenate([first for first, _ in derivatives]) ** 2 / weights
    curvature = np.concatenate([np.einsum("kaa->ka", second) for _, second in derivatives])
    values = evaluate(loss.function, weighted) ** 2 if loss.squared else np.zeros(pull.shape)
    terms = pull, curvature / weights, np.where(values > 0, pull / values, 1.0)
    return Moments(count, *(np.sum(term, axis=0, where=present) for term in terms))


def _penalties_share(problem: Problem, measured: Array) -> Array:
    """Of a JᵀJ that is the identity, given the share of the measurements."""
    if problem._springs or problem._cost.penalties:
        return np.asarray(np.eye(len(measured)) - measured)
    return np.zeros(measured.shape)


def by_output(problem: Problem, v: Array, basis: Array, sums: Moments) -> Array:
    """The covariance under the squared loss with a variance for each output: B = Σ σ² JᵀJ."""
    measured, meat = np.zeros((2, basis.shape[1], basis.shape[1]))
    variances = sums.pull / np.maximum(sums.count, 1)
    for record in range(len(problem._records)):
        directions, places = problem._unknowns.directions(record)
        jacobian = problem._row_jacobian(v, record)
        grams = np.zeros((2, len(places), len(places)))
        for output, variance in enumerate(variances):
            rows = jacobian[:, output, directions]
            grams += np.multiply.outer([1.0, variance], rows.T @ rows)
        plain, scaled = basis[places].T @ grams @ basis[places]
        measured += plain
        meat += scaled
    meat += sums.rise() * _penalties_share(problem, measured)
    return np.asarray(basis @ ((meat + meat.T) / 2) @ basis.T)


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
    return np.asarray(np.tensordot(jacobian, spread, ((0, 1), (0, 1))))


def sandwich(problem: Problem, v: Array, basis: Array, lagged: bool) -> tuple[Array, Array]:
    """A⁻¹ and the covariance, within the span of `basis`, along which Gauss-Newton's JᵀJ is the
    identity. Both are NaN if the loss has no curvature."""
    size = basis.shape[1]
    curvature, measured, meat = np.zeros((3, size, size))
    bare, errors, derivatives = problem._outputs_only(), [], []
    for record, data in enumerate(problem._records):
        directions, places = problem._unknowns.directions(record)
        jacobian = bare._row_jacobian(v, record)[..., directions] @ basis[places]
        outputs = bare._row_residuals(v, record)
        scores, second = _loss_derivatives(problem, record, outputs)
        errors.append(outputs - data.y)
        derivatives.append((scores, second))
        # The loss's true curvature replaces its share of Gauss-Newton's; the penalties keep theirs.
        first, count = problem._cost.first_loss_residual(), len(problem._cost.loss.function.outputs)
        own = problem._row_jacobian(v, record)[:, first : first + count, directions] @ basis[places]
        curvature += np.tensordot(jacobian, second @ jacobian, ((0, 1), (0, 1)))
        measured += np.tensordot(own, own, ((0, 1), (0, 1)))
        if lagged:
            present = np.isfinite(data.y)
            if problem._roots is not None:
                present &= problem._roots[record] > 0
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
    curvature += np.eye(size) - measured
    if not np.isfinite(curvature).all() or np.linalg.eigvalsh(curvature).min(initial=1) < 1e-8:
        return np.full((2, len(v), len(v)), np.nan)  # type: ignore[return-value]
    if (share := _penalties_share(problem, measured)).any():
        meat += moments(problem, errors, derivatives).variance(problem) * share
    inverse = np.linalg.solve(curvature, basis.T)
    return basis @ inverse, inverse.T @ ((meat + meat.T) / 2) @ inverse
