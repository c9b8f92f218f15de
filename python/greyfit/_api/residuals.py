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
    """Every monomial up to `degree`, the constant included."""

    def __init__(self, degree: int = 3, *, states: Selection = None, of: Selection = None) -> None:
        self._black_box = BlackBox(PolynomialBasis(as_count(degree, "degree", 0, 100)), states, of)


class Radial:
    """`count` Gaussian bumps, spread over the region that the data visit. Their radius is `width`
    times the distance between neighbouring centres."""

    def __init__(
        self, count: int = 20, *, width: float = 1.5, states: Selection = None, of: Selection = None
    ) -> None:
        basis = RadialBasis(as_count(count, "count", 1, MAX_TERMS), as_positive(width, "width"))
        self._black_box = BlackBox(basis, states, of)


class Fourier:
    """A constant, and `harmonics` sines and cosines of each variable on its own. The default
    `period` is twice the range of the variable in the data; give 2π for an angle."""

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
    """Your own candidate terms: a dict from names to functions f(x, u) or f(x, u, p)."""

    def __init__(self, terms: Mapping[str, ModelFunction], *, states: Selection = None) -> None:
        if not isinstance(terms, Mapping) or not terms or not all(map(callable, terms.values())):
            raise InputError(f"terms must be a dict from names to functions, got {terms!r}")
        basis = UserBasis({str(name): function for name, function in terms.items()})
        self._black_box = BlackBox(basis, states, None)


class Network:
    """A tanh network with the given sizes of `hidden` layers. Its inputs are standardised from the
    data, `seed` draws the hidden weights, and the last layer starts at zero."""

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
