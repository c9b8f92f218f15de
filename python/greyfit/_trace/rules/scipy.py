"""SciPy's functions, sparse matrices and interpolators. They go by name, so nothing is imported."""

from __future__ import annotations

import importlib
import operator
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from greyfit._trace.array import as_array, concrete, holds_symbols, lift
from greyfit._trace.paths import ACTIVE
from greyfit._trace.rules import interpolators, linalg, stencils
from greyfit._trace.rules.interpolators import Call
from greyfit._trace.rules.native import Standin
from greyfit._trace.rules.products import sparse_product
from greyfit._trace.rules.ufuncs import unsupported

# By the name of a base class.
_READERS: dict[str, Callable[[Any], Call]] = {
    "PPoly": interpolators.of_polynomial,
    "BPoly": interpolators.of_polynomial,
    "BSpline": interpolators.of_polynomial,
    "UnivariateSpline": interpolators.of_univariate_spline,
    "BivariateSpline": interpolators.of_bivariate_spline,
    "interp1d": interpolators.of_interp1d,
    "RegularGridInterpolator": interpolators.of_regular_grid,
}


class _Object(Standin):
    """Its methods run as they are on plain numbers, and what they return can be traced in turn."""

    def _plainly(self, method: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Any:
        plain = [arg.original if isinstance(arg, _Object) else concrete(arg) for arg in args]
        result = method(*plain, **kwargs)
        return result if ACTIVE.get() is None else traceable(lift(result))

    def __getattr__(self, name: str) -> Any:
        member = super().__getattr__(name)
        if name.startswith("_") or ACTIVE.get() is None:
            return member
        return partial(self._plainly, member) if callable(member) else traceable(member)


class _Interpolator(_Object):
    def __init__(self, original: Any, reader: Callable[[Any], Call]) -> None:
        super().__init__(original)
        self.reader, self.call = reader, list[Call]()

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        if not holds_symbols((*args, *kwargs.values())):
            return self._plainly(self.original, *args, **kwargs)
        self.call = self.call or [self.reader(self.original)]
        return as_array(self.call[0](*args, **kwargs))

    def ev(self, xi: Any, yi: Any, dx: int = 0, dy: int = 0) -> Any:
        return self(xi, yi, dx, dy, grid=False)


class _Sparse(_Object):
    """A constant sparse matrix. With a traced number in it, it becomes a dense one."""

    __array_ufunc__ = None

    def _is_matrix(self) -> bool:
        """For the older classes, `*` is the matrix product."""
        return any(base.__name__ == "spmatrix" for base in type(self.original).__mro__)

    def dot(self, other: Any) -> Any:
        return self @ other

    def __matmul__(self, other: Any) -> Any:
        if not holds_symbols(other):
            return self._plainly(operator.matmul, self, other)
        height, width = self.original.shape
        if np.shape(other)[:1] != (width,):
            raise ValueError(f"shapes {(height, width)} and {np.shape(other)} are not aligned")
        matrix = self.original.tocoo(copy=True)
        matrix.sum_duplicates()
        return sparse_product(matrix.data, (matrix.row, matrix.col), height, other)

    def __rmatmul__(self, other: Any) -> Any:
        if not holds_symbols(other):
            return self._plainly(operator.matmul, other, self)
        return (_Sparse(self.original.T) @ as_array(other).T).T

    def _combined(self, operation: Callable[[Any, Any], Any], a: Any, b: Any) -> Any:
        other = b if a is self else a
        if not holds_symbols(other):
            return self._plainly(operation, a, b)
        if operation is operator.mul and np.ndim(other) and self._is_matrix():
            return self @ other if a is self else self.__rmatmul__(other)
        if operation in (operator.mul, operator.truediv) and not np.ndim(other):
            return _Scaled(self, other if operation is operator.mul else 1.0 / other)
        dense = as_array(self.original.toarray())
        return operation(dense, b) if a is self else operation(a, dense)

    def __neg__(self) -> Any:
        return self._plainly(operator.neg, self)

    def __getitem__(self, key: Any) -> Any:
        return self._plainly(operator.getitem, self, key)

    def __setitem__(self, key: Any, value: Any) -> None:
        self._plainly(operator.setitem, self, key, value)


def _add_operators(operation: Callable[[Any, Any], Any]) -> None:
    name = operation.__name__
    setattr(_Sparse, f"__{name}__", lambda self, b: _Sparse._combined(self, operation, self, b))  # noqa: SLF001
    setattr(_Sparse, f"__r{name}__", lambda self, a: _Sparse._combined(self, operation, a, self))  # noqa: SLF001


for _operation in (operator.add, operator.sub, operator.mul, operator.truediv, operator.pow):
    _add_operators(_operation)


class _Scaled:
    """A sparse matrix times a traced number, as in `p.k * A @ x`."""

    __array_ufunc__ = None

    def __init__(self, matrix: _Sparse, factor: Any) -> None:
        self.matrix, self.factor, self.shape = matrix, factor, matrix.shape

    def __matmul__(self, other: Any) -> Any:
        return self.factor * (self.matrix @ other)

    dot = __matmul__

    def __mul__(self, other: Any) -> Any:
        if np.ndim(other):
            return self.factor * (self.matrix * other)
        return _Scaled(self.matrix, self.factor * other)

    def __rmul__(self, other: Any) -> Any:
        return self.factor * (other * self.matrix) if np.ndim(other) else self * other

    def __truediv__(self, other: Any) -> Any:
        return self * (1.0 / other)

    def __neg__(self) -> Any:
        return self * -1.0

    def toarray(self) -> Any:
        return self.factor * self.matrix.toarray()

    def __add__(self, other: Any) -> Any:
        return self.toarray() + _dense(other)

    __radd__ = __add__

    def __sub__(self, other: Any) -> Any:
        return self.toarray() - _dense(other)

    def __rsub__(self, other: Any) -> Any:
        return _dense(other) - self.toarray()


def _dense(matrix: Any) -> Any:
    return matrix.toarray() if hasattr(matrix, "toarray") else matrix


def traceable(value: Any) -> Any:
    """The stand-in for one of SciPy's objects; anything else as it is."""
    for base in type(value).__mro__:
        if base.__module__.startswith("scipy.interpolate") and base.__name__ in _READERS:
            is_own = type(value).__call__.__module__.startswith("scipy.")
            return _Interpolator(value, _READERS[base.__name__]) if is_own else value
        if base.__module__.startswith("scipy.sparse") and hasattr(base, "tocoo"):
            return _Sparse(value)
    return value


def _through(name: str, reader: Callable[..., Call], *, is_linear: bool) -> Callable[..., Call]:
    """For an interpolator whose values are traced. SciPy makes one through the columns of the
    identity matrix if it `is_linear` in those, and else through their places."""

    def make(x: Any, y: Any = None, *args: Any, **options: Any) -> Call:
        y = as_array(options.pop("values", y))
        if holds_symbols((x, *args, *options.values())) or (is_linear and y.ndim > 1):
            raise unsupported(f"{name} with more than a vector of its values traced")
        given = np.eye(y.size) if is_linear else np.arange(float(y.size)).reshape(y.shape)
        constructor = getattr(importlib.import_module("scipy.interpolate"), name)
        made = constructor(concrete(x), given, *args, **options)
        if is_linear and np.any(constructor(concrete(x), np.zeros(y.size), *args, **options).c):
            raise unsupported(f"{name} with traced values and a slope given at an end")
        call = reader(made, y)
        return lambda *args, **kwargs: as_array(call(*args, **kwargs))

    return make


_regular_grid = _through("RegularGridInterpolator", interpolators.of_regular_grid, is_linear=False)


def _interpn(points: Any, values: Any, xi: Any, *args: Any, **options: Any) -> Any:
    return _regular_grid(points, values, *args, **options)(xi)


SCIPY_FUNCTIONS: dict[str, Callable[..., Any]] = {
    "scipy.linalg.solve": linalg.scipy_solve,
    "scipy.linalg.solve_banded": linalg.solve_banded,
    "scipy.linalg.solve_triangular": linalg.solve_triangular,
    "scipy.linalg.inv": lambda a, **options: linalg.inv(a),
    "scipy.linalg.det": lambda a, **options: linalg.det(a),
    "scipy.linalg.norm": linalg.norm,
    "scipy.sparse.linalg.spsolve": lambda a, b: linalg.solve(_dense(a), b),
    "scipy.integrate.trapezoid": stencils.trapezoid,
    "scipy.interpolate.splev": interpolators.splev,
    "scipy.interpolate.interpn": _interpn,
    "scipy.interpolate.RegularGridInterpolator": _regular_grid,
    "scipy.interpolate.PchipInterpolator": interpolators.pchip,
    "scipy.interpolate.interp1d": _through("interp1d", interpolators.of_interp1d, is_linear=False),
    **{
        f"scipy.interpolate.{name}": _through(name, interpolators.of_polynomial, is_linear=True)
        for name in ("CubicSpline", "make_interp_spline")
    },
}
