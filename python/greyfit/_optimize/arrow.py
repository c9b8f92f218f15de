"""Symmetric matrices shaped like an arrow: a small block for each record, and a dense border.

Some unknowns are shared by all records and the others are one record's own. The blocks are
eliminated one by one, so time and memory are linear in the number of records.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from greyfit._base.arrays import Array, Indices, Mask
from greyfit._optimize.quadratic import Dense, Quadratic, product


@dataclass(frozen=True, eq=False)
class Places:
    """Where in a vector the shared entries are, and each record's own; -1 where it has none."""

    shared: Indices
    own: Indices
    size: int

    def split(self, values: Array) -> tuple[Array, Array]:
        """Along the first axis. What a record does not have is zero."""
        padded = np.concatenate([values, np.zeros((1, *values.shape[1:]), values.dtype)])
        return values[self.shared], padded[self.own]

    def joined(self, shared: Array, own: Array) -> Array:
        values = np.zeros((self.size + 1, *shared.shape[1:]), shared.dtype)
        values[self.shared], values[self.own] = shared, own
        return values[:-1]

    def summed(self, rows: Array) -> Array:
        """From each record's values for the shared entries and then its own."""
        count = len(self.shared)
        return self.joined(rows[:, :count].sum(axis=0), rows[:, count:])

    @cached_property
    def owners(self) -> Indices:
        """The record of each entry, or -1."""
        owners = np.full(self.size + 1, -1)
        owners[self.own] = np.arange(len(self.own))[:, None]
        return owners[:-1]


@dataclass(frozen=True, eq=False)
class ArrowMatrix:
    # Shared × shared; records × own × shared; records × own × own.
    corner: Array
    border: Array
    blocks: Array

    @classmethod
    def zeros(cls, n_shared: int, n_records: int, n_own: int) -> ArrowMatrix:
        shapes = (n_shared, n_shared), (n_records, n_own, n_shared), (n_records, n_own, n_own)
        return cls(*map(np.zeros, shapes))

    @classmethod
    def summed(cls, matrices: Array, n_shared: int) -> ArrowMatrix:
        """From each record's matrix over the shared entries and then its own."""
        shared, own = slice(n_shared), slice(n_shared, None)
        corner = matrices[:, shared, shared].sum(axis=0)
        return cls(corner, matrices[:, own, shared], matrices[:, own, own])

    @classmethod
    def product(cls, left: Array, right: Array, n_shared: int, firsts: Indices) -> ArrowMatrix:
        """leftᵀ right. Their columns are ordered as in `summed`, and each record's rows begin at
        its entry of `firsts`."""
        own = np.zeros((len(firsts), 0, n_shared))
        if left.shape[1] > n_shared:
            own = np.add.reduceat(left[:, n_shared:, None] * right[:, None], firsts)
        corner = left[:, :n_shared].T @ right[:, :n_shared]
        return cls(corner, own[..., :n_shared], own[..., n_shared:])

    def parts(self) -> tuple[Array, Array, Array]:
        return self.corner, self.border, self.blocks

    def __add__(self, other: ArrowMatrix) -> ArrowMatrix:
        return ArrowMatrix(*(a + b for a, b in zip(self.parts(), other.parts(), strict=True)))

    def __sub__(self, other: ArrowMatrix) -> ArrowMatrix:
        return ArrowMatrix(*(a - b for a, b in zip(self.parts(), other.parts(), strict=True)))

    def __mul__(self, factor: float) -> ArrowMatrix:
        return ArrowMatrix(*(factor * part for part in self.parts()))

    def add_record(self, record: int, matrix: Array) -> None:
        """In place, a matrix that is ordered as in `summed`."""
        count = len(self.corner)
        self.corner[...] += matrix[:count, :count]
        self.border[record] += matrix[count:, :count]
        self.blocks[record] += matrix[count:, count:]

    def is_finite(self) -> bool:
        return all(np.isfinite(part).all() for part in self.parts())

    def diagonal(self) -> tuple[Array, Array]:
        return self.corner.diagonal(), self.blocks.diagonal(axis1=1, axis2=2)

    def plus_diagonal(self, shared: Array, own: Array) -> ArrowMatrix:
        blocks = self.blocks + own[..., None] * np.eye(own.shape[1])
        corner = self.corner.copy()
        corner.flat[:: len(corner) + 1] += shared
        return ArrowMatrix(corner, self.border, blocks)

    def identity(self) -> ArrowMatrix:
        """Of the same shape."""
        zeros = ArrowMatrix(*map(np.zeros_like, self.parts()))
        return zeros.plus_diagonal(*map(np.ones_like, self.diagonal()))

    def scaled(self, shared: Array, own: Array) -> ArrowMatrix:
        """Rows and columns alike."""
        rows = own[..., None]
        corner = self.corner * shared * shared[:, None]
        return ArrowMatrix(corner, self.border * shared * rows, self.blocks * own[:, None] * rows)


def over_records(left: Array, right: Array) -> Array:
    """Σ leftᵀ right, over the first axis."""
    return np.asarray(np.tensordot(left, right, ((0, 1), (0, 1))))


class Arrow(Quadratic):
    def __init__(self, cost: float, gradient: Array, hessian: ArrowMatrix, places: Places) -> None:
        self.cost, self.gradient, self.hessian, self.places = cost, gradient, hessian, places

    def diagonal(self) -> Array:
        return self.places.joined(*self.hessian.diagonal())

    def times(self, step: Array) -> Array:
        (corner, border, blocks), columns = self.hessian.parts(), as_columns(step)
        shared, own = self.places.split(columns)
        top = product(corner, shared) + over_records(border, own)
        return self.places.joined(top, border @ shared + blocks @ own).reshape(step.shape)

    def solve(self, rhs: Array, damping: Array, free: Mask) -> Array:
        places, (corner, border, blocks) = self.places, self.hessian.parts()
        (top, own), count = places.split(as_columns(rhs)), len(corner)
        # With a unit diagonal, the pivots do not depend on the units.
        scale = np.where(free, 1 / np.sqrt(np.maximum(self.diagonal(), 0) + damping), 0.0)
        scale = places.split(scale)[1][..., None]
        blocks = np.where(np.eye(own.shape[1]), 1.0, blocks * scale * scale.swapaxes(1, 2))
        columns = scale * np.concatenate([border, own], axis=2)
        try:
            solved = np.linalg.solve(blocks, columns)
        except np.linalg.LinAlgError:
            return np.full(rhs.shape, np.nan)
        reduced = over_records(columns[..., :count], solved)
        shared = Dense(0.0, np.empty(0), corner - reduced[:, :count]).solve(
            top - reduced[:, count:], damping[places.shared], free[places.shared]
        )
        own = scale * (solved[..., count:] - solved[..., :count] @ shared)
        return places.joined(shared, own).reshape(rhs.shape)


def as_columns(values: Array) -> Array:
    return values[:, None] if values.ndim == 1 else values


def arrow_model(cost: float, gradient: Array, hessian: ArrowMatrix, places: Places) -> Quadratic:
    """With nothing but shared entries, which must then be in order, it is dense."""
    if places.own.size == 0:
        return Dense(cost, gradient, hessian.corner)
    return Arrow(cost, gradient, hessian, places)
