"""SciPy's `least_squares`, with finite differences, over a loop compiled by Numba."""

import contextlib
import math

import numba
import numpy as np
import scipy
from scipy.optimize import least_squares

from benches.fits import silverbox
from benches.fits.exchange import Fit, Task, serve
from benches.fits.silverbox import GUESS, SUBSTEPS, stage_inputs
from benches.workloads import Array

# Finite, since the solver cannot back away from a NaN.
DIVERGED = 1e3

acceleration = numba.njit(silverbox.acceleration, fastmath=True)


class FinishedError(Exception):
    """Leaves the solver, whose Levenberg-Marquardt method takes no callback."""


@numba.njit(fastmath=True)
def simulate(v: Array, inputs: Array, out: Array) -> None:
    p, y, rate, h = (v[0], v[1], v[2], v[3], v[4], v[5]), v[6], v[7], 1 / SUBSTEPS
    for k in range(len(out)):
        out[k] = y
        for i in range(0, 2 * SUBSTEPS, 2):
            a1 = acceleration(y, rate, inputs[k, i], p)
            r2 = rate + h / 2 * a1
            a2 = acceleration(y + h / 2 * rate, r2, inputs[k, i + 1], p)
            r3 = rate + h / 2 * a2
            a3 = acceleration(y + h / 2 * r2, r3, inputs[k, i + 1], p)
            r4 = rate + h * a3
            a4 = acceleration(y + h * r3, r4, inputs[k, i + 2], p)
            y += h / 6 * (rate + 2 * (r2 + r3) + r4)
            rate += h / 6 * (a1 + 2 * (a2 + a3) + a4)


def fit(task: Task) -> Fit:
    inputs, simulated = stage_inputs(task.u), np.empty_like(task.y)
    reached: list[float] = []

    def residuals(v: Array) -> Array:
        simulate(v, inputs, simulated)
        errors = simulated - task.y
        if not np.isfinite(errors[-1]):
            errors.fill(DIVERGED)
        reached.append(math.sqrt(np.square(errors).mean()))
        if task.finished(reached[-1]):
            raise FinishedError
        return errors

    with contextlib.suppress(FinishedError):
        least_squares(residuals, GUESS, method="lm")
    versions = f"SciPy {scipy.__version__}, Numba {numba.__version__}"
    how = f"{versions}, Levenberg-Marquardt, finite differences"
    return Fit(how, task.elapsed(), min(reached), len(reached))


if __name__ == "__main__":
    # Numba imports most of itself on its first compilation, and imports are not timed.
    numba.njit(lambda x: x + 1)(1)
    serve(fit)
