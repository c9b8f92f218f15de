"""The forms of an initial state that users may give."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import Any, TypeAlias

from numpy.typing import ArrayLike

from greyfit._base.errors import InputError
from greyfit._model.initial_state import SteadyGuess, x0_parts
from greyfit._model.param import ParamLike


class Steady:
    """An initial state at rest: the model's equilibrium under the record's first input.

    It is found anew for every value of the parameters, and the gradient follows it. The search
    starts from `guess`: a list, a dict that also names the states, or a `Param` whose bounds
    confine it. A fixed entry of it is held, and its own rate is left out, as that of a counter must
    be. A total that the model conserves, such as that of an enzyme, keeps the value that it has in
    the guess.
    """

    def __init__(self, guess: ParamLike | Sequence[ParamLike] | Mapping[str, ParamLike]) -> None:
        self._guess = SteadyGuess.of(guess)

    def __repr__(self) -> str:
        names, values = self._guess.names, self._guess.values.value.tolist()
        return f"Steady({values if names is None else dict(zip(names, values, strict=True))})"


_Entry: TypeAlias = ParamLike | Callable[..., ArrayLike | Mapping[str, ArrayLike]]
InitialState: TypeAlias = _Entry | Sequence[_Entry] | Mapping[str, _Entry] | Steady


def as_x0(x0: object) -> Any:
    if isinstance(x0, Steady):
        return x0._guess
    if any(isinstance(part, Steady) or part is Steady for _, part in x0_parts(x0)):
        raise InputError("Steady is the whole initial state: write x0=Steady(guess)")
    return x0
