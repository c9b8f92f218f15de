"""Expression graphs as plain data. A node is one number, or a whole array of them."""

from __future__ import annotations

import hashlib
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from greyfit._base.arrays import Array
from greyfit._base.errors import TraceError

# A leaf, or an operation and the indices of earlier nodes.
Node = tuple[Any, ...]

MAX_NODES = 1_000_000
MAX_SIZE = 1 << 24
# From about this many elements on, a loop is faster than code for each of them.
LEAST_WHOLE = 24

# The leaves are ("input", position), ("inputs", first, count), ("const", value) and
# ("array", Numbers).
#
# These work element by element, and one number stands for all. Comparisons and logic give 1.0 or
# 0.0, and any non-zero value counts as true. "select" is (condition, if true, if false); "fma" is
# a * b + c; "min" and "max" pass NaN on.
_ELEMENTWISE = {
    1: "neg abs sqrt floor rint not exp expm1 log log1p sin cos tan tanh sinh cosh "
    "asin acos atan asinh acosh atanh cbrt erf erfc",
    2: "add sub mul div min max lt le eq ne and or pow atan2 hypot fmod copysign",
    3: "select fma",
}
# - "join" is (head, tail).
# - "take" is (table, index): for each index the element at its whole part, or the last element if
#   there is no such one.
# - "put" is (terms, constant index, size): zeros, with each term added to that element.
# - "search" is (knots, x, smoothness): how many of the rising knots are at most x. The last is 0 if
#   what follows may jump at a knot, 1 if it may have a kink, and else 2.
# - "matmul" is (A, B, n): A Bᵀ for matrices whose rows of n elements follow each other.
STRUCTURAL = {"join": 2, "take": 2, "put": 3, "search": 3, "matmul": 3}
ARITY = {op: arity for arity, ops in _ELEMENTWISE.items() for op in ops.split()} | STRUCTURAL
CONDITIONS = frozenset(("lt", "le", "eq", "ne", "and", "or", "not"))
# Constant between their jumps, and whole numbers.
STEPWISE = CONDITIONS | {"floor", "rint", "search"}


class Numbers:
    """A constant array, which is equal to any other of the same bits."""

    def __init__(self, values: ArrayLike) -> None:
        self.values: Array = np.array(values, dtype=float, order="C").reshape(-1)
        self.values.flags.writeable = False
        self.bits = self.values.view(np.uint64)
        self._hash = hash((self.bits.size, int(self.bits.sum()), self.bits[:8].tobytes()))

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Numbers) and np.array_equal(self.bits, other.bits)

    def __hash__(self) -> int:
        return self._hash

    def __reduce__(self) -> tuple[Any, ...]:
        return Numbers, (self.values,)

    def __repr__(self) -> str:
        """It enters the fingerprint of a sweep."""
        return f"Numbers({hashlib.sha256(self.values.astype('<f8').data).hexdigest()})"


def arguments(node: Node) -> Node:
    return node[1:] if node[0] in ARITY else ()


def input_range(node: Node) -> range:
    """The inputs that a node is."""
    if node[0] == "inputs":
        return range(node[1], node[1] + node[2])
    return range(node[1], node[1] + 1) if node[0] == "input" else range(0)


def constant_values(node: Node) -> Array | None:
    if node[0] == "array":
        values: Array = node[1].values
        return values
    return np.array([node[1]]) if node[0] == "const" else None


def element_at(indices: Array, size: int) -> Any:
    """The elements that "take" reads."""
    return np.where((indices > -1) & (indices < size), indices, size - 1).astype(np.intp)


