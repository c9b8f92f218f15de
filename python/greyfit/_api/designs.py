"""The classes of `greyfit.designs`."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from typing import ClassVar

import numpy as np

from greyfit._base.arrays import as_count, as_floats, unknown_name
from greyfit._base.errors import InputError
from greyfit._sweep.designs import DesignSpec, LatinHypercubePoints, SobolPoints


class Design:
    """A `Sobol` or a `LatinHypercube`."""

    _unit_points: ClassVar[type[SobolPoints | LatinHypercubePoints]]

    def __init__(
        self,
        ranges: Mapping[str, tuple[float, float]],
        count: int,
        *,
        seed: int = 0,
        log: Collection[str] = (),
    ) -> None:
        if not isinstance(ranges, Mapping) or not ranges:
            raise InputError(f"ranges must be a dict of name → (low, high), got {ranges!r}")
        names, log = list(ranges), [log] if isinstance(log, str) else list(log)
        count, seed = as_count(count, "count", 1, 2**30), as_count(seed, "seed", 0)
        for name in set(log) - set(ranges):
            raise InputError(f"in log, {unknown_name(name, 'range', names)}")
        pairs = [as_floats(pair, f"the range of {name!r}") for name, pair in ranges.items()]
        for name, pair in zip(names, pairs, strict=True):
            floor = 0 if name in log else -np.inf
            if pair.shape != (2,) or not floor < pair[0] <= pair[1] < np.inf:
                raise InputError(
                    f"the range of {name!r} must be finite (low, high), and positive if it is in "
                    f"log; got {pair.tolist()}"
                )
        ends, is_log = np.array(pairs).T, np.array([name in log for name in names])
        unit_points = self._unit_points(len(names), count, seed)
        self._spec = DesignSpec(type(self).__name__, names, count, ends, is_log, unit_points)


class Sobol(Design):
    """The first `count` points of a scrambled Sobol sequence. A power of two is most even."""

    _unit_points = SobolPoints


class LatinHypercube(Design):
    """`count` points, of which each of `count` equal slices of every range holds one."""

    _unit_points = LatinHypercubePoints


def design_of(design: Design) -> DesignSpec:
    return design._spec
