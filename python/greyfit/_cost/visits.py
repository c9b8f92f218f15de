"""Where a system goes on its records. A black-box term takes its scales from that."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from greyfit._base.arrays import CHUNK_ROWS, Array
from greyfit._engine.choice import run_states
from greyfit._model.record import Record
from greyfit._model.sensors import sensor_readings
from greyfit._model.spec import ModelSpec

SAMPLES = 2000


def _thinned(table: Array) -> Array:
    return table.take(np.linspace(0, len(table) - 1, min(len(table), SAMPLES)).astype(int), axis=0)


def root_or_one(mean_squares: Array) -> Array:
    """A scale for each entry: one where the root is zero or not finite."""
    return np.sqrt(np.where(np.isfinite(mean_squares) & (mean_squares > 0), mean_squares, 1.0))


@dataclass(frozen=True, eq=False)
class Visits:
    # Some rows of [x, u, t].
    rows: Array
    # Each state's rate of change, squared and summed over so many steps.
    rate_squares: Array
    n_steps: int

    @classmethod
    def of(
        cls, model: ModelSpec, records: Sequence[Record], estimates: Sequence[Array] | None = None
    ) -> Visits:
        """A state follows the measurements if a sensor reads it. Else it follows the `estimates`
        for each record, or without those a free run."""
        rows, changes = [], []
        for number, whole in enumerate(records):
            data = whole.rows(0, CHUNK_ROWS)
            states = run_states(model, data) if estimates is None else estimates[number]
            states = states[: len(data)].copy()
            # Whatever follows a blow-up, or leads up to it, says nothing of the system.
            finite = int(np.isfinite(states).all(axis=1).cumprod().sum())
            if finite < len(states):
                states = np.resize(states[: max(finite // 2, 1)], states.shape)
            for state, readings in enumerate(sensor_readings(model, data).T):
                if (known := ~np.isnan(readings)).any():
                    states[:, state] = np.interp(data.t, data.t[known], readings[known])
            steps = np.diff(data.t)[:, None] if model.scheme is not None else 1.0
            with np.errstate(all="ignore"):
                changes.append((np.diff(states, axis=0) / steps)[np.diff(data.t) > 0] ** 2)
            rows.append(np.column_stack([states, data.u, data.t]))
        squares = np.concatenate(changes)
        return cls(_thinned(np.concatenate(rows)), squares.sum(axis=0), len(squares))

    @classmethod
    def pooled(cls, parts: Sequence[Visits]) -> Visits:
        rows = _thinned(np.concatenate([part.rows for part in parts]))
        squares = np.sum([part.rate_squares for part in parts], axis=0)
        return cls(rows, squares, sum(part.n_steps for part in parts))

    @property
    def rates(self) -> Array:
        """The typical one of each state."""
        return root_or_one(self.rate_squares / max(self.n_steps, 1))
