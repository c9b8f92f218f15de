"""Scalar expressions and their derivatives, for the C yardstick.

It shares no code with greyfit's tracer, so that a weakness there cannot slow the yardstick too.
Constants stay Python floats, which makes a structural zero a plain 0.0.
"""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import cache
from types import SimpleNamespace
from typing import TypeAlias

Value: TypeAlias = "Node | float"


@dataclass(frozen=True, eq=False)
class Node:
    # An operator, a function or, with no arguments, the C text of an input.
    op: str
    args: tuple[Value, ...]
    # Whether it changes from step to step. The rest is computed before the loop.
    varies: bool

    def __add__(self, other: Value) -> Value:
        return self if other == 0 else _apply("+", self, other)

    def __mul__(self, other: Value) -> Value:
        if other == 0:
            return 0.0
        return self if other == 1 else _apply("*", self, other)

    __radd__ = __add__
    __rmul__ = __mul__

    def __neg__(self) -> Value:
        return _apply("-", self)

    def __sub__(self, other: Value) -> Value:
        return self if other == 0 else _apply("-", self, other)

    def __rsub__(self, other: float) -> Value:
        return -self if other == 0 else _apply("-", other, self)

    def __truediv__(self, other: Value) -> Value:
        if isinstance(other, Node) and other.varies:
            return _apply("/", self, other)
        # The reciprocal of a parameter leaves the loop, and takes the division with it.
        return self * (1.0 / other)

    def __rtruediv__(self, other: float) -> Value:
        return 0.0 if other == 0 else _apply("/", other, self)


def symbol(text: str, *, varies: bool) -> Node:
    return Node(text, (), varies)


@cache
def _apply(op: str, *args: Value) -> Node:
    """Cached, so that equal expressions are one node."""
    return Node(op, args, any(isinstance(arg, Node) and arg.varies for arg in args))


# What the workloads take as `xp`.
FUNCTIONS = SimpleNamespace(
    sqrt=lambda a: _apply("sqrt", a),
    sin=lambda a: _apply("sin", a),
    tanh=lambda a: _apply("tanh", a),
)


def ordered(outputs: Iterable[Value]) -> list[Node]:
    """The operations behind `outputs`, each after its arguments."""
    found: dict[Node, None] = {}

    def visit(value: Value) -> None:
        if isinstance(value, Node) and value.args and value not in found:
            for arg in value.args:
                visit(arg)
            found[value] = None

    for output in outputs:
        visit(output)
    return list(found)


def tangents(outputs: list[Value], seeds: Mapping[Value, Value]) -> list[Value]:
    """The derivatives of `outputs` when the inputs move at the rates in `seeds`."""
    rates = dict(seeds)
    for node in ordered(outputs):
        pairs = zip(_partials(node), node.args, strict=True)
        rates[node] = sum((partial * rates.get(arg, 0.0) for partial, arg in pairs), 0.0)
    return [rates.get(output, 0.0) for output in outputs]


def _partials(node: Node) -> tuple[Value, ...]:
    match node.op, node.args:
        case "+", _:
            return 1.0, 1.0
        case "-", (_,):
            return (-1.0,)
        case "-", _:
            return 1.0, -1.0
        case "*", (a, b):
            return b, a
        case "/", (_, b):
            return 1.0 / b, -node * (1.0 / b)
        case "sqrt", _:
            return (0.5 / node,)
    raise NotImplementedError(f"the C yardstick has no derivative of {node.op}")
