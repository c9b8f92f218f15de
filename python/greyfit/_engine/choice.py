"""The one place that chooses between the engines."""

from __future__ import annotations

from collections.abc import Sequence

from greyfit._base.arrays import Array
from greyfit._engine.callbacks import CallbackEngine
from greyfit._engine.compiled import CompiledEngine
from greyfit._engine.protocol import Engine
from greyfit._model.functions import TracedFunctions
from greyfit._model.record import Record
from greyfit._model.spec import ModelSpec
from greyfit._model.unknowns import Unknowns


def engine_type(model: ModelSpec) -> type[Engine]:
    return CompiledEngine if isinstance(model.functions, TracedFunctions) else CallbackEngine


def run_records(model: ModelSpec, records: Sequence[Record]) -> list[tuple[Array, Array]]:
    """Each record's states and outputs at the model's own values."""
    unknowns = Unknowns.of(model, records)
    runs = engine_type(model).simulate(model, records, unknowns, unknowns.vector.value[None])
    return [(states[0], outputs[0]) for states, outputs in runs]


def run_states(model: ModelSpec, record: Record) -> Array:
    return run_records(model, [record])[0][0]
