"""Scalar expression graphs as plain data."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

from greyfit._base.errors import TraceError

# ("input", position), ("const", value), or an operation and the indices of earlier nodes.
Node = tuple[Any, ...]

MAX_NODES = 1_000_000

# Comparisons and logic give 1.0 or 0.0, and any non-zero value counts as true.
# "select" is (condition, if true, if false); "fma" is a * b + c; "min" and "max" pass NaN on.
_BY_ARITY = {
    1: "neg abs sqrt floor rint not exp expm1 log log1p sin cos tan tanh sinh cosh "
    "asin acos atan asinh acosh atanh cbrt erf",
    2: "add sub mul div min max lt le eq ne and or pow atan2 hypot fmod copysign",
    3: "select fma",
}
ARITY = {op: arity for arity, ops in _BY_ARITY.items() for op in ops.split()}


def is_affine(op: str, varies: Sequence[bool]) -> bool:
    """Whether an operation is affine in those of its operands that vary."""
    if op in ("mul", "fma"):
        return not (varies[0] and varies[1])
    return op in ("add", "sub", "neg") or (op == "div" and not varies[1])


@dataclass(frozen=True)
class Function:
    """A finished graph: `n_inputs` numbers in, one number out per entry of `outputs`."""

    n_inputs: int
    nodes: tuple[Node, ...]
    outputs: tuple[int, ...]
    # Where the user's code made a node: its index -> (file, line).
    origins: dict[int, tuple[str, int]] = field(default_factory=dict, compare=False, repr=False)

    def used_inputs(self) -> set[int]:
        return {node[1] for node in self.nodes if node[0] == "input"}

    def for_core(self) -> tuple[int, tuple[Node, ...], tuple[int, ...]]:
        """The form in which the Rust core takes a function."""
        return self.n_inputs, self.nodes, self.outputs


class Graph:
    """A graph under construction, in which equal nodes are shared."""

    def __init__(self, *, keep_origins: bool = False) -> None:
        """With `keep_origins`, inlined nodes remember where the user's code made them."""
        self.keep_origins = keep_origins
        self.nodes: list[Node] = []
        self.n_inputs = 0
        self.origins: dict[int, tuple[str, int]] = {}
        self._index: dict[Node, int] = {}

    def add(self, node: Node) -> int:
        """The index of `node`, which is appended if it is new."""
        key = node
        if node[0] == "const" and (node[1] == 0 or math.isnan(node[1])):
            key = ("const", repr(node[1]))  # 0.0 equals -0.0, and NaN not even itself
        index = self._index.get(key)
        if index is None:
            index = self._index[key] = len(self.nodes)
            if index >= MAX_NODES:
                raise TraceError(
                    f"the model takes more than {MAX_NODES:,} operations per step; "
                    "use a smaller model, or Model.from_callbacks"
                )
            self.nodes.append(node)
        return index

    def new_input(self) -> int:
        self.n_inputs += 1
        return self.add(("input", self.n_inputs - 1))

    def constant(self, value: float) -> int:
        return self.add(("const", float(value)))

    def inline(self, function: Function, arguments: Sequence[int]) -> list[int]:
        """Copy `function` in, applied to the nodes `arguments`; return its output nodes."""
        copies: list[int] = []
        for node in function.nodes:
            if node[0] == "input":
                copies.append(arguments[node[1]])
            elif node[0] == "const":
                copies.append(self.add(node))
            else:
                copies.append(self.add((node[0], *[copies[i] for i in node[1:]])))
        if self.keep_origins:
            for index, place in function.origins.items():
                self.origins.setdefault(copies[index], place)
        return [copies[i] for i in function.outputs]

    def finish(self, outputs: Sequence[int]) -> Function:
        """The function that computes `outputs`, without the nodes they do not need."""
        needed = set(outputs)
        for index in range(len(self.nodes) - 1, -1, -1):
            if index in needed and self.nodes[index][0] in ARITY:
                needed.update(self.nodes[index][1:])
        renumbered = {old: new for new, old in enumerate(sorted(needed))}
        nodes = tuple(
            (node[0], *[renumbered[i] for i in node[1:]]) if node[0] in ARITY else node
            for node in map(self.nodes.__getitem__, renumbered)
        )
        origins = {renumbered[i]: place for i, place in self.origins.items() if i in renumbered}
        return Function(self.n_inputs, nodes, tuple(renumbered[i] for i in outputs), origins)
