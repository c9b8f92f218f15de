"""Space-filling designs for `sweep`, which cover many dimensions with fewer points than a grid.

`ranges` maps each swept name to (low, high). Names listed in `log` are spread evenly in their
logarithm. The same `seed` gives the same points, and they are made a chunk at a time.
"""

from __future__ import annotations

import abc as _abc
import typing as _t
import warnings as _warnings

import numpy as _np

from greyfit import _arrays, _errors

__all__ = ["LatinHypercube", "Sobol"]


class _Design(_abc.ABC):
    def __init__(
        self,
        ranges: _t.Mapping[str, tuple[float, float]],
        count: int,
        *,
        seed: int = 0,
        log: _t.Collection[str] = (),
    ) -> None:
        if not isinstance(ranges, _t.Mapping) or not ranges:
            raise _errors.InputError(f"ranges must be a dict of name → (low, high), got {ranges!r}")
        self._names, log = list(ranges), [log] if isinstance(log, str) else list(log)
        self._count = _arrays.as_count(count, "count", 1, 2**30)
        self._seed = _arrays.as_count(seed, "seed", 0)
        for name in set(log) - set(ranges):
            raise _errors.InputError(f"in log, {_arrays.unknown_name(name, 'range', self._names)}")
        self._log = _np.array([name in log for name in ranges])
        ends = [_arrays.as_floats(pair, f"the range of {name!r}") for name, pair in ranges.items()]
        for name, pair in zip(ranges, ends, strict=True):
            if (
                pair.shape != (2,)
                or not (0 if name in log else -_np.inf) < pair[0] <= pair[1] < _np.inf
            ):
                raise _errors.InputError(
                    f"the range of {name!r} must be finite (low, high), and positive if it is in "
                    f"log; got {pair.tolist()}"
                )
        self._ends = _np.array(ends).T
        self._ends[:, self._log] = _np.log(self._ends[:, self._log])

    @_abc.abstractmethod
    def _unit(self, start: int, stop: int) -> _arrays.Array:
        """Those points in the unit cube."""

    def _rows(self, start: int, stop: int) -> _arrays.Array:
        values: _arrays.Array = self._ends[0] + self._unit(start, stop) * (
            self._ends[1] - self._ends[0]
        )
        values[:, self._log] = _np.exp(values[:, self._log])
        return values


class Sobol(_Design):
    """The first `count` points of a scrambled Sobol sequence. A power of two is most even."""

    # The generator, if the next chunk may follow the last. It is taken while in use.
    _idle: _t.Any = None

    def _unit(self, start: int, stop: int) -> _arrays.Array:
        from scipy.stats import qmc

        engine = vars(self).pop("_idle", None)
        if engine is None or engine.num_generated > start:
            engine = qmc.Sobol(len(self._names), seed=self._seed)
        if start > engine.num_generated:
            engine.fast_forward(start - engine.num_generated)
        with _warnings.catch_warnings():
            _warnings.filterwarnings("ignore", "The balance properties")
            points: _arrays.Array = engine.random(stop - start)
        self._idle = engine
        return points


def _mixed(bits: _t.Any) -> _t.Any:
    """The finaliser of SplitMix64: a hash of 64-bit integers."""
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
        bits = (bits ^ (bits >> _np.uint64(shift))) * _np.uint64(factor)
    return bits ^ (bits >> _np.uint64(31))


class LatinHypercube(_Design):
    """`count` points, of which each of `count` equal slices of every range holds one."""

    def _shuffled(self, index: _t.Any, keys: _t.Any) -> _t.Any:
        """A permutation of range(count) that needs no table: a Feistel network on the next power of
        four, repeated on whatever falls outside."""
        half = _np.uint64((self._count.bit_length() + 1) // 2)
        mask, pending = (_np.uint64(1) << half) - _np.uint64(1), _np.arange(len(index))
        index = index.copy()
        while len(pending):
            left, right = index[pending] >> half, index[pending] & mask
            for key in keys:
                left, right = right, left ^ (_mixed(right + key) & mask)
            index[pending] = left << half | right
            pending = pending[index[pending] >= self._count]
        return index

    def _unit(self, start: int, stop: int) -> _arrays.Array:
        index = _np.arange(start, stop, dtype=_np.uint64)
        keys = _np.random.SeedSequence(self._seed).generate_state(5 * len(self._names), _np.uint64)
        columns = [
            self._shuffled(index, own[1:]) + (_mixed(index + own[0]) >> _np.uint64(11)) / 2.0**53
            for own in keys.reshape(-1, 5)
        ]
        return _np.asarray(_np.column_stack(columns) / self._count)
