"""From one sample to the next in continuous time, written out on the graph."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Protocol

from greyfit._base.arrays import as_choice, as_count

MAX_SUBSTEPS = 100_000

# How many samples before and after its own a row's input depends on.
HOLDS = {"zero": (0, 0), "linear": (0, 1), "cubic": (1, 2)}

Vector = list[Any]


class Field(Protocol):
    """The right-hand side at a state, and at a fraction of the way to the next sample."""

    def __call__(self, x: Vector, fraction: float) -> Vector: ...

    def linearised(self, x: Vector, fraction: float) -> tuple[list[Vector], Vector]:
        """Its Jacobian for the state, with 0.0 for a structural zero, and its rate in time."""


def _moved(x: Vector, h: Any, slope: Vector) -> Vector:
    return [value + h * rate for value, rate in zip(x, slope, strict=True)]


def _euler(f: Field, x: Vector, h: Any, start: float, end: float) -> Vector:
    return _moved(x, h, f(x, start))


def _rk4(f: Field, x: Vector, h: Any, start: float, end: float) -> Vector:
    middle = (start + end) / 2
    k1 = f(x, start)
    k2 = f(_moved(x, h / 2, k1), middle)
    k3 = f(_moved(x, h / 2, k2), middle)
    k4 = f(_moved(x, h, k3), end)
    # The last stage joins in a single multiply-add, since everything waits for it.
    early = [a + 2 * (b + c) for a, b, c in zip(k1, k2, k3, strict=True)]
    return _moved(_moved(x, h / 6, early), h / 6, k4)


def _rosenbrock(f: Field, x: Vector, h: Any, start: float, end: float) -> Vector:
    """RODAS3 (Sandu and others, 1997): third order, L-stable and stiffly accurate.

    Each stage solves (2/h - J) k = f + Σ c k / h + γ h ∂f/∂t. There is no iteration, so the step is
    a plain expression and its gradient is exact.
    """
    jacobian, drift = f.linearised(x, start)
    solve, rate, slope = _shifted_solver(jacobian, 2 / h), 1 / h, f(x, start)
    k1 = solve(_moved(slope, h / 2, drift))
    k2 = solve(_moved(_moved(slope, 1.5 * h, drift), 4 * rate, k1))
    third, difference = _moved(x, 2.0, k1), _moved(k1, -1.0, k2)
    k3 = solve(_moved(f(third, end), rate, difference))
    fourth = _moved(third, 1.0, k3)
    return _moved(fourth, 1.0, solve(_moved(f(fourth, end), rate, _moved(difference, -8 / 3, k3))))


def _shifted_solver(jacobian: list[Vector], shift: Any) -> Callable[[Vector], Vector]:
    """Solves (shift - J) k = b by an LU factorisation that keeps the zeros. As in chemical
    kinetics codes, it does not pivot: the shift keeps the pivots of a damped system from zero."""
    rows = [{j: -entry for j, entry in enumerate(row) if not _is_zero(entry)} for row in jacobian]
    inverses: Vector = []
    for i, row in enumerate(rows):
        row[i] = row.get(i, 0.0) + shift
        for j in range(i):
            if j in row:
                row[j] = row[j] * inverses[j]
                for column in (column for column in rows[j] if column > j):
                    row[column] = row.get(column, 0.0) - row[j] * rows[j][column]
        inverses.append(1 / row[i])

    def solve(rhs: Vector) -> Vector:
        k = list(rhs)
        for i, row in enumerate(rows):
            k[i] = k[i] - sum(entry * k[j] for j, entry in row.items() if j < i)
        for i in reversed(range(len(rows))):
            k[i] = (k[i] - sum(entry * k[j] for j, entry in rows[i].items() if j > i)) * inverses[i]
        return k

    return solve


def _is_zero(entry: Any) -> bool:
    return isinstance(entry, float) and entry == 0


@dataclass(frozen=True)
class Method:
    substep: Callable[[Field, Vector, Any, float, float], Vector]
    order: int
    # The size of a substep, in right-hand sides.
    stages: int
    # The error per sample that substeps="auto" accepts, relative to the change of the state.
    tolerance: float
    # The step times the fastest rate of decay beyond which the method is unstable.
    stability: float


METHODS = {
    "euler": Method(_euler, 1, 1, 1e-3, 2.0),
    "rk4": Method(_rk4, 4, 4, 1e-6, 2.78),
    "rosenbrock": Method(_rosenbrock, 3, 12, 1e-6, math.inf),
}


@dataclass(frozen=True)
class Scheme:
    method: str
    substeps: int
    hold: str

    @classmethod
    def checked(cls, method: object, substeps: object, hold: object) -> Scheme:
        return cls(
            as_choice(method, "method", METHODS),
            as_count(substeps, "substeps, unless 'auto',", 1, MAX_SUBSTEPS),
            as_choice(hold, "hold", HOLDS),
        )

    def advance(self, f: Field, x: Vector, interval: Any) -> Vector:
        n, method = self.substeps, METHODS[self.method]
        # A stiff system's fast transients follow the start, or a jump of the input. Its first
        # substep is graded to catch them: each doubling of the substeps adds a quartering.
        levels = n.bit_length() - 1 if math.isinf(method.stability) else 0
        marks = [0.0, *(0.25**level for level in range(levels, 0, -1)), *range(1, n + 1)]
        for start, end in itertools.pairwise(marks):
            x = method.substep(f, x, interval / (n / (end - start)), start / n, end / n)
        return x


def lagrange_weights(positions: Sequence[Any], at: Any) -> list[Any]:
    """The weight of each sample in the polynomial through all of them."""
    return [
        math.prod((at - other) / (own - other) for j, other in enumerate(positions) if j != i)
        for i, own in enumerate(positions)
    ]


@dataclass(frozen=True)
class Hold:
    """The input between the samples 0 and 1, which are at the positions 0 and 1."""

    samples: dict[int, Vector]
    positions: dict[int, Any]

    def _combined(self, weights: Vector) -> Vector:
        channels = zip(*self.samples.values(), strict=True)
        return [sum(w * u for w, u in zip(weights, channel, strict=True)) for channel in channels]

    def at(self, fraction: float) -> Vector:
        if fraction in self.samples:
            return self.samples[int(fraction)]
        return self._combined(lagrange_weights(list(self.positions.values()), fraction))

    def rate(self, fraction: float) -> Vector:
        """The derivative of `at`, by the product rule."""
        positions = list(self.positions.values())
        weights: Vector = [0.0] * len(positions)
        for j, left_out in enumerate(positions):
            others = [i for i in range(len(positions)) if i != j]
            for i, weight in zip(
                others, lagrange_weights([positions[i] for i in others], fraction), strict=True
            ):
                weights[i] = weights[i] + weight / (positions[i] - left_out)
        return self._combined(weights)
