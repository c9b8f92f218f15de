"""When each state jumps: at the rows, or when the delayed inputs that its jump reads arrive."""

from __future__ import annotations

from functools import lru_cache
from typing import Any

import numpy as np

from greyfit._base.arrays import Mask
from greyfit._base.errors import InputError
from greyfit._model.delay import DelayGroups
from greyfit._model.equations import Equations
from greyfit._trace import Function
from greyfit._trace.graph import STRUCTURAL, arguments, constant_values, element_at, input_range


def _reading(function: Function, marked: Mask) -> Mask:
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


def jump_groups(equations: Equations, groups: DelayGroups) -> tuple[int, ...]:
    """For each state, the group of inputs at whose times it jumps. Empty without a jump."""
    if equations.jump is None:
        return ()
    return _groups(equations.jump, equations.sizes.n_states, groups.of_inputs)


@lru_cache(maxsize=16)
def _groups(jump: Function, n_states: int, of_inputs: tuple[int, ...]) -> tuple[int, ...]:
    groups = np.full(jump.n_inputs, -1)
    groups[n_states : n_states + len(of_inputs)] = of_inputs
    read = np.array([_reading(jump, groups == g) for g in range(max(of_inputs, default=0) + 1)])
    for state in np.flatnonzero(read.sum(axis=0) > 1):
        raise InputError(
            f"the jump of state {state} reads inputs with different delays, so it has no one time. "
            "Give them the same delay, or let each jump into a state of its own"
        )
    return tuple(read.argmax(axis=0).tolist())
