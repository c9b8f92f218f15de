"""The classes of `greyfit.penalties`."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Literal, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from greyfit._api.data import Data, as_records
from greyfit._base.arrays import as_floats, as_positive, is_auto
from greyfit._base.errors import InputError
from greyfit._cost.barrier import BarrierSpec, StateBound
from greyfit._cost.penalties import PenaltySpec, PriorSpec, RidgeSpec, SparsitySpec
from greyfit._model.equations import ModelFunction


class StateBarrier:
    """weight × (exp(sharpness (x - upper)) + exp(sharpness (lower - x))), over states and rows.

    `lower` and `upper` are one number, one per state, or a dict by state name; None or an infinite
    bound has no barrier. Where an exponent passes 50, the barrier goes on as a parabola with the
    same value and slope, so that it stays finite.
    """

    def __init__(
        self,
        lower: StateBound = None,
        upper: StateBound = None,
        weight: float = 1.0,
        sharpness: float = 1.0,
    ) -> None:
        self._spec = BarrierSpec(
            lower,
            upper,
            as_positive(weight, "StateBarrier's weight", or_zero=True),
            as_positive(sharpness, "StateBarrier's sharpness"),
        )


def _names(params: str | Sequence[str] | None) -> list[str] | None:
    return None if params is None else [params] if isinstance(params, str) else list(params)


class Ridge:
    """weight × Σ value², over the named `params`.

    By default that is the black-box term's weights, each in units of the size at which it matters,
    or every free parameter if the model has no such term. With weight="auto", `fit` chooses the
    weight by cross-validation, and leaves out a black-box term that does not clearly help.
    """

    def __init__(
        self, weight: float | Literal["auto"] = "auto", params: str | Sequence[str] | None = None
    ) -> None:
        number = None if is_auto(weight) else as_positive(weight, "Ridge's weight", or_zero=True)
        self._spec = RidgeSpec(number, _names(params))


class Prior:
    """Σ ((value - mean) / deviation)², from a dict of name → (mean, deviation).

    A name is that of a parameter, of a state for its initial value, "x0", or one of
    `Problem.names`. The prior holds in every record, unless its arrays have a leading axis of
    records.

    This is a Gaussian prior when the errors are weighted by one over the noise variance.
    """

    def __init__(self, beliefs: Mapping[str, tuple[ArrayLike, ArrayLike]]) -> None:
        pairs = isinstance(beliefs, Mapping) and all(
            isinstance(pair, tuple | list) and len(pair) == 2 for pair in beliefs.values()
        )
        if not pairs:
            raise InputError(f"Prior takes a dict of name → (mean, deviation), got {beliefs!r}")
        arrays = {
            name: [as_floats(part, f"the prior of {name!r}") for part in pair]
            for name, pair in beliefs.items()
        }
        for name, (mean, deviation) in arrays.items():
            if not (np.isfinite(mean).all() and (deviation > 0).all()):
                raise InputError(
                    f"the prior of {name!r} needs a finite mean and a positive deviation"
                )
        self._spec = PriorSpec(arrays)


class L1:
    """weight × Σ |value|, which makes values exactly zero.

    It acts on the named `params`, or by default on the black-box term's coefficients, each in units
    of the size at which it matters. With `refit`, what survives is fitted again without the
    penalty, which removes its bias. With weight="auto", `fit` takes the sparsest model that
    predicts `validation` as well as any; that is the last quarter of each record unless given.
    """

    _grouped = False

    def __init__(
        self,
        weight: float | Literal["auto"] = "auto",
        params: str | Sequence[str] | None = None,
        *,
        refit: bool = True,
        validation: Data | Sequence[Data] | None = None,
    ) -> None:
        self._spec = SparsitySpec(
            None
            if is_auto(weight)
            else as_positive(weight, "weight, unless 'auto',", or_zero=True),
            _names(params),
            self._grouped,
            bool(refit),
            None if validation is None else as_records(validation),
        )


class GroupSparsity(L1):
    """weight × Σ ‖group‖, which makes whole groups exactly zero. The options are those of `L1`.

    A group is one term in all equations, the weights that leave one unit of a network's last hidden
    layer, or one of the named `params`.
    """

    _grouped = True


Penalty: TypeAlias = StateBarrier | Ridge | Prior | L1 | ModelFunction
Penalties: TypeAlias = Penalty | Sequence[Penalty]


def _as_penalty(penalty: object) -> PenaltySpec:
    if isinstance(penalty, StateBarrier | Ridge | Prior | L1):
        return penalty._spec
    if callable(penalty) and not isinstance(penalty, type):
        return penalty
    raise InputError(
        "each penalty must be an instance from greyfit.penalties or a function "
        f"f(x, u, p), got {penalty!r}"
    )


def as_penalties(penalties: object) -> list[PenaltySpec]:
    if isinstance(penalties, list | tuple):
        return list(map(_as_penalty, penalties))
    return [] if penalties is None else [_as_penalty(penalties)]
