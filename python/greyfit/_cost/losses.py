"""Losses on the weighted error, traced for one row."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from greyfit._base.arrays import Array
from greyfit._base.errors import InputError
from greyfit._base.signatures import required_arguments
from greyfit._engine.row_cost import Terms
from greyfit._model.equations import Parameters, shapes_of
from greyfit._model.param import Param, joined
from greyfit._model.record import Record
from greyfit._trace import Graph, as_nodes, as_vector, new_inputs, trace
from greyfit._trace.agreement import check_agreement
from greyfit._trace.evaluate import evaluate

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

    try:
        traced = graph.finish(trace(graph, loss, lambda: arguments(inputs), "loss"))
    except InputError as error:
        if declared and count == 2 and declared[1].name == "p":
            error.args = (f"{error}\nA loss that takes parameters is f(predicted, measured, p).",)
        raise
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


def check_gaps(loss: Terms, records: Sequence[Record], params: Array) -> None:
    """A missing value is taken to be its prediction, and then its own term is dropped. A loss that
    sums the outputs has no such term, so a perfect prediction must cost it nothing that a fit could
    change."""
    function, count = loss.function, records[0].n_outputs
    if function.n_inputs == count or function.n_outputs == count:
        return
    gaps = (np.isnan(data.y) for data in records if data.has_gaps)
    if not any((each.any(axis=1) != each.all(axis=1)).any() for each in gaps):
        return
    factors = np.array([[1.0], [0.9]])
    values = np.tile(params[: function.n_inputs - 2 * count], (2, 1))
    costs = evaluate(function, factors * np.column_stack([np.full((2, 2 * count), 0.7), values]))
    if abs(costs[0, 0] - costs[1, 0]) > 1e-9 * (1 + abs(costs[0, 0])):
        raise InputError(
            "some rows lack only some outputs, and this loss would count those too, since it "
            "returns one number for the row. Return one value for each output, without the sum"
        )


def check_weights(loss: Terms, n_outputs: int, sqrt_weights: list[Array] | None) -> None:
    is_sum = loss.function.n_inputs > n_outputs and loss.function.n_outputs < n_outputs
    if is_sum and any((each != each[..., :1]).any() for each in sqrt_weights or ()):
        raise InputError(
            "to take weights, a loss of (predicted, measured) must return one value per output"
        )
