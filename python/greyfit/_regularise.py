"""Penalties as they act on one problem: those on each row, and those on the vector v."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from greyfit._arrays import Array, unknown_name
from greyfit._cost import Terms
from greyfit._errors import InputError
from greyfit._learned import OMEGA
from greyfit._model import Model
from greyfit.penalties import L1, GroupSparsity, Prior, Ridge, StateBarrier

Places = NDArray[np.intp]


@dataclass(frozen=True, eq=False)
class Springs:
    """Σ (stiffness (v[places] - centres))²: ridge terms and priors."""

    places: Places
    stiffness: Array
    centres: Array

    def residuals(self, v: Array) -> Array:
        return self.stiffness * (v[..., self.places] - self.centres)

    def jacobian(self, n: int) -> Array:
        return np.where(self.places[:, None] == np.arange(n), self.stiffness[:, None], 0.0)

    def curvature(self, n: int) -> Array:
        """The diagonal of JᵀJ."""
        return np.bincount(self.places, self.stiffness**2, n).astype(float)

    def value(self, v: Array) -> Any:
        return np.sum(self.residuals(v) ** 2, axis=-1)

    def add_gradient(self, v: Array, gradient: Array) -> None:
        np.add.at(gradient.T, self.places, (2 * self.stiffness * self.residuals(v)).T)


@dataclass(frozen=True, eq=False)
class Sparsity:
    """weight × Σ over groups of ‖v[places] / sizes‖. `groups` numbers each place's group."""

    source: L1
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

    def __init__(self, model: Model) -> None:
        self.model, self.flat = model, model._flat()
        self.places = np.where(self.flat.fixed, -1, np.cumsum(~self.flat.fixed) - 1)
        self.sizes = np.nan_to_num(model._typical_sizes(), nan=1.0)

    def entries(self, name: str) -> Places:
        """The indices of a parameter among all entries."""
        start = 0
        for known, param in self.model._params.items():
            if known == name:
                return np.arange(start, start + param.value.size)
            start += param.value.size
        raise InputError(f"in a penalty, {unknown_name(name, 'parameter', self.model.params)}")

    def springs(self, penalty: Ridge | Prior) -> list[tuple[Any, Any, Any]]:
        """(entries, stiffness, centre) for each parameter."""
        if isinstance(penalty, Ridge):
            default = [OMEGA] if self.model._learned else list(self.model.params)
            chosen = [self.entries(name) for name in penalty._params or default]
            return [(at, penalty._weight**0.5 / self.sizes[at], 0.0 * at) for at in chosen]
        found = []
        for name, pair in penalty._beliefs.items():
            at, shape = self.entries(name), self.model._params[name].value.shape
            try:
                mean, deviation = (np.broadcast_to(part, shape).ravel() for part in pair)
            except ValueError:
                raise InputError(f"the prior of {name!r} does not fit its shape {shape}") from None
            found.append((at, 1 / deviation, mean))
        return found

    def sparsity(self, penalty: L1) -> Sparsity | None:
        if penalty._params is not None:
            groups = [self.entries(name) for name in dict.fromkeys(penalty._params)]
        elif self.model._learned is not None:
            groups = [self.entries(OMEGA)[list(group)] for group in self.model._learned.groups]
        else:
            raise InputError(
                "a sparsity penalty needs a model with a residual, or params= to act on"
            )
        if not isinstance(penalty, GroupSparsity):
            groups = [entry[None] for group in groups for entry in group]
        groups = [free for group in groups if len(free := group[self.places[group] >= 0])]
        if not groups:
            return None
        at = np.concatenate(groups)
        if (self.flat.log | (self.flat.min > -np.inf) | (self.flat.max < np.inf))[at].any():
            raise InputError("a sparsity penalty cannot act on a parameter with bounds or log=True")
        numbers = np.repeat(np.arange(len(groups)), [len(group) for group in groups])
        return Sparsity(penalty, penalty._weight or 0.0, self.places[at], self.sizes[at], numbers)


def read_penalties(
    penalties: Any, model: Model, n_inputs: int
) -> tuple[tuple[Terms, ...], Springs | None, Sparsity | None]:
    listed = (
        list(penalties)
        if isinstance(penalties, list | tuple)
        else []
        if penalties is None
        else [penalties]
    )
    if not listed:
        return (), None, None
    layout, sizes = _Layout(model), model._sizes(n_inputs)
    rows, springs, sparse = [], [], []
    for penalty in listed:
        if isinstance(penalty, StateBarrier):
            rows.append(Terms(sizes.trace(penalty._roots(model.states), "barrier"), True))
        elif isinstance(penalty, Ridge | Prior):
            springs += layout.springs(penalty)
        elif isinstance(penalty, L1):
            sparse.append(layout.sparsity(penalty))
        elif callable(penalty) and not isinstance(penalty, type):
            rows.append(Terms(sizes.trace(penalty, "penalty"), False))
        else:
            raise InputError(
                "each penalty must be an instance from greyfit.penalties or a function "
                f"f(x, u, p), got {penalty!r}"
            )
    if len(sparse) > 1:
        raise InputError("penalties can hold only one of L1 and GroupSparsity")
    joined = None
    if springs:
        at, stiffness, centres = map(np.concatenate, zip(*springs, strict=True))
        free = layout.places[at] >= 0
        joined = Springs(layout.places[at][free], stiffness[free], centres[free])
    return tuple(rows), joined, sparse[0] if sparse else None
