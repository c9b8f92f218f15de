"""Matrix products: whole if they are large, and else written out term by term."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from greyfit._trace.array import (
    Objects,
    SymbolArray,
    as_array,
    as_whole,
    from_items,
    from_whole,
    holds_symbols,
    objects,
    stays_whole,
)
from greyfit._trace.broadcast import graph_of, summed_into
from greyfit._trace.graph import Graph
from greyfit._trace.paths import record_origins
from greyfit._trace.symbol import Symbol, apply, known, node_of

_Vector = list[int | None]  # nodes, with None for a constant zero

# A matrix is sparse if at most this share of it is not zero. Each term then costs that much more.
_SPARSE = 1 / 12


def matmul(a: Any, b: Any) -> Any:
    a, b = as_array(a), as_array(b)
    if a.is_mask and b.is_mask:
        return matmul(a * 1.0, b) != 0.0
    if not a.ndim or not b.ndim:
        raise ValueError("matmul: an operand is a scalar; use * instead of @")
    rows = a[None] if a.ndim == 1 else a
    columns = b[None] if b.ndim == 1 else b.swapaxes(-1, -2)
    _check_aligned(a, b, columns)
    batch = np.broadcast_shapes(rows.shape[:-2], columns.shape[:-2])
    shape = batch + a.shape[-2:-1] + (b.shape[-1:] if b.ndim > 1 else ())
    graph = graph_of(a, b)
    if batch and graph and stays_whole(graph, math.prod(shape), a, b):
        return (rows[..., None, :] * columns[..., None, :, :]).sum(axis=-1).reshape(shape)
    rows = np.broadcast_to(rows, batch + rows.shape[-2:])
    columns = np.broadcast_to(columns, batch + columns.shape[-2:])
    parts = [_product(rows[index], columns[index]) for index in np.ndindex(batch)]
    return as_array(parts).reshape(shape)[()]


def dot(a: Any, b: Any) -> Any:
    a, b = as_array(a), as_array(b)
    if a.is_mask and b.is_mask:
        return dot(a * 1.0, b) != 0.0
    if not a.ndim or not b.ndim:
        return a * b
    columns = b if b.ndim == 1 else b.swapaxes(-1, -2)
    _check_aligned(a, b, columns)
    product = _product(a.reshape(-1, a.shape[-1]), columns.reshape(-1, a.shape[-1]))
    return product.reshape(a.shape[:-1] + columns.shape[:-1])[()]


def sparse_product(entries: Any, places: tuple[Any, ...], height: int, x: Any) -> Any:
    """The product of a sparse matrix with an array. `places` has the row and the column of each
    entry."""
    (rows, columns), x, entries = places, as_array(x), as_array(entries)
    entries, shape = entries[(slice(None), *[None] * (x.ndim - 1))], (height, *x.shape[1:])
    total = SymbolArray(np.zeros(shape))
    offsets = np.unique(columns - rows)
    # Shifted slices are much faster than look-ups.
    is_banded = len(offsets) * height <= 2 * len(rows)
    if is_banded and height >= (graph_of(entries, x) or Graph()).least_whole:
        for offset in offsets.tolist():
            first, end = max(0, -offset), min(height, len(x) - offset)
            diagonal, term = SymbolArray(np.zeros((height, *entries.shape[1:]))), total.copy()
            diagonal[rows[columns - rows == offset]] = entries[columns - rows == offset]
            term[...] = 0.0
            term[first:end] = x[first + offset : end + offset]
            total = diagonal * term if offset == offsets[0] else total + diagonal * term
        return total
    np.add.at(total, rows, entries * x[columns])
    return total


def _product(rows: Any, columns: Any) -> Any:
    """Each row with each column."""
    graph, shape = graph_of(rows, columns), (len(rows), len(columns))
    if graph is None:
        return as_array(rows.codes @ columns.codes.T)
    if shape == (1, 1) and stays_whole(graph, rows.size, rows, columns):
        return summed_into(rows * columns, 0, shape)
    for matrix, other in ((rows, columns), (columns, rows)):
        is_large = len(matrix) >= graph.least_whole
        if is_large and np.count_nonzero(matrix.codes) <= _SPARSE * matrix.size:
            places = np.nonzero(matrix.codes)
            product = sparse_product(matrix[places], places, len(matrix), other.T)
            return product if matrix is rows else product.T
    terms = rows.size * len(columns)
    traced = [factor for factor in (rows, columns) if holds_symbols(factor)]
    if stays_whole(graph, terms, *traced):
        # The core runs along its second factor, so a vector goes first.
        first, second = (columns, rows) if len(columns) == 1 else (rows, columns)
        whole = apply("matmul", as_whole(graph, first), as_whole(graph, second), rows.shape[1])
        return from_whole(whole, shape)
    return as_array(from_items(_written_out(graph, objects(rows), objects(columns)), shape))


def _check_aligned(a: SymbolArray, b: SymbolArray, columns: SymbolArray) -> None:
    if a.shape[-1] != columns.shape[-1]:
        raise ValueError(f"shapes {a.shape} and {b.shape} are not aligned for a matrix product")


def _written_out(graph: Graph, rows: Objects, columns: Objects) -> list[Any]:
    """Each sum goes from left to right, straight onto the graph."""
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
