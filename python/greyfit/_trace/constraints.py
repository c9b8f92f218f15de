"""What the decisions on a path imply about later conditions.

Skipping impossible paths is needed for correctness, not only for speed: `if x > 0 ... elif x <= 0`
has a third path on paper, where the function returns nothing. Values are taken not to be NaN,
since a simulation that holds a NaN has diverged whichever branch it takes.
"""

from __future__ import annotations

from dataclasses import dataclass, field
from math import inf, nextafter

from greyfit._trace.graph import Graph

# How two values may be ordered, as a set of bits.
_LESS, _EQUAL, _GREATER = 1, 2, 4
_ANY = _LESS | _EQUAL | _GREATER
_TRUE_WHEN = {"lt": _LESS, "le": _LESS | _EQUAL, "eq": _EQUAL, "ne": _LESS | _GREATER}
_LOGIC_DEPTH = 6  # deeper nests of & and | are simply branched on


def _mirrored(order: int) -> int:
    return (order & _EQUAL) | (order & _LESS) << 2 | (order & _GREATER) >> 2


@dataclass
class PathConstraints:
    """The conditions that hold along one path."""

    graph: Graph
    truth: dict[int, bool] = field(default_factory=dict)
    orders: dict[tuple[int, int], int] = field(default_factory=dict)
    ranges: dict[int, tuple[float, float]] = field(default_factory=dict)  # both ends included
    # A node -> the node of its absolute value.
    magnitudes: dict[int, int] = field(default_factory=dict)

    def copy(self) -> PathConstraints:
        known = self.truth.copy(), self.orders.copy(), self.ranges.copy(), self.magnitudes.copy()
        return PathConstraints(self.graph, *known)

    def value(self, condition: int, depth: int = _LOGIC_DEPTH) -> bool | None:
        """The truth of `condition`, or None if it can still go either way."""
        if condition in self.truth:
            return self.truth[condition]
        op, *operands = self.graph.nodes[condition]
        if op == "const":
            return bool(operands[0])
        if op in _TRUE_WHEN:
            possible = self._order(*operands)
            if not possible & _TRUE_WHEN[op]:
                return False
            return None if possible & ~_TRUE_WHEN[op] else True
        if op in ("not", "and", "or") and depth:
            values = [self.value(operand, depth - 1) for operand in operands]
            if op == "not":
                return None if values[0] is None else not values[0]
            decisive: bool = op == "or"
            if decisive in values:
                return decisive
            return None if None in values else not decisive
        return None

    def assume(self, condition: int, truth: bool) -> None:
        pending = [(condition, truth)]
        while pending:
            condition, truth = pending.pop()
            if condition in self.truth:
                continue
            self.truth[condition] = truth
            op, *operands = self.graph.nodes[condition]
            if op in _TRUE_WHEN:
                a, b = operands
                order = self._order(a, b) & (_TRUE_WHEN[op] if truth else ~_TRUE_WHEN[op])
                self._restrict(a, b, order)
                self._restrict(b, a, _mirrored(order))
            elif op == "not":
                pending.append((operands[0], not truth))
            elif op in ("and", "or"):
                for one, other in (operands, operands[::-1]):
                    if truth == (op == "and") or self.value(other) == (not truth):
                        pending.append((one, truth))

    def _order(self, a: int, b: int) -> int:
        if a == b:
            return _ANY  # `x != x` is a test for NaN, and has to stay one
        (a_low, a_high), (b_low, b_high) = self._range(a), self._range(b)
        order = self.orders.get((a, b), _ANY)
        if a_low >= b_high:
            order &= ~_LESS
        if a_high <= b_low:
            order &= ~_GREATER
        if a_low > b_high or a_high < b_low:
            order &= ~_EQUAL
        return order

    def _restrict(self, a: int, b: int, order: int) -> None:
        self.orders[a, b] = order
        if self.graph.nodes[b][0] != "const":
            return
        bound = self.graph.nodes[b][1]
        low, high = self._range(a)
        if not order & _LESS:
            low = max(low, bound if order & _EQUAL else nextafter(bound, inf))
        if not order & _GREATER:
            high = min(high, bound if order & _EQUAL else nextafter(bound, -inf))
        self.ranges[a] = low, high
        if self.graph.nodes[a][0] == "abs":
            self.magnitudes[self.graph.nodes[a][1]] = a

    def _range(self, index: int) -> tuple[float, float]:
        node = self.graph.nodes[index]
        if node[0] == "const":
            return node[1], node[1]
        low, high = self.ranges.get(index, (-inf, inf))
        # Dead zones mix tests of x with tests of abs(x).
        if node[0] == "abs":
            inner_low, inner_high = self.ranges.get(node[1], (-inf, inf))
            return max(low, 0.0, inner_low, -inner_high), min(high, max(-inner_low, inner_high))
        if index in self.magnitudes:
            least, most = self.ranges[self.magnitudes[index]]
            low, high = max(low, -most), min(high, most)
            if low > -least:
                low = max(low, least)
            if high < least:
                high = min(high, -least)
        return low, high
