"""Penalties to add to the cost, given as `penalties=[...]`.

A plain function f(x, u, p) or f(x, u, p, t) is a penalty too: what it returns is added at every
row. Penalties on parameters count once, however long the records are.
"""

from __future__ import annotations

import typing as _t

import numpy as _np
from numpy.typing import ArrayLike as _ArrayLike

from greyfit import _arrays, _data, _errors

__all__ = ["L1", "GroupSparsity", "Prior", "Ridge", "StateBarrier"]

# Beyond this exponent the barrier grows as a square.
_STEEPEST = 50.0


class StateBarrier:
    """weight × (exp(sharpness (x - upper)) + exp(sharpness (lower - x))), over states and rows.

    `lower` and `upper` are one number, one per state, or a dict by state name; None or an infinite
    bound has no barrier. Where an exponent passes 50, the barrier goes on as a parabola with the
    same value and slope, so that it stays finite.
    """

    def __init__(
        self,
        lower: _ArrayLike | _t.Mapping[str, float] | None = None,
        upper: _ArrayLike | _t.Mapping[str, float] | None = None,
        weight: float = 1.0,
        sharpness: float = 1.0,
    ) -> None:
        self._bounds = lower, upper
        self._weight = _arrays.as_positive(weight, "StateBarrier's weight", or_zero=True)
        self._sharpness = _arrays.as_positive(sharpness, "StateBarrier's sharpness")

    def _roots(self, states: tuple[str, ...]) -> _t.Callable[..., _t.Any]:
        """The function of (x, u, p) whose squares add up to the barrier."""
        lower, upper = (
            _per_state(bound, states, side * _np.inf)
            for bound, side in zip(self._bounds, (-1, 1), strict=True)
        )
        if not (lower <= upper).all():
            raise _errors.InputError(f"StateBarrier needs lower <= upper, got {lower} and {upper}")

        def roots(x: _t.Any, u: _t.Any, p: _t.Any) -> _t.Any:
            excess = _np.concatenate(
                [(x - upper)[_np.isfinite(upper)], (lower - x)[_np.isfinite(lower)]]
            )
            half, limit = self._sharpness / 2 * excess, _STEEPEST / 2
            return (
                self._weight**0.5
                * _np.exp(_np.minimum(half, limit))
                * (1 + _np.maximum(0, half - limit))
            )

        return roots


def _per_state(bound: _t.Any, states: tuple[str, ...], default: float) -> _arrays.Array:
    if isinstance(bound, _t.Mapping):
        for name in bound.keys() - set(states):
            raise _errors.InputError(f"StateBarrier: {_arrays.unknown_name(name, 'state', states)}")
        bound = [bound.get(name) for name in states]
    if isinstance(bound, list | tuple):
        bound = [default if entry is None else entry for entry in bound]
    values = _arrays.as_floats(default if bound is None else bound, "StateBarrier's bound")
    if values.shape not in ((), (1,), (len(states),)):
        raise _errors.InputError(
            f"StateBarrier has bounds of shape {values.shape} for {len(states)} states"
        )
    return _np.broadcast_to(values, len(states))


def _names(params: _t.Any) -> list[str] | None:
    return None if params is None else [params] if isinstance(params, str) else list(params)


class Ridge:
    """weight × Σ value², over the named `params`.

    By default that is the black-box term's weights, each in units of the size at which it matters,
    or every free parameter if the model has no such term.
    """

    def __init__(self, weight: float, params: str | _t.Sequence[str] | None = None) -> None:
        self._weight = _arrays.as_positive(weight, "Ridge's weight", or_zero=True)
        self._params = _names(params)


class Prior:
    """Σ ((value - mean) / deviation)², from a dict of name → (mean, deviation).

    This is a Gaussian prior when the errors are weighted by one over the noise variance.
    """

    def __init__(self, beliefs: _t.Mapping[str, tuple[_ArrayLike, _ArrayLike]]) -> None:
        pairs = isinstance(beliefs, _t.Mapping) and all(
            isinstance(pair, tuple | list) and len(pair) == 2 for pair in beliefs.values()
        )
        if not pairs:
            raise _errors.InputError(
                f"Prior takes a dict of name → (mean, deviation), got {beliefs!r}"
            )
        self._beliefs = {
            name: [_arrays.as_floats(part, f"the prior of {name!r}") for part in pair]
            for name, pair in beliefs.items()
        }
        for name, (mean, deviation) in self._beliefs.items():
            if not (_np.isfinite(mean).all() and (deviation > 0).all()):
                raise _errors.InputError(
                    f"the prior of {name!r} needs a finite mean and a positive deviation"
                )


class L1:
    """weight × Σ |value|, which makes values exactly zero.

    It acts on the named `params`, or by default on the black-box term's coefficients, each in units
    of the size at which it matters. With `refit`, what survives is fitted again without the
    penalty, which removes its bias. With weight="auto", `fit` takes the sparsest model that
    predicts `validation` as well as any; that is the last quarter of each record unless given.
    """

    def __init__(
        self,
        weight: float | _t.Literal["auto"] = "auto",
        params: str | _t.Sequence[str] | None = None,
        *,
        refit: bool = True,
        validation: _data.Data | _t.Sequence[_data.Data] | None = None,
    ) -> None:
        automatic = isinstance(weight, str) and weight == "auto"
        self._weight = (
            None
            if automatic
            else _arrays.as_positive(weight, "weight, unless 'auto',", or_zero=True)
        )
        self._params, self._refit = _names(params), bool(refit)
        self._validation = None if validation is None else _data.as_records(validation)


class GroupSparsity(L1):
    """weight × Σ ‖group‖, which makes whole groups exactly zero. The options are those of `L1`.

    A group is one term in all equations, the weights that leave one unit of a network's last hidden
    layer, or one of the named `params`.
    """
