"""Check records against a model, and lay them out for the engine without copying them."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from greyfit import _core, _settings
from greyfit._arrays import Array, as_floats, first_where
from greyfit._callbacks import CallbackRun
from greyfit._data import Data
from greyfit._equations import used_inputs
from greyfit._errors import InputError
from greyfit._integrate import lagrange_weights
from greyfit._model import Model
from greyfit._stage import Signature, Stage, compile_stage
from greyfit._unknowns import Unknowns

_NOTHING = np.empty(0)


def _check_order(data: Data, channels: tuple[tuple[str, ...], ...], owner: str) -> None:
    """Channels go by position. Other names are fine, but a known name in another place is not."""
    for role, names, known in zip(
        ("inputs", "outputs"), (data._inputs, data._outputs), channels, strict=True
    ):
        if names != known and any(
            name in known and known[place : place + 1] != (name,)
            for place, name in enumerate(names)
        ):
            raise InputError(
                f"a record has the {role} {list(names)}, but {owner} {list(known)}; "
                "give them in the same order"
            )


def check_inputs(model: Model, records: Sequence[Data]) -> int:
    """The number of inputs that all records have."""
    if not isinstance(model, Model):
        raise InputError(f"model must be a greyfit Model, got {type(model).__name__}")
    n_inputs: int = records[0].u.shape[1]
    for index, data in enumerate(records):
        if data.u.shape[1] != n_inputs:
            raise InputError(
                f"record {index} has {data.u.shape[1]} inputs, but record 0 has {n_inputs}"
            )
        _check_order(data, (records[0]._inputs, records[0]._outputs), "record 0 has")
        _check_order(data, model._channels, "the model was fitted to")
        if model._scheme is not None and not data._has_time:
            raise InputError("a model in continuous time needs times: give Data its dt or t")
    if n_inputs > max(len(data) for data in records) and not model._untraced:
        equations = model._equations(n_inputs)
        used = used_inputs(equations.step) | used_inputs(equations.output)
        if len(model.states) + n_inputs - 1 not in used:
            raise InputError(
                f"u has shape {records[0].u.shape}, with more inputs than rows and more than the "
                "model uses. It looks transposed: time runs down the rows, so pass u.T"
            )
    return n_inputs


def check_outputs(records: Sequence[Data], n_outputs: int) -> None:
    for index, data in enumerate(records):
        rows, columns = data.y.shape
        if columns == n_outputs:
            continue
        where = "the data" if len(records) == 1 else f"record {index}"
        if columns == 0:
            raise InputError(f"{where} has no measured outputs; give Data its y")
        fix = "Give the model an output= function that returns what was measured"
        if rows == n_outputs:
            fix = "It looks transposed: time runs down the rows, so pass y.T"
        raise InputError(
            f"the model has {n_outputs} outputs, but y of {where} has shape {data.y.shape}. {fix}"
        )


def root_weights(weights: Any, records: Sequence[Data]) -> list[Array] | None:
    """For each record, the roots of its weights: one per output, or one per value."""
    if weights is None:
        return None
    if isinstance(weights, str):
        raise InputError(f"weights must be numbers, got {weights!r}; only fit takes 'auto'")
    n_outputs = records[0].y.shape[1]
    per_record = (
        isinstance(weights, list | tuple)
        and len(weights) == len(records)
        and all(np.shape(w)[:1] == (len(d),) for w, d in zip(weights, records, strict=True))
    )
    roots = []
    for given, data in zip(
        weights if per_record else [weights] * len(records), records, strict=True
    ):
        array = as_floats(given, "weights")
        if array.shape == (len(data),) and len(data) != n_outputs:
            array = array[:, None]
        if array.shape not in ((), (n_outputs,), (len(data), 1), data.y.shape):
            raise InputError(
                f"weights has shape {array.shape}, but y has {data.y.shape}; give one weight, one "
                "per output, one per row or one per value (or a list of those, one per record)"
            )
        array = np.broadcast_to(array, data.y.shape if array.ndim == 2 else n_outputs)
        at = first_where(array, lambda w: ~(np.isfinite(w) & (w >= 0)))
        if at is not None:
            raise InputError(
                f"weights must be finite and not negative, got {array[at]} at {list(at)}"
            )
        roots.append(np.ascontiguousarray(np.sqrt(array)))
    return roots


def _window(data: Data, start: int, stop: int, timed: bool) -> tuple[Array, Array]:
    """Inputs and times of some rows. Rows beyond the ends continue the cubic through the nearest
    four, so the first and last intervals get a one-sided hold of the same order."""
    rows = len(data)
    if start >= 0 and stop <= rows:
        return data.u[start:stop], data._rows(start, stop).t if timed else _NOTHING
    u, t = [], []
    for row in range(start, stop):
        first = min(max(row - 1, 0), max(rows - 4, 0))
        near = data._rows(first, first + 4)
        times, beyond = near.t, row - min(max(row, 0), rows - 1)
        if beyond == 0:
            u.append(data.u[row])
            t.append(times[row - first])
            continue
        end = 0 if beyond < 0 else -1
        t.append(times[end] + beyond * (np.diff(times)[end] if rows > 1 else 1.0))
        even = data._dt is not None
        weights = (
            lagrange_weights(range(len(near)), row - first)
            if even
            else lagrange_weights(times.tolist(), t[-1])
        )
        u.append(np.array(weights) @ near.u)
    return np.array(u), np.array(t)


@dataclass(frozen=True)
class _Record:
    """See `Record` in the core."""

    blocks: list[tuple[int, list[Array]]]
    constants: list[float]
    x0: list[float]
    x0_places: list[int | None]


def _blocks(stage: Stage, data: Data, roots: Array | None) -> list[tuple[int, list[Array]]]:
    rows, (before, after) = len(data), stage.halo()
    cuts = sorted({min(max(cut, 0), rows) for cut in (0, before, rows - after, rows - 1, rows)})
    return [
        (
            stop - start,
            [
                data.y[start:stop],
                *_window(data, start - before, stop + after, stage.timed),
                _NOTHING if roots is None else roots[start:stop],
            ],
        )
        for start, stop in itertools.pairwise(cuts)
    ]


def plan_stage(model: Model, records: Sequence[Data], unknowns: Unknowns, **options: Any) -> Stage:
    """The stage that serves all these records."""
    uneven = model._scheme is not None and any(data._dt is None for data in records)
    fields = (
        model._equations(records[0].u.shape[1]),
        model._scheme,
        unknowns.fixed_values(),
        unknowns.free_states,
    )
    listed = any(data._times is not None for data in records)
    timed = uneven or (listed and Stage(*fields, False, False, **options).uses_time())
    return Stage(*fields, timed, uneven, **options)


def load(
    stage: Stage, records: Sequence[Data], unknowns: Unknowns, roots: list[Array] | None = None
) -> tuple[_core.Problem, Signature]:
    """The compiled stage, attached to the records."""
    engine, signature = compile_stage(stage, _settings.backend())
    laid_out = []
    for index, data in enumerate(records):
        constants, row_roots = [data._dt or 1.0], None
        if roots is not None and stage.weights == "outputs":
            constants += roots[index].tolist()
        elif roots is not None:
            row_roots = np.ascontiguousarray(np.broadcast_to(roots[index], data.y.shape))
        places = [place if place >= 0 else None for place in unknowns.x0_places[index].tolist()]
        x0 = unknowns.x0[index].value.tolist()
        laid_out.append(_Record(_blocks(stage, data, row_roots), constants, x0, places))
    return _core.Problem(engine, laid_out, unknowns.size), signature


def count_outputs(model: Model, data: Data, unknowns: Unknowns) -> int:
    if model._untraced:
        return CallbackRun(model, data, unknowns.flat.value, unknowns.x0[0]).count_outputs()
    return len(model._equations(data.u.shape[1]).output.outputs)


def run_batch(
    model: Model, records: Sequence[Data], v: Array | None = None
) -> list[tuple[Array, Array]]:
    """Each record's states and outputs for each row of `v`, or for the model's own values. The
    substeps stay as they are."""
    unknowns = Unknowns(model, records)
    v = unknowns.vector.value[None] if v is None else v
    widths = len(model.states), count_outputs(model, records[0], unknowns)
    states, outputs = (
        [np.empty((len(v), len(data), width)) for data in records] for width in widths
    )
    if model._untraced:
        for (index, data), (member, values) in itertools.product(enumerate(records), enumerate(v)):
            callbacks = CallbackRun(model, data, unknowns.all_params(values), unknowns.x0[index])
            callbacks.simulate(
                states[index][member], outputs[index][member], unknowns.initial_state(values, index)
            )
    else:
        engine, _ = load(plan_stage(model, records, unknowns), records, unknowns)
        engine.trajectories(v, len(v), states, outputs)
    return list(zip(states, outputs, strict=True))


def run(model: Model, data: Data) -> tuple[Array, Array]:
    ((states, outputs),) = run_batch(model, [data])
    return states[0], outputs[0]
