"""The `Quality` of many members of a cohort at once, over whole records and for a loss of
errors."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from greyfit._assess.quality import (
    POOR,
    Quality,
    are_correlated,
    are_exact,
    clipped,
)
from greyfit._base.arrays import Array, Indices, Mask
from greyfit._base.statistics import are_jitter, column_means, serial_correlation, sums_of_squares
from greyfit._cost.panel import Panel


@dataclass(frozen=True, eq=False)
class PanelQuality:
    panel: Panel

    def _noise(self, errors: list[Array], columns: Indices | slice) -> list[Array]:
        """Weighted, and under a robust loss also clipped."""
        if (given := self.panel.sqrt_weights) is not None:
            own = (
                weights[: len(part), columns] for part, weights in zip(errors, given, strict=True)
            )
            errors = [
                part * np.where(w > 0, w, np.nan) for part, w in zip(errors, own, strict=True)
            ]
        return errors if self.panel.cohort.pattern.terms.loss.is_plain() else clipped(errors)

    @cached_property
    def baselines(self) -> Array:
        """Members × outputs."""
        panel = self.panel
        if panel.sqrt_weights is None:
            means = column_means(panel.whole_y)[0]
        else:
            pairs = zip(panel.y, panel.sqrt_weights, strict=True)
            weights = np.concatenate([np.where(np.isnan(y), 0.0, roots**2) for y, roots in pairs])
            means = np.nansum(weights * panel.whole_y, axis=0) / weights.sum(axis=0)
        errors = [y - means for y in panel.y]
        return panel.by_member(sums_of_squares(self._noise(errors, slice(None))))

    def are_clearly_good(self, costs: Array, members: Indices) -> Mask:
        """As `is_clearly_good`."""
        terms = self.panel.cohort.pattern.terms
        if not terms.loss.is_plain() or terms.row_penalties:
            return np.zeros(len(members), dtype=bool)
        return np.asarray(costs <= POOR * self.baselines[members].min(axis=1))

    def of(self, v: Array, members: Indices) -> Quality:
        """Its arrays are members × outputs. The members' lengths must have one `count_lags`."""
        panel, pattern, columns = (
            self.panel,
            self.panel.cohort.pattern,
            self.panel.columns_of(members),
        )
        outputs = panel.tables(panel.cohort.outputs(v, members))
        errors = [z - y[: len(z), columns] for z, y in zip(outputs, panel.y, strict=True)]
        noise, whole = self._noise(errors, columns), self.baselines[members]
        correlations = serial_correlation(noise, pattern.unknowns.n_own)
        squares = panel.by_member(sums_of_squares(noise))
        is_exact = are_exact(squares, whole)
        is_correlated = are_correlated(noise, correlations, whole.shape[1]).reshape(whole.shape)
        unexplained = np.where(whole > 0, squares / whole, np.nan)
        counts, is_jitter = (
            panel.by_member(correlations.counts),
            are_jitter(noise).reshape(whole.shape),
        )
        return Quality(unexplained, counts, is_exact, ~is_exact & is_correlated, is_jitter)
