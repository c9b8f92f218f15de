"""Find the unknowns whose gradient is zero whatever the data."""

from __future__ import annotations

import functools

import numpy as np

from greyfit._base.arrays import Mask
from greyfit._engine.row_cost import RowCost
from greyfit._model.equations import Equations, shapes_of
from greyfit._model.integrators import Scheme
from greyfit._model.spec import ModelSpec
from greyfit._model.state_function import StateFunction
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


@functools.lru_cache(maxsize=32)
def _influential(
    equations: Equations, felt_at_once: int, cost: RowCost, through_jumps: bool, moving: int = 0
) -> int:
    """A bit for each of [x, u, p, t] that reaches the cost, at once or through later states."""
    reached = felt_at_once
    for function in (equations.output, *(part.function for part in cost.penalties)):
        for mask in _dependencies(function, through_jumps):
            reached |= mask
    pending: dict[int, int] = {}
    for step, located in ((equations.step, moving), (equations.jump, 0)):
        if step is None:
            continue
        masks, first = _dependencies(step, through_jumps, located), 0
        for output, mask in zip(step.outputs, masks, strict=True):
            states = (1 << step.sizes[output]) - 1 << first
            pending[states] = pending.get(states, 0) | mask
            first += step.sizes[output]
    while felt := [states for states in pending if reached & states]:
        for states in felt:
            reached |= pending.pop(states)
    return reached


def _read_elsewhere(
    model: ModelSpec, equations: Equations, cost: RowCost, unknowns: Unknowns
) -> int:
    """A bit for each entry of the parameters that a loss, a filter, a delay or an initial state
    reads."""
    sizes = equations.sizes
    first = sizes.n_states + sizes.n_inputs
    entries = cost.loss.params_read(equations.output.n_outputs)
    entries += range(sizes.n_params - len(model.level_names), sizes.n_params)
    entries += model.delay_groups(sizes.n_inputs).parameters()
    for rule, _ in unknowns.rules:
        if isinstance(rule.source, StateFunction):
            entries += rule.source.graphs[shapes_of(model.physical_params)].inputs_read()
        else:
            entries += [i - first for i in equations.step.inputs_read() if i >= first]
    return sum(1 << entry for entry in set(entries))


def zero_gradients(
    model: ModelSpec, equations: Equations, cost: RowCost, unknowns: Unknowns
) -> dict[str, str]:
    """The names of such unknowns, each with the reason."""
    sizes = equations.sizes
    first = sizes.n_states + sizes.n_inputs
    # Which of [x, u, p, t] each unknown is. Those that a record does not have go to the spare last.
    inputs = np.zeros(unknowns.size + 1, dtype=int)
    inputs[unknowns.places] = np.append(first + unknowns.varied, unknowns.free_states)
    inputs, elsewhere = inputs[:-1], _read_elsewhere(model, equations, cost, unknowns) << first

    def are_felt(mask: int) -> Mask:
        bits = np.frombuffer(mask.to_bytes(sizes.time // 8 + 1, "little"), dtype=np.uint8)
        return np.asarray(np.unpackbits(bits, bitorder="little")[inputs], dtype=bool)

    moving = _moving_inputs(equations, model.scheme)
    is_flat = ~are_felt(_influential(equations, elsewhere, cost, False, moving))
    somehow = are_felt(_influential(equations, elsewhere, cost, True) if is_flat.any() else 0)
    return {
        unknowns.names[i]: "acts only through a jump"
        if somehow[i]
        else "has no effect on the outputs"
        for i in np.flatnonzero(is_flat)
    }
