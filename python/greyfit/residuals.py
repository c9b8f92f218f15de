"""Black-box terms δ(x, u; ω) for the physics that a model leaves out.

Pass one as a model's `residual`. It is added to the step, or to the right-hand side in continuous
time, and starts at zero. Every kind takes `states`, the equations that get a term, and all but
`Dictionary` take `of`, the states and inputs that the term depends on. Both are lists of names or
of state numbers, and default to all.
"""

from __future__ import annotations

import abc as _abc
import contextlib as _contextlib
import itertools as _itertools
import math as _math
import typing as _t

import numpy as _np

from greyfit import _arrays, _equations, _errors

__all__ = ["Dictionary", "Fourier", "Network", "Polynomial", "Radial"]

_MAX_TERMS = 10_000
_Names: _t.TypeAlias = "_t.Sequence[str | int] | str | int | None"
_Feature: _t.TypeAlias = _t.Callable[..., _t.Any]


class _Variables(_t.NamedTuple):
    """The states and inputs that a term depends on."""

    names: list[str]
    # Their places in [x, u], and their values at some rows of the data.
    places: list[int]
    samples: _arrays.Array

    def pick(self, x: _t.Any, u: _t.Any) -> _t.Any:
        return _np.concatenate([x, u])[self.places]

    def spreads(self) -> _arrays.Array:
        spread, size = self.samples.std(axis=0), _np.abs(self.samples).max(axis=0)
        return _np.where(spread > 1e-9 * size, spread, _np.where(size > 0, size, 1.0))


class _Residual:
    def __init__(self, states: _Names, of: _Names) -> None:
        self._states, self._of = states, of


class _Basis(_Residual, _abc.ABC):
    """A sum of fixed functions, each with a coefficient in the model's own units."""

    @_abc.abstractmethod
    def _terms(self, variables: _Variables) -> dict[str, _Feature]:
        """Each function f(x, u, p), by the name under which it is printed."""


def _check_count(count: int) -> None:
    if count > _MAX_TERMS:
        raise _errors.InputError(
            f"the residual would have {count:,} terms, and the limit is {_MAX_TERMS:,}; "
            "use of= to name fewer variables, or a Network"
        )


def _shifted(name: str, centre: float) -> str:
    return f"({name} {'+' if centre < 0 else '-'} {abs(centre):.4g})"


class Polynomial(_Basis):
    """Every monomial up to `degree`, the constant included."""

    def __init__(self, degree: int = 3, *, states: _Names = None, of: _Names = None) -> None:
        super().__init__(states, of)
        self._degree = _arrays.as_count(degree, "degree", 0, 100)

    def _terms(self, variables: _Variables) -> dict[str, _Feature]:
        count = len(variables.names)
        _check_count(_math.comb(count + self._degree, count))

        def monomial(factors: tuple[int, ...]) -> tuple[str, _Feature]:
            powers = [(variables.names[i], factors.count(i)) for i in dict.fromkeys(factors)]
            name = "*".join(name if n == 1 else f"{name}**{n}" for name, n in powers)
            return name or "1", lambda x, u, p: _math.prod(variables.pick(x, u)[list(factors)])

        return dict(
            monomial(factors)
            for degree in range(self._degree + 1)
            for factors in _itertools.combinations_with_replacement(range(count), degree)
        )


class Radial(_Basis):
    """`count` Gaussian bumps, spread over the region that the data visit. Their radius is `width`
    times the distance between neighbouring centres."""

    def __init__(
        self, count: int = 20, *, width: float = 1.5, states: _Names = None, of: _Names = None
    ) -> None:
        super().__init__(states, of)
        self._count = _arrays.as_count(count, "count", 1, _MAX_TERMS)
        self._width = _arrays.as_positive(width, "width")

    def _terms(self, variables: _Variables) -> dict[str, _Feature]:
        spreads = variables.spreads()
        points = variables.samples / spreads
        # Each new centre is the sample farthest from those before it.
        chosen = [int(_np.argmin(_np.linalg.norm(points - points.mean(axis=0), axis=1)))]
        distances = _np.linalg.norm(points - points[chosen[0]], axis=1)
        while len(chosen) < self._count and distances.max() > 1e-3:
            chosen.append(int(distances.argmax()))
            distances = _np.minimum(distances, _np.linalg.norm(points - points[chosen[-1]], axis=1))
        # No sample is farther from a centre than half the widest gap between neighbours.
        radii = self._width * (2 * float(distances.max()) or 1.0) * spreads

        def bump(centre: _arrays.Array) -> tuple[str, _Feature]:
            parts = zip(variables.names, centre, radii, strict=True)
            name = " - ".join(f"({_shifted(n, c)}/{r:.4g})**2" for n, c, r in parts)
            return f"exp(-{name})", lambda x, u, p: _np.exp(
                -_np.sum(((variables.pick(x, u) - centre) / radii) ** 2)
            )

        return dict(bump(variables.samples[index]) for index in chosen)


