"""The covariance of a disturbed plant about its equilibrium, and its derivatives, for many at once.

It solves Lyapunov's equation, A P + P Aᵀ + Q = 0, or for a map A P Aᵀ - P + Q = 0. A plant that
does not settle has no solution, so all its modes are damped until it does: a growing one then
decays at its own rate.
"""

from __future__ import annotations

import numpy as np

from greyfit._base.arrays import Array
from greyfit._engine.equilibrium import inverses

# A mode settles if its time constant is below so many lengths of the record.
SLOWEST = 100
# Members are taken in parts whose equations have about so many coefficients.
PART_COEFFICIENTS = 1 << 22


def _damping(a: Array, a_slopes: Array, length: Array, is_map: bool) -> tuple[Array, Array]:
    """The rate σ to take from every mode, and its derivatives."""
    values, vectors = np.linalg.eig(a)
    rates = np.log(np.abs(values)) if is_map else values.real
    members, slowest, least = np.arange(len(a)), rates.argmax(axis=1), 1 / (SLOWEST * length)
    rate, slopes = rates[members, slowest], np.zeros(a_slopes.shape[:2])
    if len(at := np.flatnonzero(rate > least)):
        left = np.linalg.pinv(vectors[at])[np.arange(len(at)), slowest[at]]
        changes = np.einsum("mi,mkij,mj->mk", left, a_slopes[at], vectors[at, :, slowest[at]])
        slopes[at] = 2 * np.real(changes / values[at, slowest[at], None] if is_map else changes)
    return np.where(rate < -least, 0.0, 2 * np.maximum(rate, least)), slopes


def _kronecker(a: Array, b: Array) -> Array:
    n = a.shape[-1]
    return (a[..., :, None, :, None] * b[..., None, :, None, :]).reshape(-1, n * n, n * n)


def _solved(
    a: Array, a_slopes: Array, q: Array, q_slopes: Array, length: Array, is_map: bool
) -> tuple[Array, Array]:
    n, unit = a.shape[-1], np.eye(a.shape[-1])
    rate, slopes = (part[..., None, None] for part in _damping(a, a_slopes, length, is_map))
    if is_map:
        a_slopes = np.exp(-rate)[:, None] * (a_slopes - slopes * a[:, None])
        a = np.exp(-rate) * a
        operator, other = np.eye(n * n) - _kronecker(a, a), a[:, None].swapaxes(2, 3)
    else:
        a, a_slopes = a - rate * unit, a_slopes - slopes * unit
        operator, other = -_kronecker(a, unit) - _kronecker(unit, a), unit
    inverse = inverses(operator, np.inf)[:, None]

    def solution(right: Array) -> Array:
        return np.asarray(inverse @ right.reshape(*right.shape[:2], n * n, 1)).reshape(right.shape)

    covariance = solution(q[:, None, None] * unit)
    half = a_slopes @ covariance @ other
    return covariance[:, 0], solution(half + half.swapaxes(2, 3) + q_slopes[..., None] * unit)


def stationary_covariances(
    a: Array, a_slopes: Array, q: Array, q_slopes: Array, length: Array, is_map: bool
) -> tuple[Array, Array]:
    """All arrays go by member, and derivatives then by direction. `q` is the diagonal of Q, and
    `length` that of the record, in time or for a map in steps."""
    size = max(PART_COEFFICIENTS // a.shape[-1] ** 4, 1)
    with np.errstate(all="ignore"):
        parts = [
            _solved(a[at], a_slopes[at], q[at], q_slopes[at], length[at], is_map)
            for at in (slice(first, first + size) for first in range(0, len(a), size))
        ]
    covariances, slopes = map(np.concatenate, zip(*parts, strict=True))
    return covariances, slopes
