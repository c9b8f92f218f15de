"""Check a graph against the function that it was traced from, on plain numbers.

This is the last guard: whatever made the two differ, it shows here if the points come near it.
"""

from __future__ import annotations

import math
import sys
from collections.abc import Callable, Iterable
from contextlib import suppress
from typing import Any

import numpy as np

from greyfit._base.arrays import Array, Mask
from greyfit._base.errors import TraceError
from greyfit._trace.array import as_vector
from greyfit._trace.borrow import preserved
from greyfit._trace.divergence import first_difference
from greyfit._trace.evaluate import evaluate, rounding
from greyfit._trace.graph import Function, Graph
from greyfit._trace.source import definition_of, quote

# From the vector of inputs, and whether single numbers are Python's own and not NumPy's.
MakeArguments = Callable[[Any, bool], tuple[Any, ...]]

# Single precision and another algorithm for a spline or a linear system stay within this.
_RTOL = 1e-6
# So many times the estimate of the rounding error, which is of first order.
_ROUNDINGS = 1e3
# A point this close to a jump, for its size, may be on either side of it.
_NUDGE = 1e-12
_NUDGES = 4
_MOVED_POINTS = 3
_GOLDEN = (math.sqrt(5) - 1) / 2


def _on_numbers(function: Callable[..., Any], arguments: Iterable[Any], size: int) -> Array:
    """NaN where the function has no value."""
    with suppress(Exception), np.errstate(all="ignore"):
        values = as_vector(Graph(), function(*arguments)).codes
        return values if len(values) == size else np.full(size, np.inf)
    return np.full(size, np.nan)


def _differ(traced: Function, points: Array, found: Array, expected: Array) -> Mask:
    with np.errstate(all="ignore"):
        allowed, gap = np.abs(expected), found - expected
        allowed *= _RTOL
        allowed += 1e-300
        differ = np.isfinite(expected) & ~(np.abs(gap, out=gap) <= allowed)
        if not differ.any():
            return differ
        noise = np.nan_to_num(evaluate(rounding(traced), points), nan=0.0, posinf=0.0)
        allowed += _ROUNDINGS * sys.float_info.epsilon * noise
        rng = np.random.default_rng(0)
        for signs in rng.choice([-1.0, 1.0], (_NUDGES, points.shape[1])):
            for nudge in (_NUDGE * signs, -_NUDGE * signs):
                allowed = np.fmax(
                    allowed, 2 * np.abs(evaluate(traced, points * (1 + nudge)) - found)
                )
        return np.asarray(differ & ~(gap <= allowed))


def with_nearby(points: Array) -> Array:
    """Followed by a few of them that are moved a little, so that a term which is zero at the start
    shows too."""
    both = np.concatenate([points, points[:: math.ceil(len(points) / _MOVED_POINTS)]])
    for number, point in enumerate(both[len(points) :], 1):
        # Irregular enough, and NumPy's generators take longer to import than a small fit takes.
        turns = np.arange(1.0, len(point) + 1) ** 2 * (number * _GOLDEN)
        moves = 0.2 * (turns - np.floor(turns))
        point[:] = np.where(point == 0, moves, point * (0.9 + moves))
    return both


def check_agreement(
    function: Callable[..., Any], traced: Function, points: Array, make: MakeArguments, role: str
) -> None:
    """The function is called at each of the `points` in turn, so that it may remember them."""
    found, faults = evaluate(traced, points), []
    with preserved(function):
        # Users call their functions with either kind of number, and either may be the one meant.
        for is_native in (True, False):
            expected = np.empty_like(found)
            for row, vector in zip(expected, points, strict=True):
                row[:] = _on_numbers(function, make(vector, is_native), len(row))
            differ = _differ(traced, points, found, expected)
            faults += [
                (*place, expected[tuple(place)], is_native) for place in np.argwhere(differ)[:1]
            ]
            agrees = not differ.any() and not (is_native and np.isnan(expected).any())
            if agrees and (np.isfinite(expected).any() or not faults):
                return
    if not faults:
        return
    point, output, value, is_native = faults[0]
    place = first_difference(function, points[point], lambda vector: make(vector, is_native))
    raise TraceError(
        f"cannot trace the {role} function: on numbers its value {output} is {value:.8g}, but "
        f"traced it is {found[point, output]:.8g}. Something here treats traced values otherwise "
        "than numbers, or depends on more than the arguments. Use plain NumPy arrays, test no "
        "types or identities, and keep nothing between calls"
        f"{quote(place or definition_of(function))}"
        "\nCode that cannot be changed can still be fitted with Model.from_callbacks."
    )
