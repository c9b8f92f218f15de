"""The covariance A⁻¹ B A⁻¹ of a fit under any loss, and with errors that are correlated in time.

A is the curvature of the cost, Σ Jᵀ L'' J. B is the covariance of its gradient, Σ Jᵀ L'.
For a loss that takes parameters, those count among its predictions.
A penalty counts in both, as a measurement with the noise of the weighted errors.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from greyfit._assess.factored import Basis, FactoredMatrix
from greyfit._base.arrays import Array, Indices
from greyfit._base.statistics import autocorrelation, centred
from greyfit._cost.problem import FitProblem
from greyfit._cost.variants import outputs_only
from greyfit._engine.row_cost import RowCost, Terms
from greyfit._optimize.arrow import over_records
from greyfit._trace import Function, Graph, SymbolArray, as_nodes, new_inputs
from greyfit._trace.evaluate import evaluate, with_jacobian

# The lag window is this many correlation times wide. Parzen's then loses a few percent.
WINDOW_TIMES = 8
# Its estimate has this many degrees of freedom for each of its widths in the record.
PARZEN_FREEDOM = 3.71
# Where a fit has left less than this share of the errors, the rest tells nothing of what is gone.
LEAST_LEFT = 0.2
# As in Andrews and Monahan (1992), this keeps the prewhitening away from a pole.
MOST_CORRELATION = 0.97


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


@lru_cache(maxsize=4)
def _twice_differentiated(loss: Terms, n_outputs: int) -> tuple[Function, Indices]:
    """Of [predictions, the parameters that the loss reads, y, √weights]. Also those entries."""
    graph, cost = Graph(), RowCost(loss, (), True)
    entries = np.array(loss.params_read(n_outputs), dtype=np.intp)
    z, read, y, sqrt_weights = (
        new_inputs(graph, n) for n in (n_outputs, len(entries), *[n_outputs] * 2)
    )
    p = SymbolArray(np.zeros(max(loss.function.n_inputs - 2 * n_outputs, 0)))
    p[entries] = read
    residuals, n_squared, rest = cost.build(graph, [[], [], p], z, y, sqrt_weights)
    function = graph.finish(as_nodes(graph, [(rest + np.sum(residuals[:n_squared] ** 2)) / 2]))
    count = n_outputs + len(entries)
    return with_jacobian(with_jacobian(function, count, guarded=False), count), entries


def loss_derivatives(
    problem: FitProblem, v: Array, record: int, outputs: Array
) -> tuple[Array, Array]:
    """Half of L' and of L'' at each row, for the predictions and then the loss's parameters."""
    y, given = problem.records[record].y, problem.terms.sqrt_weights
    twice, entries = _twice_differentiated(problem.terms.loss, y.shape[1])
    weights = np.broadcast_to(1.0 if given is None else given[record], y.shape)
    params = problem.unknowns.record_params(v, record)[entries] if len(entries) else np.empty(0)
    values = evaluate(twice, np.column_stack([outputs, np.tile(params, (len(y), 1)), y, weights]))
    count = y.shape[1] + len(entries)
    return values[:, 1 : 1 + count], values[:, 1 + 2 * count :].reshape(-1, count, count)


def _secant_curvatures(problem: FitProblem, v: Array, record: int, errors: Array) -> Array:
    """What Gauss-Newton takes for half of L'', unweighted: as measured, and with no error."""
    curvature, y = problem.terms.loss.curvature, problem.records[record].y
    assert curvature is not None
    z, params = y + errors, problem.unknowns.record_params(v, record)
    p = np.tile(params[: curvature.n_inputs - 2 * y.shape[1]], (len(y), 1))
    found = [evaluate(curvature, np.hstack([z, measured, p])) for measured in (y, z)]
    return np.asarray((np.array(found)[..., : y.shape[1]] / z) ** 2)


def weighted_errors(problem: FitProblem, errors: list[Array]) -> list[Array]:
    """A value whose weight is zero becomes NaN."""
    if problem.terms.sqrt_weights is None:
        return errors
    pairs = zip(errors, problem.terms.sqrt_weights, strict=True)
    return [part * np.where(sqrt_weights > 0, sqrt_weights, np.nan) for part, sqrt_weights in pairs]


@dataclass(frozen=True, eq=False)
class Moments:
    """Sums over each output's values, with ψ = L' / 2 for the weighted error. Under a likelihood
    each value counts in units of its own information, or the most precise would decide all."""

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
    problem: FitProblem,
    v: Array,
    errors: list[Array],
    derivatives: list[tuple[Array, Array]] | None = None,
) -> Moments:
    """`errors` are prediction minus measurement."""
    loss, weighted = problem.terms.loss, np.concatenate(weighted_errors(problem, errors))
    present = ~np.isnan(weighted)
    count, weighted = present.sum(axis=0).astype(float), np.where(present, weighted, 0.0)
    if loss.is_plain():
        return Moments(count, np.einsum("ka,ka->a", weighted, weighted), count, count)
    derivatives = derivatives or [
        loss_derivatives(problem, v, record, part + problem.records[record].y)
        for record, part in enumerate(errors)
    ]
    weights = (
        np.concatenate(weighted_errors(problem, [np.ones(part.shape) for part in errors])) ** 2
    )
    outputs = slice(len(count))
    score_squares = np.concatenate([first[:, outputs] for first, _ in derivatives]) ** 2 / weights
    curvature = np.concatenate(
        [np.einsum("kaa->ka", second)[:, outputs] for _, second in derivatives]
    )
    values = (
        evaluate(loss.function, weighted) ** 2 if loss.squared else np.zeros(score_squares.shape)
    )
    terms = score_squares, curvature / weights, np.where(values > 0, score_squares / values, 1.0)
    if loss.curvature is not None:
        parts = [_secant_curvatures(problem, v, *each) for each in enumerate(errors)]
        secants, units = np.concatenate(parts, axis=1)
        terms, present = (
            (terms[0] / units, terms[1] / units, secants / units),
            present & (units > 0),
        )
    return Moments(count, *(np.sum(term, axis=0, where=present) for term in terms))


def _has_penalties(problem: FitProblem) -> bool:
    return bool(problem.terms.quadratic or problem.terms.row_penalties)


def by_output(problem: FitProblem, v: Array, basis: Basis, sums: Moments) -> FactoredMatrix:
    """The covariance under the squared loss with a variance for each output: B = Σ σ² JᵀJ."""
    measured, meat = basis.zeros(), basis.zeros()
    variances = sums.score_squares / np.maximum(sums.count, 1)
    for record in range(len(problem.records)):
        directions, places = problem.unknowns.directions(record)
        jacobian, local = problem.engine.jacobian(v, record), basis.of_record(record, places)
        grams = np.zeros((2, len(places), len(places)))
        for output, variance in enumerate(variances):
            rows = jacobian[:, output, directions]
            grams += np.multiply.outer([1.0, variance], rows.T @ rows)
        plain, scaled = local.T @ grams @ local
        measured.add_record(record, plain)
        meat.add_record(record, scaled)
    if _has_penalties(problem):
        # JᵀJ is the identity, and what the measurements leave of it is the penalties' share.
        meat += (measured.identity() - measured) * sums.cost_increase()
    return basis.in_v(meat)


def _parzen_window(size: int, lags: int) -> Array:
    """The weight of each lag, around a circle of that size."""
    x = np.minimum(np.minimum(np.arange(size), size - np.arange(size)) / (lags + 1), 1)
    return np.asarray(np.where(x < 0.5, 1 - 6 * x**2 + 6 * x**3, 2 * (1 - x) ** 3))


def _lagged(scores: Array, jacobian: Array, leverage: Array, present: Array, lags: int) -> Array:
    """Σ Jₛᵀ C(s - t) Jₜ, with C the scores' covariances under Parzen's window, by the FFT.

    A fit takes out of the errors just the frequencies that move its estimates. `leverage` is the
    Jacobian in orthonormal columns, whose spectrum says how much, so that it can be put back.
    """
    size, counts = 1 << (len(scores) + lags).bit_length(), np.maximum(present.sum(axis=0), 1)
    window = _parzen_window(size, lags)

    def smoothed(periodogram: Array) -> Array:
        return np.asarray(np.fft.rfft(np.fft.irfft(periodogram.T, size) * window).T)

    spectrum = np.fft.rfft(scores, size, axis=0) / np.sqrt(counts)
    taken = np.sum(np.abs(np.fft.rfft(leverage, size, axis=0)) ** 2, axis=2)
    # The loss of degrees of freedom, which is the mean of this, is made good elsewhere.
    left = (counts - smoothed(taken).real) / (counts - np.sum(leverage**2, axis=(0, 2)))
    gains = 1 / np.sqrt(np.fmax(left, LEAST_LEFT))
    # The window would flatten a peak, so an autoregression takes that out first (prewhitening).
    covariances = np.fft.irfft(np.abs(gains * spectrum) ** 2, size, axis=0)
    rho = covariances[1] / np.fmax(covariances[0], 1e-300)
    rho = np.clip(rho, -MOST_CORRELATION, MOST_CORRELATION)
    whitening = 1 - rho * np.exp(-2j * np.pi * np.fft.rfftfreq(size))[:, None]
    spectrum, gains = spectrum * whitening, gains / whitening
    density = smoothed(spectrum[:, :, None] * spectrum[:, None].conj())
    density *= gains[:, :, None] * gains[:, None].conj()
    jacobian = jacobian * present[..., None]
    spread = np.fft.irfft(density @ np.fft.rfft(jacobian, size, axis=0), size, axis=0)
    return over_records(jacobian, spread[: len(scores)])


def lagged_meat(scores: Array, jacobian: Array, leverage: Array) -> tuple[Array, float]:
    """Of one record, whose scores are NaN where nothing counts. Also the degrees of freedom of the
    spectrum's estimate."""
    present = ~np.isnan(scores)
    lags = min(int(WINDOW_TIMES * correlation_time([scores])), len(scores) // 2)
    freedom = PARZEN_FREEDOM * present.sum(axis=0).max() / (lags + 1)
    return _lagged(np.nan_to_num(scores), jacobian, leverage, present.astype(float), lags), freedom


def _lagged_meat_of_loss(
    problem: FitProblem, record: int, derivatives: tuple[Array, Array], jacobian: Array
) -> tuple[Array, float]:
    (scores, second), given = derivatives, problem.terms.sqrt_weights
    present = np.isfinite(problem.records[record].y)
    if given is not None:
        present &= given[record] > 0
    any_output = np.tile(present.any(axis=1, keepdims=True), scores.shape[1] - present.shape[1])
    present = np.hstack([present, any_output])
    leverage = np.sqrt(np.abs(np.einsum("kaa->ka", second)))[..., None] * jacobian
    return lagged_meat(np.where(present, scores, np.nan), jacobian, leverage)


def sandwich(
    problem: FitProblem, v: Array, basis: Basis, lagged: bool, pooled: bool
) -> tuple[FactoredMatrix, FactoredMatrix, float] | None:
    """A⁻¹ and the covariance, within the span of `basis`, along which Gauss-Newton's JᵀJ is the
    identity; and the degrees of freedom of B if it is `lagged`. None if the loss has no curvature.
    If `pooled`, B is the multiple of A that the scores of all records give, as for a likelihood."""
    unknowns, (curvature, measured, meat) = problem.unknowns, (basis.zeros() for _ in range(3))
    bare, errors, derivatives, freedom = outputs_only(problem), [], [], 0.0
    _, entries = _twice_differentiated(problem.terms.loss, problem.records[0].n_outputs)
    loss_places = unknowns.param_table(entries)[1]
    for record, data in enumerate(problem.records):
        directions, places = unknowns.directions(record)
        local, outputs = basis.of_record(record, places), bare.engine.residuals(v, record)
        of_params = np.tile(loss_places[record][:, None] == places, (len(data), 1, 1))
        of_outputs = bare.engine.jacobian(v, record)[..., directions]
        jacobian = np.concatenate([of_outputs, of_params], axis=1) @ local
        scores, second = loss_derivatives(problem, v, record, outputs)
        errors.append(outputs - data.y)
        derivatives.append((scores, second))
        # The loss's true curvature replaces its share of Gauss-Newton's; the penalties keep theirs.
        own = (
            problem.engine.jacobian(v, record)[:, problem.terms.loss_residuals(), directions]
            @ local
        )
        curvature.add_record(record, over_records(jacobian, second @ jacobian))
        measured.add_record(record, over_records(own, own))
        if pooled:
            continue
        if lagged:
            own_meat, own_freedom = _lagged_meat_of_loss(problem, record, derivatives[-1], jacobian)
            meat.add_record(record, own_meat)
            freedom += own_freedom
        else:
            rows = np.einsum("ka,kai->ki", scores, jacobian)
            meat.add_record(record, rows.T @ rows)
    rest = measured.identity() - measured
    if pooled or _has_penalties(problem):
        sums = moments(problem, v, errors, derivatives)
        if pooled:
            time = correlation_time(weighted_errors(problem, errors)) if lagged else 1.0
            meat = curvature * (time * sums.cost_increase())
        if _has_penalties(problem):
            meat += rest * sums.variance(problem)
    curvature += rest
    bread, finite = (basis.sandwiched(curvature, each, 1e-8) for each in (curvature, meat))
    return None if bread is None or finite is None else (bread, finite, freedom or math.inf)
