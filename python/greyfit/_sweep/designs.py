"""Space-filling designs, made a chunk at a time."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from greyfit._base.arrays import Array, Mask


@dataclass(frozen=True, eq=False)
class DesignSpec:
    # The name of the public class, which is part of a sweep's fingerprint.
    label: str
    names: list[str]
    count: int
    # 2 × names: the low and the high ends.
    ends: Array
    log: Mask
    # From (start, stop) to those points in the unit cube.
    unit_points: Callable[[int, int], Array]

    def rows(self, start: int, stop: int) -> Array:
        low, high = ends = self.ends.copy()
        ends[:, self.log] = np.log(ends[:, self.log])
        values: Array = low + self.unit_points(start, stop) * (high - low)
        values[:, self.log] = np.exp(values[:, self.log])
        return values


@dataclass(frozen=True, eq=False)
class SobolPoints:
    dimensions: int
    count: int
    seed: int
    # The generator, if the next chunk may follow the last. It is taken out while in use.
    idle: dict[str, Any] = field(default_factory=dict)

    def __call__(self, start: int, stop: int) -> Array:
        from scipy.stats import qmc

        generator = self.idle.pop("generator", None)
        if generator is None or generator.num_generated > start:
            generator = qmc.Sobol(self.dimensions, seed=self.seed)
        if start > generator.num_generated:
            generator.fast_forward(start - generator.num_generated)
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "The balance properties")
            points: Array = generator.random(stop - start)
        self.idle["generator"] = generator
        return points


def _mixed(bits: Any) -> Any:
    """The finaliser of SplitMix64: a hash of 64-bit integers."""
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
        bits = (bits ^ (bits >> np.uint64(shift))) * np.uint64(factor)
    return bits ^ (bits >> np.uint64(31))


@dataclass(frozen=True)
class LatinHypercubePoints:
    dimensions: int
    count: int
    seed: int

    def _shuffled(self, index: Any, keys: Any) -> Any:
        """A permutation of range(count) that needs no table: a Feistel network on the next power of
        four, repeated on whatever falls outside."""
        half = np.uint64((self.count.bit_length() + 1) // 2)
        mask, pending = (np.uint64(1) << half) - np.uint64(1), np.arange(len(index))
        index = index.copy()
        while len(pending):
            left, right = index[pending] >> half, index[pending] & mask
            for key in keys:
                left, right = right, left ^ (_mixed(right + key) & mask)
            index[pending] = left << half | right
            pending = pending[index[pending] >= self.count]
        return index

    def __call__(self, start: int, stop: int) -> Array:
        index = np.arange(start, stop, dtype=np.uint64)
        keys = np.random.SeedSequence(self.seed).generate_state(5 * self.dimensions, np.uint64)
        columns = [
            self._shuffled(index, own[1:]) + (_mixed(index + own[0]) >> np.uint64(11)) / 2.0**53
            for own in keys.reshape(-1, 5)
        ]
        return np.asarray(np.column_stack(columns) / self.count)
