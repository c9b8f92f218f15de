"""How many substeps it takes to see a model's own dependence on time.

Step doubling compares nested grids, and both can miss a short pulse or alias a fast wave. So the
right-hand side is scanned in time first, at points that lie on no grid.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from greyfit._base.arrays import Array
from greyfit._model.equations import Equations
from greyfit._model.record import Record
from greyfit._trace.evaluate import evaluate
from greyfit._trace.graph import ARITY

# The scan takes this many points per row, and at most so many points and values in all.
POINTS_PER_ROW, MOST_POINTS, MOST_VALUES = 512, 1 << 16, 1 << 21
# The share of a signal's variation that may fall between the nodes of the grid.
UNSEEN = 0.25
_GOLDEN = (5**0.5 - 1) / 2


def _timed_nodes(equations: Equations) -> tuple[int, ...]:
    timed: set[int] = set()
    for index, node in enumerate(equations.step.nodes):
        if node == ("input", equations.sizes.time) or (
            node[0] in ARITY and not timed.isdisjoint(node[1:])
        ):
            timed.add(index)
    return tuple(sorted(timed))


def substeps_to_see(
    equations: Equations, data: Record, state: Array, params: Array, limit: int
) -> int:
    """The least power of two, up to `limit`, whose grid follows every value that varies with t."""
    timed = _timed_nodes(equations)
    if not timed or len(data) < 2:
        return 1
    signals, t = replace(equations.step, outputs=timed), data.t
    values = len(timed) + signals.n_inputs
    count = max(min(POINTS_PER_ROW * (len(t) - 1), MOST_POINTS, MOST_VALUES // values), 64)
    rows, fractions = np.divmod(np.arange(1, count + 1) * _GOLDEN % 1 * (len(t) - 1), 1)
    starts, ends = t[rows.astype(int)], t[rows.astype(int) + 1]
    # A state or an input at zero would hide whatever it multiplies.
    held = np.append(state, data.u[0])
    points = np.tile(np.concatenate([np.where(held == 0, _GOLDEN, held), params, [0]]), (count, 1))

    def at(shares: Array) -> Array:
        points[:, -1] = starts + shares * (ends - starts)
        return np.nan_to_num(evaluate(signals, points), posinf=0, neginf=0)

    substeps = 1
    with np.errstate(all="ignore"):
        exact = at(fractions)
        variation = np.abs(exact - exact.mean(axis=0)).sum(axis=0)
        varies = variation > 1e-9 * np.abs(exact).sum(axis=0)
        while substeps < limit:
            nodes, beyond = np.divmod(fractions * substeps, 1)
            left, right = at(nodes / substeps), at((nodes + 1) / substeps)
            unseen = np.abs(left + beyond[:, None] * (right - left) - exact).sum(axis=0)
            if not np.any(varies & (unseen > UNSEEN * variation)):
                break
            substeps *= 2
    return substeps
