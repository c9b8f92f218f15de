"""Lay records out for a compiled stage, without copying them."""

from __future__ import annotations

import functools
import itertools
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

import greyfit._core as core
from greyfit._base.arrays import Array, Indices
from greyfit._base.settings import backend
from greyfit._engine.clocks import halo
from greyfit._engine.jump_times import jump_groups
from greyfit._engine.kalman import packed
from greyfit._engine.kernels import compiled
from greyfit._engine.row_cost import RowCost
from greyfit._engine.stage import Signature, Stage
from greyfit._engine.start import InitialStates, Starts
from greyfit._engine.timeline import hold_terms, lead_in_times, timeline_groups, timeline_series
from greyfit._model.integrators import lagrange_weights
from greyfit._model.record import Record
from greyfit._model.spec import ModelSpec
from greyfit._model.unknowns import Unknowns

_NOTHING = np.empty(0)

_Blocks = list[tuple[int, list[Array]]]


@functools.lru_cache(maxsize=256)
def _even_weights(count: int, position: int) -> Array:
    return np.array(lagrange_weights(range(count), position))


def _window(data: Record, start: int, stop: int, timed: bool) -> tuple[Array, Array]:
    """Inputs and times of some rows. Rows beyond the ends continue the cubic through the nearest
    four, so the first and last intervals get a one-sided hold of the same order."""
    rows = len(data)
    if start >= 0 and stop <= rows:
        return data.u[start:stop], data.times_of(start, stop) if timed else _NOTHING
    inside, t = np.arange(start, stop).clip(0, rows - 1), _NOTHING
    u = data.u[inside]
    if timed:
        t = data.times_of(inside[0], inside[-1] + 1)[inside - inside[0]]
    for row in (*range(start, 0), *range(rows, stop)):
        first, beyond = (0, row) if row < 0 else (max(rows - 4, 0), row - rows + 1)
        nearest = data.u[first : first + 4]
        if timed:
            times = data.times_of(first, first + 4)
            t[row - start] += beyond * (np.diff(times)[-(row > 0)] if rows > 1 else 1.0)
        if data.dt is not None or not timed:
            u[row - start] = _even_weights(len(nearest), row - first) @ nearest
        else:
            u[row - start] = np.array(lagrange_weights(times.tolist(), t[row - start])) @ nearest
    return u, t


@dataclass(frozen=True)
class _CoreDelays:
    """See `Delays` in the core."""

    groups: tuple[int, ...]
    jumps: list[bool]
    terms: int
    is_continuous: bool


@dataclass(frozen=True)
class _CoreRecords:
    """See `PlainRecords` in the bindings."""

    blocks: list[_Blocks]
    delays: _CoreDelays | None
    constants: Array
    values: Array
    places: Indices
    x0_slopes: list[int | None]


def _blocks(stage: Stage, model: ModelSpec, data: Record, sqrt_weights: Array) -> _Blocks:
    if stage.delays is not None:
        y = _NOTHING if stage.cost is None and not stage.is_filter else data.y
        times, polynomials, lead = timeline_series(data, stage.scheme)
        if stage.is_filter:
            lead = np.append(lead_in_times(model, data), lead)
        return [(len(data), [times, polynomials, lead, y, sqrt_weights])]
    (before, after), y, rows = halo(stage.scheme, stage.uneven), data.y, len(data.y)
    if not (before or after):
        return [(rows, [y, data.u, data.t if stage.timed else _NOTHING, sqrt_weights])]
    # Only the blocks at the ends reach beyond the record, and are copies.
    cuts, blocks = sorted({0, min(before, rows), max(rows - after, 0), rows}), []
    for start, stop in itertools.pairwise(cuts):
        u, t = _window(data, start - before, stop + after, stage.timed)
        blocks.append((stop - start, [y[start:stop], u, t, sqrt_weights[start:stop]]))
    return blocks


def plan_stage(
    model: ModelSpec,
    records: Sequence[Record],
    unknowns: Unknowns,
    cost: RowCost | None = None,
    weights: str = "none",
) -> Stage:
    """The stage that serves all these records."""
    stage = Stage(
        model.equations(records[0].n_inputs),
        model.scheme,
        unknowns.fixed_values(),
        unknowns.free_states,
        timed=False,
        uneven=False,
        cost=cost,
        weights=weights,
        own=tuple(unknowns.varied[unknowns.n_shared :].tolist()),
        known=tuple(unknowns.known.tolist()),
        has_own_params=bool(
            (unknowns.places != unknowns.places[0])[:, : len(unknowns.varied)].any()
        ),
        has_x0_slopes=bool(unknowns.derived.any()),
        delays=timeline_groups(model, records),
        disturbed=None if model.noise is None else model.noise.states,
    )
    if stage.delays is not None:
        return replace(stage, cost=cost and replace(cost, gaps=True))
    uneven = model.scheme is not None and any(data.dt is None for data in records)
    listed = any(data.times is not None for data in records)
    return replace(stage, timed=uneven or (listed and stage.uses_time()), uneven=uneven)


