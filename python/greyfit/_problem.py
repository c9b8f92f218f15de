"""The cost of a model on some records, as a function of one vector."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from greyfit import _core
from greyfit._arrays import Array, Mask, as_floats
from greyfit._bind import bind
from greyfit._callback_problem import CallbackProblem
from greyfit._core import is_vector
from greyfit._cost import RowCost, trace_loss
from greyfit._data import Data, as_records
from greyfit._errors import InputError
from greyfit._integrate import METHODS
from greyfit._model import Model
from greyfit._records import (
    check_inputs,
    check_outputs,
    count_outputs,
    load,
    plan_stage,
    root_weights,
)
from greyfit._regularise import Sparsity, read_penalties
from greyfit._substeps import resolved
from greyfit._unknowns import Unknowns
from greyfit._wide import WideVector


class Problem:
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

    def _define(self, model: Model, data: Any, loss: Any, weights: Any, penalties: Any) -> None:
        """Check and trace everything; compile nothing."""
        self._records = as_records(data)
        n_inputs = check_inputs(model, self._records)
        if not model._untraced:
            check_outputs(self._records, len(model._equations(n_inputs).output.outputs))
        first = self._records[0]
        self._model = model = bind(model, self._records)._changed(
            channels=(first._inputs, first._outputs)
        )
        self._unknowns = Unknowns(model, self._records)
        n_outputs = count_outputs(model, self._records[0], self._unknowns)
        check_outputs(self._records, n_outputs)
        gaps = any(data._has_gaps for data in self._records)
        if n_outputs == 0 or (gaps and not any(data._measured.any() for data in self._records)):
            raise InputError("nothing was measured: y is empty or all NaN")
        self._roots = root_weights(weights, self._records)
        on_rows, self._springs, self._sparsity = read_penalties(penalties, model, n_inputs)
        self._cost = RowCost(trace_loss(loss, n_outputs), on_rows, gaps)
        self._shape = (self._unknowns.size,)

    def _attach(self, model: Model) -> None:
        """Compile, with the substeps of `model`."""
        self._model = model
        records, unknowns, roots = self._records, self._unknowns, self._roots
        self._last_normals: tuple[Array, list[tuple[float, Array, Array]]] | None = None
        self._all_free: _core.Problem | CallbackProblem | None = None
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

    def __getstate__(self) -> dict[str, Any]:
        """Machine code does not travel: the other side compiles the graphs."""
        compiled = ("_engine", "_all_free", "_last_normals", "_stage")
        return {name: value for name, value in vars(self).items() if name not in compiled}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self._attach(self._model)

    def _copy(self) -> Problem:
        problem = object.__new__(Problem)
        vars(problem).update(vars(self))
        return problem

    def _with_free(self, model: Model, records: list[Data]) -> Problem:
        """The same cost, where `model` and `records` have fewer values fixed."""
        problem = self._copy()
        problem._model = model
        moved = (np.cumsum(~model._flat().fixed) - 1)[~self._unknowns.flat.fixed]
        if self._springs is not None:
            problem._springs = replace(self._springs, places=moved[self._springs.places])
        if self._sparsity is not None:
            problem._sparsity = replace(self._sparsity, places=moved[self._sparsity.places])
        return problem._on(records, self._roots)

    def _work(self) -> int:
        """Roughly the operations of one simulation. A call into Python counts as thousands."""
        rows, scheme = sum(map(len, self._records)), self._model._scheme
        if self._model._untraced:
            return 100_000 * rows
        steps = 1 if scheme is None else scheme.substeps * METHODS[scheme.method].stages
        return rows * (steps * len(self._stage.equations.step.nodes) + self._n_residuals)

    def _with_model(self, model: Model) -> Problem:
        """The same problem with other substeps."""
        problem = self._copy()
        problem._attach(model)
        return problem

    def _with_noise(self, noise: Array) -> Problem:
        """The same problem, with each output weighted by one over its variance."""
        problem = self._copy()
        problem._roots = [1 / np.where(noise > 0, noise, 1.0)] * len(self._records)
        problem._attach(self._model)
        return problem

    def _outputs_only(self) -> Problem:
        """A problem whose residuals are the model's outputs."""
        problem = self._copy()
        problem._roots, problem._cost = (
            None,
            RowCost(trace_loss(None, self._records[0].y.shape[1]), (), False),
        )
        problem._records = [
            d._rows(0, len(d), y=np.zeros(d.y.shape), x0=d._x0) for d in self._records
        ]
        problem._attach(self._model)
        return problem

    def _fitted(self, v: Array) -> tuple[Model, list[Data]]:
        """The model and the records, with the values of `v`."""
        unknowns = self._unknowns
        records = [
            d._rows(0, len(d), x0=unknowns.fitted_x0(v, i)) for i, d in enumerate(self._records)
        ]
        return self._model._with_values(unknowns.all_params(v)), records

    def _with_sparsity(self, sparsity: Sparsity | None) -> Problem:
        problem = self._copy()
        problem._sparsity = sparsity
        return problem

    def _without_springs(self) -> Problem:
        problem = self._copy()
        problem._springs = None
        return problem

    def _on(self, records: list[Data], roots: list[Array] | None = None) -> Problem:
        """The same model and cost on other records, by default with the same weights per output."""
        check_inputs(self._model, [self._records[0], *records])
        check_outputs(records, self._records[0].y.shape[1])
        if roots is None and self._roots is not None:
            if any(part.ndim == 2 for part in self._roots):
                raise InputError("weights for each row do not carry over to validation records")
            roots = self._roots[:1] * len(records)
        problem = self._copy()
        problem._records, problem._roots = records, roots
        problem._unknowns = Unknowns(self._model, records)
        problem._shape = (problem._unknowns.size,)
        problem._cost = replace(self._cost, gaps=any(data._has_gaps for data in records))
        problem._attach(self._model)
        return problem

    def _on_rows(self, spans: Sequence[tuple[int, int, Any]]) -> Problem:
        """The problem on (start, stop, x0) of each record. Without an x0, the record keeps its."""
        pairs = zip(self._records, spans, strict=True)
        records = [
            data._rows(a, b, x0=data._x0 if x0 is None else x0) for data, (a, b, x0) in pairs
        ]
        if self._roots is None:
            return self._on(records)
        parts = zip(self._roots, spans, strict=True)
        return self._on(records, [r[a:b] if r.ndim == 2 else r for r, (a, b, _) in parts])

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

    def _free_engine(self) -> _core.Problem | CallbackProblem:
        """The engine with a derivative for every state, as segments need."""
        every = tuple(range(len(self._model.states)))
        if self._all_free is None:
            self._all_free = self._engine
            if not self._model._untraced and self._stage.free_states != every:
                stage = replace(self._stage, free_states=every)
                self._all_free = load(stage, self._records, self._unknowns, self._roots)[0]
        return self._all_free

    def _count_measured(self) -> int:
        """Measured values that carry weight."""
        if self._roots is None:
            return int(sum(data._measured.sum() for data in self._records))
        pairs = zip(self._records, self._roots, strict=True)
        return sum(int((np.isfinite(data.y) & (roots > 0)).sum()) for data, roots in pairs)

    def __repr__(self) -> str:
        rows = sum(map(len, self._records))
        return f"<Problem: {self._shape[0]} unknowns, {len(self._records)} records, {rows:,} rows>"
