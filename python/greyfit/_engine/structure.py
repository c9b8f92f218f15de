"""Find the unknowns whose gradient is zero whatever the data."""

from __future__ import annotations

import numpy as np

from greyfit._base.arrays import Mask
from greyfit._engine.row_cost import RowCost
from greyfit._model.equations import Equations
from greyfit._model.integrators import Scheme
from greyfit._model.unknowns import Unknowns
from greyfit._trace import Function
from greyfit._trace.graph import STEPWISE, arguments, input_range

_SWITCHING = frozenset(("floor", "rint", "lt", "le", "copysign", "search"))
# The arguments that only choose.
_CHOOSING = (("select", 0), ("copysign", 1), ("take", 1))


def _dependencies(function: Function, through_jumps: bool, moving: int = 0) -> list[int]:
    """For each output node, a bit for each input that it depends on. A jump that one of the
    `moving` inputs sets off is located, so its time has a derivative. An array counts as one."""
    masks: list[int] = []
    located: list[int] = []
    for node in function.nodes:
        op, args, inputs = node[0], arguments(node), input_range(node)
        mask, timing = (1 << len(inputs)) - 1 << inputs.start, 0
        for place, arg in enumerate(args):
            is_stepwise = op in STEPWISE or (op, place) in _CHOOSING
            mask |= masks[arg] if through_jumps or not is_stepwise else 0
            timing |= located[arg]
        if op in _SWITCHING:
            surface = masks[args[:2][-1]] | (0 if op == "copysign" else masks[args[0]])
            timing |= surface if surface & moving else 0
        masks.append(mask)
        located.append(timing)
    return [masks[output] | located[output] for output in function.outputs]


def _moving_inputs(equations: Equations, scheme: Scheme | None) -> int:
    """A bit for each of [x, u, p, t] whose jumps error control locates between two rows."""
    if scheme is None or scheme.tolerance is None:
        return 0
    sizes = equations.sizes
    return (1 << sizes.n_states + sizes.n_inputs * (scheme.hold != "zero")) - 1 | 1 << sizes.time


def _influential(equations: Equations, cost: RowCost, through_jumps: bool, moving: int = 0) -> int:
    """A bit for each of [x, u, p, t] that reaches the cost, at once or through later states."""
    reached = 0
    for function in (equations.output, *(part.function for part in cost.penalties)):
        for mask in _dependencies(function, through_jumps):
            reached |= mask
    step, pending, first = equations.step, {}, 0
    for output, mask in zip(step.outputs, _dependencies(step, through_jumps, moving), strict=True):
        pending[(1 << step.sizes[output]) - 1 << first] = mask
        first += step.sizes[output]
    while felt := [states for states in pending if reached & states]:
        for states in felt:
            reached |= pending.pop(states)
    return reached


def zero_gradients(
    equations: Equations, scheme: Scheme | None, cost: RowCost, unknowns: Unknowns
) -> dict[str, str]:
    """The names of such unknowns, each with the reason."""
    sizes = equations.sizes
    first = sizes.n_states + sizes.n_inputs
    free = np.flatnonzero(~unknowns.params.fixed)
    inputs = np.concatenate([first + free, np.nonzero(unknowns.x0_places >= 0)[1]])

    def are_felt(mask: int) -> Mask:
        bits = np.frombuffer(mask.to_bytes(sizes.time // 8 + 1, "little"), dtype=np.uint8)
        return np.asarray(np.unpackbits(bits, bitorder="little")[inputs], dtype=bool)

    is_flat = ~are_felt(_influential(equations, cost, False, _moving_inputs(equations, scheme)))
    somehow = are_felt(_influential(equations, cost, through_jumps=True) if is_flat.any() else 0)
    return {
        unknowns.names[i]: "acts only through a jump"
        if somehow[i]
        else "has no effect on the outputs"
        for i in np.flatnonzero(is_flat)
    }
