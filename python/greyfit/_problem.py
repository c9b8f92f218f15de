"""The cost of a model on some records, as a function of one vector."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from greyfit._arrays import Array, Mask, as_floats
from greyfit._core import is_vector
from greyfit._data import Data
from greyfit._definition import Definition
from greyfit._errors import InputError
from greyfit._model import Model
from greyfit._substeps import resolved
from greyfit._wide import WideVector


class Problem(Definition):
    """The cost as a function of one vector `v`, in the model's own units.

    `v` holds the free parameters in declared order, then the weights of a black-box term, then each
    record's free initial state. The default cost is the sum of squared errors over every measured
    value, row 0 included. `weights` multiply the squared errors: one for all, one per output, one
    per row or one per value. For `loss` and `penalties`, see the modules of those names.
    """

    def __init__(
        self,
        model: Model,
        data: Data | Sequence[Data],
        *,
        loss: Any = None,
        weights: Any = None,
        penalties: Any = (),
    ) -> None:
        self._define(model, data, loss, weights, penalties)
        if self._sparsity is not None and self._sparsity.source._weight is None:
            raise InputError("only fit can choose a sparsity weight; give a Problem a number")
        self._attach(resolved(self._model, self._records))

    @property
    def names(self) -> list[str]:
        """The name of each entry of `v`."""
        return list(self._unknowns.names)

    @property
    def start(self) -> Array:
        """The starting values."""
        return self._unknowns.vector.value.copy()

    @property
    def bounds(self) -> Any:
        """The bounds, as the `scipy.optimize.Bounds` that `minimize` and `least_squares` take."""
        from scipy.optimize import Bounds

        vector = self._unknowns.vector
        lower = np.where(vector.log, np.maximum(vector.min, np.finfo(float).tiny), vector.min)
        return Bounds(lower, vector.max.copy())

    def _vector(self, v: Any, *, batch: bool = False) -> Array:
        array = as_floats(v, "v")
        if array.shape != self._shape and not (batch and array.shape[1:] == self._shape):
            n, names = self._shape[0], self._unknowns.names
            shown = ", ".join(names[:12]) + (", …" if n > 12 else "")
            shapes = f"({n},) or (B, {n})" if batch else f"({n},)"
            raise InputError(f"v must have shape {shapes} for [{shown}], got {array.shape}")
        return array

    def value(self, v: Any) -> Any:
        """The cost at `v`, or at each row of `v`. It is infinite if the simulation diverges."""
        if not (self._springs or self._sparsity) and is_vector(v, self._shape[0]):
            return self._engine.cost(v)
        array = self._vector(v, batch=True)
        cost: Any
        if array.ndim == 1:
            cost = self._engine.cost(array)
        else:
            cost = np.empty(len(array))
            self._engine.costs(array, cost)
        return self._penalised(array, cost) if self._springs or self._sparsity else cost

    def _penalised(self, v: Array, cost: Any, gradient: Array | None = None) -> Any:
        """Add the penalties on `v` to the cost, and in place to the gradient."""
        with np.errstate(all="ignore"):
            for penalty in (p for p in (self._springs, self._sparsity) if p is not None):
                cost = cost + penalty.value(v)
                if gradient is not None:
                    penalty.add_gradient(v, gradient)
        cost = np.where(np.isnan(cost), np.inf, cost)
        return cost if v.ndim == 2 else float(cost)

    def value_and_grad(self, v: Any, mode: str = "auto") -> tuple[Any, Array]:
        """The cost and its exact gradient at `v`, or at each row of `v`.

        `mode` is "forward", "adjoint" or "auto". Where the cost is infinite the gradient is NaN.
        An entry too large for a double is an infinity of the right sign; `diagnose` gives its size.
        """
        if not (self._springs or self._sparsity) and is_vector(v, self._shape[0]):
            return self._engine.gradient(v, str(mode))
        array = self._vector(v, batch=True)
        cost: Any
        if array.ndim == 1:
            cost, gradient = self._engine.gradient(array, str(mode))
        else:
            cost, gradient = np.empty(len(array)), np.empty(array.shape)
            self._engine.gradients(array, str(mode), cost, gradient)
        if self._springs or self._sparsity:
            cost = self._penalised(array, cost, gradient)
        return cost, gradient

    def _wide_gradient(self, v: Array, truncate: int | None = None) -> WideVector:
        """The gradient, however large; NaN if a step has no derivative."""
        total = WideVector(np.zeros(len(v)))
        self._penalised(v, 0.0, total.values)
        n_params = self._unknowns.n_params
        for record, places in enumerate(self._unknowns.x0_places):
            rows, slopes, _ = self._engine.stability(record, v, truncate, [], np.empty(0))
            if rows < len(self._records[record]):
                return WideVector(np.full(len(v), np.nan))
            parts = slopes[:n_params] + [(0.0, 0)] * (len(v) - n_params)
            for place, slope in zip(places, slopes[n_params:], strict=True):
                if place >= 0:
                    parts[place] = slope
            total += WideVector.of(parts)
        return total

    def residuals(self, v: ArrayLike) -> Array:
        """Numbers whose squares add up to the cost, record by record and row by row.

        Under the squared loss they are prediction minus measurement, times the root of the weight.
        Values that were not measured have none. Those of ridge terms and priors come last, and a
        sparsity penalty has none.
        """
        return self._each(self._residuals, v, ())

    def jacobian(self, v: ArrayLike) -> Array:
        """The derivative of `residuals`, with a column for each entry of `v`."""
        return self._each(self._jacobian, v, self._shape)

    def _each(self, method: Callable[[Array], Array], v: Any, tail: tuple[int, ...]) -> Array:
        array = self._vector(v, batch=True)
        if array.ndim == 1:
            return method(array)
        count = sum(int(self._present(data).sum()) for data in self._records)
        count += len(self._springs.places) if self._springs else 0
        return np.array([method(member) for member in array]).reshape(len(array), count, *tail)

    def _present(self, data: Data) -> Mask:
        """Which of each row's residuals exist."""
        present = np.ones((len(data), self._n_residuals), dtype=bool)
        measured, count = np.isfinite(data.y), len(self._cost.loss.function.outputs)
        first = self._cost.first_loss_residual()
        per_output = count == measured.shape[1]
        present[:, first : first + count] = (
            measured if per_output else measured.any(axis=1, keepdims=True)
        )
        return present

    def _row_residuals(self, v: Array, record: int) -> Array:
        out = np.empty((len(self._records[record]), self._n_residuals))
        self._engine.residuals(record, v, out)
        return out

    def _row_jacobian(self, v: Array, record: int) -> Array:
        """Rows × residuals × the engine's directions."""
        directions = self._unknowns.n_params + len(self._unknowns.free_states)
        out = np.empty((len(self._records[record]), self._n_residuals, directions))
        self._engine.jacobian(record, v, out)
        return out

    def _residuals(self, v: Array) -> Array:
        parts = [
            self._row_residuals(v, i)[self._present(data)] for i, data in enumerate(self._records)
        ]
        return np.concatenate(parts + ([self._springs.residuals(v)] if self._springs else []))

    def _jacobian(self, v: Array) -> Array:
        parts = []
        for record, data in enumerate(self._records):
            local = self._row_jacobian(v, record)[self._present(data)]
            directions, places = self._unknowns.directions(record)
            parts.append(np.zeros((len(local), len(v))))
            parts[-1][:, places] = local[:, directions]
        return np.concatenate(parts + ([self._springs.jacobian(len(v))] if self._springs else []))

    def _normal(self, v: Array) -> tuple[float, Array, Array]:
        """The cost, its gradient and JᵀJ, without the penalties on `v`."""
        # A fit asks for its last point again, to check the step size and for the covariance.
        last = self._last_normals
        if last is None or not np.array_equal(last[0], v):
            last = self._last_normals = v.copy(), self._engine.normals(v)
        total, gradient, gram = 0.0, np.zeros(len(v)), np.zeros((len(v), len(v)))
        with np.errstate(all="ignore"):
            for record, (cost, slopes, products) in enumerate(last[1]):
                directions, places = self._unknowns.directions(record)
                products = products.reshape(len(slopes), len(slopes))
                total += cost
                gradient[places] += slopes[directions]
                gram[np.ix_(places, places)] += products[np.ix_(directions, directions)]
        return total, gradient, gram

    def _trajectory(self, v: Array, record: int) -> tuple[Array, Array]:
        """The states and the outputs."""
        data = self._records[record]
        states, outputs = np.empty((len(data), len(self._model.states))), np.empty(data.y.shape)
        self._engine.trajectory(record, v, states, outputs)
        return states, outputs

    def _errors(self, v: Array) -> list[Array]:
        """Prediction minus measurement, for each record."""
        return [self._trajectory(v, i)[1] - data.y for i, data in enumerate(self._records)]

    def _weighted(self, errors: list[Array]) -> list[Array]:
        return (
            errors
            if self._roots is None
            else [e * r for e, r in zip(errors, self._roots, strict=True)]
        )

    def __repr__(self) -> str:
        rows = sum(map(len, self._records))
        return f"<Problem: {self._shape[0]} unknowns, {len(self._records)} records, {rows:,} rows>"
