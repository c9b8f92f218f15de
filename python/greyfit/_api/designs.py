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
    """The first points of a scrambled Sobol sequence, for `sweep`.

    Parameters
    ----------
    ranges : dict
        From names to (low, high).
    count : int
        How many points. A power of two is most even.
    seed : int
        That of the scrambling.
    log : list of str
        The names that are spread evenly in their logarithm.

    Examples
    --------
    >>> import greyfit as gf
    >>> model = gf.Model.from_ode(lambda x, u, p: -p.k * x, params={"k": 1.0}, x0=[5.0])
    >>> problem = gf.Problem(model, gf.Data(y=[8.1, 3.9, 2.1, 0.9, 0.5], dt=1))
    >>> design = gf.designs.Sobol({"k": (0.01, 10), "x0[0]": (0, 20)}, 4096, log=["k"])
    >>> print(round(gf.sweep(problem, design).best["k"], 1))
    0.7
    """

    _unit_points = SobolPoints


class LatinHypercube(Design):
    """Points for `sweep`, of which each of `count` equal slices of every range holds one.

    Parameters
    ----------
    ranges : dict
        From names to (low, high).
    count : int
        How many points.
    seed : int
        That of their order and of their places within the slices.
    log : list of str
        The names that are spread evenly in their logarithm.

    Examples
    --------
    >>> import greyfit as gf
    >>> model = gf.Model.from_ode(lambda x, u, p: -p.k * x, params={"k": 1.0}, x0=[5.0])
    >>> problem = gf.Problem(model, gf.Data(y=[8.1, 3.9, 2.1, 0.9, 0.5], dt=1))
    >>> gf.sweep(problem, gf.designs.LatinHypercube({"k": (0, 2)}, 100)).cost.shape
    (100,)
    """

    _unit_points = LatinHypercubePoints


def design_of(design: Design) -> DesignSpec:
    return design._spec
