"""The course of one fit: select terms, optimise, check the step size, explain a failure."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from greyfit._bias import step_size_bias
from greyfit._data import Data
from greyfit._descent import Point, descend
from greyfit._diagnose import diagnose
from greyfit._integrate import METHODS
from greyfit._model import Model
from greyfit._optimize.monitor import Monitor, Optimizer, Status
from greyfit._problem import Problem
from greyfit._regularise import Sparsity
from greyfit._selection import choose_weight, without_zeros
from greyfit._structure import zero_gradient_note, zero_gradients
from greyfit._substeps import (
    choose_substeps,
    substep_limit,
    unmet_message,
    with_substeps,
)

MAX_REFINEMENTS = 4
# Up to this many operations a simulation, the substeps are made fine whether or not it shows.
CHEAP_WORK = 3e6


class Search:
    def __init__(self, problem: Problem, optimizer: Optimizer, monitor: Monitor) -> None:
        """`problem` is defined, but need not be compiled."""
        self.problem, self.optimizer, self.monitor = problem, optimizer, monitor
        self.point = Point.at(problem.start)
        self.notes: list[str] = []
        self.silent: dict[str, str] = {}

    def run(self) -> None:
        # Far from the solution, coarse steps will do.
        model, _ = choose_substeps(self.problem._model, self.problem._records, budget=0)
        model = model._changed(accepted_error=0.0)
        self.problem = self.problem._with_model(model)
        self.silent = zero_gradients(self.problem)
        if self.silent:
            self.notes.append(zero_gradient_note(self.silent))
        with np.errstate(all="ignore"):
            if self.problem._sparsity is None:
                self._optimise()
            else:
                self._select(self.problem._sparsity)
            if (
                model._auto_substeps
                and math.isfinite(self.point.cost)
                and not self.point.status.limited
            ):
                self._refine_substeps()
            self._explain()

    def _optimise(self) -> None:
        self.point = descend(self.problem, self.point, self.optimizer, self.monitor)

    def _select(self, sparsity: Sparsity) -> None:
        if sparsity.source._weight is None:
            choice = choose_weight(self.problem, self.point, sparsity, self.monitor)
            self.notes.append(
                f"The sparsity weight {choice.weight:.3g} was chosen on held-out data."
            )
            self.point, sparsity = choice.point, sparsity.with_weight(choice.weight)
            self.problem = self.problem._with_sparsity(sparsity)
        if sparsity.source._weight is not None or not sparsity.source._refit:
            self._optimise()
        if sparsity.source._refit and not self.point.status.limited:
            self.problem, self.point = (
                self.problem._with_sparsity(None),
                without_zeros(self.point, sparsity),
            )
            self._optimise()

    def _fitted(self) -> tuple[Model, list[Data]]:
        """The model and the records, at the current values."""
        unknowns, v = self.problem._unknowns, self.point.v
        records = [
            data._rows(0, len(data), x0=unknowns.fitted_x0(v, index))
            for index, data in enumerate(self.problem._records)
        ]
        return self.problem._model._with_values(unknowns.all_params(v)), records

    def _with_substeps(self, substeps: int) -> Problem:
        return self.problem._with_model(with_substeps(self.problem._model, substeps))

    def _refine_substeps(self) -> None:
        limit = substep_limit(self.problem._model, self.problem._records[0].u.shape[1])
        for refinement in range(MAX_REFINEMENTS + 1):
            scheme, (chosen, unmet) = (
                self.problem._model._scheme,
                choose_substeps(*self._fitted(), CHEAP_WORK),
            )
            assert scheme is not None and chosen._scheme is not None
            substeps, bias, name, finer = chosen._scheme.substeps, 0.0, "", None
            if substeps == scheme.substeps and self.point.status.success:
                finer = self._with_substeps(2 * substeps)
                bias, name = step_size_bias(self.problem, finer, self.point)
                if bias > 1:
                    factor = 2 ** math.ceil(min(math.log2(bias) / METHODS[scheme.method].order, 3))
                    substeps = min(factor * substeps, limit)
            if substeps <= scheme.substeps or refinement == MAX_REFINEMENTS:
                break
            self.problem = (
                finer
                if finer and substeps == 2 * scheme.substeps
                else self._with_substeps(substeps)
            )
            self._optimise()
            if self.point.status.limited:
                return
        self.problem._model = self.problem._model._changed(accepted_error=chosen._accepted_error)
        assert scheme is not None
        if unmet is not None:
            self.notes.append(unmet_message(chosen, unmet))
        elif bias > 1 or substeps > scheme.substeps:
            self.notes.append(
                f"The step size may bias the estimates: more than {scheme.substeps} substeps would "
                f"still move {name or 'them'}. Give substeps as a larger number to see how far."
            )

    def _explain(self) -> None:
        """Say what stopped the fit. Where the gradient explodes, a stall is no minimum."""
        status = self.point.status
        if (status.success and not status.stalled) or self.monitor.is_late():
            return
        trouble = diagnose(self.problem, self.point.v)._trouble
        if trouble:
            message = "No step lowers the cost." if status.success else status.message
            self.point = replace(self.point, status=Status(False, f"{message} {trouble}"))
