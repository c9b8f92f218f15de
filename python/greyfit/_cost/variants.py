"""The problems that a search, an assessment or a sweep derives from the user's."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from greyfit._base.arrays import Array, Mask
from greyfit._base.errors import InputError
from greyfit._cost.checks import check_inputs, check_outputs
from greyfit._cost.losses import SQUARED, trace_loss
from greyfit._cost.penalties import Sparsity
from greyfit._cost.problem import FitProblem
from greyfit._cost.scales import output_spreads, predicts_measurements
from greyfit._cost.terms import CostTerms
from greyfit._engine.row_cost import weights_of_rows
from greyfit._model.integrators import Tolerance
from greyfit._model.param import Param
from greyfit._model.record import Record
from greyfit._model.sensors import sensed_states
from greyfit._model.unknowns import Unknowns


def with_tolerance(problem: FitProblem, tolerance: Tolerance) -> FitProblem:
    model = problem.model.with_tolerance(tolerance)
    return FitProblem.of(model, problem.records, problem.terms, problem.unknowns)


def noise_weighted(terms: CostTerms, noise: Array, n_records: int) -> CostTerms:
    """With each output weighted by one over its variance."""
    return replace(terms, sqrt_weights=[1 / np.where(noise > 0, noise, 1.0)] * n_records)


def with_noise(problem: FitProblem, noise: Array) -> FitProblem:
    terms = noise_weighted(problem.terms, noise, len(problem.records))
    return FitProblem.of(problem.model, problem.records, terms, problem.unknowns)


def with_sparsity(problem: FitProblem, sparsity: Sparsity | None) -> FitProblem:
    return replace(problem, terms=replace(problem.terms, sparsity=sparsity))


def without_quadratic_penalty(problem: FitProblem) -> FitProblem:
    return replace(problem, terms=replace(problem.terms, quadratic=None))


def with_ridge_weight(problem: FitProblem, weight: float) -> FitProblem:
    assert problem.terms.quadratic is not None
    quadratic = problem.terms.quadratic.with_weight(weight)
    return replace(problem, terms=replace(problem.terms, quadratic=quadratic))


def without_values(problem: FitProblem, hidden: Sequence[Mask]) -> FitProblem:
    """With nothing measured in the marked rows of each record."""
    pairs = zip(problem.records, hidden, strict=True)
    records = [replace(data, y=np.where(rows[:, None], np.nan, data.y)) for data, rows in pairs]
    return FitProblem.of(problem.model, records, problem.terms, problem.unknowns)


def outputs_only(problem: FitProblem) -> FitProblem:
    """A problem whose residuals are the model's outputs."""
    records = [replace(data, y=np.zeros(data.y.shape)) for data in problem.records]
    terms = CostTerms(trace_loss(SQUARED, records[0].n_outputs, {}))
    return FitProblem.of(problem.model, records, terms, problem.unknowns)


def least_squares_of(problem: FitProblem) -> FitProblem:
    """Of the weighted errors in units of the outputs' spreads, and without penalties."""
    records, squared = problem.records, trace_loss(SQUARED, problem.records[0].n_outputs, {})
    scaled = noise_weighted(CostTerms(squared), output_spreads(records), len(records))
    if (given := problem.terms.sqrt_weights) is not None:
        pairs = zip(given, scaled.sqrt_weights or (), strict=True)
        scaled = replace(scaled, sqrt_weights=[own * scale for own, scale in pairs])
    return FitProblem.of(problem.model, records, scaled, problem.unknowns)


def without_filter(problem: FitProblem) -> FitProblem:
    """The simulation error, without penalties. Its v lacks the noise levels."""
    terms = CostTerms(problem.terms.loss, sqrt_weights=problem.terms.sqrt_weights)
    return least_squares_of(FitProblem.of(problem.model.without_noise(), problem.records, terms))


def with_freed(problem: FitProblem, free: Mask) -> FitProblem:
    """The same cost, with the marked ones of `Unknowns.all_names` no longer fixed."""
    unknowns = problem.unknowns.freed(free)
    moved = unknowns.all_places[~problem.unknowns.everything.fixed]
    quadratic, sparsity = problem.terms.quadratic, problem.terms.sparsity
    terms = replace(
        problem.terms,
        quadratic=quadratic and replace(quadratic, places=moved[quadratic.places]),
        sparsity=sparsity and replace(sparsity, places=moved[sparsity.places]),
    )
    return FitProblem.of(problem.model, problem.records, terms, unknowns)


def on_other_records(problem: FitProblem, records: Sequence[Record]) -> FitProblem:
    """The same model and cost, with the same weights per output."""
    first, terms = problem.records[0], problem.terms
    check_inputs(problem.model, [first, *records])
    check_outputs(records, first.n_outputs)
    if terms.has_row_weights():
        raise InputError("weights for each row do not carry over to validation records")
    if terms.sqrt_weights is not None:
        terms = replace(terms, sqrt_weights=terms.sqrt_weights[:1] * len(records))
    return FitProblem.of(problem.model, records, terms)


def on_rows(problem: FitProblem, spans: Sequence[tuple[int, int, Param | None]]) -> FitProblem:
    """The problem on the rows (start, stop, x0) of each record, as `Record.rows` takes them."""
    records = [data.continued(*span) for data, span in zip(problem.records, spans, strict=True)]
    terms = problem.terms
    if terms.sqrt_weights is not None:
        pairs = zip(terms.sqrt_weights, spans, strict=True)
        terms = replace(terms, sqrt_weights=[weights_of_rows(w, a, b) for w, (a, b, _) in pairs])
    # The parameters stay as the whole records have them.
    starts = Unknowns.of(problem.model, records)
    unknowns = replace(problem.unknowns, x0=starts.x0, rules=starts.rules)
    return FitProblem.of(problem.model, records, terms, unknowns)


def one_step_ahead(problem: FitProblem) -> FitProblem | None:
    """The cost when each measured state is set to its measurement after every row, or None if no
    state is known to be measured. Noise biases its minimum, but it has few others."""
    equations = problem.model.known_equations(problem.records[0].n_inputs)
    if equations is None or not sensed_states(equations) or not predicts_measurements(problem):
        return None
    return FitProblem.of(problem.model, problem.records, problem.terms, problem.unknowns, True)


def head_of(problem: FitProblem, rows: int) -> FitProblem:
    """On the first rows of each record, if that halves the longest."""
    if problem.n_steps < 2 * rows:
        return problem
    return on_rows(problem, [(0, min(len(data), rows), None) for data in problem.records])
