"""Evaluate a traced function, or its Jacobian, on rows of numbers."""

from __future__ import annotations

import functools
from collections.abc import Iterable

import numpy as np

from greyfit import _core, _settings
from greyfit._arrays import Array
from greyfit._equations import plain
from greyfit._trace import Function


def with_jacobian(function: Function, wrt: Iterable[int], *, guarded: bool = True) -> Function:
    """The outputs of `function`, then their Jacobian for the inputs `wrt`, row by row.
    A `guarded` Jacobian leaks no NaN, but must not be differentiated again."""
    n_inputs, nodes, outputs = _core.with_jacobian(plain(function), list(wrt), guarded)
    return Function(n_inputs, tuple(nodes), tuple(outputs))


@functools.lru_cache(maxsize=16)
def _evaluator(function: Function, backend: str) -> _core.Evaluator:
    return _core.Evaluator(plain(function), backend)


def evaluate(function: Function, rows: Array) -> Array:
    """One row of outputs for each row of inputs."""
    out = np.empty((len(rows), len(function.outputs)))
    evaluator = _evaluator(function, _settings.backend())
    evaluator.run(len(rows), np.ascontiguousarray(rows, dtype=float), out)
    return out
