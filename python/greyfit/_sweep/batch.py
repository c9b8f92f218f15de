"""Simulate a model for many values of its parameters and initial states at once."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from greyfit._assess.simulation import Simulation
from greyfit._base.arrays import Array, as_floats
from greyfit._base.errors import InputError, warn
from greyfit._cost.checks import check_for_simulation
from greyfit._engine.breakdown import Run
from greyfit._engine.choice import engine_type
from greyfit._model.record import Record
from greyfit._model.spec import ModelSpec
from greyfit._model.unknowns import Unknowns
from greyfit._sweep.points import entries_of, marked


def _columns(unknowns: Unknowns, params: object) -> dict[str, Array]:
    """Each varied scalar's value in each member."""
    if not isinstance(params, Mapping) or not params:
        raise InputError(f"params must be a dict from names to lists of values, got {params!r}")
    names, tables = [], []
    for name, values in params.items():
        entries = entries_of(unknowns, name)
        table = np.atleast_1d(as_floats(values, f"params[{name!r}]"))
        if len(table) == 0 or table[0].size != len(entries) or not np.isfinite(table).all():
            raise InputError(
                f"params[{name!r}] must have {len(entries)} finite numbers for each member, got "
                f"shape {table.shape}"
            )
        names += entries
        tables += list(table.reshape(len(table), -1).T)
    marked(unknowns, names)
    if len({len(table) for table in tables} - {1}) > 1:
        raise InputError(
            "params must have equally many values for each name, got "
            f"{sorted({len(t) for t in tables})}"
        )
    return dict(zip(names, np.broadcast_arrays(*tables), strict=True))


def simulate_batch(model: ModelSpec, record: Record, params: object) -> Simulation:
    check_for_simulation(model, record)
    unknowns = Unknowns.of(model, [record])
    columns = _columns(unknowns, params)
    unknowns, records = unknowns.freed(marked(unknowns, list(columns))), [record]
    batch = np.tile(unknowns.vector.value, (len(next(iter(columns.values()))), 1))
    for name, column in columns.items():
        batch[:, unknowns.names.index(name)] = column
    ((states, outputs),) = engine_type(model).simulate(model, records, unknowns, batch)
    lost = np.flatnonzero(~np.isfinite(states[:, -1]).all(axis=1))
    if len(lost) and (
        found := Run(model, records, unknowns, batch[lost[0]]).breakdown(0, states[lost[0]])
    ):
        warn(
            f"{len(lost):,} of the {len(batch):,} members do not stay finite. The first is member "
            f"{lost[0]}. {found.message}"
        )
    return Simulation(model, record, states, outputs)
