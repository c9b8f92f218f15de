"""The cost of a model on some records, as a function of one vector."""

from __future__ import annotations

import copy
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from greyfit import _core
from greyfit._arrays import Array, Mask, as_floats
from greyfit._callback_problem import CallbackProblem
from greyfit._callbacks import CallbackRun
from greyfit._cost import RowCost, trace_loss
from greyfit._data import Data, as_records
from greyfit._errors import InputError
from greyfit._model import Model
from greyfit._records import check_inputs, check_outputs, load, plan_stage, root_weights
from greyfit._substeps import resolved
from greyfit._unknowns import Unknowns

_DOUBLE = np.dtype(float)


def count_outputs(model: Model, data: Data, unknowns: Unknowns) -> int:
    if model._untraced:
        return CallbackRun(model, data, unknowns.flat.value, unknowns.x0[0]).count_outputs()
    return len(model._equations(data.u.shape[1]).output.outputs)


class Problem:
    """The cost as a function of one vector `v`, in the model's own units.

    `v` holds the free parameters in declared order, then each record's free initial state. The
    default cost is the sum of squared errors over every measured value, row 0 included. `weights`
    multiply the squared errors: one for all, one per output, one per row or one per value.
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
        self._attach(resolved(self._model, self._records))

    def _define(self, model: Model, data: Any, loss: Any, weights: Any, penalties: Any) -> None:
        """Check and trace everything; compile nothing."""
        self._records = as_records(data)
        check_inputs(model, self._records)
        self._model = model
        self._unknowns = Unknowns(model, self._records)
        n_outputs = count_outputs(model, self._records[0], self._unknowns)
        check_outputs(self._records, n_outputs)
        gaps = any(data._has_gaps for data in self._records)
        if n_outputs == 0 or (gaps and not any(data._measured.any() for data in self._records)):
            raise InputError("nothing was measured: y is empty or all NaN")
        self._roots = root_weights(weights, self._records)
        self._cost = RowCost(trace_loss(loss, n_outputs), (), gaps)
        self._shape = (self._unknowns.size,)

    def _attach(self, model: Model) -> None:
        """Compile, with the substeps of `model`."""
        self._model = model
        records, unknowns, roots = self._records, self._unknowns, self._roots
        self._engine: _core.Problem | CallbackProblem
        if model._untraced:
            self._engine = CallbackProblem(model, records, unknowns, self._cost, roots)
            self._n_residuals = self._engine.n_residuals
            return
        weights = (
            "none" if roots is None else "rows" if any(r.ndim == 2 for r in roots) else "outputs"
        )
        self._stage = plan_stage(model, records, unknowns, cost=self._cost, weights=weights)
        self._engine, signature = load(self._stage, records, unknowns, roots)
        self._n_residuals = signature.n_residuals

    def _with_model(self, model: Model) -> Problem:
        """The same problem with other substeps."""
        problem = copy.copy(self)
        problem._attach(model)
        return problem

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

    def _is_clean(self, v: Any) -> bool:
        """Whether `v` can go to the engine as it is. Checks are most of a short record's time."""
        return (
            type(v) is np.ndarray
            and v.dtype is _DOUBLE
            and v.shape == self._shape
            and v.flags.carray
        )

    def value(self, v: ArrayLike) -> Any:
        """The cost at `v`, or at each row of `v`. It is infinite if the simulation diverges."""
        array: Any = v if self._is_clean(v) else self._vector(v, batch=True)
        if array.ndim == 1:
            return self._engine.cost(array)
        costs = np.empty(len(array))
        self._engine.costs(array, costs)
        return costs

    def value_and_grad(self, v: ArrayLike, mode: str = "auto") -> tuple[Any, Array]:
        """The cost and its exact gradient at `v`, or at each row of `v`.

        `mode` is "forward", "adjoint" or "auto". Where the cost is infinite the gradient is NaN.
        """
        array: Any = v if self._is_clean(v) else self._vector(v, batch=True)
        if array.ndim == 1:
            return self._engine.gradient(array, str(mode))
        costs, gradients = np.empty(len(array)), np.empty(array.shape)
        self._engine.gradients(array, str(mode), costs, gradients)
        return costs, gradients

    def residuals(self, v: ArrayLike) -> Array:
        """Numbers whose squares add up to the cost, record by record and row by row.

        Under the squared loss they are prediction minus measurement, times the root of the weight.
        Values that were not measured have none.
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
        return np.concatenate(parts)

    def _jacobian(self, v: Array) -> Array:
        parts = []
        for record, data in enumerate(self._records):
            local = self._row_jacobian(v, record)[self._present(data)]
            directions, places = self._unknowns.directions(record)
            parts.append(np.zeros((len(local), len(v))))
            parts[-1][:, places] = local[:, directions]
        return np.concatenate(parts)

    def _normal(self, v: Array) -> tuple[float, Array, Array]:
        """The cost, its gradient and JᵀJ."""
        total, gradient, gram = 0.0, np.zeros(len(v)), np.zeros((len(v), len(v)))
        with np.errstate(all="ignore"):
            for record, (cost, slopes, products) in enumerate(self._engine.normals(v)):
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

    def _count_measured(self) -> int:
        """Measured values that carry weight."""
        if self._roots is None:
            return int(sum(data._measured.sum() for data in self._records))
        pairs = zip(self._records, self._roots, strict=True)
        return sum(int((np.isfinite(data.y) & (roots > 0)).sum()) for data, roots in pairs)

    def __repr__(self) -> str:
        rows = sum(map(len, self._records))
        return f"<Problem: {self._shape[0]} unknowns, {len(self._records)} records, {rows:,} rows>"
