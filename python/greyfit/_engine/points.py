"""The points along a starting trajectory at which the user's functions are checked."""

from __future__ import annotations

import numpy as np

import greyfit._core as core
from greyfit._base.arrays import Array
from greyfit._engine.layout import attach
from greyfit._engine.row_cost import weights_of_rows
from greyfit._engine.stage import Stage
from greyfit._model.record import Record
from greyfit._model.unknowns import Unknowns

# So many rows from the first on, and so many spread over the record.
FIRST_ROWS, SPREAD_ROWS = 6, 14
# The simulation for them takes at most so many operations, unless the first rows need more.
MOST_WORK = 1 << 21


def starting_points(
    stage: Stage, record: Record, unknowns: Unknowns, v: Array, sqrt_weights: Array | None
) -> Array:
    """Rows of [x, u, p, t] for the first record. Its later rows get the states of earlier ones.
    `v` is the start, as the core takes it."""

    def simulated(rows: int) -> Array:
        head, equations = record.rows(0, rows), stage.equations
        weights = None if sqrt_weights is None else [weights_of_rows(sqrt_weights, 0, len(head))]
        states = np.empty((len(head), equations.sizes.n_states + stage.n_covariances))
        outputs = np.empty((len(head), equations.output.n_outputs))
        kernels, _ = attach(stage, [head], unknowns, weights)
        kernels.trajectory(0, v, states, outputs)
        return states[:, : equations.sizes.n_states]

    _, before = core.work_counters()
    states = simulated(FIRST_ROWS)
    affordable = FIRST_ROWS * MOST_WORK // (core.work_counters()[1] - before + 8 * states.size)
    if min(affordable, len(record)) > FIRST_ROWS:
        states = simulated(affordable)
    states = states[: max(int(np.isfinite(states).all(axis=1).cumprod().sum()), 1)]
    spread = np.linspace(0, len(record) - 1, SPREAD_ROWS).astype(int)
    # np.union1d would import numpy.ma, which takes as long as a small fit.
    rows = np.array(sorted({*range(min(FIRST_ROWS, len(record))), *spread.tolist()}))
    times = rows * (record.dt or 1.0) if record.times is None else record.times[rows]
    params = np.tile(unknowns.param_table(slice(None), 0)[0], (len(rows), 1))
    states = np.where(np.isfinite(states), states, unknowns.x0.value[0])
    return np.column_stack([states[rows % len(states)], record.u[rows], params, times])
