"""The optimizer of every peer."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.optimize import least_squares

from benches.hard.exchange import COST_TOLERANCE, Task
from benches.hard.problems import NOISE
from benches.workloads import Array


def minimise(task: Task, states: Callable[[Array], Any], slopes: Callable[[Array], Any]) -> Array:
    """Both take the parameters' logarithms. `states` gives the scaled states, a row for each time,
    and `slopes` their derivatives, with the parameters last."""
    scaled, start = task.y / task.sizes, np.log(task.problem.start())

    def residuals(w: Array) -> Array:
        try:
            return np.ravel(np.asarray(states(w)) - scaled) / NOISE
        except RuntimeError:
            return np.full(scaled.size, np.inf)

    def jacobian(w: Array) -> Array:
        return np.reshape(np.asarray(slopes(w)), (scaled.size, len(w))) / NOISE

    return np.asarray(np.exp(least_squares(residuals, start, jacobian, ftol=COST_TOLERANCE).x))
