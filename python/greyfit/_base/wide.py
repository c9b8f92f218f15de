"""Vectors too large for doubles, as the core returns them: a mantissa and a power of two each."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from greyfit._base.arrays import Array, dot

_LOG10_2 = math.log10(2)


@dataclass(frozen=True, eq=False)
class WideVector:
    """`values` × 2 ** `exponent`."""

    values: Array
    exponent: int = 0

    @classmethod
    def of(cls, parts: Sequence[tuple[float, int]]) -> WideVector:
        """Entries that are negligible beside the largest become zero."""
        top = max((e + math.frexp(m)[1] for m, e in parts if m != 0), default=0)
        return cls(np.array([math.ldexp(m, e - top) if m else 0.0 for m, e in parts]), top)

    def __add__(self, other: WideVector) -> WideVector:
        top = max((part.exponent for part in (self, other) if part.values.any()), default=0)
        a, b = (part.values * 2.0 ** min(part.exponent - top, 0) for part in (self, other))
        return WideVector(a + b, top)

    def log10_norm(self) -> float:
        return log10_norm(self.values) + self.exponent * _LOG10_2

    def direction(self) -> Array:
        """The unit vector, or zero."""
        values = self.values / (np.abs(self.values).max(initial=0.0) or 1.0)
        return np.asarray(values / (np.linalg.norm(values) or 1.0))

    def capped(self, log10_limit: float) -> Array:
        """The vector in doubles, shortened if its norm is beyond the limit."""
        if self.log10_norm() > log10_limit:
            return np.asarray(self.direction() * 10.0**log10_limit)
        return np.asarray(np.ldexp(self.values, min(max(self.exponent, -5000), 5000)))


def log10_norm(vector: Array) -> float:
    largest = float(np.abs(vector).max(initial=0.0))
    if largest == 0 or not math.isfinite(largest):
        return -math.inf if largest == 0 else largest
    scaled = vector / largest
    return math.log10(largest) + math.log10(dot(scaled, scaled)) / 2
