"""What a fit found."""

from __future__ import annotations

import math
import time
from collections.abc import Sequence
from typing import Any, overload

import numpy as np

from greyfit._data import Data
from greyfit._learned import LearnedTerm
from greyfit._param import Param
from greyfit._search import Search
from greyfit._simulate import Trajectory, simulate


class Result:
    """The outcome of `fit`. Print it for a report.

    - `params`: each parameter's estimate by name, fixed ones included
    - `x0`: the initial states, records × states
    - `cost`, `success` and `message`: where the search ended, and why
    - `residual`: the learned black-box term, or None
    - `history`: an entry for each iteration, the start included
    - `model`: the model with the fitted values, and the first record's initial state
    """

    def __init__(self, search: Search) -> None:
        problem, unknowns, point = search.problem, search.problem._unknowns, search.point
        self._problem, self._v = problem, point.v
        self._x0 = [unknowns.fitted_x0(point.v, i) for i in range(len(problem._records))]
        self.model = problem._model._with_values(unknowns.all_params(point.v), self._x0[0])
        self.params: dict[str, Any] = {
            name: param.value.copy() if param.value.ndim else float(param.value)
            for name, param in self.model.params.items()
        }
        self.x0 = np.array([x0.value for x0 in self._x0])
        self.cost = point.cost
        self.success = point.status.success and math.isfinite(point.cost)
        self.message = " ".join([point.status.message, *search.notes])
        self.history = search.monitor.history
        self.residual: LearnedTerm | None = None
        if (learned := self.model._learned) is not None:
            values, continuous = self.model._flat().value, self.model._scheme is not None
            self.residual = LearnedTerm(learned, self.model.states, values, continuous)
        self._optimizer, self._inexact = search.optimizer._name, search.optimizer._inexact
        self._silent = search.silent
        self._seconds = time.perf_counter() - search.monitor.started

    def _known_x0(self, data: Data) -> Param | None:
        records = self._problem._records
        same = [record is data for record in records]
        if not any(same) and data._x0 is None and len(records) > 1:
            same = [record._fingerprint == data._fingerprint for record in records]
        return self._x0[same.index(True)] if any(same) else None

    @overload
    def simulate(self, data: Data, warmup: int = 0) -> Trajectory: ...
    @overload
    def simulate(self, data: Sequence[Data], warmup: int = 0) -> list[Trajectory]: ...
    def simulate(self, data: Any, warmup: int = 0) -> Any:
        """Run the fitted model on a record, or on each of a list of records.

        A record of the fit starts from its fitted initial state; another from its own `x0`, or else
        from the first record's. `warmup=n` estimates the initial state from the first `n` rows of
        outputs instead, and leaves them out of `.rmse`.
        """
        roots = self._problem._roots
        weights = roots[0] ** 2 if roots is not None and roots[0].ndim == 1 else None
        return simulate(self.model, data, warmup, self._known_x0, weights)

    def __repr__(self) -> str:
        from greyfit._report import as_text

        return as_text(self)
