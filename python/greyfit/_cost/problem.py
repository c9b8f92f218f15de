"""The cost of a model on some records, as a function of the vector v."""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from greyfit._base.arrays import Array
from greyfit._base.wide import WideVector
from greyfit._cost.losses import check_weights
from greyfit._cost.terms import CostTerms
from greyfit._engine.breakdown import Run
from greyfit._engine.choice import engine_type
from greyfit._engine.protocol import Engine, EngineSetup, Normals
from greyfit._engine.row_cost import RowCost
from greyfit._model.record import Record
from greyfit._model.spec import ModelSpec
from greyfit._model.unknowns import Unknowns


@dataclass
class _LastNormals:
    """A fit asks for its last point again, to check the tolerance and for the covariance."""

    entry: tuple[bytes, Normals] | None = None


@dataclass(frozen=True, eq=False)
class FitProblem:
    """What a `Problem` holds. The engine gives the sum over rows, and this adds the terms on v."""

    model: ModelSpec
    records: Sequence[Record]
    terms: CostTerms
    unknowns: Unknowns
    engine: Engine
    # See `variants.one_step_ahead`.
    is_one_step: bool = False
    last_normals: _LastNormals = field(default_factory=_LastNormals)
    # What is known of the data, by horizon; see `quality.baseline`.
    baselines: dict[int | None, Array] = field(default_factory=dict)

    @classmethod
    def of(
        cls,
        model: ModelSpec,
        records: Sequence[Record],
        terms: CostTerms,
        unknowns: Unknowns | None = None,
        is_one_step: bool = False,
        *,
        checks: bool = True,
    ) -> FitProblem:
        check_weights(terms.loss, records[0].n_outputs, terms.sqrt_weights)
        unknowns = unknowns or Unknowns.of(model, records)
        row_cost = RowCost(terms.loss, terms.row_penalties, any(data.has_gaps for data in records))
        setup = EngineSetup(
            model, records, unknowns, row_cost, terms.sqrt_weights, is_one_step, checks
        )
        return cls(model, records, terms, unknowns, engine_type(model)(setup), is_one_step)

    def __reduce__(self) -> tuple[Any, ...]:
        """Machine code does not travel: the other side compiles the graphs."""
        return FitProblem.of, (
            self.model,
            self.records,
            self.terms,
            self.unknowns,
            self.is_one_step,
        )

    @property
    def start(self) -> Array:
        return self.unknowns.vector.value.copy()

    @cached_property
    def n_steps(self) -> int:
        """Of the longest record."""
        return max(map(len, self.records)) - 1

    @property
    def is_filtered(self) -> bool:
        """Whether the cost is -2 log L by a Kalman filter. Its outputs are then the predictions."""
        return self.model.noise is not None

    def cost_size(self, cost: float) -> float:
        """That of which a change of the cost counts as a share. The zero of -2 log L depends on the
        units, but it changes as a sum of squared errors does in units of their variance."""
        return self._n_measured if self.is_filtered and math.isfinite(cost) else abs(cost)

    @cached_property
    def _n_measured(self) -> int:
        if self.terms.sqrt_weights is None:
            return sum(data.n_measured for data in self.records)
        pairs = zip(self.records, self.terms.sqrt_weights, strict=True)
        return sum(int((np.isfinite(data.y) & (weights > 0)).sum()) for data, weights in pairs)

    def count_measured(self) -> int:
        """Measured values that carry weight."""
        return self._n_measured

    def has_noise_model(self) -> bool:
        """Whether the loss reads an unknown, so that its own scale is yet to be found."""
        entries = self.terms.loss.params_read(self.records[0].n_outputs)
        return not set(entries).isdisjoint(self.unknowns.varied.tolist())

    def typical_sizes(self) -> Array:
        """For each free parameter, as `Unknowns.typical_sizes` gives them."""
        return self.unknowns.typical_sizes()[~self.unknowns.params.fixed]

    def unknowns_at(self, v: Array) -> Unknowns:
        return self.unknowns.at(v, self.engine.starts.at(v)[0])

    def value(self, v: Array) -> Any:
        """The cost at `v`, or at each row of `v`."""
        cost = self.engine.cost(v) if v.ndim == 1 else self.engine.costs(v)
        return self.penalised(v, cost) if self.terms.has_vector_penalties() else cost

    def value_and_grad(self, v: Array, mode: str = "auto") -> tuple[Any, Array]:
        engine = self.engine
        cost, gradient = engine.gradient(v, mode) if v.ndim == 1 else engine.gradients(v, mode)
        if self.terms.has_vector_penalties():
            cost = self.penalised(v, cost, gradient)
        return cost, gradient

    def penalised(self, v: Array, cost: Any, gradient: Array | None = None) -> Any:
        """Add the penalties on `v` to the cost, and in place to the gradient."""
        for penalty in (self.terms.quadratic, self.terms.sparsity):
            if penalty is not None:
                with np.errstate(all="ignore"):
                    cost = cost + penalty.value(v)
                    if gradient is not None:
                        penalty.add_gradient(v, gradient)
        if v.ndim == 2:
            return np.where(np.isnan(cost), np.inf, cost)
        return math.inf if math.isnan(cost) else float(cost)

    def run_at(self, v: Array) -> Run:
        """To ask why the cost at `v` is infinite."""
        return Run(self.model, self.records, self.unknowns, v)

    def wide_gradient(self, v: Array, truncate: int | None = None) -> WideVector:
        """The gradient, however large; NaN if a step has no derivative."""
        penalties, unknowns = np.zeros(len(v)), self.unknowns
        self.penalised(v, 0.0, penalties)
        places = np.column_stack([unknowns.places[:, : len(unknowns.varied)], unknowns.x0_places])
        parts: list[tuple[float, int]] = []
        for record, data in enumerate(self.records):
            rows, slopes, _ = self.engine.stability(v, record, truncate, [], np.empty(0))
            if rows < len(data):
                return WideVector(np.full(len(v), np.nan))
            parts += itertools.compress(slopes, places[record] >= 0)
        wide = WideVector.of(parts)
        summed = np.bincount(places[places >= 0], wide.values, len(v)).astype(float)
        return WideVector(penalties) + WideVector(summed, wide.exponent)

    def normals(self, v: Array) -> Normals:
        """Shaped by records and directions, and zero in those that a record does not have. They
        lack the penalties on `v`."""
        last = self.last_normals.entry
        # A run that was lost may only have been short of steps.
        if last is None or last[0] != v.tobytes() or last[1].costs.max() == math.inf:
            costs, gradients, grams, is_eventful = self.engine.normals(v)
            has = self.unknowns.places >= 0
            gradients, grams = gradients.reshape(has.shape), grams.reshape(*has.shape, has.shape[1])
            if not has.all():
                gradients = np.where(has, gradients, 0.0)
                grams = np.where(has[:, None] & has[..., None], grams, 0.0)
            last = self.last_normals.entry = (
                v.tobytes(),
                Normals(costs, gradients, grams, is_eventful),
            )
        return last[1]

    def effects(self, v: Array) -> Array:
        """For each parameter, how far the residuals would move if it doubled, to first order."""
        n, places = self.unknowns.n_params, self.unknowns.places
        squares = self.normals(v).grams.diagonal(axis1=1, axis2=2)[places >= 0]
        return np.sqrt(np.bincount(places[places >= 0], squares, len(v))[:n]) * np.abs(v[:n])

    def may_hide_events(self, v: Array) -> bool:
        """Whether something fast may happen between two rows, by the steps that they take."""
        return bool(self.normals(v).is_eventful.any())
