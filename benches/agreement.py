"""Check the numbers behind the timings: a fast wrong answer must not reach the table."""

from collections.abc import Mapping

import numpy as np

from benches.cases import Case
from benches.peers.exchange import Outcome
from benches.reference import cost_and_slope
from benches.trials import BATCHED, Trial
from benches.workloads import Array

# Rounding over a long record stays far below this, and a dropped term or step far above.
TOLERANCE = 1e-8


class DisagreementError(RuntimeError):
    """A contender's cost or gradient is not the one that the others compute."""


def check(case: Case, outcomes: Mapping[str, Outcome]) -> None:
    """Compare every trial with the NumPy loop, then with another trial element by element.

    The loop is too slow for whole gradients, so it checks one direction at each end of the batch.
    """
    trials = [
        (f"{case.workload.name}: {name} {trial.measure} ({trial.formulation})", trial)
        for name, outcome in outcomes.items()
        for trial in outcome.trials
    ]
    direction = case.point * np.random.default_rng(2).normal(size=case.point.size)
    expected = {
        row: cost_and_slope(case.workload, case.batch[row], direction, case.y, case.u)
        for row in (0, len(case.batch) - 1)
    }
    for label, trial in trials:
        _check_well_formed(case, label, trial)
        for row, (cost, slope) in expected.items():
            if row >= len(trial.cost):
                continue
            _require(f"{label}: cost against NumPy", abs(trial.cost[row] / cost - 1))
            if trial.grad is not None:
                terms = trial.grad[row] * direction
                error = abs(terms.sum() - slope) / max(abs(terms).max(), abs(slope))
                _require(f"{label}: gradient against complex step", error)

    gradients = [(label, t.cost, t.grad) for label, t in trials if t.grad is not None]
    other, other_cost, other_grad = max(gradients, key=lambda entry: len(entry[1]))
    for label, costs, grads in gradients:
        rows = len(costs)
        _require(f"{label}: cost against {other}", abs(costs / other_cost[:rows] - 1).max())
        error = _gradient_error(grads, other_grad[:rows], case.point)
        _require(f"{label}: gradient against {other}", error)


def _check_well_formed(case: Case, label: str, trial: Trial) -> None:
    rows = len(case.batch) if trial.measure in BATCHED else 1
    for values, shape in ((trial.cost, (rows,)), (trial.grad, (rows, case.point.size))):
        if values is None:
            continue
        if values.shape != shape:
            raise DisagreementError(f"{label}: shape {values.shape}, expected {shape}")
        if not np.isfinite(values).all():
            raise DisagreementError(f"{label}: the result is not finite")


def _gradient_error(grad: Array, other: Array, scale: Array) -> float:
    # Per relative change of each unknown, or the one in the smallest units would hide the rest.
    difference = abs((grad - other) * scale).max(axis=1)
    return float((difference / abs(other * scale).max(axis=1)).max())


def _require(what: str, error: float) -> None:
    if not error <= TOLERANCE:
        raise DisagreementError(f"{what} is off by {error:.1e} relative (limit {TOLERANCE:.0e})")
