"""Which states an output measures, up to a gain and an offset."""

from __future__ import annotations

from greyfit._model.equations import Equations


def measured_states(equations: Equations) -> dict[int, int]:
    """For each state that is an output as it stands, the number of that output."""
    nodes = [equations.output.nodes[index] for index in equations.output.outputs]
    return {
        node[1]: output
        for output, node in enumerate(nodes)
        if node[0] == "input" and node[1] < equations.sizes.n_states
    }


def sensed_states(equations: Equations) -> dict[int, int]:
    """For each state that is an output up to a gain and an offset, the number of that output."""
    # For each node the one state in which it is affine; None if it has none, and else -1.
    states: list[int | None] = []
    for op, *arguments in equations.output.nodes:
        if op in ("input", "const"):
            is_state = op == "input" and arguments[0] < equations.sizes.n_states
            states.append(arguments[0] if is_state else None)
            continue
        used = [states[index] for index in arguments]
        affine = (
            op in ("add", "sub", "neg")
            or (op in ("mul", "fma") and None in used[:2])
            or (op == "div" and used[1] is None)
        )
        found = set(used) - {None}
        states.append(None if not found else found.pop() if affine and len(found) == 1 else -1)
    sensed = {
        state: output
        for output, index in enumerate(equations.output.outputs)
        if (state := states[index]) is not None and state >= 0
    }
    return sensed | measured_states(equations)
