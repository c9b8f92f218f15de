"""What one row costs: its errors under the loss, and the penalties on it."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from greyfit._arrays import as_choice
from greyfit._equations import call, required_arguments
from greyfit._errors import InputError
from greyfit._trace import Function, Graph, as_nodes, new_inputs, trace
from greyfit._trace.symbol import select
from greyfit.losses import Cauchy, Huber, Squared, _Loss

_LOSSES = {"squared": Squared, "huber": Huber, "cauchy": Cauchy}


@dataclass(frozen=True)
class Terms:
    """A traced function whose outputs are added to the cost: their squares, if `squared`."""

    function: Function
    squared: bool

    def is_plain(self) -> bool:
        """Whether it is the squared loss."""
        return self.squared and all(node[0] == "input" for node in self.function.nodes)


def trace_loss(loss: Any, n_outputs: int) -> Terms:
    """The loss as a function of the errors, or of the predictions and then the measurements."""
    if loss is None or isinstance(loss, str):
        loss = _LOSSES[as_choice(loss or "squared", "loss, unless a function,", _LOSSES)]()
    if isinstance(loss, type) and issubclass(loss, _Loss):
        loss = loss()
    graph = Graph()
    if isinstance(loss, _Loss):
        return Terms(graph.finish(as_nodes(graph, loss._root(new_inputs(graph, n_outputs)))), True)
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
    return Terms(graph.finish(outputs), False)


@dataclass(frozen=True)
class RowCost:
    loss: Terms
    penalties: tuple[Terms, ...]
    # Whether any measurement is missing.
    gaps: bool

    def build(
        self, graph: Graph, point: list[Any], z: list[Any], y: list[Any], roots: list[Any] | None
    ) -> tuple[list[Any], int, Any]:
        """The row's residuals, how many of them are squared into the cost, and the rest of the
        cost. `point` is [x, u, p, t] and `roots` are the square roots of the weights.

        A term that is not a square gets the root of its size
        as a residual, which gives Gauss-Newton a curvature for it.
        """
        parts = [(self._losses(graph, z, y, roots), self.loss.squared)]
        parts += [(call(graph, part.function, point), part.squared) for part in self.penalties]
        squares = [term for terms, squared in parts if squared for term in terms]
        others = [term for terms, squared in parts if not squared for term in terms]
        stand_ins = [np.sqrt(abs(term)) for term in others]
        return squares + stand_ins, len(squares), sum(others)

    def first_loss_residual(self) -> int:
        """Where in a row's residuals those of the loss start."""
        squared = [len(part.function.outputs) for part in self.penalties if part.squared]
        return 0 if self.loss.squared else sum(squared)

    def _losses(
        self, graph: Graph, z: list[Any], y: list[Any], roots: list[Any] | None
    ) -> list[Any]:
        function = self.loss.function
        present = [value == value if self.gaps else True for value in y]
        if function.n_inputs == len(y):
            errors = [predicted - measured for predicted, measured in zip(z, y, strict=True)]
            if roots is not None:
                errors = [root * error for root, error in zip(roots, errors, strict=True)]
            errors = [select(*pair, 0.0) for pair in zip(present, errors, strict=True)]
            terms = call(graph, function, errors)
            if self.loss.squared:
                return terms
        else:
            filled = [select(*triple) for triple in zip(present, y, z, strict=True)]
            terms = call(graph, function, z + filled)
            if roots is not None:
                if len(terms) != len(y):
                    raise InputError(
                        "to take weights, a loss of (predicted, measured) must return one value "
                        "per output"
                    )
                terms = [root * root * term for root, term in zip(roots, terms, strict=True)]
        if len(terms) != len(y):
            present = [sum(present) > 0]
        return [select(*pair, 0.0) for pair in zip(present, terms, strict=True)]