def with_starts(v: Array, starts: Starts) -> Array:
    """What the core takes for `v`, or for a batch, if initial states follow from the parameters."""
    flat = (
        part.reshape(*v.shape[:-1], -1)
        for part in (starts.states, starts.covariances, starts.slopes)
    )
    return np.concatenate([v, *flat], axis=-1)


def core_vector(starts: InitialStates, v: Array) -> Array:
    return with_starts(v, starts.at(v)) if starts.are_derived else v


def _values(
    stage: Stage, unknowns: Unknowns, records: slice, covariance: Array | None
) -> tuple[Array, Indices]:
    """For each record its parameters, its initial state and its delays, and their places."""
    x0, x0_places = unknowns.x0.value[records], unknowns.x0_places[records]
    if stage.has_x0_slopes:
        appended = unknowns.size + np.arange(unknowns.x0.value.size).reshape(-1, x0.shape[1])
        x0_places = np.where(unknowns.derived[records], appended[records], x0_places)
    parts = [unknowns.param_table(unknowns.varied, records), (x0, x0_places)]
    if stage.n_covariances:
        entries = np.zeros((len(x0), stage.n_covariances))
        entries += 0.0 if covariance is None else packed(covariance.tolist())
        (i, j), derived = np.tril_indices(x0.shape[1]), unknowns.derived[records]
        appended = np.arange(unknowns.n_records * len(i)).reshape(-1, len(i))[records]
        appended += unknowns.size + unknowns.x0.value.size
        parts.append((entries, np.where(derived[:, i] & derived[:, j], appended, -1)))
    if (groups := stage.delays) is not None:
        for entry, length in zip(groups.entries[1:], groups.lengths[1:], strict=True):
            constant = np.full(len(x0), length), np.full(len(x0), -1)
            parts.append(constant if entry is None else unknowns.param_table([entry], records))
    values, places = zip(*parts, strict=True)
    return np.column_stack(values), np.column_stack(places)


def attach(
    stage: Stage,
    records: Sequence[Record],
    unknowns: Unknowns,
    sqrt_weights: list[Array] | None = None,
    covariance: Array | None = None,
) -> tuple[core.Problem, Signature]:
    """The compiled stage, attached to the records, which are the first that `unknowns` has. A
    filter's lead-in starts from the `covariance`, or from zero."""
    (engine, signature), count = compiled(stage, backend()), len(records)
    by_output, by_row = np.empty((count, 0)), [_NOTHING] * count
    if sqrt_weights is not None and stage.weights == "outputs":
        by_output = np.array(sqrt_weights)
    elif sqrt_weights is not None:
        pairs = zip(sqrt_weights, records, strict=True)
        by_row = [np.ascontiguousarray(np.broadcast_to(w, data.y.shape)) for w, data in pairs]
    constants = [
        np.array([data.dt or 1.0 for data in records]),
        by_output,
        unknowns.param_table(unknowns.known, slice(count))[0],
        np.array([[data.start_time] if stage.is_filter else [] for data in records]),
        np.tile(stage.tolerances(), (count, 1)),
    ]
    size, x0_slopes = unknowns.size, list[int | None]([None] * count)
    if stage.has_x0_slopes:
        first = size + unknowns.n_records * signature.n_states
        each = signature.n_states * signature.n_params
        x0_slopes = [first + each * record for record in range(count)]
        size = first + each * unknowns.n_records
    delays = None
    if (groups := stage.delays) is not None:
        jumping = jump_groups(stage.equations, groups)
        jumps = [group in jumping for group in range(len(groups.entries))]
        is_continuous = stage.scheme is not None
        delays = _CoreDelays(groups.of_inputs, jumps, hold_terms(stage.scheme), is_continuous)
    laid_out = _CoreRecords(
        [_blocks(stage, unknowns.model, *pair) for pair in zip(records, by_row, strict=True)],
        delays,
        np.column_stack(constants),
        *_values(stage, unknowns, slice(count), covariance),
        x0_slopes,
    )
    return core.Problem(engine, laid_out, size), signature
