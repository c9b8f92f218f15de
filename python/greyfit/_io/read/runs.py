"""The rows of a table, grouped into the runs that become records."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from greyfit._base.arrays import Indices

DAY = 86_400


@dataclass(frozen=True)
class Runs:
    # The rows of each run, in the table's order.
    rows: Sequence[Any] = (slice(None),)

    @classmethod
    def by(cls, labels: Sequence[Indices]) -> Runs:
        """Rows that agree in all labels make a run. Runs are in the order of their first rows."""
        if not labels:
            return cls()
        keys = np.array(labels)
        order = np.lexsort(keys)
        cuts = np.flatnonzero(np.diff(keys[:, order]).any(axis=0)) + 1
        return cls(sorted(np.split(order, cuts), key=lambda rows: rows[0]))

    def since_first(self, values: Any) -> Any:
        result = np.empty_like(values)
        for rows in self.rows:
            result[rows] = values[rows] - values[rows][0]
        return result

    def steps(self, values: Any) -> Any:
        """The change since the run's previous row, and 0 in its first."""
        result = np.empty_like(values)
        for rows in self.rows:
            result[rows] = np.diff(values[rows], prepend=values[rows][0])
        return result

    def rise(self, times: Any) -> bool:
        return bool((self.steps(times) >= 0).all())

    def turns(self, seconds: Any, dial: int) -> Any:
        """The seconds to add to a clock: it has gone round where it falls by most of its dial."""
        result = dial * (self.steps(seconds) < -dial / 2)
        for rows in self.rows:
            result[rows] = result[rows].cumsum()
        return result
