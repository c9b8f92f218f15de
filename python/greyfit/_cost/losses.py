"""Losses on the weighted error, traced for one row."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from greyfit._base.errors import InputError
from greyfit._base.signatures import required_arguments
from greyfit._engine.row_cost import Terms
from greyfit._trace import Graph, as_nodes, new_inputs, trace

# f(error) or f(predicted, measured), of one row.
LossFunction: TypeAlias = Callable[..., ArrayLike]


@dataclass(frozen=True)
class LeastSquaresLoss:
    # From errors to smooth residuals of the same sign, whose squares are the losses.
    residual: Callable[[Any], Any]


def plain_residual(error: Any) -> Any:
    return error


def huber_residual(scale: float, error: Any) -> Any:
    far = np.sqrt(scale * (2 * np.maximum(abs(error), scale) - scale))
    return np.where(abs(error) <= scale, error, np.copysign(far, error))


def cauchy_residual(scale: float, error: Any) -> Any:
    square = np.maximum((error / scale) ** 2, 1e-30)
    return error * np.sqrt(np.log1p(square) / square)


SQUARED = LeastSquaresLoss(plain_residual)


def trace_loss(loss: LeastSquaresLoss | LossFunction, n_outputs: int) -> Terms:
    """The loss as a function of the errors, or of the predictions and then the measurements."""
    graph = Graph()
    if isinstance(loss, LeastSquaresLoss):
        residuals = loss.residual(new_inputs(graph, n_outputs))
        return Terms(graph.finish(as_nodes(graph, residuals)), squared=True)
    declared = required_arguments(loss) if callable(loss) else []
    count = 1 if declared is None else len(declared)
    if count not in (1, 2):
        raise InputError(
            "loss must be a name, one of greyfit.losses, or a function of (error) or of "
            f"(predicted, measured), got {loss!r}"
        )
    arguments = [new_inputs(graph, n_outputs) for _ in range(count)]
    outputs = trace(graph, loss, lambda: tuple(a.copy() for a in arguments), "loss")
    if len(outputs) not in (1, n_outputs):
        raise InputError(
            f"loss returned {len(outputs)} values; it must return one, or one for each of the "
            f"{n_outputs} outputs"
        )
    return Terms(graph.finish(outputs), squared=False)
