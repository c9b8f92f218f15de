"""Which arguments a user's function takes."""

from __future__ import annotations

import inspect
from collections.abc import Callable
from typing import Any


def required_arguments(function: Callable[..., Any]) -> list[inspect.Parameter] | None:
    """The positional arguments that a caller must give, or None if that cannot be told.
    One with a default counts only if it is named for time."""
    try:
        declared = inspect.signature(function).parameters.values()
    except (TypeError, ValueError):
        return None
    if any(argument.kind == argument.VAR_POSITIONAL for argument in declared):
        return None
    return [
        argument
        for argument in declared
        if argument.kind in (argument.POSITIONAL_ONLY, argument.POSITIONAL_OR_KEYWORD)
        and (argument.default is argument.empty or argument.name in ("u", "p", "t", "time"))
    ]
