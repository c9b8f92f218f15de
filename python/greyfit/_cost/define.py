"""From a model, records and the options of the cost to a problem."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial

from greyfit._base.arrays import Array
from greyfit._base.errors import InputError
from greyfit._cost.black_box import bind_black_box
from greyfit._cost.checks import check_inputs, check_measured, check_outputs, hint_on_starts
from greyfit._cost.curvature import with_curvature
from greyfit._cost.losses import SQUARED, LeastSquaresLoss, LossFunction, check_gaps, trace_loss
from greyfit._cost.noise_levels import with_noise_levels
from greyfit._cost.penalties import (
    PenaltySpec,
    RidgeSpec,
    VectorPenalty,
    row_penalties,
    vector_penalties,
)
from greyfit._cost.problem import FitProblem
from greyfit._cost.terms import CostTerms
from greyfit._cost.visits import Visits
from greyfit._cost.weights import read_sqrt_weights
from greyfit._engine.choice import engine_type
from greyfit._model.record import Record
from greyfit._model.spec import ModelSpec
from greyfit._model.unknowns import Unknowns

# Up to so many coefficients are read one by one, and are fitted as exactly as the physics is.
FEW_WEIGHTS = 20


@dataclass(frozen=True, eq=False)
class ProblemDefinition:
    """Checked and traced, but not compiled."""

    model: ModelSpec
    records: Sequence[Record]
    terms: CostTerms
    unknowns: Unknowns
    # Their places in v depend on the records.
    on_vector: Sequence[VectorPenalty]
    # If the black-box term is new, this defines the problem again with other scales for it.
    rescaled: Callable[[Visits], ProblemDefinition] | None = None
    # See `EngineSetup`.
    checks: bool = True

    def physics_alone(self) -> ProblemDefinition:
        """Its v lacks ω."""
        model, terms = self.model.physics_alone(), self.terms
        return definition_on(model, self.records, terms, self.on_vector, terms.sqrt_weights)

    def for_fitting(self) -> ProblemDefinition:
        """A fit needs the loss's curvature, where a `Problem` shows the roots of its terms."""
        loss = with_curvature(self.terms.loss, self.records[0].n_outputs)
        return replace(self, terms=replace(self.terms, loss=loss))

    def compile(self) -> FitProblem:
        return FitProblem.of(
            self.model, self.records, self.terms, self.unknowns, checks=self.checks
        )


def _is_black_box(unknowns: Unknowns, terms: CostTerms, on_vector: Sequence[VectorPenalty]) -> bool:
    """A network that the user wrote shows only in that many parameters are shrunk."""
    model, count = unknowns.model, int(unknowns.is_omega.sum())
    if model.matrix_sizes or (model.has_network and count):
        return unknowns.n_params > 0
    if terms.quadratic and any(isinstance(penalty, RidgeSpec) for penalty in on_vector):
        count = max(count, len(terms.quadratic.places))
    return max(count, len(terms.sparsity.places) if terms.sparsity else 0) > FEW_WEIGHTS


def definition_on(
    model: ModelSpec,
    records: Sequence[Record],
    terms: CostTerms,
    on_vector: Sequence[VectorPenalty],
    sqrt_weights: list[Array] | None,
) -> ProblemDefinition:
    """Of the `terms`, only those on the rows count."""
    unknowns = Unknowns.of(model, records)
    quadratic, sparsity = vector_penalties(on_vector, model, unknowns)
    terms = replace(terms, sqrt_weights=sqrt_weights, quadratic=quadratic, sparsity=sparsity)
    terms = replace(terms, is_black_box=_is_black_box(unknowns, terms, on_vector))
    return ProblemDefinition(model, records, terms, unknowns, on_vector)


def define_problem(
    model: ModelSpec,
    records: Sequence[Record],
    loss: LeastSquaresLoss | LossFunction = SQUARED,
    weights: object = None,
    penalties: Sequence[PenaltySpec] = (),
    process_noise: object = None,
    visits: Visits | None = None,
) -> ProblemDefinition:
    again = partial(define_problem, model, records, loss, weights, penalties, process_noise)
    first, is_new = records[0], model.black_box is not None
    check_inputs(model, records)
    with hint_on_starts(model, records):
        check_outputs(records, engine_type(model).count_outputs(model, first))
    check_measured(records)
    model = bind_black_box(model, records, visits)
    model = replace(model, input_names=first.input_names, output_names=first.output_names)
    sqrt_weights = read_sqrt_weights(weights, records)
    if process_noise is not None:
        model = with_noise_levels(model, records, process_noise, sqrt_weights)
    on_rows = row_penalties(penalties, model, first)
    terms = CostTerms(trace_loss(loss, first.n_outputs, model.physical_params), on_rows)
    if process_noise is not None and not terms.loss.is_plain():
        raise InputError(
            "process_noise makes the cost a Gaussian likelihood, so it takes no other loss. Mark "
            "outliers with NaN, and give weights for noise that varies"
        )
    check_gaps(terms.loss, records, model.flat_params().value)
    on_vector = [penalty for penalty in penalties if isinstance(penalty, VectorPenalty)]
    definition = definition_on(model, records, terms, on_vector, sqrt_weights)
    return replace(definition, rescaled=again if is_new else None)
