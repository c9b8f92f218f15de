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
    """A wall around the states, which keeps a fit away from where the model escapes.

    At every row, each state adds weight × (exp(sharpness (x - upper)) + exp(sharpness (lower -
    x))). Where an exponent passes 50, the barrier goes on as a parabola with the same value and
    slope, so that it stays finite.

    Parameters
    ----------
    lower, upper : float, list or dict, optional
        One for all states, one for each, or some by name. None or an infinite bound has no barrier.
    weight : float
        The cost of a row that is right on a bound.
    sharpness : float
        One over the distance in which the barrier grows by the factor e.

    Examples
    --------
    >>> import greyfit as gf
    >>> model = gf.Model(lambda x, u, p: x, params={}, x0=[1])
    >>> wall = gf.penalties.StateBarrier(upper=1, weight=10, sharpness=100)
    >>> print(round(gf.Problem(model, gf.Data(y=[1, 1, 1]), penalties=[wall]).value([1]), 6))
    30.0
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
    """weight × Σ value², which keeps a black-box term from fitting the noise.

    Parameters
    ----------
    weight : float or "auto"
        With "auto", `fit` chooses it by cross-validation, and leaves out a black-box term that does
        not clearly help.
    params : str or list of str, optional
        The parameters that it shrinks. By default those are the black-box term's weights, each in
        units of the size at which it matters, or every free parameter if there is no such term.

    Examples
    --------
    >>> import greyfit as gf
    >>> model = gf.Model.from_ode(lambda x, u, p: -p.k * x, params={"k": 1.0}, x0=[5.0])
    >>> data = gf.Data(y=[8.1, 3.9, 2.1, 0.9, 0.5], dt=1)
    >>> print(round(gf.fit(model, data, penalties=[gf.penalties.Ridge(10, "k")]).params["k"], 2))
    0.58
    """

    def __init__(
        self, weight: float | Literal["auto"] = "auto", params: str | Sequence[str] | None = None
    ) -> None:
        number = None if is_auto(weight) else as_positive(weight, "Ridge's weight", or_zero=True)
        self._spec = RidgeSpec(number, _names(params))


class Prior:
    """Σ ((value - mean) / deviation)², for what you knew before the experiment.

    This is a Gaussian prior when the errors are weighted by one over the noise variance.

    Parameters
    ----------
    beliefs : dict
        From names to (mean, deviation). A name is that of a parameter, of a state for its initial
        value, "x0", or one of `Problem.names`. A prior holds in every record, unless its arrays
        have a leading axis of records.

    Examples
    --------
    >>> import greyfit as gf
    >>> model = gf.Model.from_ode(lambda x, u, p: -p.k * x, params={"k": 1.0}, x0=[5.0])
    >>> data = gf.Data(y=[8.1, 3.9, 2.1, 0.9, 0.5], dt=1)
    >>> prior = gf.penalties.Prior({"k": (0.6, 0.01)})
    >>> print(round(gf.fit(model, data, weights=1 / 0.1**2, penalties=[prior]).params["k"], 2))
    0.63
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

    Parameters
    ----------
    weight : float or "auto"
        With "auto", `fit` takes the sparsest model that predicts `validation` as well as any.
    params : str or list of str, optional
        The parameters that it acts on. By default those are the black-box term's coefficients,
        each in units of the size at which it matters.
    refit : bool
        Whether what survives is fitted again without the penalty, which removes its bias.
    validation : Data or list of Data, optional
        By default it is the last quarter of each record.

    Examples
    --------
    >>> import numpy as np
    >>> import greyfit as gf
    >>> u = np.random.default_rng(0).normal(size=100)
    >>> model = gf.Model(lambda x, u, p: u, params={}, x0=[0], residual=gf.residuals.Polynomial(2))
    >>> data = gf.Data(u=u, y=np.append(0, u + 0.5 * u**2)[:-1])
    >>> gf.fit(model, data, penalties=[gf.penalties.L1()]).residual
    next x[0] += 0.5*u[0]**2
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
    """weight × Σ ‖group‖, which makes whole groups exactly zero.

    A group is one term in all equations, the weights that leave one unit of a network's last hidden
    layer, or one of the named `params`.

    Parameters
    ----------
    weight, params, refit, validation
        As for `L1`.

    Examples
    --------
    >>> import numpy as np
    >>> import greyfit as gf
    >>> u = np.random.default_rng(0).normal(size=(50, 4))
    >>> step = lambda x, u, p: [p.a @ u[:2] + p.b @ u[2:]]
    >>> model = gf.Model(step, params={"a": [1, 1], "b": [1, 1]}, x0=[0])
    >>> data = gf.Data(u=u, y=np.append(0, u[:-1, :2] @ [2, 3]))
    >>> result = gf.fit(model, data, penalties=[gf.penalties.GroupSparsity(1.0, ["a", "b"])])
    >>> print(result.params["a"].round(3), result.params["b"].any())
    [2. 3.] False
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
