"""The forms of a black-box term δ(x, u; ω), before it has met data."""

from __future__ import annotations

import contextlib
import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Protocol, TypeAlias

import numpy as np

from greyfit._base.arrays import Array
from greyfit._base.errors import InputError
from greyfit._base.signatures import required_arguments
from greyfit._model.equations import ModelFunction, Sizes, StoredFunction
from greyfit._trace import Function

MAX_TERMS = 10_000

# Names or numbers of states or inputs. None means all.
Selection: TypeAlias = Sequence[str | int] | str | int | None


@dataclass(frozen=True, eq=False)
class Variables:
    """The states and inputs that a term depends on."""

    names: list[str]
    # Their places in [x, u], and their values at some rows of the data.
    places: list[int]
    samples: Array

    def pick(self, x: Any, u: Any) -> Any:
        return np.concatenate([x, u])[self.places]

    def spreads(self) -> Array:
        spread, size = self.samples.std(axis=0), np.abs(self.samples).max(axis=0)
        return np.where(spread > 1e-9 * size, spread, np.where(size > 0, size, 1.0))


class Basis(Protocol):
    """A sum of fixed functions, each with a coefficient in the model's own units."""

    def terms(self, variables: Variables) -> dict[str, ModelFunction]:
        """Each function f(x, u, p), by the name under which it is printed."""


@dataclass(frozen=True)
class TanhNetwork:
    hidden: tuple[int, ...]
    seed: int


@dataclass(frozen=True, eq=False)
class BlackBox:
    form: Basis | TanhNetwork
    # The equations that get a term, and the variables that it depends on.
    states: Selection
    of: Selection


def _check_count(count: int) -> None:
    if count > MAX_TERMS:
        raise InputError(
            f"the residual would have {count:,} terms, and the limit is {MAX_TERMS:,}; "
            "use of= to name fewer variables, or a Network"
        )


@dataclass(frozen=True)
class PolynomialBasis:
    degree: int

    def terms(self, variables: Variables) -> dict[str, ModelFunction]:
        count = len(variables.names)
        _check_count(math.comb(count + self.degree, count))

        def monomial(factors: tuple[int, ...]) -> tuple[str, ModelFunction]:
            powers = [(variables.names[i], factors.count(i)) for i in dict.fromkeys(factors)]
            name = "*".join(name if n == 1 else f"{name}**{n}" for name, n in powers)
            return name or "1", lambda x, u, p: math.prod(variables.pick(x, u)[list(factors)])

        return dict(
            monomial(factors)
            for degree in range(self.degree + 1)
            for factors in itertools.combinations_with_replacement(range(count), degree)
        )


def _shifted(name: str, centre: float) -> str:
    return f"({name} {'+' if centre < 0 else '-'} {abs(centre):.4g})"


@dataclass(frozen=True)
class RadialBasis:
    count: int
    width: float

    def terms(self, variables: Variables) -> dict[str, ModelFunction]:
        spreads = variables.spreads()
        points = variables.samples / spreads
        # Each new centre is the sample farthest from those before it.
        chosen = [int(np.argmin(np.linalg.norm(points - points.mean(axis=0), axis=1)))]
        distances = np.linalg.norm(points - points[chosen[0]], axis=1)
        while len(chosen) < self.count and distances.max() > 1e-3:
            chosen.append(int(distances.argmax()))
            distances = np.minimum(distances, np.linalg.norm(points - points[chosen[-1]], axis=1))
        # No sample is farther from a centre than half the widest gap between neighbours.
        radii = self.width * (2 * float(distances.max()) or 1.0) * spreads

        def bump(centre: Array) -> tuple[str, ModelFunction]:
            parts = zip(variables.names, centre, radii, strict=True)
            name = " - ".join(f"({_shifted(n, c)}/{r:.4g})**2" for n, c, r in parts)
            return f"exp(-{name})", lambda x, u, p: np.exp(
                -np.sum(((variables.pick(x, u) - centre) / radii) ** 2)
            )

        return dict(bump(variables.samples[index]) for index in chosen)


@dataclass(frozen=True)
class FourierBasis:
    harmonics: int
    period: float | None

    def terms(self, variables: Variables) -> dict[str, ModelFunction]:
        _check_count(2 * self.harmonics * len(variables.names))
        ranges = np.maximum(np.ptp(variables.samples, axis=0), variables.spreads())

        def wave(function: np.ufunc, index: int, harmonic: int) -> tuple[str, ModelFunction]:
            rate = 2 * math.pi * harmonic / (self.period or 2 * float(ranges[index]))
            name = f"{function.__name__}({rate:.6g}*{variables.names[index]})"
            return name, lambda x, u, p: function(rate * variables.pick(x, u)[index])

        return {"1": lambda x, u, p: 1.0} | dict(
            wave(function, index, harmonic)
            for index in range(len(variables.names))
            for harmonic in range(1, self.harmonics + 1)
            for function in (np.sin, np.cos)
        )


def _with_parameters(function: ModelFunction) -> ModelFunction:
    if len(required_arguments(function) or ()) > 2:
        return function
    return lambda x, u, p: function(x, u)


@dataclass(frozen=True, eq=False)
class UserBasis:
    # Each is f(x, u) or f(x, u, p).
    functions: dict[str, ModelFunction]

    def terms(self, variables: Variables) -> dict[str, ModelFunction]:
        return {name: _with_parameters(function) for name, function in self.functions.items()}

    def stored(self, sizes: list[Sizes]) -> UserBasis:
        """With graphs in place of functions, for those numbers of inputs that they work with."""
        graphs: dict[str, dict[int, Function]] = {name: {} for name in self.functions}
        for size, (name, function) in itertools.product(sizes, self.functions.items()):
            with contextlib.suppress(InputError):
                role = f"residual term {name!r}"
                graphs[name][size.n_inputs] = size.trace(_with_parameters(function), role)
        return UserBasis({name: StoredFunction(each) for name, each in graphs.items()})
