"""The classes of `greyfit.residuals`."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TypeAlias

import numpy as np

from greyfit._base.arrays import as_count, as_positive
from greyfit._base.errors import InputError
from greyfit._model.black_box import (
    MAX_TERMS,
    BlackBox,
    FourierBasis,
    PolynomialBasis,
    RadialBasis,
    Selection,
    TanhNetwork,
    UserBasis,
)
from greyfit._model.equations import ModelFunction, takes_time


class Polynomial:
    """Every monomial of the states and the inputs, the constant included.

    Parameters
    ----------
    degree : int
        The highest.
    states : str, int or list of them, optional
        The states whose equations get a term. By default all do.
    of : str, int or list of them, optional
        The states and inputs that the term depends on. By default it depends on all.

    Examples
    --------
    >>> import greyfit as gf
    >>> model = gf.Model(lambda x, u, p: x, params={}, x0=[1], residual=gf.residuals.Polynomial(1))
    >>> gf.fit(model, gf.Data(y=[0, 4, 6, 7, 7.5])).residual
    next x[0] += 4 - 0.5*x[0]
    """

    def __init__(self, degree: int = 3, *, states: Selection = None, of: Selection = None) -> None:
        self._black_box = BlackBox(PolynomialBasis(as_count(degree, "degree", 0, 100)), states, of)


class Radial:
    """Gaussian bumps, spread over the region that the data visit.

    Parameters
    ----------
    count : int
        How many.
    width : float
        Their radius, in distances between neighbouring centres.
    states, of : optional
        As for `Polynomial`.

    Examples
    --------
    >>> import numpy as np
    >>> import greyfit as gf
    >>> u = np.linspace(-2, 2, 100)
    >>> term = gf.residuals.Radial(8, of="u[0]")
    >>> model = gf.Model(lambda x, u, p: 0 * x, params={}, x0=[0], residual=term)
    >>> result = gf.fit(model, gf.Data(u=u, y=np.append(0, np.tanh(u[:-1]))))
    >>> print(result.residual([0], [1]).round(1))
    [0.8]
    """

    def __init__(
        self, count: int = 20, *, width: float = 1.5, states: Selection = None, of: Selection = None
    ) -> None:
        basis = RadialBasis(as_count(count, "count", 1, MAX_TERMS), as_positive(width, "width"))
        self._black_box = BlackBox(basis, states, of)


class Fourier:
    """A constant, and sines and cosines of each variable on its own.

    Parameters
    ----------
    harmonics : int
        How many of each.
    period : float, optional
        By default it is twice the range of the variable in the data. Give 2π for an angle.
    states, of : optional
        As for `Polynomial`.

    Examples
    --------
    >>> import numpy as np
    >>> import greyfit as gf
    >>> u = np.linspace(0, 6, 100)
    >>> term = gf.residuals.Fourier(1, period=2 * np.pi, of="u[0]")
    >>> model = gf.Model(lambda x, u, p: 0 * x, params={}, x0=[0], residual=term)
    >>> result = gf.fit(model, gf.Data(u=u, y=np.append(0, 3 * np.cos(u[:-1]))))
    >>> print(result.residual([0], [0]).round(3))
    [3.]
    """

    def __init__(
        self,
        harmonics: int = 3,
        *,
        period: float | None = None,
        states: Selection = None,
        of: Selection = None,
    ) -> None:
        basis = FourierBasis(
            as_count(harmonics, "harmonics", 1, MAX_TERMS),
            None if period is None else as_positive(period, "period"),
        )
        self._black_box = BlackBox(basis, states, of)


class Dictionary:
    """Candidate terms of your own, each of which gets a coefficient.

    Parameters
    ----------
    terms : dict
        From names to functions `f(x, u)` or `f(x, u, p)`.
    states : optional
        As for `Polynomial`.

    Examples
    --------
    >>> import greyfit as gf
    >>> term = gf.residuals.Dictionary({"drag": lambda x, u: x[0] * abs(x[0])})
    >>> model = gf.Model.from_ode(lambda x, u, p: 0 * x, params={}, x0={"v": 1}, residual=term)
    >>> gf.fit(model, gf.Data(y=[1, 1 / 2, 1 / 3, 1 / 4], dt=1)).residual
    d(v)/dt += -1*drag
    """

    def __init__(self, terms: Mapping[str, ModelFunction], *, states: Selection = None) -> None:
        if not isinstance(terms, Mapping) or not terms or not all(map(callable, terms.values())):
            raise InputError(f"terms must be a dict from names to functions, got {terms!r}")
        basis = UserBasis({str(name): function for name, function in terms.items()})
        self._black_box = BlackBox(basis, states, None)


class Network:
    """A tanh network. Its inputs are standardised from the data, and its last layer starts at zero.

    On measured data, fit it with `greyfit.penalties.Ridge()`.

    Parameters
    ----------
    hidden : int or list of int
        The size of each hidden layer.
    seed : int
        That of the hidden weights.
    states, of : optional
        As for `Polynomial`.

    Examples
    --------
    >>> import numpy as np
    >>> import greyfit as gf
    >>> u = np.random.default_rng(0).uniform(-2, 2, 200)
    >>> model = gf.Model(lambda x, u, p: 0 * x, params={}, x0=[0], residual=gf.residuals.Network(4))
    >>> result = gf.fit(model, gf.Data(u=u, y=np.append(0, np.sin(u[:-1]))))
    >>> print(result.residual([0], [1]).round(1))
    [0.8]
    """

    def __init__(
        self,
        hidden: int | Sequence[int] = 16,
        *,
        seed: int = 0,
        states: Selection = None,
        of: Selection = None,
    ) -> None:
        sizes = np.atleast_1d(np.asarray(hidden, dtype=object)).tolist()
        layers = tuple(as_count(size, "a hidden layer's size", 1, 512) for size in sizes)
        self._black_box = BlackBox(TanhNetwork(layers, as_count(seed, "seed", 0)), states, of)


ResidualLike: TypeAlias = Polynomial | Radial | Fourier | Dictionary | Network | ModelFunction


def as_residual(residual: object) -> tuple[BlackBox | None, ModelFunction | None]:
    """A term to learn, or else a function to add."""
    if residual is None:
        return None, None
    if isinstance(residual, Polynomial | Radial | Fourier | Dictionary | Network):
        return residual._black_box, None
    if not callable(residual) or isinstance(residual, type):
        raise InputError(
            "residual must be an instance from greyfit.residuals or a function "
            f"f(x, u, p), got {residual!r}"
        )
    takes_time(residual, "residual")
    return None, residual
