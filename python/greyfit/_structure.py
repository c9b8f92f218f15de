"""Find the unknowns whose gradient is zero whatever the data."""

from __future__ import annotations

from greyfit._problem import Problem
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


def _influential(problem: Problem, through_jumps: bool) -> int:
    """A bit for each of [x, u, p, t] that reaches the cost, at once or through later states."""
    equations, reached = problem._stage.equations, 0
    for function in (equations.output, *(part.function for part in problem._cost.penalties)):
        for mask in _dependencies(function, through_jumps):
            reached |= mask
    pending = dict(enumerate(_dependencies(equations.step, through_jumps)))
    while felt := [state for state in pending if reached >> state & 1]:
        for state in felt:
            reached |= pending.pop(state)
    return reached


def zero_gradients(problem: Problem) -> dict[str, str]:
    """The names of such unknowns, each with the reason."""
    if problem._model._untraced:
        return {}
    unknowns, sizes = problem._unknowns, problem._stage.equations.sizes
    first = sizes.n_states + sizes.n_inputs
    inputs = [first + i for i, fixed in enumerate(unknowns.flat.fixed) if not fixed]
    inputs += [
        state for places in unknowns.x0_places for state, place in enumerate(places) if place >= 0
    ]
    smooth = _influential(problem, through_jumps=False)
    silent = [
        (name, i) for name, i in zip(unknowns.names, inputs, strict=True) if not smooth >> i & 1
    ]
    somehow = _influential(problem, through_jumps=True) if silent else 0
    return {
        name: "acts only through a jump" if somehow >> i & 1 else "has no effect on the outputs"
        for name, i in silent
    }


def zero_gradient_note(found: dict[str, str]) -> str:
    shown = [f"{name} {reason}" for name, reason in list(found.items())[:8]]
    more = f", and {len(found) - 8} more are alike" if len(found) > 8 else ""
    advice = "Fix them or leave them out."
    if any("jump" in reason for reason in found.values()):
        advice = "Smooth a jump with np.tanh, or search over such a value with sweep or starts=."
    return (
        "The gradient is structurally zero, so the data cannot move these: "
        f"{'; '.join(shown)}{more}. {advice}"
    )
