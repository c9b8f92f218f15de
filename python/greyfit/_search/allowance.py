"""Fewer steps under error control, for runs from points that are probably useless.

A start that is far off may ring a thousand times between two rows. Following that takes longer than
a whole fit, and tells nothing.
"""

from __future__ import annotations

import contextlib
from collections.abc import Iterator
from typing import NamedTuple

import greyfit._core as core

# A descent may need so many times the steps of its start.
HEADROOM = 4


class Allowance(NamedTuple):
    """A run that needs more counts as diverged."""

    first: int
    per_row: int

    def times(self, factor: float) -> Allowance:
        return Allowance(int(factor * self.first), int(factor * self.per_row))


# Enough for most models whose modes the samples can show.
FRUGAL = Allowance(1000, 8)
GENEROUS = FRUGAL.times(HEADROOM)


@contextlib.contextmanager
def allowing(steps: Allowance | None) -> Iterator[None]:
    outer = core.allow_steps(steps)
    try:
        yield
    finally:
        core.allow_steps(outer)


def allowed() -> Allowance | None:
    """What holds in this thread."""
    core.allow_steps(steps := core.allow_steps(None))
    return None if steps is None else Allowance(*steps)
