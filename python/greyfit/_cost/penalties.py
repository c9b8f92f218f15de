"""Penalties as they act on one problem: those on each row, and those on the vector v."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from greyfit._base.arrays import Array
from greyfit._base.errors import InputError
from greyfit._cost.barrier import BarrierSpec
from greyfit._engine.row_cost import Terms
from greyfit._model.equations import ModelFunction
from greyfit._model.learned import OMEGA
from greyfit._model.record import Record
from greyfit._model.spec import ModelSpec
from greyfit._model.unknowns import Unknowns
from greyfit._trace.agreement import with_nearby

Places = NDArray[np.intp]


@dataclass(frozen=True, eq=False)
class RidgeSpec:
    # None if the fit is to choose it.
    weight: float | None
    params: list[str] | None


@dataclass(frozen=True, eq=False)
class PriorSpec:
    # Each parameter's or initial state's mean and standard deviation.
    beliefs: dict[str, list[Array]]


@dataclass(frozen=True, eq=False)
class SparsitySpec:
    # None if the fit is to choose it, on `validation` if that is given.
    weight: float | None
    params: list[str] | None
    grouped: bool
    refit: bool
    validation: list[Record] | None


VectorPenalty: TypeAlias = RidgeSpec | PriorSpec | SparsitySpec
PenaltySpec: TypeAlias = BarrierSpec | VectorPenalty | ModelFunction


@dataclass(frozen=True, eq=False)
class QuadraticPenalty:
    """Σ (sqrt_weights (v[places] - means))²: ridge terms and priors."""

    places: Places
    sqrt_weights: Array
    means: Array
    # For the terms whose weight the fit chooses, their `sqrt_weights` at a weight of one. It is
    # zero for the others.
    open_scales: Array
    chosen_weight: float = 0.0

    @property
    def open_places(self) -> Places:
        return self.places[self.open_scales > 0]

    def with_weight(self, weight: float) -> QuadraticPenalty:
        chosen = np.where(self.open_scales > 0, weight**0.5 * self.open_scales, self.sqrt_weights)
        return replace(self, sqrt_weights=chosen, chosen_weight=weight)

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
    """Finds parameters and initial states in v."""

    def __init__(self, model: ModelSpec, unknowns: Unknowns) -> None:
        self.model, self.unknowns, self.flat = model, unknowns, unknowns.everything
        self.places = unknowns.all_places
        sizes = np.nan_to_num(unknowns.typical_sizes(), nan=1.0)
        self.sizes = np.append(sizes, np.ones(unknowns.x0.value.size))

    def entries(self, name: str) -> Places:
        """Their indices among all, in their own shape."""
        try:
            at = self.unknowns.entries(name, "parameter")
        except InputError as error:
            raise InputError(f"in a penalty, {error}") from None
        states = np.ravel(at) - self.unknowns.params.value.size
        if states.size and states.min() >= 0 and self.unknowns.derived.ravel()[states].all():
            raise InputError(
                f"a penalty cannot act on {name!r}, since that initial state follows from the "
                "parameters; put it on those"
            )
        return at

    def quadratic(self, penalty: RidgeSpec | PriorSpec) -> list[tuple[Any, ...]]:
        """For each parameter, its entries and the other arrays of a `QuadraticPenalty`."""
        if isinstance(penalty, RidgeSpec):
            default = [OMEGA] if self.model.learned else list(self.model.physical_params)
            chosen = [self.entries(name).ravel() for name in penalty.params or default]
            root, is_open = (penalty.weight or 0.0) ** 0.5, penalty.weight is None
            return [
                (at, root / self.sizes[at], 0.0 * at, is_open / self.sizes[at]) for at in chosen
            ]
        found = []
        for name, pair in penalty.beliefs.items():
            at = self.entries(name)
            try:
                mean, deviation = (np.broadcast_to(part, at.shape).ravel() for part in pair)
            except ValueError:
                raise InputError(
                    f"the prior of {name!r} does not fit its shape {at.shape}"
                ) from None
            found.append((at.ravel(), 1 / deviation, mean, 0.0 * mean))
        return found

    def sparsity(self, penalty: SparsitySpec) -> Sparsity | None:
        if penalty.params is not None:
            groups = [self.entries(name).ravel() for name in dict.fromkeys(penalty.params)]
        elif self.model.learned is not None:
            groups = [self.entries(OMEGA)[list(group)] for group in self.model.learned.groups]
        else:
            raise InputError(
                "a sparsity penalty needs a model with a residual, or params= to act on"
            )
        if not penalty.grouped:
            groups = [entry for group in groups for entry in group[:, None]]
        groups = [free for group in groups if len(free := group[self.places[group] >= 0])]
        if not groups:
            return None
        at = np.concatenate(groups)
        if at.max() >= self.unknowns.params.value.size:
            raise InputError("a sparsity penalty acts on parameters, and not on an initial state")
        if (self.flat.log | (self.flat.min > -np.inf) | (self.flat.max < np.inf))[at].any():
            raise InputError("a sparsity penalty cannot act on a parameter with bounds or log=True")
        numbers = np.repeat(np.arange(len(groups)), [len(group) for group in groups])
        return Sparsity(penalty, penalty.weight or 0.0, self.places[at], self.sizes[at], numbers)


def row_penalties(
    penalties: Sequence[PenaltySpec], model: ModelSpec, first: Record
) -> tuple[Terms, ...]:
    rows, sizes = [], model.sizes(first.n_inputs)
    for penalty in penalties:
        if isinstance(penalty, BarrierSpec):
            rows.append(Terms(sizes.trace(penalty.residuals(model.states), "barrier"), True))
        elif not isinstance(penalty, VectorPenalty):
            rows.append(Terms(sizes.trace(penalty, "penalty"), False))
            points = with_nearby(model.starting_point(first.n_inputs)[None])
            sizes.check(penalty, rows[-1].function, points, "penalty")
    return tuple(rows)


def vector_penalties(
    penalties: Sequence[VectorPenalty], model: ModelSpec, unknowns: Unknowns
) -> tuple[QuadraticPenalty | None, Sparsity | None]:
    if not penalties:
        return None, None
    layout, quadratic, sparse = _Layout(model, unknowns), [], []
    for penalty in penalties:
        if isinstance(penalty, SparsitySpec):
            sparse.append(layout.sparsity(penalty))
        else:
            quadratic += layout.quadratic(penalty)
    if len(sparse) > 1:
        raise InputError("penalties can hold only one of L1 and GroupSparsity")
    joined = None
    if quadratic:
        at, sqrt_weights, means, scales = map(np.concatenate, zip(*quadratic, strict=True))
        if (free := layout.places[at] >= 0).any():
            places = layout.places[at][free]
            joined = QuadraticPenalty(places, sqrt_weights[free], means[free], scales[free])
    return joined, sparse[0] if sparse else None
