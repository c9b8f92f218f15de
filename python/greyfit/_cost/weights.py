"""Read the weights of the errors."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from greyfit._base.arrays import Array, as_floats, first_where
from greyfit._base.errors import InputError
from greyfit._model.record import Record


def read_sqrt_weights(weights: Any, records: Sequence[Record]) -> list[Array] | None:
    """For each record, the square roots of its weights: one per output, or one per value."""
    if weights is None:
        return None
    if isinstance(weights, str):
        raise InputError(f"weights must be numbers, got {weights!r}; only fit takes 'auto'")
    n_outputs = records[0].n_outputs
    per_record = (
        isinstance(weights, list | tuple)
        and len(weights) == len(records)
        and all(np.shape(w)[:1] == (len(d),) for w, d in zip(weights, records, strict=True))
    )
    found = []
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
        if array.ndim == 2 and data.has_gaps:
            # A weight such as 1 / y² is NaN where y is.
            array = np.where(np.isnan(data.y) & ~(np.isfinite(array) & (array >= 0)), 0.0, array)
        at = first_where(array, lambda w: ~(np.isfinite(w) & (w >= 0)))
        if at is not None:
            raise InputError(
                f"weights must be finite and not negative, got {array[at]} at {list(at)}"
            )
        found.append(np.ascontiguousarray(np.sqrt(array)))
    return found
