"""Losses on the weighted error, traced for one row."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from greyfit._base.errors import InputError
from greyfit._base.signatures import required_arguments
from greyfit._engine.row_cost import Terms
from greyfit._model.equations import Parameters, shapes_of
from greyfit._model.param import Param, joined
from greyfit._trace import Graph, as_nodes, as_vector, new_inputs, trace
from greyfit._trace.agreement import check_agreement

# f(error), f(predicted, measured) or f(predicted, measured, p), of one row.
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


CHECKED_POINTS = 12
SQUARED = LeastSquaresLoss(plain_residual)


def trace_loss(
    loss: LeastSquaresLoss | LossFunction, n_outputs: int, params: Mapping[str, Param]
) -> Terms:
    """The loss as a function of the errors; or of the predictions, the measurements and, if it
    takes them, the parameters."""
    graph = Graph()
    if isinstance(loss, LeastSquaresLoss):
        residuals = loss.residual(new_inputs(graph, n_outputs))
        return Terms(graph.finish(as_nodes(graph, residuals)), squared=True)
    declared = required_arguments(loss) if callable(loss) else []
    count = 1 if declared is None else len(declared)
    if count not in (1, 2, 3):
        raise InputError(
            "loss must be a name, one of greyfit.losses, or a function of (error), of (predicted, "
            f"measured) or of (predicted, measured, p), got {loss!r}"
        )
    values = joined(params.values() if count == 3 else ()).value
    sizes = [n_outputs] * min(count, 2)
    inputs = as_vector(graph, [new_inputs(graph, size) for size in (*sizes, len(values))])

    def arguments(point: Any, is_native: bool = True) -> Any:
        rows = point[: sum(sizes)].copy().reshape(len(sizes), n_outputs)
        p = [Parameters(shapes_of(params), point[sum(sizes) :], is_native)] if count == 3 else []
        return [*rows, *p]

    traced = graph.finish(trace(graph, loss, lambda: arguments(inputs), "loss"))
    if traced.n_outputs not in (1, n_outputs):
        raise InputError(
            f"loss returned {traced.n_outputs} values; it must return one, or one for each of the "
            f"{n_outputs} outputs"
        )
    # Errors of either sign, or else positive values, over several decades.
    rng, shape = np.random.default_rng(0), (CHECKED_POINTS, sum(sizes))
    points = 10 ** rng.uniform(-2, 2, shape) * (rng.choice([-1, 1], shape) if count == 1 else 1)
    points = np.column_stack([points, values * rng.uniform(0.9, 1.0, (len(points), len(values)))])
    check_agreement(loss, traced, points, arguments, "loss")
    return Terms(traced, squared=False)
