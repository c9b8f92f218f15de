"""Give a model the noise levels of a filter's likelihood, with a first guess from the data."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from greyfit._base.arrays import Array
from greyfit._base.errors import InputError
from greyfit._cost.scales import NOISELESS
from greyfit._model.functions import TracedFunctions
from greyfit._model.noise import read_process_noise
from greyfit._model.param import Param
from greyfit._model.record import Record
from greyfit._model.spec import ModelSpec


def rounded(value: float) -> float:
    """A guess enters a sweep's fingerprint, so it must not depend on a machine's last digits."""
    return float(f"{value:.2g}")


def mean_weights(sqrt_weights: list[Array] | None, records: Sequence[Record]) -> Array:
    """Of each output, over the values that count."""
    if sqrt_weights is None:
        return np.ones(records[0].n_outputs)
    pairs = zip(sqrt_weights, records, strict=True)
    weights = np.concatenate([np.where(np.isnan(data.y), 0.0, w**2) for w, data in pairs])
    counts = np.count_nonzero(weights, axis=0)
    return np.where(counts > 0, weights.sum(axis=0) / np.maximum(counts, 1), 1.0)


def _jitter(records: Sequence[Record], output: int) -> float:
    """The white noise that would make the output as rough as it is: the most that it can have."""
    columns = [column[np.isfinite(column)] for column in (data.y[:, output] for data in records)]
    values, bends = np.concatenate(columns), np.concatenate([np.diff(c, 2) for c in columns])
    if not values.any():
        return 1.0
    jitter = np.sqrt(np.mean(bends**2) / 6) if len(bends) else values.std()
    return float(max(jitter, NOISELESS * np.abs(values).max()))


def output_jitters(records: Sequence[Record], sqrt_weights: list[Array] | None) -> Array:
    """At a weight of one."""
    jitters = [_jitter(records, output) for output in range(records[0].n_outputs)]
    return np.asarray(jitters * np.sqrt(mean_weights(sqrt_weights, records)))


def with_noise_levels(
    model: ModelSpec, records: Sequence[Record], process_noise: object, weights: list[Array] | None
) -> ModelSpec:
    """An output's noise keeps a floor, so that every innovation has a variance. A state's level
    that has no start gets one of the outputs' size, which `_search/levels.py` then corrects."""
    if not isinstance(model.functions, TracedFunctions):
        raise InputError(
            "process_noise needs a traced model, since the filter is compiled from its graph. Use "
            "Model or Model.from_ode in place of Model.from_callbacks"
        )
    given = read_process_noise(process_noise, model.states)
    jitters = output_jitters(records, weights)
    longest = max(records, key=len)
    interval = longest.dt or float(np.ptp(longest.t)) / len(longest) or 1.0
    guess = Param(rounded(float(np.exp(np.log(jitters).mean())) / interval**0.5), min=0)
    levels = [level or guess for level in given.values()]
    levels += [Param(noise, min=NOISELESS * noise) for noise in map(rounded, jitters)]
    return model.with_noise(list(given), levels, [state for state in given if not given[state]])
