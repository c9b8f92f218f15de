"""SciPy's functions, sparse matrices and interpolators. They go by name, so nothing is imported."""

from __future__ import annotations

import importlib
import operator
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from greyfit._trace.array import SymbolArray, as_array, common_graph, concrete, holds_symbols, lift
from greyfit._trace.paths import ACTIVE
from greyfit._trace.raising import unswallowed
from greyfit._trace.rules import interpolators, linalg, stencils
from greyfit._trace.rules.interpolators import Call
from greyfit._trace.rules.native import Standin
from greyfit._trace.rules.products import matmul
from greyfit._trace.rules.sparse import Operator, dense, from_diagonals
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
        if holds_symbols((*args, *kwargs.values())):
            raise unsupported(f"{self.kind.__name__}.{method.__name__}")
        plain = [arg.original if isinstance(arg, _Object) else concrete(arg) for arg in args]
        result = method(*plain, **{name: concrete(value) for name, value in kwargs.items()})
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
        with unswallowed(self.kind.__name__):
            return as_array(self.call[0](*args, **kwargs))

    def ev(self, xi: Any, yi: Any, dx: int = 0, dy: int = 0) -> Any:
        return self(xi, yi, dx, dy, grid=False)


class _Sparse(_Object):
    """A constant sparse matrix."""

    __array_ufunc__ = None

    def dot(self, other: Any) -> Any:
        return self.combined(operator.matmul, self, other)

    def combined(self, operation: Callable[[Any, Any], Any], a: Any, b: Any) -> Any:
        other = b if a is self else a
        if not holds_symbols(other) and not isinstance(other, Operator):
            return self._plainly(operation, a, b)
        with unswallowed("a sparse matrix"):
            if a is self:
                return operation(Operator.of(self), b)
            return operation(a, Operator.of(self))

    def __neg__(self) -> Any:
        return self._plainly(operator.neg, self)

    def __getitem__(self, key: Any) -> Any:
        return self._plainly(operator.getitem, self, key)

    def __setitem__(self, key: Any, value: Any) -> None:
        self._plainly(operator.setitem, self, key, value)


def _add_operators(operation: Callable[[Any, Any], Any]) -> None:
    name = operation.__name__
    setattr(_Sparse, f"__{name}__", lambda self, b: self.combined(operation, self, b))
    setattr(_Sparse, f"__r{name}__", lambda self, a: self.combined(operation, a, self))


for _name in ("add", "sub", "mul", "truediv", "pow", "matmul"):
    _add_operators(getattr(operator, _name))


class _Factors(_Object):
    """Those of a constant sparse matrix."""

    def solve(self, b: Any, trans: str = "N") -> Any:
        if not holds_symbols(b):
            return self._plainly(self.original.solve, b, trans)
        return matmul(self.original.solve(np.eye(len(b)), trans), b)


def traceable(value: Any) -> Any:
    """The stand-in for one of SciPy's objects; anything else as it is."""
    for base in type(value).__mro__:
        if base.__module__.startswith("scipy.interpolate") and base.__name__ in _READERS:
            is_own = type(value).__call__.__module__.startswith("scipy.")
            return _Interpolator(value, _READERS[base.__name__]) if is_own else value
        if base.__module__.startswith("scipy.sparse") and hasattr(base, "tocoo"):
            return _Sparse(value)
        if base.__name__ == "SuperLU":
            return _Factors(value)
    return value


class _Fitted:
    """An interpolator whose values are traced."""

    def __init__(self, call: Call) -> None:
        self._call = call

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        with unswallowed("an interpolator"):
            return as_array(self._call(*args, **kwargs))

    def derivative(self, nu: int = 1) -> Call:
        return lambda x: self(x, nu=nu)

    def __getattr__(self, name: str) -> Any:
        raise AttributeError(name) if name[0] == "_" else unsupported(f"an interpolator's .{name}")


def _constructor(name: str) -> Any:
    return getattr(importlib.import_module("scipy.interpolate"), name)


def _through_places(name: str, reader: Callable[..., Call]) -> Callable[..., Call]:
    """For an interpolator whose values are traced. SciPy makes one through their places."""

    def make(x: Any, y: Any = None, *args: Any, **options: Any) -> Call:
        y, fill = as_array(options.pop("values", y)), None
        if holds_symbols(options.get("fill_value")):
            fill, options["fill_value"] = options["fill_value"], 0.0
        if holds_symbols((x, *args, *options.values())):
            raise unsupported(f"{name} with more than its values traced")
        # To extrapolate steps, SciPy would fill in with a place.
        if "extrapolate" in (each for each in (*args, *options.values()) if isinstance(each, str)):
            fill = "extrapolate"
        places = np.arange(float(y.size)).reshape(y.shape)
        return _Fitted(reader(_constructor(name)(concrete(x), places, *args, **options), y, fill))

    return make


