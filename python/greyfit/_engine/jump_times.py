"""When each state jumps: at the rows, or when the delayed inputs that its jump reads arrive."""

from __future__ import annotations

from functools import lru_cache

import numpy as np

from greyfit._base.errors import InputError
from greyfit._model.delay import DelayGroups
from greyfit._model.equations import Equations
from greyfit._trace import Function
from greyfit._trace.reading import outputs_reading


def outputs_jump(equations: Equations, has_steps: bool) -> bool:
    """Whether an output jumps as an input arrives: by a dose or, if it `has_steps`, directly."""
    n_states, marked = equations.sizes.n_states, np.zeros(equations.output.n_inputs, dtype=bool)
    inputs = slice(n_states, n_states + equations.sizes.n_inputs)
    marked[inputs] = True
    if equations.jump is not None:
        marked[:n_states] = outputs_reading(equations.jump, marked)
    marked[inputs] = has_steps
    return bool(outputs_reading(equations.output, marked).any())


def jump_groups(equations: Equations, groups: DelayGroups) -> tuple[int, ...]:
    """For each state, the group of inputs at whose times it jumps. Empty without a jump."""
    if equations.jump is None:
        return ()
    return _groups(equations.jump, equations.sizes.n_states, groups.of_inputs)


@lru_cache(maxsize=16)
def _groups(jump: Function, n_states: int, of_inputs: tuple[int, ...]) -> tuple[int, ...]:
    groups = np.full(jump.n_inputs, -1)
    groups[n_states : n_states + len(of_inputs)] = of_inputs
    read = np.array(
        [outputs_reading(jump, groups == g) for g in range(max(of_inputs, default=0) + 1)]
    )
    for state in np.flatnonzero(read.sum(axis=0) > 1):
        raise InputError(
            f"the jump of state {state} reads inputs with different delays, so it has no one time. "
            "Give them the same delay, or let each jump into a state of its own"
        )
    return tuple(read.argmax(axis=0).tolist())
