"""Lay records out for a compiled stage, without copying them."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

import greyfit._core as core
from greyfit._base.arrays import Array
from greyfit._base.settings import backend
from greyfit._engine.row_cost import RowCost
from greyfit._engine.stage import Signature, Stage, compiled
from greyfit._model.integrators import lagrange_weights
from greyfit._model.record import Record
from greyfit._model.spec import ModelSpec
from greyfit._model.unknowns import Unknowns

_NOTHING = np.empty(0)


def _window(data: Record, start: int, stop: int, timed: bool) -> tuple[Array, Array]:
    """Inputs and times of some rows. Rows beyond the ends continue the cubic through the nearest
    four, so the first and last intervals get a one-sided hold of the same order."""
    rows = len(data)
    if start >= 0 and stop <= rows:
        return data.u[start:stop], data.rows(start, stop).t if timed else _NOTHING
    u, t = [], []
    for row in range(start, stop):
        first = min(max(row - 1, 0), max(rows - 4, 0))
        near = data.rows(first, first + 4)
        times, beyond = near.t, row - min(max(row, 0), rows - 1)
        if beyond == 0:
            u.append(data.u[row])
            t.append(times[row - first])
            continue
        end = 0 if beyond < 0 else -1
        t.append(times[end] + beyond * (np.diff(times)[end] if rows > 1 else 1.0))
        even = data.dt is not None
        weights = (
            lagrange_weights(range(len(near)), row - first)
            if even
            else lagrange_weights(times.tolist(), t[-1])
        )
        u.append(np.array(weights) @ near.u)
    return np.array(u), np.array(t)


@dataclass(frozen=True)
class _CoreRecord:
    """See `Record` in the core."""

    blocks: list[tuple[int, list[Array]]]
    constants: list[float]
    x0: list[float]
    # -1 for a state that is fixed.
    x0_places: list[int]


def _blocks(
    stage: Stage, data: Record, sqrt_weights: Array | None
) -> list[tuple[int, list[Array]]]:
    rows, (before, after) = len(data), stage.halo()
    cuts = sorted({min(max(cut, 0), rows) for cut in (0, before, rows - after, rows - 1, rows)})
    return [
        (
            stop - start,
            [
                data.y[start:stop],
                *_window(data, start - before, stop + after, stage.timed),
                _NOTHING if sqrt_weights is None else sqrt_weights[start:stop],
            ],
        )
        for start, stop in itertools.pairwise(cuts)
    ]


def plan_stage(
    model: ModelSpec,
    records: Sequence[Record],
    unknowns: Unknowns,
    cost: RowCost | None = None,
    weights: str = "none",
) -> Stage:
    """The stage that serves all these records."""
    uneven = model.scheme is not None and any(data.dt is None for data in records)
    stage = Stage(
        model.equations(records[0].n_inputs),
        model.scheme,
        unknowns.fixed_values(),
        unknowns.free_states,
        timed=uneven,
        uneven=uneven,
        cost=cost,
        weights=weights,
    )
    listed = any(data.times is not None for data in records)
    return replace(stage, timed=True) if listed and stage.uses_time() else stage


def attach(
    stage: Stage,
    records: Sequence[Record],
    unknowns: Unknowns,
    sqrt_weights: list[Array] | None = None,
) -> tuple[core.Problem, Signature]:
    """The compiled stage, attached to the records."""
    engine, signature = compiled(stage, backend())
    laid_out = []
    for index, data in enumerate(records):
        constants, per_row = [data.dt or 1.0], None
        if sqrt_weights is not None and stage.weights == "outputs":
            constants += sqrt_weights[index].tolist()
        elif sqrt_weights is not None:
            per_row = np.ascontiguousarray(np.broadcast_to(sqrt_weights[index], data.y.shape))
        constants += stage.tolerances()
        places, x0 = unknowns.x0_places[index].tolist(), unknowns.x0[index].value.tolist()
        laid_out.append(_CoreRecord(_blocks(stage, data, per_row), constants, x0, places))
    return core.Problem(engine, laid_out, unknowns.size), signature
