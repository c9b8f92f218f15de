"""Scale the black-box term of a `Problem` by what a filter makes of the hidden states."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from greyfit._base.arrays import CHUNK_ROWS
from greyfit._cost.black_box import bind_black_box
from greyfit._cost.define import define_problem
from greyfit._cost.variants import head_of
from greyfit._cost.visits import Visits
from greyfit._model.record import Record
from greyfit._model.spec import ModelSpec
from greyfit._search.levels import Levels


def scaled_by_filter(
    model: ModelSpec, records: Sequence[Record], weights: object, process_noise: object
) -> ModelSpec:
    """A free run tells nothing of a disturbed plant: it dies away if only noise drives the plant,
    and blows up if a controller has held it. The filter of the physics stays with the data."""
    if model.black_box is None or process_noise is None:
        return model
    physics = replace(model, black_box=None)
    definition = define_problem(physics, records, weights=weights, process_noise=process_noise)
    head = head_of(definition.compile(), CHUNK_ROWS)
    with np.errstate(all="ignore"):
        v = Levels(head).guessed(head.start)
    estimates = [head.engine.trajectory(v, record)[0] for record in range(len(records))]
    return bind_black_box(model, records, Visits.of(model, records, estimates))
