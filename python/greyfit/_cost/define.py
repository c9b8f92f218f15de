"""From a model, records and the options of the cost to a problem."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

from greyfit._cost.black_box import bind_black_box
from greyfit._cost.checks import check_inputs, check_measured, check_outputs
from greyfit._cost.losses import SQUARED, LeastSquaresLoss, LossFunction, trace_loss
from greyfit._cost.penalties import PenaltySpec, read_penalties
from greyfit._cost.problem import FitProblem
from greyfit._cost.terms import CostTerms
from greyfit._cost.weights import read_sqrt_weights
from greyfit._engine.choice import engine_type
from greyfit._model.record import Record
from greyfit._model.spec import ModelSpec


@dataclass(frozen=True, eq=False)
class ProblemDefinition:
    """Checked and traced, but not compiled."""

    model: ModelSpec
    records: Sequence[Record]
    terms: CostTerms

    def compile(self) -> FitProblem:
        return FitProblem.of(self.model, self.records, self.terms)


def define_problem(
    model: ModelSpec,
    records: Sequence[Record],
    loss: LeastSquaresLoss | LossFunction = SQUARED,
    weights: object = None,
    penalties: Sequence[PenaltySpec] = (),
) -> ProblemDefinition:
    first = records[0]
    check_inputs(model, records)
    check_outputs(records, engine_type(model).count_outputs(model, first))
    check_measured(records)
    model = bind_black_box(model, records)
    model = replace(model, input_names=first.input_names, output_names=first.output_names)
    sqrt_weights = read_sqrt_weights(weights, records)
    on_rows, quadratic, sparsity = read_penalties(penalties, model, first.n_inputs)
    terms = CostTerms(trace_loss(loss, first.n_outputs), on_rows, sqrt_weights, quadratic, sparsity)
    return ProblemDefinition(model, records, terms)
