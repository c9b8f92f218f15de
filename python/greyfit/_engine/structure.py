"""Find the unknowns whose gradient is zero whatever the data."""

from __future__ import annotations

from greyfit._engine.row_cost import RowCost
from greyfit._model.equations import Equations
from greyfit._model.unknowns import Unknowns
from greyfit._trace import Function

# Constant between their jumps.
_STEPWISE = frozenset(("floor", "rint", "lt", "le", "eq", "ne", "and", "or", "not"))


def _dependencies(function: Function, through_jumps: bool) -> list[int]:
    """For each output, a bit for each input that it depends on."""
    masks: list[int] = []
    for op, *args in function.nodes:
        mask = 1 << args[0] if op == "input" else 0
        if op not in ("input", "const") and (through_jumps or op not in _STEPWISE):
            if not through_jumps:
                args = args[1:] if op == "select" else args[:1] if op == "copysign" else args
            for arg in args:
                mask |= masks[arg]
        masks.append(mask)
    return [masks[output] for output in function.outputs]


def _influential(equations: Equations, cost: RowCost, through_jumps: bool) -> int:
    """A bit for each of [x, u, p, t] that reaches the cost, at once or through later states."""
    reached = 0
    for function in (equations.output, *(part.function for part in cost.penalties)):
        for mask in _dependencies(function, through_jumps):
            reached |= mask
    pending = dict(enumerate(_dependencies(equations.step, through_jumps)))
    while felt := [state for state in pending if reached >> state & 1]:
        for state in felt:
            reached |= pending.pop(state)
    return reached


def zero_gradients(equations: Equations, cost: RowCost, unknowns: Unknowns) -> dict[str, str]:
    """The names of such unknowns, each with the reason."""
    sizes = equations.sizes
    first = sizes.n_states + sizes.n_inputs
    inputs = [first + i for i, fixed in enumerate(unknowns.params.fixed) if not fixed]
    inputs += [
        state for places in unknowns.x0_places for state, place in enumerate(places) if place >= 0
    ]
    smooth = _influential(equations, cost, through_jumps=False)
    flat = [
        (name, i) for name, i in zip(unknowns.names, inputs, strict=True) if not smooth >> i & 1
    ]
    somehow = _influential(equations, cost, through_jumps=True) if flat else 0
    return {
        name: "acts only through a jump" if somehow >> i & 1 else "has no effect on the outputs"
        for name, i in flat
    }
