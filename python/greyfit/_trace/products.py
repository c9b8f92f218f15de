"""Matrix products, written straight to the graph because they make most of a network's nodes."""

from __future__ import annotations

from typing import Any

import numpy as np

from greyfit._trace.array import Objects, from_items, lift, objects
from greyfit._trace.graph import Graph
from greyfit._trace.paths import record_origins
from greyfit._trace.symbol import Symbol, known, node_of

_Vector = list[int | None]  # nodes, with None for a constant zero


def matmul(a: Any, b: Any) -> Any:
    a, b = objects(a), objects(b)
    if not a.ndim or not b.ndim:
        raise ValueError("matmul: an operand is a scalar; use * instead of @")
    rows = a[None] if a.ndim == 1 else a
    columns = b[None] if b.ndim == 1 else b.swapaxes(-1, -2)
    _check_aligned(a, b, columns)
    batch = np.broadcast_shapes(rows.shape[:-2], columns.shape[:-2])
    rows = np.broadcast_to(rows, batch + rows.shape[-2:])
    columns = np.broadcast_to(columns, batch + columns.shape[-2:])
    items = [item for index in np.ndindex(batch) for item in _inner(rows[index], columns[index])]
    shape = batch + a.shape[-2:-1] + (b.shape[-1:] if b.ndim > 1 else ())
    return lift(from_items(items, shape)[()])


def dot(a: Any, b: Any) -> Any:
    a, b = objects(a), objects(b)
    if not a.ndim or not b.ndim:
        return lift(a) * b
    columns = b if b.ndim == 1 else b.swapaxes(-1, -2)
    _check_aligned(a, b, columns)
    items = _inner(a.reshape(-1, a.shape[-1]), columns.reshape(-1, a.shape[-1]))
    return lift(from_items(items, a.shape[:-1] + columns.shape[:-1])[()])


def _check_aligned(a: Objects, b: Objects, columns: Objects) -> None:
    if a.shape[-1] != columns.shape[-1]:
        raise ValueError(f"shapes {a.shape} and {b.shape} are not aligned for a matrix product")


def _inner(rows: Objects, columns: Objects) -> list[Any]:
    """The product of each row with each column, summed from left to right."""
    graph = next((v.graph for m in (columns, rows) for v in m.flat if type(v) is Symbol), None)
    if graph is None:
        return list((rows.astype(float) @ columns.astype(float).T).ravel().tolist())
    first, add = len(graph.nodes), graph.add
    right = _vectors(graph, columns)
    result: list[Any] = []
    for row in _vectors(graph, rows):
        for column in right:
            total = None
            for i, j in zip(row, column, strict=True):
                if i is not None and j is not None:
                    term = add(("mul", i, j))
                    total = term if total is None else add(("add", total, term))
            result.append(0.0 if total is None else Symbol(graph, total))
    record_origins(graph, first)
    return result


def _vectors(graph: Graph, matrix: Objects) -> list[_Vector]:
    return [[None if is_zero(v) else node_of(graph, v) for v in row] for row in matrix.tolist()]


def is_zero(value: Any) -> bool:
    value = known(value)
    return type(value) is not Symbol and bool(value == 0)
