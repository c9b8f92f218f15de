"""The course of one fit: optimise, then make sure that the step size did not bias the result."""

from __future__ import annotations

import math

import numpy as np

from greyfit._arrays import Array
from greyfit._data import Data
from greyfit._integrate import METHODS
from greyfit._model import Model
from greyfit._optimize.monitor import Monitor, Optimizer, Status, Stop
from greyfit._optimize.objective import MAX_GAUSS_NEWTON, Objective
from greyfit._param import replaced
from greyfit._problem import Problem
from greyfit._substeps import choose_substeps, substep_limit, unmet_message, with_substeps

# Far from the solution, coarse steps will do.
FIRST_TOLERANCE = 1e-3
# The step size may move an estimate by this share of its standard error, or of its value.
BIAS_IN_ERRORS, BIAS_IN_VALUES = 0.1, 1e-7
MAX_REFINEMENTS = 4


class Search:
    def __init__(self, problem: Problem, optimizer: Optimizer, monitor: Monitor) -> None:
        """`problem` is defined, but need not be compiled."""
        self.problem, self.optimizer, self.monitor = problem, optimizer, monitor
        self.v = problem.start
        self.cost = math.inf
        self.status = Status(False, "The fit did not start.")
        self.notes: list[str] = []

    def fitted(self) -> tuple[Model, list[Data]]:
        """The model and the records, at the current values."""
        unknowns = self.problem._unknowns
        model = self.problem._model._with_values(unknowns.all_params(self.v))
        records = [
            data._rows(0, len(data), x0=unknowns.fitted_x0(self.v, index))
            for index, data in enumerate(self.problem._records)
        ]
        return model, records

    def run(self) -> None:
        model, _ = choose_substeps(self.problem._model, self.problem._records, FIRST_TOLERANCE)
        self.problem = self.problem._with_model(model)
        with np.errstate(all="ignore"):
            try:
                self._optimise()
                if model._auto_substeps and math.isfinite(self.cost):
                    self._refine_substeps()
            except Stop as stop:
                self.status = Status(False, str(stop))

    def _objective(self, problem: Problem) -> Objective:
        return Objective(problem, replaced(problem._unknowns.vector, value=self.v))

    def _optimise(self) -> None:
        if len(self.v) == 0:
            self.cost = self.problem.value(self.v)
            finite = math.isfinite(self.cost)
            ending = "." if finite else ", and the simulation diverges."
            self.status = Status(finite, f"Nothing to estimate: every value is fixed{ending}")
            return
        self.monitor.begin()
        try:
            self.status = self.optimizer._minimise(self._objective(self.problem), self.monitor)
        finally:
            if self.monitor.best is not None:
                self.v, self.cost = self.monitor.best.v, self.monitor.best.cost

    def _use_substeps(self, substeps: int) -> Problem:
        return self.problem._with_model(with_substeps(self.problem._model, substeps))

    def _refine_substeps(self) -> None:
        limit = substep_limit(self.problem._model, self.problem._records[0].u.shape[1])
        for refinement in range(MAX_REFINEMENTS + 1):
            scheme, (chosen, unmet) = self.problem._model._scheme, choose_substeps(*self.fitted())
            assert scheme is not None and chosen._scheme is not None
            substeps, bias, name = chosen._scheme.substeps, 0.0, ""
            if substeps == scheme.substeps and self.status.success:
                bias, name = self._bias(self._use_substeps(2 * substeps))
                order = METHODS[scheme.method].order
                if bias > 1:
                    substeps = min(
                        substeps * 2 ** math.ceil(math.log2(bias) / order), 8 * substeps, limit
                    )
            if substeps <= scheme.substeps or refinement == MAX_REFINEMENTS:
                break
            self.problem = self._use_substeps(substeps)
            self._optimise()
        assert scheme is not None
        if unmet is not None:
            self.notes.append(unmet_message(chosen, unmet))
        elif bias > 1 or substeps > scheme.substeps:
            self.notes.append(
                f"The step size may bias the estimates: more than {scheme.substeps} substeps would "
                f"still move {name or 'them'}. Give substeps as a larger number to see how far."
            )

    def _bias(self, finer: Problem) -> tuple[float, str]:
        """How far `finer` would move the estimates, in units of what is allowed, and which most."""
        if not 0 < len(self.v) <= MAX_GAUSS_NEWTON:
            return 0.0, ""
        objective = self._objective(self.problem)
        w = objective.start
        here, there = objective.quadratic(w), self._objective(finer).quadratic(w)
        free = (objective.lower < w) & (w < objective.upper) & (here.diagonal() > 0)
        if not (here.is_finite() and there.is_finite()):
            return 0.0, ""
        damping = np.where(free, 1e-10 * here.diagonal(), 1.0)
        shift = np.abs(here.solve(there.gradient - here.gradient, damping, free))
        variance = 2 * abs(here.cost) / max(objective.n_measured - len(w), 1)
        errors: Array = np.sqrt(
            [variance * here.solve(unit, damping, free) @ unit for unit in np.eye(len(w))]
        )
        # A value near zero is measured against the effect of the others.
        sizes = np.where(objective.log, 1.0, np.abs(w))
        sizes = np.maximum(sizes, np.sqrt(np.max(here.diagonal() * sizes**2) / here.diagonal()))
        ratios = np.where(
            free, shift / np.maximum(BIAS_IN_ERRORS * errors, BIAS_IN_VALUES * sizes), 0.0
        )
        worst = int(np.argmax(np.nan_to_num(ratios)))
        return float(np.nan_to_num(ratios[worst])), self.problem.names[worst]
