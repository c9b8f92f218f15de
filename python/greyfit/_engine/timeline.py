"""Records that the core lays out as events: see `timeline.rs` there."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from greyfit._base.arrays import Array
from greyfit._base.errors import InputError
from greyfit._model.delay import DelayGroups
from greyfit._model.integrators import HOLDS, Scheme
from greyfit._model.record import Record
from greyfit._model.spec import ModelSpec

MAX_LEAD_STEPS = 10_000_000


def timeline_groups(model: ModelSpec, records: Sequence[Record]) -> DelayGroups | None:
    """None if the rows are all the events that there are. A filter's lead-in adds some."""
    groups = model.delay_groups(records[0].n_inputs)
    is_irregular = any(data.t0 is not None or data.has_repeats for data in records)
    return groups if is_irregular or model.noise or any(groups.of_inputs) else None


def hold_terms(scheme: Scheme | None) -> int:
    """Of the polynomial between two samples. A map takes a fraction of a sample as a line."""
    return 2 if scheme is None else 1 + sum(HOLDS[scheme.hold])


def hold_polynomials(t: Array, u: Array, terms: int) -> Array:
    """Samples × terms × inputs, in powers of the time since each sample. Replicates count once, and
    no polynomial reaches across a step, where the inputs differ at one time."""
    coefficients = np.zeros((len(t), terms, u.shape[1]))
    coefficients[:, 0] = u
    if terms == 2:
        coefficients[:-1, 1] = (
            np.diff(u, axis=0) / np.where(t[1:] > t[:-1], np.diff(t), np.inf)[:, None]
        )
    for channel, values in enumerate(u.T if terms > 2 else ()):
        kept = np.flatnonzero(np.append((t[1:] != t[:-1]) | (values[1:] != values[:-1]), True))
        coefficients[kept, 1:, channel] = _higher_terms(t[kept], values[kept])
    return coefficients


def _higher_terms(t: Array, u: Array) -> Array:
    """Of the cubic through each interval's ends and the two nearest other samples of its
    stretch."""
    here, stretch = np.arange(len(t)), np.append(0, np.cumsum(t[1:] == t[:-1]))

    def has(shift: Any) -> Any:
        at = here + shift
        return (at >= 0) & (at < len(t)) & (stretch.take(at, mode="clip") == stretch)

    third = np.where(has(-1), -1, 2)
    shifts: list[Any] = [0, 1, third, np.where(has(-1), np.where(has(2), 2, -2), 3)]
    z = [t.take(here + shift, mode="clip") - t for shift in shifts]
    table, newton = [u.take(here + shift, mode="clip") for shift in shifts], []
    with np.errstate(all="ignore"):
        for order in (1, 2, 3):
            table = [(table[i + 1] - table[i]) / (z[i + order] - z[i]) for i in range(4 - order)]
            newton.append(np.where(has(1) & has(shifts[order]), table[0], 0.0))
    a, b, c = newton
    return np.column_stack([a - b * z[1] + c * z[1] * z[2], b - c * (z[1] + z[2]), c])


def lead_times(data: Record, is_continuous: bool) -> Array:
    """Those of the events before the first row. A map takes a step at each."""
    if data.t0 is None or is_continuous:
        return np.array([] if data.t0 is None else [data.t0])
    first, gaps = float(data.t[0]), np.diff(data.t)
    gaps = gaps[gaps > 0] if gaps.any() else np.array([data.dt or 1.0])
    steps = (first - data.t0) / gaps[0]
    if np.ptp(gaps) > 1e-6 * gaps[0] or abs(steps - round(steps)) > 1e-6 or steps > MAX_LEAD_STEPS:
        raise InputError(
            f"a model in discrete time needs even times, and t0={data.t0:g} a whole number of "
            f"samples before the first row, up to {MAX_LEAD_STEPS:,}. Otherwise give a row "
            "for each step, with NaN where nothing was measured"
        )
    return np.linspace(data.t0, first, round(steps), endpoint=False)


def first_interval(data: Record) -> float:
    return data.dt or float(data.t[np.argmax(data.t > data.t[0])] - data.t[0]) or 1.0


def lead_in_times(model: ModelSpec, data: Record) -> Array:
    """Those of the events in which a filter builds up the covariance of an estimated initial state.

    Without any, that state could meet the first values exactly, and the likelihood would grow
    without bound as their noise went to zero. A disturbance reaches every state that it ever will
    within one interval, or within as many steps of a map as there are states.
    """
    if model.initial_state(data).values.fixed.all():
        return np.empty(0)
    counts = np.arange(1 if model.scheme else len(model.states), 0, -1)
    return data.start_time - first_interval(data) * counts


def timeline_series(data: Record, scheme: Scheme | None) -> list[Array]:
    """The times, the polynomials and the lead."""
    t, u = data.t, data.u
    if data.past is not None:
        t, u = np.append(data.past.t, t), np.vstack([data.past.u, u])
    return [t, hold_polynomials(t, u, hold_terms(scheme)), lead_times(data, scheme is not None)]
