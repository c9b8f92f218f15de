"""Tables: a search for the cell that holds x, and look-ups of what belongs to that cell."""

from __future__ import annotations

from typing import Any

import numpy as np

from greyfit._base.arrays import Array
from greyfit._trace.array import as_array, as_whole, concrete, from_whole, holds_symbols
from greyfit._trace.broadcast import broadcast, graph_of, where
from greyfit._trace.paths import refuse
from greyfit._trace.symbol import Symbol, apply, node_of

# How a function of x goes on at the knots; see "search" in `graph.py`.
JUMPS, KINKS, SMOOTH = range(3)
# A change of slope by at most this share of the steepest slope is no kink, but a fine curve.
_SLIGHT = 0.02


def _with_table(op: str, table: Any, x: Any, *rest: float) -> Any:
    table, x = as_array(table), as_array(x)
    graph = graph_of(x, table)
    assert graph is not None
    whole = as_whole(graph, table)
    rule = lambda each: apply(op, whole, Symbol(graph, node_of(graph, each)), *rest)  # noqa: E731
    return broadcast(rule, x[()] if holds_symbols(x) else _as_symbols(graph, x))


def _as_symbols(graph: Any, x: Any) -> Any:
    return from_whole(as_whole(graph, x), x.shape)[()]


def look_up(table: Any, index: Any) -> Any:
    """Of a flat table. An index that is out of range gives its last element."""
    if not holds_symbols(index):
        return as_array(table)[np.asarray(concrete(index)).astype(int)[()]]
    return _with_table("take", table, index)


def find_cell(knots: Any, x: Any, smoothness: int) -> Any:
    """How many of the `knots` are at most x. Constant knots must rise strictly."""
    if not holds_symbols((knots, x)):
        return np.searchsorted(np.asarray(knots), np.asarray(x), side="right")
    return _with_table("search", knots, x, smoothness)


def smoothness_of(values: tuple[Array, Array], slopes: tuple[Array, Array]) -> int:
    """From the values and the slopes on both sides of each knot."""

    def changes(sides: tuple[Array, Array], share: float) -> bool:
        change, largest = np.abs(sides[0] - sides[1]), np.abs(np.concatenate(sides)).max(axis=0)
        return not (change <= share * largest).all()

    if not len(values[0]):
        return SMOOTH
    return JUMPS if changes(values, 1e-10) else KINKS if changes(slopes, _SLIGHT) else SMOOTH


def _distinct(knots: Any, name: str) -> tuple[Any, Any, Any]:
    """Without repeats; and for each of those the first and the last place that it has."""
    if holds_symbols(knots):
        return knots, np.arange(len(knots)), np.arange(len(knots))
    values = np.asarray(knots, dtype=float)
    if not (values[1:] >= values[:-1]).all():
        raise refuse(f"{name} needs its knots in increasing order. Sort the table by them")
    firsts = np.flatnonzero(np.append(True, values[1:] > values[:-1]))
    return values[firsts], firsts, np.append(firsts[1:], len(values)) - 1


def searchsorted(a: Any, v: Any, side: str = "left") -> Any:
    knots, _, lasts = _distinct(as_array(a), "a search")
    if side == "left":
        cell = len(knots) - find_cell(-knots[::-1], -as_array(v)[()], JUMPS)
    else:
        cell = find_cell(knots, v, JUMPS)
    return cell if len(knots) == len(a) else look_up(np.append(0, lasts + 1), cell)


def digitize(x: Any, bins: Any, right: bool = False) -> Any:
    return searchsorted(bins, x, "left" if right else "right")


def interp(
    x: Any, xp: Any, fp: Any, left: Any = None, right: Any = None, period: Any = None
) -> Any:
    x, xp, fp = as_array(x)[()], as_array(xp), as_array(fp)
    if xp.ndim != 1 or xp.shape != fp.shape or not xp.size:
        raise ValueError(f"interp: xp and fp must be 1-D and alike, not {xp.shape} and {fp.shape}")
    if period is not None:
        within = np.asarray(xp % abs(period), dtype=float)
        order = np.argsort(within)[[-1, *range(len(xp)), 0]]
        turns = np.concatenate([[-1], np.zeros(len(xp)), [1]])
        return interp(x % abs(period), within[order] + turns * abs(period), fp[order])
    knots, firsts, lasts = _distinct(xp, "np.interp")
    # The places of the ends of each cell. The outer cells are flat, and a repeated knot a jump.
    low, high = np.append(0, lasts), np.concatenate([[0], firsts[1:], lasts[-1:]])
    widths = xp[high] - xp[low]
    widths = where(widths == 0.0, 1.0, widths)
    smoothness = KINKS if len(knots) == len(xp) else JUMPS
    if not holds_symbols((xp, fp)):
        slopes = np.asarray((fp[high] - fp[low]) / widths)
        sides = np.asarray(fp[firsts]), np.asarray(fp[lasts])
        smoothness = smoothness_of(sides, (slopes[1:-2], slopes[2:-1]) if len(knots) > 2 else sides)
    cell = find_cell(knots, x, smoothness)
    # The ends are kinks of their own, and an infinite x gets no slope.
    offset = np.clip(x, xp[0], xp[-1]) - look_up(xp[low], cell)
    if holds_symbols(fp):
        start = look_up(fp[low], cell)
        result = start + (look_up(fp[high], cell) - start) * (offset * look_up(1.0 / widths, cell))
    else:
        result = look_up(fp[low], cell) + look_up((fp[high] - fp[low]) / widths, cell) * offset
    if right is not None:
        result = where(x > xp[-1], right, result)
    return result if left is None else where(x < xp[0], left, result)