def _with_slopes(ends: Any, change: Callable[[Any], Any]) -> Any:
    """A spline's `bc_type`, in which each pair (order, value) has a changed value."""
    if not isinstance(ends, list | tuple):
        return ends
    if len(ends) == 2 and isinstance(ends[0], int):
        return ends[0], change(ends[1])
    return type(ends)(_with_slopes(end, change) for end in ends)


def _through_units(name: str) -> Callable[..., Call]:
    """For a spline, which is linear in its values and in the derivatives given at its ends. SciPy
    makes one for each of those."""

    def make(x: Any, y: Any, *args: Any, **options: Any) -> Call:
        y, ends, slopes = as_array(y), options.pop("bc_type", None), list[Any]()
        _with_slopes(ends, slopes.append)
        if holds_symbols((x, *args, *options.values())) or y.ndim != 1:
            raise unsupported(f"{name} with more than a vector of its values traced")
        units = np.eye(len(y) + len(slopes))
        given, rest = units[: len(y)], iter(units[len(y) :])
        if ends == "periodic" and y.codes[:1].tobytes() == y.codes[-1:].tobytes():
            given[-1] = given[0]
        if ends is not None:
            options["bc_type"] = _with_slopes(ends, lambda _: next(rest))
        made = _constructor(name)(concrete(x), given, *args, **options)
        return _Fitted(interpolators.of_polynomial(made, np.concatenate([y, as_array(slopes)])))

    return make


_regular_grid = _through_places("RegularGridInterpolator", interpolators.of_regular_grid)


def _interpn(points: Any, values: Any, xi: Any, *args: Any, **options: Any) -> Any:
    return _regular_grid(points, values, *args, **options)(xi)


def _softmax(x: Any, axis: Any = None) -> Any:
    weights = np.exp(x - np.max(x, axis, keepdims=True))
    return weights / np.sum(weights, axis, keepdims=True)


def _logsumexp(a: Any, axis: Any = None) -> Any:
    a = as_array(a)
    total = np.sum(np.exp(a - np.max(a, axis, keepdims=True)), axis)
    return np.max(a, axis) + np.log(total)


def _with_factors(function: Any, factors: Any, b: Any, *args: Any, **options: Any) -> Any:
    if holds_symbols(factors):
        raise unsupported(f"{function.__name__} with traced factors")
    return matmul(function(concrete(factors), np.eye(len(b)), *args, **options), b)


def _block_diag(function: Any, *blocks: Any) -> Any:
    arrays = [as_array(block) for block in blocks]
    return SymbolArray(function(*(array.codes for array in arrays)), common_graph(arrays))


# These take SciPy's own function first.
SCIPY_WITH_ORIGINAL: dict[str, Callable[..., Any]] = {
    "scipy.linalg.lu_solve": _with_factors,
    "scipy.linalg.cho_solve": _with_factors,
    "scipy.linalg.block_diag": _block_diag,
    "scipy.sparse.diags": from_diagonals,
    "scipy.sparse.diags_array": from_diagonals,
}

SCIPY_FUNCTIONS: dict[str, Callable[..., Any]] = {
    "scipy.linalg.solve": linalg.scipy_solve,
    "scipy.linalg.solve_banded": linalg.solve_banded,
    "scipy.linalg.solve_triangular": linalg.solve_triangular,
    "scipy.linalg.inv": lambda a, **options: linalg.inv(a),
    "scipy.linalg.det": lambda a, **options: linalg.det(a),
    "scipy.linalg.norm": linalg.norm,
    "scipy.sparse.linalg.spsolve": lambda a, b: linalg.solve(dense(a), b),
    "scipy.integrate.trapezoid": stencils.trapezoid,
    "scipy.integrate.cumulative_trapezoid": stencils.cumulative_trapezoid,
    "scipy.special.softmax": lambda x, axis=None: _softmax(as_array(x), axis),
    "scipy.special.logsumexp": _logsumexp,
    "scipy.interpolate.splev": interpolators.splev,
    "scipy.interpolate.interpn": _interpn,
    "scipy.interpolate.RegularGridInterpolator": _regular_grid,
    "scipy.interpolate.PchipInterpolator": lambda *a, **k: _Fitted(interpolators.pchip(*a, **k)),
    "scipy.interpolate.interp1d": _through_places("interp1d", interpolators.of_interp1d),
    **{
        f"scipy.interpolate.{name}": _through_units(name)
        for name in ("CubicSpline", "make_interp_spline", "BSpline")
    },
}
