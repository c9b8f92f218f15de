"""np.interp as a tree of selects."""

from __future__ import annotations

from itertools import pairwise
from typing import Any

from greyfit._trace.array import elementwise, holds_symbols, objects
from greyfit._trace.paths import refuse
from greyfit._trace.symbol import known, select
from greyfit._trace.ufuncs import unsupported


def interp(
    x: Any, xp: Any, fp: Any, left: Any = None, right: Any = None, period: Any = None
) -> Any:
    if period is not None:
        raise unsupported("np.interp with a period (use x % period instead)")
    xp, fp = objects(xp), objects(fp)
    if xp.ndim != 1 or xp.shape != fp.shape or not xp.size:
        raise ValueError(f"interp: xp and fp must be 1-D and alike, not {xp.shape} and {fp.shape}")
    knots, values = [known(v) for v in xp], [known(v) for v in fp]
    if not holds_symbols(knots) and any(b < a for a, b in pairwise(knots)):
        raise refuse("np.interp needs xp in increasing order. Sort the table by xp")
    # Slopes depend on the table alone, so they stay out of the loop over time.
    segments = []
    for (x0, y0), (x1, y1) in pairwise(zip(knots, values, strict=True)):
        width = select(x1 == x0, 1.0, x1 - x0)  # a repeated knot is a jump
        segments.append((x0, y0, (y1 - y0) / width))
    below = values[0] if left is None else objects(left).item()
    above = values[-1] if right is None else objects(right).item()

    def at(point: Any) -> Any:
        result = values[-1]
        if segments:
            start, value, slope = _find(point, segments)
            result = select(point >= knots[-1], result, value + slope * (point - start))
        return select(point < knots[0], below, select(point > knots[-1], above, result))

    return elementwise(at, x)


def _find(point: Any, segments: list[tuple[Any, Any, Any]]) -> tuple[Any, ...]:
    """The segment that holds `point`. Bisection keeps the chain of dependent selects short."""
    if len(segments) == 1:
        return segments[0]
    middle = len(segments) // 2
    in_upper = point >= segments[middle][0]
    lower, upper = _find(point, segments[:middle]), _find(point, segments[middle:])
    return tuple(select(in_upper, a, b) for a, b in zip(upper, lower, strict=True))
