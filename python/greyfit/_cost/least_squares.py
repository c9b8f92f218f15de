"""A problem as one vector of residuals and its dense Jacobian, the form that SciPy takes."""

from __future__ import annotations

import numpy as np

from greyfit._base.arrays import Array, Mask
from greyfit._cost.problem import FitProblem
from greyfit._model.record import Record


def _present(problem: FitProblem, data: Record) -> Mask:
    """Which of each row's residuals exist."""
    present = np.ones((len(data), problem.engine.n_residuals), dtype=bool)
    measured = np.isfinite(data.y)
    per_output = problem.terms.loss.function.n_outputs == data.n_outputs
    present[:, problem.terms.loss_residuals()] = (
        measured if per_output else measured.any(axis=1, keepdims=True)
    )
    return present


def count_residuals(problem: FitProblem) -> int:
    quadratic = problem.terms.quadratic
    on_rows = sum(int(_present(problem, data).sum()) for data in problem.records)
    return on_rows + (len(quadratic.places) if quadratic else 0)


def residual_vector(problem: FitProblem, v: Array) -> Array:
    quadratic = problem.terms.quadratic
    parts = [
        problem.engine.residuals(v, record)[_present(problem, data)]
        for record, data in enumerate(problem.records)
    ]
    return np.concatenate(parts + ([quadratic.residuals(v)] if quadratic else []))


def jacobian_matrix(problem: FitProblem, v: Array) -> Array:
    parts, quadratic = [], problem.terms.quadratic
    for record, data in enumerate(problem.records):
        local = problem.engine.jacobian(v, record)[_present(problem, data)]
        directions, places = problem.unknowns.directions(record)
        parts.append(np.zeros((len(local), len(v))))
        parts[-1][:, places] = local[:, directions]
    return np.concatenate(parts + ([quadratic.jacobian(len(v))] if quadratic else []))
