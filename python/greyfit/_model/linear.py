"""The functions of a linear model in discrete time, around an operating point."""

from __future__ import annotations

from typing import Any

from greyfit._base.errors import InputError
from greyfit._model.equations import ModelFunction, takes_time
from greyfit._model.functions import TracedFunctions


def _driven(name: str, u: Any, p: Any) -> Any:
    """What the inputs add through B or D, which a model without inputs does not have."""
    count = len(getattr(p, "u_offset", ()))
    if len(u) != count:
        raise InputError(f"this model was made for {count} inputs, but the data has {len(u)}")
    return p[name] @ (u - p.u_offset) if count else 0.0


def _step(x: Any, u: Any, p: Any) -> Any:
    return p.A @ x + _driven("B", u, p)


def _output(x: Any, u: Any, p: Any) -> Any:
    return p.C @ x + _driven("D", u, p) + p.y_offset


def linear_functions(residual: ModelFunction | None = None) -> TracedFunctions:
    """The user's own `residual` gives a term for each state, and perhaps then for each output."""
    if residual is None:
        return TracedFunctions(_step, _output)
    is_timed = takes_time(residual, "residual")

    def terms(x: Any, u: Any, p: Any, t: Any) -> Any:
        found: Any = residual(x, u, p, t) if is_timed else residual(x, u, p)
        if len(found) not in (len(x), len(x) + len(p.C)):
            raise InputError(
                f"residual returned {len(found)} values; it must return one for each of the "
                f"{len(x)} states, and may go on with one for each of the {len(p.C)} outputs"
            )
        return found

    def step(x: Any, u: Any, p: Any, t: Any) -> Any:
        return _step(x, u, p) + terms(x, u, p, t)[: len(x)]

    def output(x: Any, u: Any, p: Any, t: Any) -> Any:
        rest = terms(x, u, p, t)[len(x) :]
        return _output(x, u, p) + (rest if len(rest) else 0.0)

    return TracedFunctions(step, output)
