"""A curvature for a loss of (predicted, measured), with which Gauss-Newton takes scoring steps.

Where a perfect prediction z has no slope, it is the secant c = (L'(z, y) - L'(z, z)) / (z - y).
That is Fisher's information for an exponential family, and the weight of reweighted least squares
for a robust loss. For other predictions, such as a logit, and for the loss's parameters, it is the
size of the second derivative. Unlike the curvature of √|L|, none depends on a constant in the loss.
"""

from __future__ import annotations

from dataclasses import replace
from functools import lru_cache
from typing import Any

import numpy as np

from greyfit._engine.row_cost import Terms
from greyfit._trace import Function, Graph, as_nodes, as_vector, call, new_inputs
from greyfit._trace.broadcast import where
from greyfit._trace.evaluate import evaluate, with_jacobian
from greyfit._trace.reading import outputs_reading

# A secant spans at least this share of the prediction, or rounding would decide it.
LEAST_GAP = 1e-6
# A logarithm that is rounded to so many parts keeps twelve digits.
PARTS = 2.0**40


def _frozen_root(curvature: Any) -> Any:
    """√(|c| / 2), or zero if that is not finite. The rounding takes away its derivative."""
    root = np.exp(np.rint(PARTS * np.log(abs(curvature) / 2)) / (2 * PARTS))
    return where(root < np.inf, root, 0.0)


def _slopes(loss: Function, n_outputs: int) -> Function:
    """The derivatives of a row's whole loss for its predictions."""
    graph = Graph()
    total = np.sum(call(graph, loss, new_inputs(graph, loss.n_inputs)))
    both = with_jacobian(graph.finish(as_nodes(graph, [total])), n_outputs, guarded=False)
    graph = Graph()
    return graph.finish(as_nodes(graph, call(graph, both, new_inputs(graph, loss.n_inputs))[1:]))


def _couples_outputs(slopes: Function) -> bool:
    """Whether the slope for one prediction reads another, as under correlated noise. Any two of
    their numbers differ in some bit."""
    count = slopes.n_outputs
    for bit in range((count - 1).bit_length()):
        is_set = (np.arange(count) >> bit) % 2 == 1
        for half in (is_set, ~is_set):
            if outputs_reading(slopes, np.pad(half, (0, slopes.n_inputs - count)))[~half].any():
                return True
    return False


def _along(function: Function, entries: int | slice) -> Function:
    """Of a change in those inputs, and all inputs: the outputs, then their derivatives for it."""
    graph = Graph()
    change, inputs = new_inputs(graph, 1), new_inputs(graph, function.n_inputs)
    inputs[entries] += change[0]
    moved = graph.finish(as_nodes(graph, call(graph, function, inputs)))
    return with_jacobian(moved, 1, guarded=False)


def _is_straight(slopes: Function) -> bool:
    """Whether the loss consists of straight lines, whose kinks would stall Gauss-Newton."""
    count = slopes.n_outputs
    points = np.random.default_rng(0).uniform(size=(8, 1 + slopes.n_inputs))
    return not evaluate(_along(slopes, slice(count)), points)[:, count:].any()


def _of_predictions(graph: Graph, slopes: Function, z: Any, y: Any, p: Any) -> Any:
    least = LEAST_GAP * where(z == 0, 1.0, abs(z))
    gap = where(abs(y - z) > least, y - z, least)
    perfect = call(graph, slopes, [z, z, p])
    change = call(graph, slopes, [z, z + gap, p]) - perfect
    second = call(graph, _along(slopes, slice(len(z))), [0.0, z, y, p])[len(z) :]
    takes_secant = abs(perfect) <= LEAST_GAP * abs(change)
    return _frozen_root(where(takes_secant, change / gap, second)) * z


def _curvature(terms: Terms, slopes: Function) -> Function:
    """See `Terms.curvature`."""
    graph, count, loss = Graph(), slopes.n_outputs, terms.function
    z, y, p = (new_inputs(graph, size) for size in (count, count, loss.n_inputs - 2 * count))
    # Parameters that act through one deviation share a direction, which the signs keep.
    of_params: Any = np.zeros(loss.n_outputs)
    for entry in terms.params_read(count):
        twice = with_jacobian(_along(loss, 2 * count + entry), 1, guarded=False)
        _, first, _, second = call(graph, twice, [0.0, z, y, p]).reshape(4, -1)
        root = _frozen_root(second)
        of_params = of_params + where(first < 0, -root, root) * p[entry]
    residuals = as_vector(graph, [_of_predictions(graph, slopes, z, y, p), of_params])
    return graph.finish(as_nodes(graph, residuals))


@lru_cache(maxsize=4)
def with_curvature(loss: Terms, n_outputs: int) -> Terms:
    """A loss of the errors needs none, and one that Gauss-Newton would not suit gets none."""
    if loss.function.n_inputs == n_outputs:
        return loss
    slopes = _slopes(loss.function, n_outputs)
    if _couples_outputs(slopes) or _is_straight(slopes):
        return loss
    return replace(loss, curvature=_curvature(loss, slopes))
