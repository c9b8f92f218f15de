"""Which inputs each element of a function's outputs depends on."""

from __future__ import annotations

from typing import Any

import numpy as np

from greyfit._base.arrays import Mask
from greyfit._trace.graph import (
    STRUCTURAL,
    Function,
    arguments,
    constant_values,
    element_at,
    input_range,
)


def outputs_reading(function: Function, marked: Mask) -> Mask:
    """Which outputs read the `marked` inputs. A product with a constant zero reads nothing."""
    found: list[Any] = []
    for node, size in zip(function.nodes, function.sizes, strict=True):
        op, given = node[0], [found[index] for index in arguments(node)]
        constants = [constant_values(function.nodes[index]) for index in arguments(node)]
        counts = [True if each is None else each != 0 for each in constants]
        if not given:
            own = marked[input_range(node)] if input_range(node) else False
        elif op == "mul":
            own = given[0] & counts[1] | given[1] & counts[0]
        elif op == "matmul" and constants[2] is not None:
            a, b, a_counts, b_counts = (
                np.broadcast_to(part, len(given[i % 2])).reshape(-1, int(constants[2][0]))
                for i, part in enumerate([*given[:2], *counts[:2]])
            )
            own = (a @ b_counts.T | a_counts @ b.T).ravel()
        elif op == "join":
            own = np.concatenate(given)
        elif op == "take" and constants[1] is not None:
            own = given[0][element_at(constants[1], len(given[0]))]
        elif op == "put" and constants[1] is not None:
            own = np.bincount(element_at(constants[1], size), given[0], size) > 0
        elif op in STRUCTURAL:
            own = given[0].any() | given[1]
        else:
            own = np.any(np.broadcast_arrays(*given), axis=0)
        found.append(np.broadcast_to(own, size))
    return np.concatenate([found[index] for index in function.outputs])
