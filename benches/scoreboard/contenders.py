"""One fit by each contender, and how it is scored."""

import time
from dataclasses import dataclass

import numpy as np
from scipy.optimize import least_squares

import greyfit as gf
from benches.scoreboard.system import SAME_COST, Trial

# SciPy is stopped after this many seconds, which counts as an open failure.
SCIPY_SECONDS = 10.0


@dataclass(frozen=True)
class Score:
    # The cost over the best one.
    excess: float
    # Whether it reported success, with no warning.
    is_confident: bool
    seconds: float

    @property
    def verdict(self) -> str:
        if self.excess <= 1 + SAME_COST:
            return "right"
        return "silently wrong" if self.is_confident else "openly failed"


def by_greyfit(trial: Trial, start: gf.Model) -> Score:
    began = time.perf_counter()
    result = gf.fit(start, trial.data, weights=trial.weights, progress=False)
    seconds = time.perf_counter() - began
    return Score(trial.excess(result.model), result.success and not result.warnings, seconds)


def by_scipy(trial: Trial, start: gf.Model) -> Score:
    """`least_squares` gets greyfit's compiled residuals and exact Jacobian, so that only the
    searches differ. On `solve_ivp` it would take far longer."""
    began, problem = time.perf_counter(), trial.problem(start)

    def residuals(v):
        if time.perf_counter() > began + SCIPY_SECONDS:
            raise TimeoutError
        return problem.residuals(v)

    try:
        with np.errstate(all="ignore"):
            found = least_squares(residuals, problem.start, problem.jacobian, x_scale="jac")
    except (ValueError, TimeoutError):
        return Score(np.inf, False, time.perf_counter() - began)
    seconds, system, values = time.perf_counter() - began, trial.system, iter(found.x)
    params = {
        name: np.reshape([next(values) for _ in np.ravel(value)], np.shape(value))
        for name, value in system.truth.items()
    }
    return Score(trial.excess(system.model(params, [*values] or system.x0)), found.success, seconds)


CONTENDERS = {"greyfit": by_greyfit, "SciPy": by_scipy}
