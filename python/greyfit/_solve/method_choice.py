"""Gauss-Newton or L-BFGS, whichever is reckoned to be through sooner.

The rates are those that `benches/training.py` has measured. The clock is not asked, so that a fit
gives the same answer on every machine.
"""

from __future__ import annotations

from greyfit._cost.problem import FitProblem
from greyfit._model.functions import TracedFunctions
from greyfit._optimize.lbfgs import LBFGSMethod
from greyfit._optimize.levenberg_marquardt import MarquardtMethod
from greyfit._solve.objective import FEW_PARAMS

# L-BFGS takes so many steps for each of Gauss-Newton.
STEP_RATIO = 80
# Seconds for a step of L-BFGS outside the engine, and for its gradient per operation of the model.
STEP_SECONDS, OPERATION_SECONDS = 7e-4, 3e-10
# Seconds for a multiply-add in JᵀJ, for one in Cholesky's factor, and for all copies of an entry.
GRAM_SECONDS, FACTOR_SECONDS, ENTRY_SECONDS = 7e-11, 2e-10, 3e-9
# Error control takes about so many steps in a row.
STEPS_PER_ROW = 3
# The core writes out the Jacobians of a step with up to so many outputs. Otherwise the columns of Λ
# go through the step, and so many of them take as long as a gradient.
FEW_OUTPUTS, COLUMNS = 16, 4
# The most numbers in the records' JᵀJ, or in one Λ.
MAX_NUMBERS = 1 << 25


def _is_gauss_newton_sooner(problem: FitProblem) -> bool:
    if len(problem.unknowns.varied) <= FEW_PARAMS:
        return True
    n, n_states = int(problem.unknowns.places.shape[1]), len(problem.model.states)
    entries = len(problem.records) * n**2
    if max(entries, n * n_states) > MAX_NUMBERS:
        return False
    steps = 1 if problem.model.tolerance is None else STEPS_PER_ROW
    gradient = OPERATION_SECONDS * problem.engine.work(steps)
    n_outputs = n_states + 1 + problem.engine.n_residuals
    passes = n_outputs if n_outputs <= FEW_OUTPUTS else n / COLUMNS
    algebra = GRAM_SECONDS * problem.count_measured() * n**2 / 2 + FACTOR_SECONDS * n**3 / 6
    step = passes * gradient + algebra + ENTRY_SECONDS * entries
    return step < STEP_RATIO * (STEP_SECONDS + gradient)


def default_optimizer(problem: FitProblem) -> MarquardtMethod | LBFGSMethod:
    """Only Gauss-Newton takes the proximal steps that sparsity needs."""
    terms = problem.terms
    if terms.sparsity or (terms.loss.suits_gauss_newton() and _is_gauss_newton_sooner(problem)):
        return MarquardtMethod()
    return LBFGSMethod()


def fills_a_thread(problem: FitProblem) -> bool:
    """Whether a fit spends longer in the engine than in Python. If not, fits on several threads
    only wait for each other, and take longer than they do in turn."""
    if not isinstance(problem.model.functions, TracedFunctions):
        return False
    steps = 1 if problem.model.tolerance is None else STEPS_PER_ROW
    passes = max(problem.unknowns.places.shape[1] / COLUMNS, 1)
    return bool(passes * OPERATION_SECONDS * problem.engine.work(steps) > STEP_SECONDS)
