"""Evaluate a traced function, or its Jacobian, on rows of numbers."""

from __future__ import annotations

import functools
from collections.abc import Iterable

import numpy as np

import greyfit._core as core
from greyfit._base.arrays import Array
from greyfit._base.settings import backend
from greyfit._trace.graph import Function


def with_jacobian(function: Function, wrt: Iterable[int], *, guarded: bool = True) -> Function:
    """The outputs of `function`, then their Jacobian for the inputs `wrt`, row by row.
    A `guarded` Jacobian leaks no NaN, but must not be differentiated again."""
    n_inputs, nodes, outputs = core.with_jacobian(function.for_core(), list(wrt), guarded)
    return Function(n_inputs, tuple(nodes), tuple(outputs))


@functools.lru_cache(maxsize=16)
def _evaluator(function: Function, backend: str) -> core.Evaluator:
    return core.Evaluator(function.for_core(), backend)


def evaluate(function: Function, rows: Array) -> Array:
    """One row of outputs for each row of inputs."""
    out = np.empty((len(rows), len(function.outputs)))
    evaluator = _evaluator(function, backend())
    evaluator.run(len(rows), np.ascontiguousarray(rows, dtype=float), out)
    return out
