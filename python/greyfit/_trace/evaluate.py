"""Evaluate a traced function, or its Jacobian, on rows of numbers."""

from __future__ import annotations

import functools
from collections.abc import Iterable, Sequence

import numpy as np

import greyfit._core as core
from greyfit._base.arrays import Array
from greyfit._base.settings import backend
from greyfit._trace.graph import Function, Node, Numbers


def _from_core(n_inputs: int, nodes: Iterable[Node], outputs: Sequence[int]) -> Function:
    wrapped = (("array", Numbers(node[1])) if node[0] == "array" else node for node in nodes)
    return Function(n_inputs, tuple(wrapped), tuple(outputs))


def with_jacobian(function: Function, count: int, *, guarded: bool = True) -> Function:
    """The outputs of `function`, then their Jacobian for the first `count` inputs, row by row.
    A `guarded` Jacobian leaks no NaN, but must not be differentiated again."""
    return _from_core(*core.with_jacobian(function.for_core(), count, guarded))


@functools.lru_cache(maxsize=16)
def with_state_jacobian(function: Function, n_states: int) -> Function:
    """As `with_jacobian`, in a form that can be differentiated again."""
    return with_jacobian(function, n_states, guarded=False)


def rounding(function: Function) -> Function:
    """To first order, how far rounding moves each output, in units of the machine epsilon."""
    return _from_core(*core.rounding(function.for_core()))


@functools.lru_cache(maxsize=16)
def _evaluator(function: Function, backend: str) -> core.Evaluator:
    return core.Evaluator(function.for_core(), backend)


def evaluate(function: Function, rows: Array) -> Array:
    """One row of outputs for each row of inputs."""
    out = np.empty((len(rows), function.n_outputs))
    evaluator = _evaluator(function, backend())
    evaluator.run(len(rows), np.ascontiguousarray(rows, dtype=float), out)
    return out
