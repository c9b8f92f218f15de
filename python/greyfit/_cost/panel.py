"""The measurements of a cohort as wide tables, with a column for each output of each member. So
what is asked of one problem's outputs can be asked of all members at once."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from greyfit._base.arrays import Array, Indices
from greyfit._base.statistics import column_means, sums_of_squares
from greyfit._cost import scales
from greyfit._cost.cohort import Cohort
from greyfit._cost.problem import FitProblem


def _side_by_side(parts: Sequence[Array]) -> Array:
    """Each is rows × outputs. A short one ends with NaN. Each column lies in one piece."""
    if len(set(map(len, parts))) == 1:
        table = np.array(parts)
    else:
        table = np.full((len(parts), max(map(len, parts)), parts[0].shape[1]), np.nan)
        for rows, part in zip(table, parts, strict=True):
            rows[: len(part)] = part
    return np.ascontiguousarray(table.swapaxes(1, 2)).reshape(-1, table.shape[1]).T


@dataclass(frozen=True, eq=False)
class Panel:
    cohort: Cohort

    @property
    def is_of_errors(self) -> bool:
        """Whether the loss is a sum of squares of some function of the errors."""
        loss = self.cohort.pattern.terms.loss
        return loss.squared and loss.function.n_inputs == self.cohort.pattern.records[0].n_outputs

    def tables(self, by_record: Sequence[Array]) -> list[Array]:
        """One for each of a member's records, from an array for each record of some members."""
        each = len(self.cohort.pattern.records)
        return [_side_by_side(by_record[first::each]) for first in range(each)]

    def by_member(self, columns: Array) -> Array:
        """Members × outputs."""
        return columns.reshape(-1, self.cohort.pattern.records[0].n_outputs)

    def columns_of(self, members: Indices) -> Indices:
        return np.arange(self.y[0].shape[1]).reshape(len(self.cohort), -1)[members].ravel()

    @cached_property
    def y(self) -> list[Array]:
        return self.tables([data.y for data in self.cohort.joint.records])

    @cached_property
    def whole_y(self) -> Array:
        """With a member's records one below the other."""
        return np.concatenate(self.y) if len(self.y) > 1 else self.y[0]

    @cached_property
    def sqrt_weights(self) -> list[Array] | None:
        """NaN beyond a record's end."""
        joint = self.cohort.joint
        if (given := joint.terms.sqrt_weights) is None:
            return None
        if not joint.terms.has_row_weights():
            return self.tables([part[None] for part in given])
        pairs = zip(given, joint.records, strict=True)
        return self.tables([np.broadcast_to(part, data.y.shape) for part, data in pairs])

    @cached_property
    def n_measured(self) -> Array:
        pairs = zip(self.y, self.sqrt_weights or [np.ones(1)] * len(self.y), strict=True)
        counts = sum((np.isfinite(y) & (weights > 0)).sum(axis=0) for y, weights in pairs)
        return np.asarray(self.by_member(np.asarray(counts)).sum(axis=1), dtype=float)

    @cached_property
    def _sizes(self) -> Array:
        """The root mean square, the standard deviation and the range of each column."""
        y = self.whole_y
        mean, counts = column_means(y)
        variance = sums_of_squares([y - mean]) / np.maximum(counts, 1)
        ranges = np.nan_to_num(np.fmax.reduce(y) - np.fmin.reduce(y))
        return np.array([np.sqrt(variance + mean**2), np.sqrt(variance), ranges])

    def _cost_of_errors(self, errors: Array) -> Array:
        """`errors` has a size for each member and output."""
        if self.sqrt_weights is not None:
            weights = np.mean([np.nanmean(part**2, axis=0) for part in self.sqrt_weights], axis=0)
            errors = errors * np.sqrt(self.by_member(weights))
        rises = scales.rises_of_errors(self.cohort.pattern.terms.loss, errors)
        return np.where(
            (rises > 0) & (rises < np.inf), rises * self.n_measured / errors.shape[1], 0.0
        )

    def _one_by_one(self, scale: Callable[[FitProblem], float]) -> Array:
        return np.array([scale(self.cohort.without_engine(i)) for i in range(len(self.cohort))])

    def typical_costs(self) -> Array:
        """As `typical_cost`, but zero where the outputs never vary."""
        if not self.is_of_errors:
            return self._one_by_one(scales.typical_cost)
        return self._cost_of_errors(self.by_member(self._sizes[1]))

    @cached_property
    def tolerated_costs(self) -> Array:
        if (tolerance := self.cohort.pattern.model.tolerance) is None:
            return np.zeros(len(self.cohort))
        if not self.is_of_errors:
            return self._one_by_one(scales.tolerated_cost)
        sizes, _, ranges = map(self.by_member, self._sizes)
        return tolerance.rtol**2 * self._cost_of_errors(scales.tolerated_sizes(sizes, ranges))
