"""The sizes against which errors and costs count as large or small."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from greyfit._base.arrays import CHUNK_ROWS, Array
from greyfit._base.statistics import centred
from greyfit._cost.problem import FitProblem
from greyfit._model.record import Record
from greyfit._trace.evaluate import evaluate

# Errors below this share of an output's spread come from arithmetic and not from noise.
NOISELESS = 1e-6


def output_spreads(records: Sequence[Record]) -> Array:
    """The standard deviation of each output over all records."""
    # A prime stride thins a long record without locking on to a period.
    y = np.concatenate([data.y[:: 1 if len(data) <= CHUNK_ROWS else 61] for data in records])
    return np.asarray(
        np.sqrt(np.sum(centred(y) ** 2, axis=0) / np.maximum(np.isfinite(y).sum(axis=0), 1))
    )


def typical_cost(problem: FitProblem) -> float:
    """The cost of predictions that are off by the outputs' spreads: that of no model at all."""
    spreads, loss = output_spreads(problem.records), problem.terms.loss
    rows, total = sum(map(len, problem.records)), problem.count_measured()
    if problem.terms.sqrt_weights is not None:
        weights = [np.mean(np.atleast_2d(w) ** 2, axis=0) for w in problem.terms.sqrt_weights]
        spreads = spreads * np.sqrt(np.mean(weights, axis=0))
    if loss.function.n_inputs == len(spreads):
        terms = evaluate(loss.function, np.array([spreads, 0 * spreads]))
        off, right = np.sum(terms**2 if loss.squared else terms, axis=1)
        if np.isfinite(off - right) and off > right:
            return float(off - right) * total / len(spreads)
    return float(np.mean(spreads**2)) * total or float(rows)


def typical_value_cost(problem: FitProblem) -> float:
    """The share of `typical_cost` that falls on one output at one row."""
    return typical_cost(problem) / sum(data.y.size for data in problem.records)
