"""Check records against a model."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import contextmanager

from greyfit._base.errors import InputError
from greyfit._engine.choice import engine_type
from greyfit._model.record import Record
from greyfit._model.spec import ModelSpec


def _check_order(data: Record, other: Record | ModelSpec, owner: str) -> None:
    """Channels go by position. Other names are fine, but a known name in another place is not."""
    for role, names, known in (
        ("inputs", data.input_names, other.input_names),
        ("outputs", data.output_names, other.output_names),
    ):
        if names != known and any(
            name in known and known[place : place + 1] != (name,)
            for place, name in enumerate(names)
        ):
            raise InputError(
                f"a record has the {role} {list(names)}, but {owner} {list(known)}; "
                "give them in the same order"
            )


def check_inputs(model: ModelSpec, records: Sequence[Record]) -> None:
    first, n_inputs = records[0], records[0].n_inputs
    for data in {(each.input_names, each.output_names): each for each in records}.values():
        _check_order(data, first, "record 0 has")
        _check_order(data, model, "the model was fitted to")
    for index, data in enumerate(records):
        if data.n_inputs != n_inputs:
            raise InputError(
                f"record {index} has {data.n_inputs} inputs, but record 0 has {n_inputs}"
            )
        if model.scheme is not None and not data.has_time:
            raise InputError("a model in continuous time needs times: give Data its dt or t")
    if n_inputs > max(map(len, records)) and model.ignores_last_input(n_inputs):
        raise InputError(
            f"u has shape {first.u.shape}, with more inputs than rows and more than the "
            "model uses. It looks transposed: time runs down the rows, so pass u.T"
        )


def check_outputs(records: Sequence[Record], n_outputs: int) -> None:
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


@contextmanager
def hint_on_starts(model: ModelSpec, records: Sequence[Record]) -> Iterator[None]:
    """An array that was meant as one start for each record gives errors of shape."""
    try:
        yield
    except InputError as error:
        for name, param in model.params.items():
            if param.per_record and param.value.shape[:1] == (len(records),):
                error.args = (
                    f"{error}\nEach record has all {len(records)} values of {name}. For one each, "
                    "start it from one number, or from "
                    f"Data(..., params={{{name!r}: Param(start)}}).",
                )
        raise


def check_measured(records: Sequence[Record], where: str = "") -> None:
    for data in records:
        if data.n_measured:
            return
    raise InputError(f"nothing was measured{where}: y is empty or all NaN")


def check_for_simulation(model: ModelSpec, record: Record) -> None:
    """Such a record needs no outputs."""
    check_inputs(model, [record])
    if record.n_outputs:
        check_outputs([record], engine_type(model).count_outputs(model, record))
