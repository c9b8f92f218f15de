"""A sparse matrix with traced entries, as in `p.k * A + B`, known by its product with an array."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from greyfit._trace.array import SymbolArray, as_array, concrete
from greyfit._trace.rules.products import sparse_product
from greyfit._trace.rules.ufuncs import unsupported

_Product = Callable[[Any], Any]
_FORMATS = ("tocsr", "tocsc", "tocoo", "todia", "tolil", "asformat", "copy")


def dense(matrix: Any) -> Any:
    return matrix.toarray() if hasattr(matrix, "toarray") else matrix


def _times(matrix: Any, entries: Any, places: tuple[Any, Any]) -> _Product:
    def product(x: Any) -> Any:
        if np.shape(x)[:1] != matrix.shape[1:]:
            raise ValueError(f"shapes {matrix.shape} and {np.shape(x)} are not aligned")
        return sparse_product(entries, places, matrix.shape[0], x)

    return product


class Operator:
    __array_ufunc__ = None
    ndim = 2

    def __init__(
        self, times: _Product, transposed: _Product, shape: tuple[int, int], is_matrix: bool
    ) -> None:
        """For SciPy's older classes, which `is_matrix` marks, `*` is the matrix product."""
        self.times, self.transposed = times, transposed
        self.shape, self.is_matrix = shape, is_matrix

    @classmethod
    def of(cls, matrix: Any, values: SymbolArray | None = None) -> Operator:
        """With `values`, the matrix holds their places, counted from one."""
        if isinstance(matrix, Operator):
            return matrix
        matrix = getattr(matrix, "original", matrix)
        parts = matrix.tocoo(copy=True)
        parts.sum_duplicates()
        parts.eliminate_zeros()
        entries = parts.data if values is None else values[parts.data.astype(int) - 1]
        return cls(
            _times(parts, entries, (parts.row, parts.col)),
            _times(parts.T, entries, (parts.col, parts.row)),
            matrix.shape,
            any(base.__name__ == "spmatrix" for base in type(matrix).__mro__),
        )

    def transpose(self) -> Operator:
        return Operator(self.transposed, self.times, self.shape[::-1], self.is_matrix)

    T = property(transpose)

    def toarray(self) -> Any:
        return self.times(as_array(np.eye(self.shape[1])))

    def __getattr__(self, name: str) -> Any:
        if name in _FORMATS:
            return lambda *args, **kwargs: self
        if name.startswith("_") or name == "original":
            raise AttributeError(name)
        raise unsupported(f"a sparse matrix's .{name}")

    def __matmul__(self, other: Any) -> Any:
        if not hasattr(other, "toarray"):
            return self.times(as_array(other))
        right = Operator.of(other)
        return Operator(
            lambda x: self.times(right.times(x)),
            lambda x: right.transposed(self.transposed(x)),
            (self.shape[0], right.shape[1]),
            self.is_matrix,
        )

    dot = __matmul__

    def __rmatmul__(self, other: Any) -> Any:
        if hasattr(other, "toarray"):
            return Operator.of(other) @ self
        return self.transposed(as_array(other).T).T

    def _scaled(self, factor: Any) -> Operator:
        if np.ndim(factor):
            raise unsupported("the product of a sparse array element by element")
        factor = as_array(factor).copy()[()]
        return Operator(
            lambda x: factor * self.times(x),
            lambda x: factor * self.transposed(x),
            self.shape,
            self.is_matrix,
        )

    def __mul__(self, other: Any) -> Any:
        return self @ other if self.is_matrix and np.ndim(other) else self._scaled(other)

    def __rmul__(self, other: Any) -> Any:
        is_product = getattr(other, "toarray", None) and Operator.of(other).is_matrix
        is_product = is_product or (self.is_matrix and not hasattr(other, "toarray"))
        return self.__rmatmul__(other) if is_product and np.ndim(other) else self._scaled(other)

    def __truediv__(self, other: Any) -> Operator:
        return self._scaled(1.0 / other)

    def __neg__(self) -> Operator:
        return self._scaled(-1.0)

    def __add__(self, other: Any) -> Any:
        if not hasattr(other, "toarray"):
            if self.is_matrix:  # SciPy gives an np.matrix, whose products have other shapes
                raise unsupported("the sum of a sparse matrix and a dense array")
            return self.toarray() + other
        right = Operator.of(other)
        return Operator(
            lambda x: self.times(x) + right.times(x),
            lambda x: self.transposed(x) + right.transposed(x),
            self.shape,
            self.is_matrix,
        )

    def __radd__(self, other: Any) -> Any:
        return Operator.of(other) + self if hasattr(other, "toarray") else self + other

    def __sub__(self, other: Any) -> Any:
        return self + -other

    def __rsub__(self, other: Any) -> Any:
        return (-self).__radd__(other)


def from_diagonals(function: Any, diagonals: Any, *args: Any, **options: Any) -> Operator:
    """SciPy's own `function` lays out the places of the values."""
    is_single = (
        np.ndim(diagonals[0]) == 0 and np.ndim(args[0] if args else options.get("offsets", 0)) == 0
    )
    parts = [as_array(part) for part in ([diagonals] if is_single else diagonals)]
    ends = np.cumsum([part.size for part in parts])
    places = [
        (end - part.size + 1.0 + np.arange(part.size)).reshape(part.shape)
        for end, part in zip(ends, parts, strict=True)
    ]
    matrix = function(places[0] if is_single else places, *concrete(args), **options)
    return Operator.of(matrix, as_array(np.concatenate([part.ravel() for part in parts])))