def size_of(node: Node, nodes: Sequence[Node], sizes: Sequence[int]) -> int:
    """How many elements a node has, given the nodes before it."""
    op = node[0]
    if op not in ARITY:
        return int(node[2] if op == "inputs" else node[1].values.size if op == "array" else 1)
    if op not in STRUCTURAL:
        return max([sizes[index] for index in node[1:]])
    first, second = sizes[node[1]], sizes[node[2]]
    if op in ("put", "matmul"):
        count = int(nodes[node[3]][1])
        return count if op == "put" else (first // count) * (second // count)
    return first + second if op == "join" else second


def is_affine(op: str, varies: Sequence[Any]) -> Any:
    """Whether an operation is affine in those of its operands that vary, element by element."""
    if op in ("mul", "fma"):
        return np.logical_not(varies[0] & varies[1])
    return np.logical_not(varies[1]) if op == "div" else op in ("add", "sub", "neg")


@dataclass(frozen=True)
class Function:
    """A finished graph: `n_inputs` numbers in, and the elements of all `outputs` out."""

    n_inputs: int
    nodes: tuple[Node, ...]
    outputs: tuple[int, ...]
    # Where the user's code made a node: its index -> (file, line).
    origins: dict[int, tuple[str, int]] = field(default_factory=dict, compare=False, repr=False)

    @cached_property
    def sizes(self) -> list[int]:
        if not any(node[0] in ("inputs", "array", *STRUCTURAL) for node in self.nodes):
            return [1] * len(self.nodes)
        sizes: list[int] = []
        for node in self.nodes:
            sizes.append(size_of(node, self.nodes, sizes))
        return sizes

    @cached_property
    def n_outputs(self) -> int:
        return sum(self.sizes[index] for index in self.outputs)

    @property
    def has_loops(self) -> bool:
        """Whether it computes with arrays. To pass one on, or to look into a table, is not that."""
        return any(
            node[0] in ("put", "matmul") or (size > 1 and node[0] in ARITY)
            for node, size in zip(self.nodes, self.sizes, strict=True)
        )

    @cached_property
    def whole_work(self) -> tuple[int, int]:
        """The elements of its operations on whole arrays, and the terms of its whole products."""
        elements = terms = 0
        for node, size in zip(self.nodes, self.sizes, strict=True):
            if node[0] == "matmul":
                terms += size * int(self.nodes[node[3]][1])
            elif node[0] == "put":
                elements += self.sizes[node[1]]
            elif size > 1 and node[0] in ARITY and node[0] not in STRUCTURAL:
                elements += size
        return elements, terms

    @property
    def extent(self) -> int:
        """Roughly the nodes that it would have with one for each element."""
        elements, terms = self.whole_work
        return len(self.nodes) + elements + 2 * terms

    def reads(self, position: int) -> bool:
        return any(position in input_range(node) for node in self.nodes)

    def inputs_read(self) -> list[int]:
        return sorted({position for node in self.nodes for position in input_range(node)})

    def input_arrays(self) -> list[range]:
        return [input_range(node) for node in self.nodes if node[0] == "inputs"]

    def for_core(self) -> tuple[int, tuple[Node, ...], tuple[int, ...]]:
        """The form in which the Rust core takes a function."""
        return self.n_inputs, self.nodes, self.outputs


class Graph:
    """A graph under construction, in which equal nodes are shared."""

    def __init__(self, *, keep_origins: bool = False, least_whole: float = LEAST_WHOLE) -> None:
        """With `keep_origins`, inlined nodes remember where the user's code made them. An operation
        on at least `least_whole` elements is one node."""
        self.keep_origins = keep_origins
        self.least_whole = least_whole
        self.nodes: list[Node] = []
        self.sizes: list[int] = []
        self.n_inputs = 0
        self.origins: dict[int, tuple[str, int]] = {}
        self._index: dict[Node, int] = {}
        self._has_arrays = False

    def add(self, node: Node) -> int:
        """The index of `node`, which is appended if it is new."""
        key = node
        if node[0] == "const" and (node[1] == 0 or math.isnan(node[1])):
            key = ("const", repr(node[1]))  # 0.0 equals -0.0, and NaN not even itself
        index = self._index.get(key)
        if index is not None:
            return index
        self._has_arrays = self._has_arrays or node[0] in ("inputs", "array", "join", "put")
        size = size_of(node, self.nodes, self.sizes) if self._has_arrays else 1
        if len(self.nodes) >= MAX_NODES or size > MAX_SIZE:
            raise TraceError(
                f"the model takes more than {MAX_NODES:,} operations per step, or has an array of "
                f"more than {MAX_SIZE:,} elements; use a smaller model, or Model.from_callbacks"
            )
        index = self._index[key] = len(self.nodes)
        self.nodes.append(node)
        self.sizes.append(size)
        return index

    def inputs(self, first: int, count: int) -> int:
        return self.add(("input", first) if count == 1 else ("inputs", first, count))

    def new_input(self, count: int = 1) -> int:
        self.n_inputs += count
        return self.inputs(self.n_inputs - count, count)

    def constant(self, value: float) -> int:
        return self.add(("const", float(value)))

    def array(self, values: Array) -> int:
        return (
            self.constant(values.item())
            if values.size == 1
            else self.add(("array", Numbers(values)))
        )

    def join(self, parts: Sequence[int]) -> int:
        if len(parts) == 1:
            return parts[0]
        middle = len(parts) // 2
        return self.add(("join", self.join(parts[:middle]), self.join(parts[middle:])))

    def inline(self, function: Function, read: Callable[[range], int]) -> list[int | range]:
        """Copy `function` in, with the node that `read` gives for each range of its inputs. Return
        its outputs: nodes, or ranges where it only passes inputs on."""
        copies: list[int] = []
        is_passed = {index: function.nodes[index][0] == "inputs" for index in function.outputs}
        if any(is_passed.values()):
            is_passed |= {index: False for node in function.nodes for index in arguments(node)}
        for index, node in enumerate(function.nodes):
            if node[0] in ARITY:
                copies.append(self.add((node[0], *[copies[i] for i in node[1:]])))
            elif node[0] in ("input", "inputs"):
                copies.append(-1 if is_passed.get(index) else read(input_range(node)))
            else:
                copies.append(self.add(node))
        if self.keep_origins:
            for index, place in function.origins.items():
                self.origins.setdefault(copies[index], place)
        nodes = function.nodes
        return [input_range(nodes[i]) if is_passed[i] else copies[i] for i in function.outputs]

    def needed(self, outputs: Sequence[int]) -> set[int]:
        needed, pending = set(outputs), list(outputs)
        while pending:
            for index in arguments(self.nodes[pending.pop()]):
                if index not in needed:
                    needed.add(index)
                    pending.append(index)
        return needed

    def finish(self, outputs: Sequence[int]) -> Function:
        """The function that computes `outputs`. Its inputs come first, whenever they were read."""
        order = sorted(self.needed(outputs))
        inputs = sorted(
            (i for i in order if self.nodes[i][0] == "input"), key=self.nodes.__getitem__
        )
        renumbered = {old: new for new, old in enumerate(dict.fromkeys(inputs + order))}
        nodes = tuple(
            (node[0], *[renumbered[i] for i in node[1:]]) if node[0] in ARITY else node
            for node in map(self.nodes.__getitem__, renumbered)
        )
        origins = {renumbered[i]: place for i, place in self.origins.items() if i in renumbered}
        return Function(self.n_inputs, nodes, tuple(renumbered[i] for i in outputs), origins)
