"""Find the unknowns whose gradient is zero whatever the data."""

from __future__ import annotations

from greyfit._engine.row_cost import RowCost
from greyfit._model.equations import Equations
from greyfit._model.integrators import Scheme
from greyfit._model.unknowns import Unknowns
from greyfit._trace import Function

# Constant between their jumps.
_STEPWISE = frozenset(("floor", "rint", "lt", "le", "eq", "ne", "and", "or", "not"))
_SWITCHING = frozenset(("floor", "rint", "lt", "le", "copysign"))


def _dependencies(function: Function, through_jumps: bool, moving: int = 0) -> list[int]:
    """For each output, a bit for each input that it depends on. A jump that one of the `moving`
    inputs sets off is located, so its time has a derivative."""
    masks: list[int] = []
    located: list[int] = []
    for op, *args in function.nodes:
        mask, timing = (1 << args[0] if op == "input" else 0), 0
        for place, arg in enumerate(() if op in ("input", "const") else args):
            is_stepwise = op in _STEPWISE or (op, place) in (("select", 0), ("copysign", 1))
            mask |= masks[arg] if through_jumps or not is_stepwise else 0
            timing |= located[arg]
        if op in _SWITCHING:
            surface = masks[args[-1]] | (0 if op == "copysign" else masks[args[0]])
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
    pending = dict(enumerate(_dependencies(equations.step, through_jumps, moving)))
    while felt := [state for state in pending if reached >> state & 1]:
        for state in felt:
            reached |= pending.pop(state)
    return reached


def zero_gradients(
    equations: Equations, scheme: Scheme | None, cost: RowCost, unknowns: Unknowns
) -> dict[str, str]:
    """The names of such unknowns, each with the reason."""
    sizes = equations.sizes
    first = sizes.n_states + sizes.n_inputs
    inputs = [first + i for i, fixed in enumerate(unknowns.params.fixed) if not fixed]
    inputs += [
        state for places in unknowns.x0_places for state, place in enumerate(places) if place >= 0
    ]
    smooth = _influential(equations, cost, False, _moving_inputs(equations, scheme))
    flat = [
        (name, i) for name, i in zip(unknowns.names, inputs, strict=True) if not smooth >> i & 1
    ]
    somehow = _influential(equations, cost, through_jumps=True) if flat else 0
    return {
        name: "acts only through a jump" if somehow >> i & 1 else "has no effect on the outputs"
        for name, i in flat
    }
