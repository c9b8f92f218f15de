"""What tells one sweep from another. Folders hold it, so all of this is part of their format."""

from __future__ import annotations

import hashlib
from typing import Any

import numpy as np

from greyfit._cost.problem import FitProblem
from greyfit._sweep.folder import Folder
from greyfit._sweep.points import FIRST_POINTS, Points


def digest(parts: list[Any]) -> str:
    total = hashlib.sha256()
    for part in parts:
        if isinstance(part, np.ndarray):
            total.update(repr(part.shape).encode())
            total.update(np.ascontiguousarray(part, dtype="<f8").reshape(-1).data)
        else:
            total.update(repr(part).encode())
    return total.hexdigest()


def problem_identity(problem: FitProblem, grad: bool) -> list[Any]:
    unknowns, terms = problem.unknowns, problem.terms
    parts: list[Any] = [grad, unknowns.names, unknowns.params.value]
    parts += list(unknowns.x0.value)
    for rule, records in unknowns.rules:
        parts += [*rule.identity(problem.model.physical_params), records]
    parts += [data.fingerprint for data in problem.records] + list(terms.sqrt_weights or ())
    if (quadratic := terms.quadratic) is not None:
        parts += [quadratic.places, quadratic.sqrt_weights, quadratic.means]
    if (sparsity := terms.sparsity) is not None:
        parts += [sparsity.weight, sparsity.places, sparsity.sizes, sparsity.groups]
    return parts + problem.engine.identity(lambda: problem.value(problem.start))


def points_identity(points: Points, folder: Folder) -> list[Any]:
    """In the folder's format. Format 1 took a design's first points after their scaling. Where the
    folder has the same ones but for another processor's rounding, those count."""
    if folder.manifest.version > 1 or not points.is_design:
        return points.identity
    first, columns = (
        points.rows(0, min(points.count, FIRST_POINTS)),
        folder.manifest.value_columns(),
    )
    if chunk := folder.read(0, columns):
        stored = np.column_stack([chunk[name][:FIRST_POINTS] for name in columns])
        if stored.shape == first.shape and np.allclose(stored, first, rtol=1e-13, atol=0):
            first = stored
    return [*points.identity[:3], first]
