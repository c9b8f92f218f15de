"""How a compiled row learns its time and its inputs: from the samples, or from a timeline."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from greyfit._engine.timeline import hold_terms
from greyfit._model.delay import DelayGroups
from greyfit._model.integrators import HOLDS, Scheme, interpolated
from greyfit._trace import SymbolArray
from greyfit._trace.broadcast import where

# The data streams, in the order in which a block lists them.
Y, U, T, W = range(4)

# New inputs for a stream's columns, so many rows from the block's first.
Read = Callable[[int, int], SymbolArray]


def halo(scheme: Scheme | None, uneven: bool) -> tuple[int, int]:
    """How many rows of inputs and times before and after its own a row reads."""
    before, after = (0, 0) if scheme is None else HOLDS[scheme.hold]
    return before, max(after, int(uneven))


class SampleClock:
    """Each row reads its neighbours in the record itself."""

    is_row = advances = True

    def __init__(self, read: Read, scheme: Scheme | None, uneven: bool, row: Any, dt: Any) -> None:
        before, after = halo(scheme, uneven)
        shifts = range(-before, after + 1)
        self._u = {shift: read(U, before + shift) for shift in shifts}
        self._times = {shift: read(T, before + shift) for shift in shifts}
        self._uneven = uneven
        self.u = self.samples = self._u[0]
        self.t = self._times[0][0] if len(self._times[0]) else row * dt
        self.interval = self._times[1][0] - self.t if uneven else dt

    def held(self, scheme: Scheme, fraction: Any) -> Any:
        """The inputs at a fraction of the interval."""
        before, after = HOLDS[scheme.hold]
        shifts = sorted(range(-before, after + 1), key=lambda shift: (abs(shift - 0.5), shift))
        positions: list[Any] = [float(shift) for shift in shifts]
        if self._uneven:
            positions[2:] = [(self._times[i][0] - self.t) / self.interval for i in shifts[2:]]
        u = interpolated(positions, [self._u[shift] for shift in shifts], fraction)
        if after and scheme.tolerance is None:
            # Nothing locates a jump between fixed steps, so the last stage sees the very sample.
            u = where(fraction == 1.0, self._u[1], u)
        return u

    def is_arrival_of(self, group: int) -> Any:
        return group == 0


def event_width(n_inputs: int, scheme: Scheme | None) -> int:
    """See `Timeline::width` in the core."""
    terms = hold_terms(scheme)
    return 4 + n_inputs * (1 + terms + (terms > 1))


class EventClock:
    """Each event has the polynomials of the inputs. Its time includes the delay of its kind."""

    def __init__(self, read: Read, scheme: Scheme | None, groups: DelayGroups, p: Any) -> None:
        columns: Any = read(U, 0)
        (time, gap, self._kind, next_kind), terms = columns[:4], hold_terms(scheme)
        pairs = zip(groups.entries, groups.lengths, strict=True)
        delays = [length if entry is None else p[entry] for entry, length in pairs]

        def delay_of(kind: Any) -> Any:
            found: Any = 0.0
            for group in range(1, len(delays) if scheme is not None else 0):
                found = where(kind == group, delays[group], found)
            return found

        own = delay_of(self._kind)
        self.t, self.interval = time + own, gap + (delay_of(next_kind) - own)
        self.is_row, self.advances = self._kind == 0, gap > 0
        self.samples, *rest = columns[4:].reshape(1 + terms + (terms > 1), -1)
        self._coefficients, self._since = rest[:terms], 0.0
        if terms > 1:
            self._since = rest[-1].copy()
            for group, delay in enumerate(delays):
                self._since[np.equal(groups.of_inputs, group)] += own - delay
        self.u = self._at(self._since) if terms > 1 else self.samples

    def _at(self, time: Any) -> Any:
        value = self._coefficients[-1]
        for coefficient in self._coefficients[-2::-1]:
            value = coefficient + time * value
        return value

    def held(self, scheme: Scheme, fraction: Any) -> Any:
        """The inputs at a fraction of the interval."""
        return self._at(self._since + fraction * self.interval)

    def is_arrival_of(self, group: int) -> Any:
        return self._kind == group
