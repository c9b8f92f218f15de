"""The covariance A⁻¹ B A⁻¹ of a fit under any loss, and with errors that are correlated in time.

A is the curvature of the cost, Σ Jᵀ L'' J. B is the covariance of its gradient, Σ Jᵀ L'.
A penalty counts in both, as a measurement with the noise of the weighted errors.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from greyfit._base.arrays import Array
from greyfit._base.statistics import autocorrelation, centred
from greyfit._cost.problem import FitProblem
from greyfit._cost.variants import outputs_only
from greyfit._engine.row_cost import RowCost
from greyfit._trace import Graph, as_nodes, new_inputs
from greyfit._trace.evaluate import evaluate, with_jacobian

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


def _loss_derivatives(problem: FitProblem, record: int, outputs: Array) -> tuple[Array, Array]:
    """Half of L' (rows × outputs) and of L'' (rows × outputs × outputs), for the predictions."""
    y, count = problem.records[record].y, outputs.shape[1]
    graph = Graph()
    z, measured, sqrt_weights = (new_inputs(graph, count) for _ in range(3))
    residuals, n_squared, rest = RowCost(problem.terms.loss, (), True).build(
        graph, [], z, measured, sqrt_weights
    )
    function = graph.finish(as_nodes(graph, [(rest + np.sum(residuals[:n_squared] ** 2)) / 2]))
    twice = with_jacobian(with_jacobian(function, count, guarded=False), count)
    weights = np.broadcast_to(
        1.0 if problem.terms.sqrt_weights is None else problem.terms.sqrt_weights[record], y.shape
    )
    values = evaluate(twice, np.column_stack([outputs, y, weights]))
    return values[:, 1 : 1 + count], values[:, 1 + 2 * count :].reshape(-1, count, count)


def weighted_errors(problem: FitProblem, errors: list[Array]) -> list[Array]:
    """A value whose weight is zero becomes NaN."""
    if problem.terms.sqrt_weights is None:
        return errors
    pairs = zip(errors, problem.terms.sqrt_weights, strict=True)
    return [part * np.where(sqrt_weights > 0, sqrt_weights, np.nan) for part, sqrt_weights in pairs]


@dataclass(frozen=True, eq=False)
class Moments:
    """Sums over each output's values, with ψ = L' / 2 for the weighted error."""

    count: Array
    # Σ ψ²
    score_squares: Array
    # Σ ψ'
    curvature: Array
    # Σ ψ² / L, which is what Gauss-Newton takes for Σ ψ'.
    gauss_newton: Array

    def cost_increase(self) -> float:
        """How far the cost rises at one standard error."""
        return float(self.score_squares.sum() / self.curvature.sum())

    def variance(self, problem: FitProblem) -> float:
        """E[ψ²] / E[ψ']², in units of the cost: a loss of the user's has a scale of its own."""
        slope = self.curvature.sum() / self.count.sum() if problem.terms.loss.squared else 1.0
        return float(self.cost_increase() / slope)


def moments(
    problem: FitProblem, errors: list[Array], derivatives: list[tuple[Array, Array]] | None = None
) -> Moments:
    """`errors` are prediction minus measurement."""
    loss, weighted = problem.terms.loss, np.concatenate(weighted_errors(problem, errors))
    present = ~np.isnan(weighted)
    count, weighted = present.sum(axis=0).astype(float), np.where(present, weighted, 0.0)
    if loss.is_plain():
        return Moments(count, np.einsum("ka,ka->a", weighted, weighted), count, count)
    derivatives = derivatives or [
        _loss_derivatives(problem, record, part + problem.records[record].y)
        for record, part in enumerate(errors)
    ]
    weights = (
        np.concatenate(weighted_errors(problem, [np.ones(part.shape) for part in errors])) ** 2
    )
    score_squares = np.concatenate([first for first, _ in derivatives]) ** 2 / weights
    curvature = np.concatenate([np.einsum("kaa->ka", second) for _, second in derivatives])
    values = (
        evaluate(loss.function, weighted) ** 2 if loss.squared else np.zeros(score_squares.shape)
    )
    terms = score_squares, curvature / weights, np.where(values > 0, score_squares / values, 1.0)
    return Moments(count, *(np.sum(term, axis=0, where=present) for term in terms))


def _penalties_share(problem: FitProblem, measured: Array) -> Array:
    """Of a JᵀJ that is the identity, given the share of the measurements."""
    if problem.terms.quadratic or problem.terms.row_penalties:
        return np.asarray(np.eye(len(measured)) - measured)
    return np.zeros(measured.shape)


def by_output(problem: FitProblem, v: Array, basis: Array, sums: Moments) -> Array:
    """The covariance under the squared loss with a variance for each output: B = Σ σ² JᵀJ."""
    measured, meat = np.zeros((2, basis.shape[1], basis.shape[1]))
    variances = sums.score_squares / np.maximum(sums.count, 1)
    for record in range(len(problem.records)):
        directions, places = problem.unknowns.directions(record)
        jacobian = problem.engine.jacobian(v, record)
        grams = np.zeros((2, len(places), len(places)))
        for output, variance in enumerate(variances):
            rows = jacobian[:, output, directions]
            grams += np.multiply.outer([1.0, variance], rows.T @ rows)
        plain, scaled = basis[places].T @ grams @ basis[places]
        measured += plain
        meat += scaled
    meat += sums.cost_increase() * _penalties_share(problem, measured)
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


def sandwich(problem: FitProblem, v: Array, basis: Array, lagged: bool) -> tuple[Array, Array]:
    """A⁻¹ and the covariance, within the span of `basis`, along which Gauss-Newton's JᵀJ is the
    identity. Both are NaN if the loss has no curvature."""
    size = basis.shape[1]
    curvature, measured, meat = np.zeros((3, size, size))
    bare, errors, derivatives = outputs_only(problem), [], []
    for record, data in enumerate(problem.records):
        directions, places = problem.unknowns.directions(record)
        jacobian = bare.engine.jacobian(v, record)[..., directions] @ basis[places]
        outputs = bare.engine.residuals(v, record)
        scores, second = _loss_derivatives(problem, record, outputs)
        errors.append(outputs - data.y)
        derivatives.append((scores, second))
        # The loss's true curvature replaces its share of Gauss-Newton's; the penalties keep theirs.
        own = (
            problem.engine.jacobian(v, record)[:, problem.terms.loss_residuals(), directions]
            @ basis[places]
        )
        curvature += np.tensordot(jacobian, second @ jacobian, ((0, 1), (0, 1)))
        measured += np.tensordot(own, own, ((0, 1), (0, 1)))
        if lagged:
            present = np.isfinite(data.y)
            if problem.terms.sqrt_weights is not None:
                present &= problem.terms.sqrt_weights[record] > 0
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