class Fourier(_Basis):
    """A constant, and `harmonics` sines and cosines of each variable on its own. The default
    `period` is twice the range of the variable in the data; give 2π for an angle."""

    def __init__(
        self,
        harmonics: int = 3,
        *,
        period: float | None = None,
        states: _Names = None,
        of: _Names = None,
    ) -> None:
        super().__init__(states, of)
        self._harmonics = _arrays.as_count(harmonics, "harmonics", 1, _MAX_TERMS)
        self._period = None if period is None else _arrays.as_positive(period, "period")

    def _terms(self, variables: _Variables) -> dict[str, _Feature]:
        _check_count(2 * self._harmonics * len(variables.names))
        ranges = _np.maximum(_np.ptp(variables.samples, axis=0), variables.spreads())

        def wave(function: _np.ufunc, index: int, harmonic: int) -> tuple[str, _Feature]:
            rate = 2 * _math.pi * harmonic / (self._period or 2 * float(ranges[index]))
            name = f"{function.__name__}({rate:.6g}*{variables.names[index]})"
            return name, lambda x, u, p: function(rate * variables.pick(x, u)[index])

        return {"1": lambda x, u, p: 1.0} | dict(
            wave(function, index, harmonic)
            for index in range(len(variables.names))
            for harmonic in range(1, self._harmonics + 1)
            for function in (_np.sin, _np.cos)
        )


class Dictionary(_Basis):
    """Your own candidate terms: a dict from names to functions f(x, u) or f(x, u, p)."""

    def __init__(self, terms: _t.Mapping[str, _Feature], *, states: _Names = None) -> None:
        super().__init__(states, None)
        if not isinstance(terms, _t.Mapping) or not terms or not all(map(callable, terms.values())):
            raise _errors.InputError(f"terms must be a dict from names to functions, got {terms!r}")
        self._functions = {str(name): function for name, function in terms.items()}

    def _recorded(self, sizes: list[_equations.Sizes]) -> Dictionary:
        """With graphs in place of functions, for those numbers of inputs that they work with."""
        graphs: dict[str, dict[int, _t.Any]] = {name: {} for name in self._functions}
        for size, (name, function) in _itertools.product(sizes, self._terms(None).items()):
            with _contextlib.suppress(_errors.InputError):
                graphs[name][size.n_inputs] = size.trace(function, f"residual term {name!r}")
        return Dictionary(
            {n: _equations.Recorded(g) for n, g in graphs.items()}, states=self._states
        )

    def _terms(self, variables: _Variables | None) -> dict[str, _Feature]:
        def with_parameters(function: _Feature) -> _Feature:
            if len(_equations.required_arguments(function) or ()) > 2:
                return function
            return lambda x, u, p: function(x, u)

        return {name: with_parameters(function) for name, function in self._functions.items()}


class Network(_Residual):
    """A tanh network with the given sizes of `hidden` layers. Its inputs are standardised from the
    data, `seed` draws the hidden weights, and the last layer starts at zero."""

    def __init__(
        self,
        hidden: int | _t.Sequence[int] = 16,
        *,
        seed: int = 0,
        states: _Names = None,
        of: _Names = None,
    ) -> None:
        super().__init__(states, of)
        sizes = _np.atleast_1d(_np.asarray(hidden, dtype=object)).tolist()
        self._hidden = [_arrays.as_count(size, "a hidden layer's size", 1, 512) for size in sizes]
        self._seed = _arrays.as_count(seed, "seed", 0)
