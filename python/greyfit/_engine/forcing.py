"""How many substeps it takes to see a model's own dependence on time.

Step doubling compares nested grids, and both can miss a short pulse or alias a fast wave. So the
right-hand side is scanned in time first, at points that lie on no grid.
"""

from __future__ import annotations

import functools
import hashlib
from dataclasses import replace

import numpy as np

from greyfit._base.arrays import Array
from greyfit._model.equations import Equations
from greyfit._model.record import Record
from greyfit._trace import Function, Graph
from greyfit._trace.evaluate import evaluate
from greyfit._trace.graph import ARITY, is_affine

# The scan takes this many points per row, and at most so many points and values in all.
POINTS_PER_ROW, MOST_POINTS, MOST_VALUES = 512, 1 << 16, 1 << 21
# The share of a signal's variation that may fall between the nodes of the grid.
UNSEEN = 0.25
_GOLDEN = (5**0.5 - 1) / 2


def _signals(equations: Equations) -> tuple[Function, int]:
    """The values that bring in a new shape in time, and the number of all that vary with t.

    A multiple of one signal plus a constant needs the same grid as that signal. Leaving those out
    makes the scan independent of the states and parameters that only scale or shift a forcing.
    """
    step, timed, shaped = equations.step, set(), []
    for index, (op, *operands) in enumerate(step.nodes):
        if (op, *operands) == ("input", equations.sizes.time):
            timed.add(index)
        elif op in ARITY and any(varies := [operand in timed for operand in operands]):
            timed.add(index)
            if sum(varies) > 1 or not is_affine(op, varies):
                shaped.append(index)
    graph = Graph()
    inputs = [graph.new_input() for _ in range(step.n_inputs)]
    return graph.finish(graph.inline(replace(step, outputs=tuple(shaped)), inputs)), len(timed)


@functools.lru_cache(maxsize=4096)
def _known_answer(digest: bytes) -> list[int]:
    """A place for the answer of one scan. A digest as the key keeps no record or graph alive."""
    return []


def substeps_to_see(
    equations: Equations, data: Record, state: Array, params: Array, limit: int
) -> int:
    """The least power of two, up to `limit`, whose grid follows every value that varies with t."""
    if equations.sizes.time not in equations.step.used_inputs() or len(data) < 2:
        return 1
    signals, n_timed = _signals(equations)
    if not signals.outputs:
        return 1
    t, values = data.t, n_timed + signals.n_inputs
    count = max(min(POINTS_PER_ROW * (len(t) - 1), MOST_POINTS, MOST_VALUES // values), 64)
    # A state or an input at zero would hide whatever it multiplies.
    held = np.append(state, data.u[0])
    point = np.concatenate([np.where(held == 0, _GOLDEN, held), params, [0]])
    used = point[sorted(signals.used_inputs())].tolist()
    digest = hashlib.sha256(repr((signals, used, count, limit)).encode())
    digest.update(np.ascontiguousarray(t).data)
    answer = _known_answer(digest.digest())
    if not answer:
        answer.append(_scan(signals, np.tile(point, (count, 1)), t, limit))
    return answer[0]


def _scan(signals: Function, points: Array, t: Array, limit: int) -> int:
    """`points` has a row of inputs for each time to try, which is set here."""
    count = len(points)
    rows, fractions = np.divmod(np.arange(1, count + 1) * _GOLDEN % 1 * (len(t) - 1), 1)
    starts, ends = t[rows.astype(int)], t[rows.astype(int) + 1]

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
