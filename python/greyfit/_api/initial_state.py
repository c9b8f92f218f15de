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

    It is found anew for every value of the parameters, and the gradient follows it.

    Parameters
    ----------
    guess : list, dict or Param
        Where the search starts. A dict also names the states, and the bounds of a `Param` confine
        the search. A fixed entry is held and its own rate is left out, as that of a counter must
        be. A total that the model conserves, such as that of an enzyme, keeps the value that it has
        here.

    Examples
    --------
    >>> import greyfit as gf
    >>> model = gf.Model.from_ode(lambda x, u, p: u - p.k * x, params={"k": 2}, x0=gf.Steady([0]))
    >>> print(model.simulate(gf.Data(u=[6, 6], dt=1)).x[0])
    [3.]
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
