"""Steps on a quadratic model plus a sum of absolute values, or of group norms."""

from __future__ import annotations

import itertools

import numpy as np

from greyfit._base.arrays import Array, Mask
from greyfit._optimize.protocol import GroupPenalty
from greyfit._optimize.quadratic import Quadratic

MAX_SWEEPS = 200


def is_lasso(sparsity: GroupPenalty) -> bool:
    """Whether each entry is a group of its own."""
    return bool(sparsity.groups[-1] == len(sparsity.groups) - 1)


def in_one_orthant(
    gradient: Array, w: Array, low: Array, high: Array, sparsity: GroupPenalty
) -> tuple[Array, Array, Array]:
    """While no entry changes its sign, the lasso is linear. Returns the gradient with its slope,
    and the box of such steps. An entry at zero may go the way in which the cost falls."""
    places, gradient, low, high = sparsity.places, gradient.copy(), low.copy(), high.copy()
    values = w[places]
    is_positive = np.where(values == 0, gradient[places] < 0, values > 0)
    gradient[places] += np.where(is_positive, 1, -1) * sparsity.weight / sparsity.sizes
    low[places] = np.where(is_positive, np.maximum(low[places], -values), low[places])
    high[places] = np.where(is_positive, high[places], np.minimum(high[places], -values))
    return gradient, low, high


def group_step(
    model: Quadratic, damping: Array, free: Mask, pinned: Mask, w: Array, sparsity: GroupPenalty
) -> Array:
    """The step of the penalised entries, given that the `free` others follow optimally.
    Penalised entries that are `pinned` are at zero, and stay there."""
    places, sizes = sparsity.places, sparsity.sizes
    others = free.copy()
    others[places] = False
    # The others are eliminated, and the rest measured in its own sizes.
    basis = np.zeros((len(w), len(places)))
    basis[places, np.arange(len(places))] = sizes * ~pinned[places]
    basis = model.eliminated(basis, damping, others)
    hessian = basis.T @ (model.times(basis) + damping[:, None] * basis)
    start = w[places] / sizes
    linear = basis.T @ model.gradient - hessian @ start
    found = _group_lasso((hessian + hessian.T) / 2, linear, start, sparsity)
    return np.where(found == 0, -w[places], (found - start) * sizes)


def _group_lasso(hessian: Array, linear: Array, start: Array, sparsity: GroupPenalty) -> Array:
    """argmin z·H z / 2 + linear·z + weight Σ ‖z_g‖, by two moves that each lower it.

    A proximal sweep over the groups decides which are exactly zero. Then the non-zero ones are
    solved together under the bound ‖z‖ ≤ (‖z‖² / η + η) / 2, which copes with correlated terms.
    """
    z, weight = start.copy(), sparsity.weight
    edges = np.flatnonzero(np.diff(sparsity.groups, prepend=-1, append=-1))
    groups = [slice(a, b) for a, b in itertools.pairwise(edges)]
    curvatures = [max(float(np.trace(hessian[g, g])), 1e-300) for g in groups]
    previous = np.inf
    for sweep in range(MAX_SWEEPS):
        for g, curvature in zip(groups, curvatures, strict=True):
            slope = linear[g] + hessian[g] @ z
            at_zero = slope - hessian[g, g] @ z[g]
            if at_zero @ at_zero <= weight**2:
                z[g] = 0.0
            else:
                moved = z[g] - slope / curvature
                z[g] = moved * max(1 - weight / (curvature * float(moved @ moved) ** 0.5), 0.0)
        norms = sparsity.norms(z)
        step = z - start
        change = float(
            step @ (linear + hessian @ (start + step / 2))
            + weight * (norms - sparsity.norms(start)).sum()
        )
        if not previous - change > 1e-6 * abs(change) or sweep == MAX_SWEEPS - 1:
            break
        previous, eta = change, norms[sparsity.groups]
        active = eta > 0
        matrix = hessian[np.ix_(active, active)] + np.diag(weight / eta[active])
        try:
            z[active] = np.linalg.solve(matrix, -linear[active])
        except np.linalg.LinAlgError:
            break
    return z
