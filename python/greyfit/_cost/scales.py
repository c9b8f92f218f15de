"""The sizes against which errors and costs count as large or small."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from greyfit._base.arrays import CHUNK_ROWS, Array, dot
from greyfit._cost.problem import FitProblem
from greyfit._engine.row_cost import Terms
from greyfit._model.record import Record
from greyfit._trace.evaluate import evaluate

# Errors below this share of an output's spread come from arithmetic and not from noise.
NOISELESS = 1e-6


def _measured_values(records: Sequence[Record]) -> list[Array]:
    """Of each output over all records, or a zero if it has none."""
    # A prime stride thins a long record without locking on to a period.
    parts = [data.y[:: 1 if len(data) <= CHUNK_ROWS else 61] for data in records]
    columns = list((np.concatenate(parts) if len(parts) > 1 else parts[0]).T)
    if any(data.has_gaps for data in records):
        columns = [column[np.isfinite(column)] for column in columns]
    return [column if len(column) else np.zeros(1) for column in columns]


def output_spreads(records: Sequence[Record]) -> Array:
    """The standard deviation of each output over all records."""
    return np.array([values.std() for values in _measured_values(records)])


def typical_cost(problem: FitProblem) -> float:
    """The cost of predictions that are off by the outputs' spreads: that of no model at all."""
    if problem.is_filtered:
        return problem.cost_size(0.0)
    spreads = output_spreads(problem.records)
    if cost := _cost_of_errors(problem, spreads):
        return cost
    squares = float(np.mean(spreads**2 * _mean_weights(problem))) * problem.count_measured()
    return squares or float(sum(map(len, problem.records)))


def rounding_cost(problem: FitProblem) -> float:
    """Costs that differ by less are the same but for the arithmetic."""
    return NOISELESS**2 * typical_cost(problem)


def tolerated_cost(problem: FitProblem) -> float:
    """The cost of predictions that are off by rtol times the outputs' sizes; zero if no steps are
    under error control, or if the loss's scale is unknown."""
    if (tolerance := problem.model.tolerance) is None or problem.has_noise_model():
        return 0.0
    columns = _measured_values(problem.records)
    sizes = np.sqrt([dot(values, values) / len(values) for values in columns])
    ranges = np.array([values.max() - values.min() for values in columns])
    return tolerance.rtol**2 * _cost_of_errors(problem, tolerated_sizes(sizes, ranges))


def tolerated_sizes(sizes: Array, ranges: Array) -> Array:
    """Of the outputs, which are on the last axis."""
    # As in error control, a size is at most the range, and that at least a millionth of the size.
    errors = np.minimum(sizes, ranges + 1e-6 * sizes)
    # Outputs that are zero throughout have no size, and count as of size one.
    return np.asarray(errors + ~errors.any(axis=-1, keepdims=True))


def rises_of_errors(loss: Terms, errors: Array) -> Array:
    """What each row of weighted `errors` adds to a loss of errors."""
    if loss.is_plain():
        return np.asarray((errors**2).sum(axis=1))
    terms = evaluate(loss.function, np.vstack([errors, 0 * errors[0]]))
    totals = np.sum(terms**2 if loss.squared else terms, axis=1)
    return np.asarray(totals[:-1] - totals[-1])


def _mean_weights(problem: FitProblem) -> Array:
    """Of each output."""
    if (given := problem.terms.sqrt_weights) is None:
        return np.ones(problem.records[0].n_outputs)
    return np.asarray(np.mean([np.mean(np.atleast_2d(w) ** 2, axis=0) for w in given], axis=0))


def _cost_of_errors(problem: FitProblem, errors: Array) -> float:
    """`errors` has one size for each output. Zero if the loss does not tell."""
    loss, weights = problem.terms.loss, _mean_weights(problem)
    if loss.function.n_inputs == len(errors):
        rise = rises_of_errors(loss, (errors * np.sqrt(weights))[None])[0]
    else:
        rise = np.sum(_rises(problem, errors) * weights[: loss.function.n_outputs])
    return float(rise) * problem.count_measured() / len(errors) if 0 < rise < np.inf else 0.0


def _rises(problem: FitProblem, errors: Array) -> Array:
    """Of each term of a loss of (predicted, measured), when typical values are overshot. NaN if
    falling short pays, as when the model predicts a logarithm."""
    function = problem.terms.loss.function
    y = np.array([np.abs(values).mean() for values in _measured_values(problem.records)])
    p = problem.model.record_values(problem.records[0])[: function.n_inputs - 2 * len(y)]
    over, right, short = evaluate(
        function, np.array([[*z, *y, *p] for z in (y + errors, y, y / 2)])
    )
    return np.where(short >= right, over - right, np.nan)


def typical_value_cost(problem: FitProblem) -> float:
    """The share of `typical_cost` that falls on one output at one row."""
    return typical_cost(problem) / sum(data.y.size for data in problem.records)


def predicts_measurements(problem: FitProblem) -> bool:
    """Whether the outputs estimate what is measured, and not its logarithm or its odds."""
    if problem.terms.loss.function.n_inputs == problem.records[0].n_outputs:
        return True
    return not np.isnan(_rises(problem, output_spreads(problem.records))).any()


def has_own_scale(problem: FitProblem) -> bool:
    """Whether the cost is a likelihood, whose zero means nothing. It changes as a sum of squared
    errors does in units of their variance."""
    return problem.is_filtered or problem.has_noise_model() or not predicts_measurements(problem)


def perfect_cost(problem: FitProblem, v: Array) -> float:
    """The loss of predictions that equal the measurements, or zero if that has no meaning."""
    function, total = problem.terms.loss.function, 0.0
    if problem.terms.loss.squared or not predicts_measurements(problem):
        return total
    for record, data in enumerate(problem.records):
        if function.n_inputs == data.n_outputs:
            total += np.nansum(evaluate(function, 0 * data.y))
            continue
        p = problem.unknowns.record_params(v, record)[: function.n_inputs - 2 * data.n_outputs]
        terms = evaluate(function, np.hstack([data.y, data.y, np.tile(p, (len(data), 1))]))
        weights = problem.terms.sqrt_weights
        total += np.nansum(terms * (weights[record][..., : terms.shape[1]] ** 2 if weights else 1))
    return float(total)


def excess_cost(problem: FitProblem, v: Array, cost: float) -> float:
    """The size of what the errors add to the `perfect_cost`."""
    return problem.cost_size(cost - perfect_cost(problem, v))
