"""Penalties as they act on one problem: those on each row, and those on the vector v."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from greyfit._base.arrays import Array, unknown_name
from greyfit._base.errors import InputError
from greyfit._cost.barrier import BarrierSpec
from greyfit._engine.row_cost import Terms
from greyfit._model.equations import ModelFunction
from greyfit._model.learned import OMEGA
from greyfit._model.record import Record
from greyfit._model.spec import ModelSpec
from greyfit._trace.agreement import with_nearby

Places = NDArray[np.intp]


@dataclass(frozen=True, eq=False)
class RidgeSpec:
    weight: float
    params: list[str] | None


@dataclass(frozen=True, eq=False)
class PriorSpec:
    # Each parameter's mean and standard deviation.
    beliefs: dict[str, list[Array]]


@dataclass(frozen=True, eq=False)
class SparsitySpec:
    # None if the fit is to choose it, on `validation` if that is given.
    weight: float | None
    params: list[str] | None
    grouped: bool
    refit: bool
    validation: list[Record] | None


PenaltySpec: TypeAlias = BarrierSpec | RidgeSpec | PriorSpec | SparsitySpec | ModelFunction


@dataclass(frozen=True, eq=False)
class QuadraticPenalty:
    """Σ (sqrt_weights (v[places] - means))²: ridge terms and priors."""

    places: Places
    sqrt_weights: Array
    means: Array

    def residuals(self, v: Array) -> Array:
        return self.sqrt_weights * (v[..., self.places] - self.means)

    def jacobian(self, n: int) -> Array:
        return np.where(self.places[:, None] == np.arange(n), self.sqrt_weights[:, None], 0.0)

    def curvature(self, n: int) -> Array:
        """The diagonal of JᵀJ."""
        return np.bincount(self.places, self.sqrt_weights**2, n).astype(float)

    def value(self, v: Array) -> Any:
        return np.sum(self.residuals(v) ** 2, axis=-1)

    def add_gradient(self, v: Array, gradient: Array) -> None:
        np.add.at(gradient.T, self.places, (2 * self.sqrt_weights * self.residuals(v)).T)


@dataclass(frozen=True, eq=False)
class Sparsity:
    """weight × Σ over groups of ‖v[places] / sizes‖. `groups` numbers each place's group."""

    spec: SparsitySpec
    weight: float
    places: Places
    sizes: Array
    groups: Places

    def norms(self, values: Array) -> Array:
        """Of each group, for values at `places` that are already divided by `sizes`."""
        starts = np.flatnonzero(np.diff(self.groups, prepend=-1))
        return np.asarray(np.sqrt(np.add.reduceat(values**2, starts, axis=-1)))

    def value(self, v: Array) -> Any:
        return self.weight * self.norms(v[..., self.places] / self.sizes).sum(axis=-1)

    def add_gradient(self, v: Array, gradient: Array) -> None:
        """A group at zero adds nothing."""
        values = v[..., self.places] / self.sizes
        norms = self.norms(values)[..., self.groups]
        gradient[..., self.places] += (
            self.weight * values / np.where(norms > 0, norms, 1) / self.sizes
        )

    def with_weight(self, weight: float) -> Sparsity:
        return replace(self, weight=weight)


class _Layout:
    """Finds parameters in v."""

    def __init__(self, model: ModelSpec) -> None:
        self.model, self.flat = model, model.flat_params()
        self.places = np.where(self.flat.fixed, -1, np.cumsum(~self.flat.fixed) - 1)
        self.sizes = np.nan_to_num(model.typical_sizes(), nan=1.0)

    def entries(self, name: str) -> Places:
        """The indices of a parameter among all entries."""
        start = 0
        for known, param in self.model.params.items():
            if known == name:
                return np.arange(start, start + param.value.size)
            start += param.value.size
        raise InputError(
            f"in a penalty, {unknown_name(name, 'parameter', self.model.physical_params)}"
        )

    def quadratic(self, penalty: RidgeSpec | PriorSpec) -> list[tuple[Any, Any, Any]]:
        """(entries, √weights, means) for each parameter."""
        if isinstance(penalty, RidgeSpec):
            default = [OMEGA] if self.model.learned else list(self.model.physical_params)
            chosen = [self.entries(name) for name in penalty.params or default]
            return [(at, penalty.weight**0.5 / self.sizes[at], 0.0 * at) for at in chosen]
        found = []
        for name, pair in penalty.beliefs.items():
            at, shape = self.entries(name), self.model.params[name].value.shape
            try:
                mean, deviation = (np.broadcast_to(part, shape).ravel() for part in pair)
            except ValueError:
                raise InputError(f"the prior of {name!r} does not fit its shape {shape}") from None
            found.append((at, 1 / deviation, mean))
        return found

    def sparsity(self, penalty: SparsitySpec) -> Sparsity | None:
        if penalty.params is not None:
            groups = [self.entries(name) for name in dict.fromkeys(penalty.params)]
        elif self.model.learned is not None:
            groups = [self.entries(OMEGA)[list(group)] for group in self.model.learned.groups]
        else:
            raise InputError(
                "a sparsity penalty needs a model with a residual, or params= to act on"
            )
        if not penalty.grouped:
            groups = [entry[None] for group in groups for entry in group]
        groups = [free for group in groups if len(free := group[self.places[group] >= 0])]
        if not groups:
            return None
        at = np.concatenate(groups)
        if (self.flat.log | (self.flat.min > -np.inf) | (self.flat.max < np.inf))[at].any():
            raise InputError("a sparsity penalty cannot act on a parameter with bounds or log=True")
        numbers = np.repeat(np.arange(len(groups)), [len(group) for group in groups])
        return Sparsity(penalty, penalty.weight or 0.0, self.places[at], self.sizes[at], numbers)


def read_penalties(
    penalties: Sequence[PenaltySpec], model: ModelSpec, n_inputs: int
) -> tuple[tuple[Terms, ...], QuadraticPenalty | None, Sparsity | None]:
    if not penalties:
        return (), None, None
    layout, sizes = _Layout(model), model.sizes(n_inputs)
    rows, quadratic, sparse = [], [], []
    for penalty in penalties:
        if isinstance(penalty, BarrierSpec):
            rows.append(Terms(sizes.trace(penalty.residuals(model.states), "barrier"), True))
        elif isinstance(penalty, RidgeSpec | PriorSpec):
            quadratic += layout.quadratic(penalty)
        elif isinstance(penalty, SparsitySpec):
            sparse.append(layout.sparsity(penalty))
        else:
            rows.append(Terms(sizes.trace(penalty, "penalty"), False))
            points = with_nearby(model.starting_point(n_inputs)[None])
            sizes.check(penalty, rows[-1].function, points, "penalty")
    if len(sparse) > 1:
        raise InputError("penalties can hold only one of L1 and GroupSparsity")
    joined = None
    if quadratic:
        at, sqrt_weights, means = map(np.concatenate, zip(*quadratic, strict=True))
        free = layout.places[at] >= 0
        joined = QuadraticPenalty(layout.places[at][free], sqrt_weights[free], means[free])
    return tuple(rows), joined, sparse[0] if sparse else None
