"""Run a filter along one record, for its estimates of the states and for its predictions."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

import greyfit._core as core
from greyfit._base.arrays import Array
from greyfit._engine.kalman import packed
from greyfit._engine.layout import attach, core_vector, plan_stage
from greyfit._engine.stage import Stage
from greyfit._engine.start import InitialStates
from greyfit._model.record import Record
from greyfit._model.spec import ModelSpec
from greyfit._model.unknowns import Unknowns


class Estimates(NamedTuple):
    """Each has a row for each of the record's."""

    states: Array
    outputs: Array
    state_variances: Array
    # Without the outputs' own noise.
    output_variances: Array


@dataclass(frozen=True, eq=False)
class FilterRun:
    """At the values of a model that has noise levels."""

    model: ModelSpec
    record: Record
    # Of the initial state, before the lead-in.
    covariance: Array
    # One for each value.
    sqrt_weights: Array | None = None
    # In place of the model's values.
    v: Array | None = None

    @cached_property
    def unknowns(self) -> Unknowns:
        return Unknowns.of(self.model, [self.record])

    @property
    def _v(self) -> Array:
        return self.unknowns.vector.value if self.v is None else self.v

    @cached_property
    def _starts(self) -> InitialStates:
        return InitialStates(self.model, [self.record], self.unknowns)

    @cached_property
    def _stage(self) -> Stage:
        weights = "none" if self.sqrt_weights is None else "rows"
        stage = plan_stage(self.model, [self.record], self.unknowns, weights=weights)
        return replace(stage, outputs="estimates")

    def _attached(self, record: Record) -> tuple[core.Problem, Array, Array, int]:
        """The kernels, the vector that they take, room for their outputs, and what they carry."""
        weights = None if self.sqrt_weights is None else [self.sqrt_weights]
        kernels, signature = attach(self._stage, [record], self.unknowns, weights, self.covariance)
        v = core_vector(self._starts, self._v)
        return kernels, v, np.empty((len(record), signature.n_outputs)), signature.n_states

    @cached_property
    def _run(self) -> tuple[Array, Array]:
        """What the filter carries into each row, and the row's outputs."""
        kernels, v, table, width = self._attached(self.record)
        carried = np.empty((len(table), width))
        kernels.trajectory(0, v, carried, table)
        return carried, table

    def _split(self, table: Array) -> Estimates:
        ends = np.cumsum([len(self.model.states), self.record.n_outputs] * 2)
        return Estimates(*np.split(table, ends, axis=1)[:-1])

    def innovations(self) -> Array:
        """Prediction minus measurement in standard deviations, or NaN where nothing counts."""
        counts = np.isfinite(self.record.y) & (self.sqrt_weights is None or self.sqrt_weights > 0)
        return np.where(counts, self._run[1][:, -self.record.n_outputs :], np.nan)

    def estimates(self, steps: int) -> Estimates:
        """From the measurements up to so many rows before each.

        For a prediction, every row has a run of its own without measurements, from what the filter
        carried. The last row's comes first, so that a run overwrites all but the end of the one
        before.
        """
        if steps == 0:
            return self._split(self._run[1])
        rows, steps = len(self.record), min(steps, len(self.record))
        blank = replace(self.record, y=np.full(self.record.y.shape, np.nan))
        kernels, v, table, _ = self._attached(blank)
        firsts = np.arange(rows - steps, -1, -1)
        x0, _, at_rest = (part[0] for part in self._starts.at(self._v))
        starts = [self._run[0][firsts[:-1]]] if steps < rows else []
        starts.append(np.append(x0, at_rest + packed(self.covariance.tolist())))
        segments = np.column_stack([firsts, firsts + steps]).astype(np.uintp)
        kernels.stitched(0, v, segments, np.vstack(starts), table)
        return self._split(table)
