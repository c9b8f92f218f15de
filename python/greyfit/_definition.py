"""What a problem consists of, how it is compiled, and the variants of it that a search needs."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, Self

import numpy as np

from greyfit import _core
from greyfit._arrays import Array
from greyfit._bind import bind
from greyfit._callback_problem import CallbackProblem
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
from greyfit._unknowns import Unknowns


class Definition:
    """A model, records and a cost, attached to the engine. It never changes once attached."""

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

    def _copy(self) -> Self:
        problem = object.__new__(type(self))
        vars(problem).update(vars(self))
        return problem

    def _with_free(self, model: Model, records: list[Data]) -> Self:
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

    def _with_model(self, model: Model) -> Self:
        """The same problem with other substeps."""
        problem = self._copy()
        problem._attach(model)
        return problem

    def _with_noise(self, noise: Array) -> Self:
        """The same problem, with each output weighted by one over its variance."""
        problem = self._copy()
        problem._roots = [1 / np.where(noise > 0, noise, 1.0)] * len(self._records)
        problem._attach(self._model)
        return problem

    def _outputs_only(self) -> Self:
        """A problem whose residuals are the model's outputs."""
        problem = self._copy()
        problem._roots = None
        problem._cost = RowCost(trace_loss(None, self._records[0].y.shape[1]), (), False)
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

    def _with_sparsity(self, sparsity: Sparsity | None) -> Self:
        problem = self._copy()
        problem._sparsity = sparsity
        return problem

    def _without_springs(self) -> Self:
        problem = self._copy()
        problem._springs = None
        return problem

    def _on(self, records: list[Data], roots: list[Array] | None = None) -> Self:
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

    def _on_rows(self, spans: Sequence[tuple[int, int, Any]]) -> Self:
        """The problem on (start, stop, x0) of each record. Without an x0, the record keeps its."""
        pairs = zip(self._records, spans, strict=True)
        records = [
            data._rows(a, b, x0=data._x0 if x0 is None else x0) for data, (a, b, x0) in pairs
        ]
        if self._roots is None:
            return self._on(records)
        parts = zip(self._roots, spans, strict=True)
        return self._on(records, [r[a:b] if r.ndim == 2 else r for r, (a, b, _) in parts])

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
