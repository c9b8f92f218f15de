"""A traced array is an array of floats, in which each traced element is a NaN that names a node and
one of its elements. So NumPy itself does all slicing, assigning and joining, at its own speed."""

from __future__ import annotations

import itertools
from typing import Any

import numpy as np
from numpy.typing import NDArray

from greyfit._base.arrays import Array, Mask
from greyfit._trace.graph import MAX_SIZE, Graph

# From the top: a quiet NaN that arithmetic never makes, the node, and the element.
_NODE_SHIFT = MAX_SIZE.bit_length() - 1
_TAG_SHIFT = 2 * _NODE_SHIFT
_TAG = 0x7FFD
_FIELD = MAX_SIZE - 1
# An array of up to so many stretches is joined from them, and any other is one look-up.
_FEW_STRETCHES = 16

_Integers = NDArray[np.int64]


def code_of(node: int) -> int:
    """The bits that name the node's first element."""
    return _TAG << _TAG_SHIFT | node << _NODE_SHIFT


def codes_of(graph: Graph, node: int) -> Array:
    return (code_of(node) + np.arange(graph.sizes[node], dtype=np.int64)).view(float)


def is_traced(codes: Array) -> Mask:
    return np.asarray(codes.view(np.int64) >> _TAG_SHIFT == _TAG)


def any_traced(codes: Array) -> bool:
    return bool(np.isnan(codes).any() and is_traced(codes).any())


def element_node(graph: Graph, code: int) -> int | None:
    """The node of one number for the bits of a code; None if they are a plain float."""
    if code >> _TAG_SHIFT != _TAG:
        return None
    node, element = code >> _NODE_SHIFT & _FIELD, code & _FIELD
    return node if graph.sizes[node] == 1 else _taken(graph, node, np.array([element]))


def _decoded(codes: Array) -> tuple[_Integers, _Integers, _Integers]:
    """The nodes, with -1 for plain floats; the elements; and where each stretch starts."""
    bits = np.ascontiguousarray(codes).reshape(-1).view(np.int64)
    nodes = np.where(bits >> _TAG_SHIFT == _TAG, bits >> _NODE_SHIFT & _FIELD, -1)
    return nodes, bits & _FIELD, np.append(0, np.flatnonzero(nodes[1:] != nodes[:-1]) + 1)


def count_nodes(codes: Array) -> int:
    nodes, _, starts = _decoded(codes)
    return len(set(nodes[starts].tolist()) - {-1})


def _taken(graph: Graph, node: int, elements: _Integers) -> int:
    first, count = int(elements[0]), len(elements)
    if count == 1 or (elements[-1] - first == count - 1 and (np.diff(elements) == 1).all()):
        if count == graph.sizes[node]:
            return node
        if graph.nodes[node][0] == "inputs":
            return graph.inputs(graph.nodes[node][1] + first, count)
    return graph.add(("take", node, graph.array(elements.astype(float))))


def is_uniform(codes: Array) -> bool:
    bits = codes.view(np.int64)
    return bool(bits.flat[0] == bits.flat[-1] and (bits == bits.flat[0]).all())


def gathered(graph: Graph, codes: Array) -> int:
    """One node for all elements of an array that is not empty, in row-major order."""
    if not any_traced(codes):
        return graph.array(codes)
    (nodes, elements, starts), flat = _decoded(codes), codes.reshape(-1)
    sources: list[Any] = list(dict.fromkeys(nodes[starts].tolist()))
    if len(starts) <= max(_FEW_STRETCHES, len(sources)):
        stretches = [slice(*ends) for ends in itertools.pairwise([*starts.tolist(), len(flat)])]
        return graph.join([
            graph.array(flat[part]) if node < 0 else _taken(graph, node, elements[part])
            for node, part in zip(nodes[starts].tolist(), stretches, strict=True)
        ])  # fmt: skip
    plain = flat[nodes < 0]
    plain = plain[:1] if plain.size and is_uniform(plain) else plain
    elements[nodes < 0] = np.arange(plain.size)
    parts = [graph.array(plain) if node < 0 else node for node in sources]
    firsts = np.zeros(max(sources) + 2, dtype=np.int64)
    firsts[sources] = np.cumsum([0] + [graph.sizes[part] for part in parts[:-1]])
    return _taken(graph, graph.join(parts), firsts[nodes] + elements)
